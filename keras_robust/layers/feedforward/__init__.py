"""Private: the layers that act on each sample at once."""
