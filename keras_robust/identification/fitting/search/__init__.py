"""Chooses a REN's sizes, and fits the models that are then averaged.

A `Problem` comes in, and `Results` go out. Read `Search` in `_search.py` first, which runs the
fits. Its choices are plain functions: `_sizes.py` proposes and ranks the sizes, and `_ensemble.py`
picks the fits to average. `_warm_search.py` goes on from an earlier fit instead.
"""
