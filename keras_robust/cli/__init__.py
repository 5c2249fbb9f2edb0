"""Private: the `keras-robust` command, and its HTML report. Nothing imports it."""
