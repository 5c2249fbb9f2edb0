"""Private: the plain operations. Each class holds its weights, and says what it computes."""
