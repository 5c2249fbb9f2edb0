"""Private: the cells, and the layers that run them over sequences."""
