"""Private: a program run in NumPy."""
