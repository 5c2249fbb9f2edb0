"""Lower and upper bounds on the gain of orthogonal and monotone layers."""

import math
from typing import Protocol

import numpy as np
import scipy.linalg

from keras_robust.certificates._result import Certificate, all_finite, tolerance


def orthogonal_gains(Q: np.ndarray) -> tuple[float, float]:
    if not all_finite(Q):
        return math.nan, math.nan
    values = np.linalg.svd(Q, compute_uv=False)
    return float(values[-1]), float(values[0])


class MonotoneWeights(Protocol):
    """The weights of F(x) = μx + Y z, where z = σ(U x + W z). `psi` gives the multipliers."""

    @property
    def W(self) -> tuple[np.ndarray, ...]: ...
    @property
    def U(self) -> np.ndarray: ...
    @property
    def Y(self) -> np.ndarray: ...
    @property
    def psi(self) -> np.ndarray: ...


def monotone_gains(
    m: MonotoneWeights, widths: tuple[int, ...], lower: float, upper: float
) -> tuple[float, float]:
    """Returns c ∓ r, for a proven ‖ΔF − cΔx‖ ≤ r‖Δx‖ with c = (μ + ν)/2.

    So ΔxᵀΔF ≥ (c − r)‖Δx‖² too.

    With δ = ν − μ and Λ = Ψ²/2, the neurons keep δ ΔzᵀΛ(Δv − Δz) ≥ 0. Taking that from
    r²‖Δx‖² − ‖YΔz − δΔx/2‖² leaves a quadratic form, which must be positive semidefinite.
    """
    if not all_finite(m) or not np.all(m.psi > 0):
        return math.nan, math.nan
    delta, edges = upper - lower, np.cumsum([0, *widths])
    W = np.zeros((edges[-1], edges[-1]))
    for k, block in enumerate(m.W):
        W[edges[k + 1] : edges[k + 2], edges[k] : edges[k + 1]] = block
    # The form is written in the variables Ψz, where its diagonal is near δ/2.
    W, U, Y = m.psi[:, None] * W / m.psi, m.psi[:, None] * m.U, m.Y / m.psi
    try:
        root = np.linalg.cholesky(delta / 2 * (np.eye(len(W)) - (W + W.T) / 2) - Y.T @ Y)
    except np.linalg.LinAlgError:
        return math.nan, math.nan
    cross = scipy.linalg.solve_triangular(root, delta / 2 * (Y.T - U / 2), lower=True)
    radius = math.hypot(delta / 2, np.linalg.norm(cross, 2))
    return (lower + upper) / 2 - radius, (lower + upper) / 2 + radius


def two_sided_certificate(
    gains: list[tuple[float, float]], lower: float, upper: float, dtype: str
) -> Certificate:
    """Checks the lower and upper bounds of layers in series.

    A shortfall of the lower bound counts as an excess of the upper.
    """
    least, largest = np.prod(np.maximum(gains, 0), axis=0)
    found = upper * np.max([largest / upper, lower / least if least else math.inf])
    claim = f"gain from {lower:.6g} to {upper:.6g}"
    return Certificate(claim, "bound", float(found), upper, len(gains) * tolerance(dtype), upper)
