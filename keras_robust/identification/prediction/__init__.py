"""Private: predictions from recent measurements, and their error bars."""
