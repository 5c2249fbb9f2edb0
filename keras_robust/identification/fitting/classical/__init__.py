"""The classical model of a process, which every other must beat. Read `_lags.py` first."""
