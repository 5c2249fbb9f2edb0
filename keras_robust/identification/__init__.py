"""Private: from a log of measurements to a fitted model."""
