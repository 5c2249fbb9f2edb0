"""From a `Verdict` to `Findings`, and what runs, compacts and saves those. See `_assembly.py`."""
