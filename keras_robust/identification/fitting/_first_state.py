"""Estimates the state at the start of a run, from its leading outputs."""

from typing import NamedTuple

import numpy as np
import scipy.optimize

from keras_robust.dynamics._sensitivities import Simulator


class StatePrior(NamedTuple):
    """The states that a model took in the data: `mean + root @ z`, for a white z."""

    mean: np.ndarray
    root: np.ndarray

    @classmethod
    def of(cls, states: np.ndarray) -> "StatePrior":
        values, vectors = np.linalg.eigh(np.atleast_2d(np.cov(states.T)))
        return cls(states.mean(axis=0), vectors * np.sqrt(np.maximum(values, 0)))

    def likeliest(
        self, simulator: Simulator, G: np.ndarray, u: np.ndarray, y: np.ndarray, weights: np.ndarray
    ) -> np.ndarray:
        """`weights` holds the reciprocal of each output's deviation, or zero if it is missing."""

        def errors(white: np.ndarray) -> np.ndarray:
            run = simulator.run(G, u, self.mean + self.root @ white)[0]
            return np.concatenate([((run - y) * weights).ravel(), white])

        found = scipy.optimize.least_squares(errors, np.zeros(len(self.mean)))
        return self.mean + self.root @ found.x
