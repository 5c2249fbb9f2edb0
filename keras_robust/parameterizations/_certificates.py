"""Rechecks certificates in float64 NumPy, from the explicit weights.

Each check takes multipliers or a metric from the direct parameters. Those are only hints: any
positive ones that satisfy the inequality prove the claim, and wrong ones can only make it fail.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import keras
import numpy as np
import scipy.linalg

from keras_robust.numerics._linalg import machine_epsilon, spectral_norm
from keras_robust.parameterizations._recurrent import Implicit
from keras_robust.parameterizations._supply import Guarantee

# The float64 check's own rounding, which is all that a contraction rate is allowed.
_RATE_TOLERANCE = 1e-9


class Certificate(NamedTuple):
    claim: str
    measure: (
        str  # "bound" or "rate", which may not exceed `limit`, or "margin", which must reach it.
    )
    found: float
    limit: float
    tolerance: float
    gain: float | None  # The ℓ2 bound to report if the check passes, and `None` if there is none.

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


def mlp_gain(kernels: Sequence[np.ndarray], scales: Sequence[np.ndarray], gamma: float) -> float:
    """A proven Lipschitz bound of an MLP whose activations have slope in [0, 1].

    With multipliers `scales`², the network is γ-Lipschitz if a block-tridiagonal matrix is positive
    semidefinite. Scaled to a unit diagonal, that matrix is I − C. If C's largest eigenvalue is s,
    it holds for the kernels divided by s, so the bound is γ·s^(number of kernels). Kernels act on
    rows. Leading axes are independent networks, such as a convolution's frequencies.
    """
    if not all_finite((kernels, scales)):
        return math.nan
    rescale = [np.ones(1), *scales, np.ones(1)]
    diagonal = [gamma, *[2.0] * len(scales), gamma]
    if len(kernels) == 1:
        return float(np.linalg.norm(kernels[0], 2, axis=(-2, -1)).max())
    blocks = [
        kernel * rescale[k + 1] / rescale[k][:, None] / math.sqrt(diagonal[k] * diagonal[k + 1])
        for k, kernel in enumerate(kernels)
    ]
    # Only the first kernel's row space matters, which keeps the matrix small for wide inputs.
    blocks[0] = np.linalg.qr(blocks[0], mode="r")
    edges = np.cumsum([0, blocks[0].shape[-2], *(block.shape[-1] for block in blocks)])
    coupling = np.zeros((*blocks[0].shape[:-2], edges[-1], edges[-1]))
    for k, block in enumerate(blocks):
        coupling[..., edges[k] : edges[k + 1], edges[k + 1] : edges[k + 2]] = block
    return gamma * float(np.linalg.eigvalsh(coupling, UPLO="U").max()) ** len(kernels)


def feedforward_certificate(
    kernels: Sequence[np.ndarray], scales: Sequence[np.ndarray], gamma: float, dtype: str
) -> Certificate:
    found = mlp_gain(kernels, scales, gamma)
    # Half precision moves a bound too far to pass as rounding, so there the excess is reported.
    gain = max(gamma, found) if "16" in dtype else gamma
    allowed = len(kernels) * tolerance(dtype)
    return Certificate(f"Lipschitz ≤ {gamma:.6g}", "bound", found, gamma, allowed, gain)


def _largest_removable(form: np.ndarray, weight: np.ndarray) -> float:
    """The largest t for which `form − t · weight` is positive semidefinite; −inf if below −1."""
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


def _dissipation(m: Any, implicit: Implicit, rate: float, network_gain: float) -> tuple:
    """The form ᾱ²|Δx|²_P − |Δx⁺|²_P − (the neurons' constraint) in (Δx, Δw, Δu), and Δy's rows.

    The state is in coordinates where P = I, so an ill-conditioned P hides nothing.
    """
    nx, nv = m.B1.shape
    to_metric = scipy.linalg.solve_triangular(
        np.linalg.cholesky(implicit.H33), implicit.E, lower=True
    )
    back = np.linalg.inv(to_metric)
    x, w, _ = np.split(np.eye(nx + nv + m.B2.shape[1]), [nx, nx + nv])
    new = to_metric @ np.hstack([m.A @ back, m.B1, m.B2])
    v = np.hstack([m.C1 @ back, getattr(m, "D11", np.zeros((nv, nv))), m.D12])
    if implicit.Lambda is None:
        neurons = w.T @ w - network_gain**2 * v.T @ v
    else:
        if np.any(implicit.Lambda <= 0) or np.triu(m.D11).any():
            raise np.linalg.LinAlgError("The neurons' constraint does not apply.")
        half = w.T @ (implicit.Lambda[:, None] * (w - v))
        neurons = half + half.T
    return rate**2 * x.T @ x - new.T @ new + neurons, np.hstack([m.C2 @ back, m.D21, m.D22])


def recurrent_certificate(
    m: Any,
    implicit: Implicit,
    guarantee: Guarantee | None,
    rate: float,
    dtype: str,
    network_gain: float = 1.0,
) -> Certificate:
    """Checks the matrix inequality of a REN, or of an R2DN whose φ has the given bound.

    Contraction must hold outright. The tolerance of a guarantee only ever loosens R.
    """
    (nx, nv), (ny, nu) = m.B1.shape, m.D22.shape
    claim = f"contraction at rate {rate:.6g}"
    try:
        if not all_finite((m, implicit, network_gain)):
            raise np.linalg.LinAlgError("The weights are not finite.")
        form, y = _dissipation(m, implicit, rate, network_gain)
    except np.linalg.LinAlgError:
        return Certificate(claim, "rate", math.nan, rate, _RATE_TOLERANCE, None)

    if guarantee is None:
        weight = np.diag([rate**2] * nx + [0.0] * nv)
        slack = _largest_removable(form[: nx + nv, : nx + nv], weight)
        found = rate * math.sqrt(max(1 - slack, 0))
        return Certificate(claim, "rate", found, rate, _RATE_TOLERANCE, None)

    Q, S, R = guarantee._matrices(nu, ny)
    u = np.eye(nx + nv + nu)[nx + nv :]
    supply = y.T @ Q @ y + u.T @ S @ y + y.T @ S.T @ u + u.T @ R @ u
    terms = (R, S @ m.D22, m.D22.T @ Q @ m.D22)
    scale = max(map(spectral_norm, terms)) or 1.0
    margin = _largest_removable(form + supply, scale * u.T @ u)
    name = repr(guarantee) if len(repr(guarantee)) < 60 else type(guarantee).__name__
    allowed = 5 * tolerance(dtype)
    return Certificate(f"{name}, {claim}", "margin", margin, 0.0, allowed, guarantee._gain(nu, ny))
