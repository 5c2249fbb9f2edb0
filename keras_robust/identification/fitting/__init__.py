"""Fits certified models to records that are already clean and scaled.

A `Problem` comes in: the `Data`, and any guarantee. Fitted RENs go out, as float64 arrays with
their proofs. No Keras layer is involved.

Read `Refinement` in `_refinement.py` first, which fits one model. It starts at the model of
`_linear_start.py`, and `_barrier.py` keeps every one of its steps certified. `search/` chooses the
sizes, and `classical/` fits the plain model that these must beat.
"""
