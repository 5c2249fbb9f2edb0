"""What a check reports, and the rounding that it allows.

Each check takes multipliers or a metric from the direct parameters. Those are only hints: any
positive ones that satisfy the inequality prove the claim, and wrong ones can only make it fail.
"""

from typing import NamedTuple, Protocol

import keras
import numpy as np

from keras_robust.numerics._linalg import machine_epsilon

# A contraction rate is allowed only the float64 check's own rounding.
RATE_TOLERANCE = 1e-9


class StateSpace(Protocol):
    """The explicit matrices of a recurrent model, whose neurons map v to w.

    v = C1 x + D12 u,    x⁺ = A x + B1 w + B2 u,    y = C2 x + D21 w + D22 u
    """

    @property
    def A(self) -> np.ndarray: ...
    @property
    def B1(self) -> np.ndarray: ...
    @property
    def B2(self) -> np.ndarray: ...
    @property
    def C1(self) -> np.ndarray: ...
    @property
    def C2(self) -> np.ndarray: ...
    @property
    def D12(self) -> np.ndarray: ...
    @property
    def D21(self) -> np.ndarray: ...
    @property
    def D22(self) -> np.ndarray: ...


class RENMatrices(StateSpace, Protocol):
    """A REN's neurons also read one another: v has the further term D11 w."""

    @property
    def D11(self) -> np.ndarray: ...


class Certificate(NamedTuple):
    """The outcome of one check. It passes if the figure `found` is on the right side of `limit`."""

    claim: str
    # A "bound" or a "rate" may not exceed `limit`, and a "margin" must reach it.
    measure: str
    found: float
    limit: float
    tolerance: float
    gain: float | None  # This is reported if the check passes. `None` means there is no bound.
    norm: float = 2  # The gain is measured in this norm.
    why_no_gain: str = "its guarantee does not bound its gain. Use `guarantee=Lipschitz(gamma)`"

    @property
    def ok(self) -> bool:
        if self.measure == "margin":
            return bool(self.found >= self.limit - self.tolerance)
        return bool(self.found <= self.limit * (1 + self.tolerance))


def all_finite(arrays: object) -> bool:
    return all(x is None or np.isfinite(x).all() for x in keras.tree.flatten(arrays))


def tolerance(dtype: str) -> float:
    """Returns how far rounding may exceed a claim, relatively, for each matrix in a row."""
    return {"float64": 1e-9, "float32": 2e-5}.get(dtype, 2 * machine_epsilon(dtype))
