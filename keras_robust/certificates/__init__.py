"""Private: float64 checks of explicit weights. They know nothing of how those were made."""
