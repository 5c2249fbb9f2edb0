"""Private: for each kind of layer, its shape, its plain operations and its gain."""
