"""Estimates what came before a run, from its leading outputs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from keras_robust.dynamics._sensitivities import Simulator


def regularised_least_squares(
    errors: Callable[[np.ndarray], np.ndarray],
    jacobian: Callable[[np.ndarray], np.ndarray],
    count: int,
) -> np.ndarray:
    """Minimises ‖errors(z)‖² + ‖z‖² over z, by Levenberg and Marquardt's method from zero."""
    z, damping = np.zeros(count), 0.0
    now = errors(z)
    cost = now @ now
    for _ in range(50):
        S = jacobian(z)
        _, values, right = np.linalg.svd(S, full_matrices=False)
        gradient = S.T @ now + z
        along = right @ gradient
        for _ in range(30):
            step = right.T @ (along / (values**2 + 1 + damping))
            step += (gradient - right.T @ along) / (1 + damping) if len(values) < count else 0
            new = errors(z - step)
            if (lower := new @ new + (z - step) @ (z - step)) <= cost:
                break
            damping = max(4 * damping, 1e-6 * values[0] ** 2, 1e-3)
        else:
            break
        is_settled = cost - lower < 1e-7 * (1 + cost)
        z, now, cost, damping = z - step, new, lower, damping / 8
        if is_settled:
            break
    return z


class StatePrior(NamedTuple):
    """The states that a model took in the data: `mean + root @ z`, for a white z."""

    mean: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, states: np.ndarray) -> "StatePrior":
        values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(states.T)))
        return cls(states.mean(axis=0), vectors * np.sqrt(np.maximum(values, 0)))

    def sensitivity(self, simulator: Simulator, G: np.ndarray, signals: np.ndarray) -> np.ndarray:
        """Returns the derivatives of a run's outputs for z, of shape (steps, outputs, states)."""
        chunks = simulator.jacobian(G, signals, of_weights=False)
        return np.concatenate([S for _, S in chunks]) @ self.root

    def likeliest(
        self, simulator: Simulator, G: np.ndarray, u: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """Returns the most probable first state, given a run's leading outputs.

        `weights` holds the reciprocal of each output's deviation, or zero if it is missing.
        """

        def run(white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return simulator.run(G, u, self.mean + self.root @ white)

        def jacobian(white: np.ndarray) -> np.ndarray:
            S = self.sensitivity(simulator, G, run(white)[1]) * weights[..., None]
            return S.reshape(-1, len(white))

        found = regularised_least_squares(
            lambda white: ((run(white)[0] - y) * weights).ravel(), jacobian, len(self.mean)
        )
        return self.mean + self.root @ found
