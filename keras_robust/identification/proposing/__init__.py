"""Detectors that read a `Log`, and propose faults, dead times and feedback for the judge."""
