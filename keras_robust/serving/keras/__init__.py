"""Holds `to_explicit`, which takes a model and returns an equal one that converts nothing.

`_explicit.py` is the public function. The rebuilding is done in `program/stock/`.
"""
