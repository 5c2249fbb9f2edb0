"""Puts arrays and pandas objects on a regular grid, as a `Log`. Read `_log.py` first."""
