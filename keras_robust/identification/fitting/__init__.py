"""Private: fits certified models to clean, scaled records."""
