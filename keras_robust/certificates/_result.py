"""What a check reports, and the rounding that it allows.

Each check takes multipliers or a metric from the direct parameters. Those are only hints: any
positive ones that satisfy the inequality prove the claim, and wrong ones can only make it fail.
"""

from typing import Any, NamedTuple

import keras
import numpy as np

from keras_robust.numerics._linalg import machine_epsilon

# The float64 check's own rounding, which is all that a contraction rate is allowed.
RATE_TOLERANCE = 1e-9


class Certificate(NamedTuple):
    claim: str
    # "bound" or "rate", which may not exceed `limit`, or "margin", which must reach it.
    measure: str
    found: float
    limit: float
    tolerance: float
    gain: float | None  # The bound to report if the check passes, and `None` if there is none.
    norm: float = 2  # That of the gain.
    why_no_gain: str = "its guarantee does not bound its gain. Use `guarantee=Lipschitz(gamma)`"

    @property
    def ok(self) -> bool:
        if self.measure == "margin":
            return bool(self.found >= self.limit - self.tolerance)
        return bool(self.found <= self.limit * (1 + self.tolerance))


def all_finite(arrays: Any) -> bool:
    return all(x is None or np.isfinite(x).all() for x in keras.tree.flatten(arrays))


def tolerance(dtype: str) -> float:
    """The relative excess over a claim that rounding is allowed, for each matrix in a row."""
    return {"float64": 1e-9, "float32": 2e-5}.get(dtype, 2 * machine_epsilon(dtype))
