"""Finds the state at which a system rests under a constant input. A contracting one has one."""

import contextlib
from collections.abc import Callable

import numpy as np

_NUDGE = 1e-6
_NEWTON_STEPS, _HALVINGS, _OWN_STEPS = 200, 12, 100


def resting_state(following: Callable[[np.ndarray], np.ndarray], size: int) -> np.ndarray:
    """Finds the equilibrium by Newton's method, or by the system's own steps where that stalls.

    Args:
        following: Gives the next state for each row of states, in float64.
        size: The number of states.

    Raises:
        ValueError: If no state stays where it is.
    """

    def move(x: np.ndarray) -> np.ndarray:
        return following(x[None])[0] - x

    x, least = np.zeros(size), np.inf
    for _ in range(_NEWTON_STEPS):
        residual, scale = move(x), 1 + np.linalg.norm(x)
        if (distance := float(np.linalg.norm(residual))) <= 1e-15 * scale:
            return x
        least, trials = min(least, distance), []
        nudges = np.diag(_NUDGE * (1 + abs(x)))
        jacobian = (following(x + nudges) - following(x - nudges)).T / (2 * np.diag(nudges))
        with contextlib.suppress(np.linalg.LinAlgError):
            newton = np.linalg.solve(np.eye(size) - jacobian, residual)
            trials = [x + 0.5**k * newton for k in range(_HALVINGS)]
        nearer = (one for one in trials if np.linalg.norm(move(one)) < (1 - 1e-4) * distance)
        if (better := next(nearer, None)) is not None:
            x = better
        elif distance <= 1e-6 * scale:
            return x  # Rounding allows no better, above all in an activation that runs in float32.
        else:
            for _ in range(_OWN_STEPS):
                x = x + move(x)
    raise ValueError(f"Found no equilibrium for these inputs: a state still moves by {least:.3g}.")
