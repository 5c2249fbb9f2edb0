"""A primal-dual interior-point method, for one matrix inequality whose terms have rank 2.

It follows Helmberg, Rendl, Vanderbei and Wolkowicz (1996), with Mehrotra's corrector. Nothing here
is trusted: what it finds is checked elsewhere.
"""

import contextlib
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

_STEPS = 100
_GAP = 1e-4  # The search ends at this duality gap, relative to the objective.


class Inequality(NamedTuple):
    """`constant` + Σ_k s_k (a_k b_kᵀ + b_k a_kᵀ) ⪰ 0, where s = `weights` · variables.

    Each a_k is row `left[k]` of `vectors`, and each b_k is row `right[k]`.
    """

    constant: np.ndarray
    vectors: np.ndarray
    left: np.ndarray
    right: np.ndarray
    weights: scipy.sparse.csr_array

    def linear_part(self, variables: np.ndarray) -> np.ndarray:
        middle = np.zeros((len(self.vectors),) * 2)
        np.add.at(middle, (self.left, self.right), self.weights @ variables)
        return self.vectors.T @ (middle + middle.T) @ self.vectors

    def adjoint(self, matrix: np.ndarray) -> np.ndarray:
        products = self.vectors @ (matrix + matrix.T) @ self.vectors.T
        return self.weights.T @ products[self.left, self.right]

    def newton_matrix(self, X: np.ndarray, Y: np.ndarray) -> np.ndarray:
        """Returns tr(F_i X F_j Y), for each two variables' matrices."""
        X, Y = (self.vectors @ matrix @ self.vectors.T for matrix in (X, Y))
        (Xa, Ya), (Xb, Yb) = ((X[k], Y[k]) for k in (self.left, self.right))
        terms = Xa[:, self.left] * Yb[:, self.right]
        terms += Xb[:, self.right] * Ya[:, self.left]
        terms += Xa[:, self.right] * Yb[:, self.left]
        terms += Xb[:, self.left] * Ya[:, self.right]
        return self.weights.T @ (self.weights.T @ terms).T


def _reach(matrix: np.ndarray, change: np.ndarray) -> float:
    """Returns how much of the change, up to all, keeps the matrix well inside the cone."""
    least = scipy.linalg.eigh(change, matrix, eigvals_only=True)[0]
    return 0.95 / max(-least, 0.95)


def _factor(matrix: np.ndarray) -> tuple:
    """Factors the Newton matrix. If rounding makes it indefinite, a larger diagonal is tried.

    That only shortens the step.
    """
    for shift in 1e-14, 1e-12, 1e-10, 1e-8:
        with contextlib.suppress(np.linalg.LinAlgError):
            return scipy.linalg.cho_factor(matrix + np.diag(shift * np.diag(matrix)))
    raise np.linalg.LinAlgError("The Newton matrix is not positive.")


def _step(
    F: Inequality, cost: np.ndarray, y: np.ndarray, S: np.ndarray, Z: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """Takes one predictor-corrector step.

    S stands for the inequality's matrix, and equals it after any whole step. Z is its dual.
    """
    inverse = scipy.linalg.cho_solve(scipy.linalg.cho_factor(S), np.eye(len(S)))
    residual, newton = F.constant + F.linear_part(y) - S, F.newton_matrix(Z, inverse)
    factor = _factor(newton)

    def direction(target: np.ndarray) -> tuple:
        """Returns Newton's direction toward Z S = `target`, and how far it can be followed."""
        dy = scipy.linalg.cho_solve(factor, F.adjoint((target - Z @ residual) @ inverse) - cost)
        dS = F.linear_part(dy) + residual
        dZ = (target - Z @ dS) @ inverse - Z
        dZ = (dZ + dZ.T) / 2
        return dy, dS, dZ, _reach(S, dS), _reach(Z, dZ)

    gap = np.vdot(S, Z)
    _, dS, dZ, along_S, along_Z = direction(np.zeros_like(S))
    centring = (np.vdot(S + along_S * dS, Z + along_Z * dZ) / gap) ** 2
    target = centring * gap / len(S) * np.eye(len(S)) - dZ @ dS
    dy, dS, dZ, along_S, along_Z = direction(target)
    return y + along_S * dy, S + along_S * dS, Z + along_Z * dZ, along_S == 1


def minimize(F: Inequality, cost: np.ndarray) -> list[np.ndarray]:
    """Returns the iterates, the last first. Late ones meet the inequality, if any do."""
    y, S, Z = np.zeros(len(cost)), 1e3 * np.eye(len(F.constant)), np.eye(len(F.constant))
    iterates, is_feasible = [], False
    # Near the optimum, rounding may end the search. The iterates so far still serve.
    with contextlib.suppress(np.linalg.LinAlgError, ValueError), np.errstate(all="ignore"):
        for _ in range(_STEPS):
            y, S, Z, is_whole = _step(F, cost, y, S, Z)
            iterates.append(y)
            is_feasible |= is_whole
            if is_feasible and np.vdot(S, Z) < _GAP * abs(cost @ y):
                break
    return iterates[::-1]
