"""The range of each elementwise formula's slope."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from keras_robust.numerics._activations import SLOPE_RESTRICTED
from keras_robust.program.operations._elementwise import Map


class Slope(NamedTuple):
    rises: bool  # If so, the slope is never negative.
    largest: float  # This is its largest magnitude, rounded up.


_RISING = Slope(True, 1.0)
_FIXED = dict.fromkeys([*SLOPE_RESTRICTED, "asinh", "atan"], _RISING) | {
    "abs": Slope(False, 1.0),
    "cos": Slope(False, 1.0),
    "erf": Slope(True, 1.1284),
    "gelu": Slope(False, 1.129),
    "gelu_by_tanh": Slope(False, 1.129),
    "hard_sigmoid": Slope(True, 1 / 6),
    "hard_silu": Slope(False, 1.5),
    "mish": Slope(False, 1.0885),
    "selu": Slope(True, 1.7581),
    "sigmoid": Slope(True, 0.25),
    "silu": Slope(False, 1.0999),
    "sin": Slope(False, 1.0),
    "sparse_sigmoid": Slope(True, 0.5),
}


def _one_and(other: np.ndarray) -> Slope:
    return Slope(bool(other.min() >= 0), max(1.0, float(abs(other).max())))


_WITH_PARAMETERS: dict[str, Callable[..., Slope | None]] = {
    "at_least": lambda low: _RISING,
    "at_most": lambda high: _RISING,
    "capped_relu": lambda slope, top: _one_and(slope) if top.min() >= 0 else None,
    "celu": lambda alpha: _RISING if alpha.min() > 0 else None,
    "clip": lambda low, high: _RISING if np.all(low <= high) else None,
    "elu": _one_and,
    "leaky_relu": _one_and,
    "soft_shrink": lambda threshold: _RISING if threshold.min() >= 0 else None,
    "squareplus": lambda b: _RISING if b.min() >= 0 else None,
}


def slope_of(operation: Map) -> Slope | None:
    """Returns a formula's slope, or `None` if it jumps or its slope has no bound."""
    if not operation.parameters:
        return _FIXED.get(operation.name)
    find = _WITH_PARAMETERS.get(operation.name)
    return find(*operation.constants) if find else None
