"""The matrix inequality that makes a recurrent model contracting, and meet an IQC."""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from keras_robust.certificates._result import (
    RATE_TOLERANCE,
    Certificate,
    RENMatrices,
    StateSpace,
    all_finite,
    tolerance,
)
from keras_robust.numerics._linalg import spectral_norm


class Supply(NamedTuple):
    """The claim Σ ΔyᵀQΔy + 2ΔuᵀSΔy + ΔuᵀRΔu ≥ 0, and the ℓ2 gain that it implies, if any."""

    name: str
    Q: np.ndarray
    S: np.ndarray
    R: np.ndarray
    gain: float | None


class Sector(NamedTuple):
    """Neurons with v = C1 x + D11 w + D12 u and slopes in [0, 1], and their multipliers."""

    D11: np.ndarray
    Lambda: np.ndarray

    def constraint(self, w: np.ndarray, v: np.ndarray) -> np.ndarray:
        """Returns a form that the neurons keep at or below zero. `v` leaves out the D11 term."""
        if np.any(self.Lambda <= 0) or np.triu(self.D11).any():
            raise np.linalg.LinAlgError("The neurons' constraint does not apply.")
        half = w.T @ (self.Lambda[:, None] * (w - v - self.D11 @ w))
        return half + half.T


class BoundedNetwork(NamedTuple):
    """Neurons with w = φ(C1 x + D12 u), for a network φ with this proven gain."""

    gain: float

    def constraint(self, w: np.ndarray, v: np.ndarray) -> np.ndarray:
        return w.T @ w - self.gain**2 * v.T @ v


def _largest_removable(form: np.ndarray, weight: np.ndarray) -> float:
    """Returns the largest t for which `form − t · weight` is positive semidefinite; −inf if below
    −1.
    """
    relaxed = form + weight
    if not np.all(np.diag(relaxed) > 0):
        return -math.inf
    scale = 1 / np.sqrt(np.diag(relaxed))
    outer = np.outer(scale, scale)
    try:
        largest = scipy.linalg.eigh(weight * outer, relaxed * outer, eigvals_only=True).max(
            initial=0
        )
    except np.linalg.LinAlgError:
        return -math.inf
    return 1 / largest - 1 if largest > 0 else 1.0


def _dissipation(
    m: StateSpace, E: np.ndarray, H33: np.ndarray, neurons: Sector | BoundedNetwork, rate: float
) -> tuple:
    """Returns the form ᾱ²|Δx|²_P − |Δx⁺|²_P − (the neurons' constraint) in (Δx, Δw, Δu), and Δy's
    rows.

    The state is in coordinates where P = I, so an ill-conditioned P hides nothing.
    """
    nx, nv = m.B1.shape
    to_metric = scipy.linalg.solve_triangular(np.linalg.cholesky(H33), E, lower=True)
    back = np.linalg.inv(to_metric)
    x, w, _ = np.split(np.eye(nx + nv + m.B2.shape[1]), [nx, nx + nv])
    new = to_metric @ np.hstack([m.A @ back, m.B1, m.B2])
    v = np.hstack([m.C1 @ back, np.zeros((nv, nv)), m.D12])
    form = rate**2 * x.T @ x - new.T @ new + neurons.constraint(w, v)
    return form, np.hstack([m.C2 @ back, m.D21, m.D22])


def dissipation_certificate(
    m: StateSpace,
    E: np.ndarray,
    H33: np.ndarray,
    neurons: Sector | BoundedNetwork,
    supply: Supply | None,
    rate: float,
    dtype: str,
) -> Certificate:
    """Checks the explicit matrices `m` in the metric P = EᵀH33⁻¹E.

    Contraction must hold outright. The tolerance of a guarantee only ever loosens R.
    """
    (nx, nv), nu = m.B1.shape, m.D22.shape[1]
    claim = f"contraction at rate {rate:.6g}"
    try:
        if not all_finite((m, E, H33, neurons)):
            raise np.linalg.LinAlgError("The weights are not finite.")
        form, y = _dissipation(m, E, H33, neurons, rate)
    except np.linalg.LinAlgError:
        return Certificate(claim, "rate", math.nan, rate, RATE_TOLERANCE, None)

    if supply is None:
        weight = np.diag([rate**2] * nx + [0.0] * nv)
        slack = _largest_removable(form[: nx + nv, : nx + nv], weight)
        found = rate * math.sqrt(max(1 - slack, 0))
        return Certificate(claim, "rate", found, rate, RATE_TOLERANCE, None)

    name, Q, S, R, gain = supply
    u = np.eye(nx + nv + nu)[nx + nv :]
    supplied = y.T @ Q @ y + u.T @ S @ y + y.T @ S.T @ u + u.T @ R @ u
    terms = (R, S @ m.D22, m.D22.T @ Q @ m.D22)
    scale = max(map(spectral_norm, terms)) or 1.0
    margin = _largest_removable(form + supplied, scale * u.T @ u)
    allowed = 5 * tolerance(dtype)
    return Certificate(f"{name}, {claim}", "margin", margin, 0.0, allowed, gain)


def searched_gain(
    m: RENMatrices, E: np.ndarray, H33: np.ndarray, Lambda: np.ndarray, square: float
) -> float:
    """Returns the gain that P and Λ prove for a REN, with no tolerance.

    It is just over √`square`, or infinite.
    """
    if not 0 < square < math.inf:
        return math.inf
    (ny, nu), gain = m.D22.shape, math.sqrt(square) * (1 + 1e-5)
    supply = Supply("a gain", -np.eye(ny), np.zeros((nu, ny)), gain**2 * np.eye(nu), gain)
    found = dissipation_certificate(m, E, H33, Sector(m.D11, Lambda), supply, 1.0, "float64")
    return gain if found.measure == "margin" and found.found > 1e-6 else math.inf
