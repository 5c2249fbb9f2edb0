"""Private: pure functions from direct parameters to explicit ones, and their certificates."""
