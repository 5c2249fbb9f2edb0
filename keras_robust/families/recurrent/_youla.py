"""The fixed, linear part of a Youla controller, in NumPy.

    e = y − C x̂,    u = clip(Q(e) − K x̂),    x̂⁺ = A x̂ + B u + L e

The innovation e does not depend on u, so Q is in no loop, and any contracting Q keeps it stable.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from keras_robust import _arguments
from keras_robust.certificates._linear import gain_bound, spectral_radius
from keras_robust.families.recurrent._linear_system import LinearSystem

_MARGINAL = 1 - 1e-7  # A pole from here on counts as unstable.
SMALL_GAIN = 0.99  # The gain round the loop with the model's error may be at most this.


class Design(NamedTuple):
    """The plant's A, B and C, the state feedback K and the observer's gain L."""

    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    K: np.ndarray
    L: np.ndarray


def _regulator(A: np.ndarray, B: np.ndarray, lacking: str) -> np.ndarray:
    """Returns the gain of the linear-quadratic regulator with unit weights."""
    for pole in np.linalg.eigvals(A):
        reach = np.hstack([A - pole * np.eye(len(A)), B / (np.linalg.norm(B) or 1)])
        if abs(pole) >= _MARGINAL and np.linalg.svd(reach, compute_uv=False)[-1] < 1e-8:
            raise ValueError(
                f"Expected `plant` to be {lacking}. Received: a hidden pole at {pole:.6g}"
            )
    try:
        P = scipy.linalg.solve_discrete_are(A, B, np.eye(len(A)), np.eye(B.shape[1]))
    except (np.linalg.LinAlgError, ValueError) as error:
        raise ValueError(f"Expected `plant` to be {lacking}. Received: {error}") from error
    return np.linalg.solve(np.eye(B.shape[1]) + B.T @ P @ B, B.T @ P @ A)


def design(
    plant: LinearSystem, state_feedback: ArrayLike | None, observer_gain: ArrayLike | None
) -> Design:
    A, B, C = plant.A, plant.B, plant.C
    if plant.D.any():
        raise ValueError(
            "Expected `plant` to have D = 0. The controller acts on each measurement at once, so "
            f"feedthrough would make an algebraic loop; delay the input. "
            f"Received: D={plant.D.tolist()}"
        )
    K, L = np.zeros(B.T.shape), np.zeros(C.T.shape)
    if spectral_radius(A) >= _MARGINAL:
        K, L = _regulator(A, B, "stabilisable"), _regulator(A.T, C.T, "detectable").T
    gains = []
    for name, given, default in (
        ("state_feedback", state_feedback, K),
        ("observer_gain", observer_gain, L),
    ):
        gains.append(default if given is None else _arguments.matrix(name, given))
        if gains[-1].shape != default.shape:
            raise _arguments.refuse(f"{name}.shape", gains[-1].shape, f"{default.shape}")
    K, L = gains
    for name, formula, closed in (
        ("state_feedback", "A − BK", A - B @ K),
        ("observer_gain", "A − LC", A - L @ C),
    ):
        if (radius := spectral_radius(closed)) >= _MARGINAL:
            raise ValueError(
                f"Expected `{name}` to make {formula} stable. Received: a pole of size {radius:.6g}"
            )
    return Design(A, B, C, K, L)


def largest_gamma(d: Design, model_error: float) -> float:
    """Returns the gain that Q may have, if the true plant is the model plus a stable error of this
    gain.
    """
    through, around = loop_gains(d)
    if (room := SMALL_GAIN / model_error - around) <= 0:
        expected = f"below {SMALL_GAIN / around:.6g}, which is all that the fixed gains tolerate"
        raise _arguments.refuse("model_error", model_error, expected)
    return room / through


def loop_gains(d: Design) -> tuple[float, float]:
    """Returns (a, b). The gain from the error's output to u is at most a × Q's gain + b."""
    A, B, C, K, L = d
    (nx, nu), ny, regulated, observed = B.shape, len(C), A - B @ K, A - L @ C
    to_innovation = gain_bound(observed, L, -C, np.eye(ny))
    to_control = gain_bound(regulated, B, -K, np.eye(nu))
    both = np.block([[observed, np.zeros((nx, nx))], [-L @ C, regulated]])
    fixed = gain_bound(both, np.vstack([L, L]), np.hstack([0 * K, K]), np.zeros((nu, ny)))
    return to_innovation * to_control, fixed


def estimation_errors(d: Design, features: int) -> list[np.ndarray]:
    """Matrices on [1; d; n; x − x̂] that give [e; y − C x̂], the next x − x̂, and no neurons."""
    (nx, nu), ny = d.B.shape, len(d.C)
    noise = np.eye(ny, features, nu)
    to_output = np.block([[np.zeros((ny, 1)), noise, d.C], [np.zeros((ny, 1 + features)), d.C]])
    to_state = np.hstack(
        [np.zeros((nx, 1)), d.B @ np.eye(nu, features) - d.L @ noise, d.A - d.L @ d.C]
    )
    return [to_output, to_state, to_state[:0]]


def regulation(d: Design, limit: np.ndarray | None) -> list[np.ndarray]:
    """Matrices on [1; Q(e); e; y − C x̂; x̂; w] that give [y; u], the next x̂, and the ReLUs w."""
    (nx, nu), ny = d.B.shape, len(d.C)
    sizes = 1, nu, ny, ny, nx, *[0 if limit is None else nu] * 2
    edges = [sum(sizes[:k]) for k in range(1, len(sizes))]  # `torch.compile` needs plain integers.
    one, free, e, error, x, above, below = np.split(np.eye(sum(sizes)), edges)
    u = wanted = free - d.K @ x
    to_neurons = one[:0]
    if limit is not None:
        to_neurons = np.vstack([wanted - limit[:, None] * one, -wanted - limit[:, None] * one])
        u = wanted - above + below
    return [np.vstack([d.C @ x + error, u]), d.A @ x + d.B @ u + d.L @ e, to_neurons]
