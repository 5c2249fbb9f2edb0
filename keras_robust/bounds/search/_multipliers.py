"""Searches for multipliers that give a chain of matrices a small bound. Nothing here is trusted.

Each Λ is t·diag(exp θ), with t = 2 sigmoid(s) / λmax(D^½ F D^½) and F = W M⁻¹ Wᵀ, which keeps M
definite at every θ and s. The largest eigenvalue is smoothed to a p-norm.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.optimize
import scipy.special

# Each round has its smoothing, and its share of the evaluations.
_ROUNDS = ((20, 0.25), (200, 0.4), (2000, 0.35))
_MOST_WORK = 2e10  # It caps the evaluations times the sum of the widths' cubes.


def _smooth_maximum(S: np.ndarray, power: int) -> tuple:
    """Returns the p-norm of the eigenvalues, its gradient, and the eigenvalues and vectors."""
    values, vectors = np.linalg.eigh(S)
    values = np.maximum(values, 1e-280)
    norm = values[-1] * np.sum((values / values[-1]) ** power) ** (1 / power)
    weights = (values / norm) ** (power - 1)
    top = weights > 1e-12
    return norm, vectors[:, top] * weights[top] @ vectors[:, top].T, values, vectors


class _Chain:
    def __init__(self, matrices: Sequence[np.ndarray], for_gaps: bool) -> None:
        self._first, self._later = matrices[0] @ matrices[0].T, matrices[1:]
        self._for_gaps = for_gaps
        self._edges = np.cumsum([len(W) + 1 for W in matrices[:-1]])

    def forward(self, vector: np.ndarray | None, power: int) -> tuple[np.ndarray, list[tuple]]:
        """Returns the last F, and each layer's terms.

        With no vector, θ evens out each F's diagonal.
        """
        F, steps = self._first, []
        parts = [None] * len(self._later) if vector is None else np.split(vector, self._edges[:-1])
        for W, part in zip(self._later, parts, strict=True):
            if part is None:
                diagonal = np.diag(F) + 1e-6 * np.diag(F).mean() + 1e-280
                part = np.append(np.log(diagonal.mean() / diagonal) / 2, 1.0)
            d, share = np.exp(part[:-1]), scipy.special.expit(part[-1])
            S = F * np.sqrt(np.outer(d, d))
            norm, of_norm, values, vectors = _smooth_maximum(S, power)
            t = 2 * share / norm
            root = vectors / np.sqrt(np.outer(d, t * (2 - t * values)))  # M⁻¹ = root rootᵀ
            reach = W @ root
            steps.append((part, t * d, F, S, share, norm, of_norm, reach @ root.T))
            F = reach @ reach.T
        return F, steps

    def cost(self, vector: np.ndarray, power: int) -> tuple[float, np.ndarray]:
        """Returns the logarithm of the squared bound, and its gradient."""
        F, steps = self.forward(vector, power)
        if self._for_gaps:  # The cost is then that of the gaps' geometric mean.
            gaps = np.add.outer(np.diag(F), np.diag(F)) - 2 * F + 1e-12 * np.trace(F)
            others = (1 - np.eye(len(F))) / (len(F) * (len(F) - 1))
            value = np.sum(others * np.log(gaps))
            g_F = 2 * (np.diag((others / gaps).sum(1)) - others / gaps)
        else:
            norm, of_norm, *_ = _smooth_maximum(F, power)
            value, g_F = np.log(norm), of_norm / norm
        gradient: list[np.ndarray] = []
        for part, Lambda, F, S, share, norm, of_norm, W_over_M in reversed(steps):
            g_M = -W_over_M.T @ g_F @ W_over_M
            g_log = 2 * Lambda * (np.diag(g_M) - (g_M * F) @ Lambda)
            g_S, d = -g_log.sum() / norm * of_norm, np.exp(part[:-1])
            gradient.insert(0, np.append(g_log + (g_S * S).sum(1), g_log.sum() * (1 - share)))
            g_F = g_S * np.sqrt(np.outer(d, d)) - g_M * np.outer(Lambda, Lambda)
        return value, np.concatenate(gradient)


def candidates(
    matrices: Sequence[np.ndarray], for_gaps: bool, searches: bool = True
) -> Iterator[list[np.ndarray]]:
    """Yields multipliers for the bound of the whole output, or for those of its differences.

    Unless it `searches`, they are only the first guess.
    """
    chain, work = _Chain(matrices, for_gaps), sum(len(W) ** 3 for W in matrices)
    evaluations = np.clip(_MOST_WORK / work, 12, 1200)
    with np.errstate(all="ignore"):
        try:
            steps = chain.forward(None, 200)[1]
            if not searches:
                yield [step[1] for step in steps]
                return
            vector = np.concatenate([step[0] for step in steps])
            for power, share in _ROUNDS if evaluations > 100 else [(200, 1.0)]:
                count = int(share * evaluations)
                options = {
                    "maxfun": count,
                    "maxiter": count,
                    "maxcor": 30,
                    "ftol": 1e-12,
                    "gtol": 1e-8,
                }
                bounds = scipy.optimize.Bounds(-25, 25)
                vector = scipy.optimize.minimize(
                    chain.cost, vector, (power,), "L-BFGS-B", True, bounds=bounds, options=options
                ).x
                yield [step[1] for step in chain.forward(vector, power)[1]]
        except np.linalg.LinAlgError:
            return
