"""Private: the feedforward families."""
