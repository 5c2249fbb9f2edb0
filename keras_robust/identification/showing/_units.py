"""Chooses a unit in which a time reads well."""

_UNITS = ("days", 86_400.0), ("h", 3600.0), ("min", 60.0)


def time_unit(seconds: float) -> tuple[str, float]:
    """Returns the largest unit of which this is at least five, and that unit in seconds."""
    return next((unit for unit in _UNITS if seconds >= 5 * unit[1]), ("s", 1.0))
