"""Private: the one walk of a Keras model, and the plain operations that it yields."""
