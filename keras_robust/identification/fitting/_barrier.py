"""Keeps a REN's explicit weights inside the set that its certificate proves.

The certificate is a form Z(G, P, Λ) ≻ 0. For given weights G, the metric P and the multipliers Λ
are kept at the centre of those that work, where −log det Z − log det P plus a linear cost is least.
That least value is a barrier on G. A model's squared gain, if it has one, is a variable like Λ.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from keras_robust.families._supply import Matrices
from keras_robust.families.recurrent._ren_arrays import MARGIN, ProvenREN

_NEWTON_STEPS = 30


class Centred(NamedTuple):
    model: ProvenREN
    value: float


class _Solved(NamedTuple):
    centred: Centred
    rows: np.ndarray
    root: np.ndarray  # Its lower triangle is Z's Cholesky factor.
    hessian_root: np.ndarray


class Barrier:
    """The barrier for models of one size. `_barrier_loops.py` writes its form as rows and terms."""

    def __init__(self, start: ProvenREN, supply: Matrices | None, weight: float = 1.0) -> None:
        """Sets up the terms.

        `weight` is the first squared gain's cost, for each row of the form.
        """
        nu, nx, nv, ny = start.sizes
        self._has_gain, self.gain_weight = start.squared_gain is not None, weight * (nu + nx + nv)
        if self._has_gain:
            supply = -np.eye(ny), np.zeros((nu, ny)), np.zeros((nu, nu))
        # The form is in (u, x, w), or without a guarantee in (x, w). P's own block comes last.
        self._supply, self._first = supply, 1 if supply else 1 + nu
        self._units = np.eye(1 + nu + nx + nv + nx)[:, self._first :]
        _, self._u, self._x, self._w, self._own = np.split(self._units, np.cumsum([1, nu, nx, nv]))
        self._rows = slice(ny), slice(ny, ny + nx), slice(ny + nx, None)
        self._pairs = np.triu_indices(nx)
        terms, factors = [], []
        for k, (i, j) in enumerate(np.transpose(self._pairs).tolist()):
            # xᵀPx − x⁺ᵀPx⁺ is (x − x⁺)ᵀP(x + x⁺), in which a slow mode does not cancel.
            terms += [(k, i, nx + j), (k, j, nx + i), (k, 2 * nx + i, 2 * nx + j)]
            factors += [0.25, 0.25, 0.5] if i == j else [0.5, 0.5, 1.0]
        terms += [(len(self._pairs[0]) + k, 3 * nx + k, 3 * nx + nv + k) for k in range(nv)]
        factors += [1.0] * nv
        # Each direction of the first P and Λ costs about what the barrier gains by it.
        of_P = 2 * np.linalg.inv(start.P) * (2 - np.eye(nx))
        self._costs = np.concatenate([of_P[self._pairs], 1 / start.Lambda])
        if start.squared_gain is not None:
            terms += [(len(self._costs), row, row) for row in 3 * nx + 2 * nv + np.arange(nu)]
            factors += [0.5] * nu
            self._costs = np.append(self._costs, self.gain_weight / start.squared_gain)
        self._terms, self._factors = np.array(terms, "int64"), np.array(factors)

    def _solve(self, model: ProvenREN, steps: int, tolerance: float) -> _Solved:
        from keras_robust.identification.fitting import _barrier_loops

        G = model.G @ self._units[: model.G.shape[1]]
        (Y, F, V), x = (G[rows] for rows in self._rows), (1 - 2 * MARGIN) ** 0.5 * self._x
        rows = np.concatenate([x - F, x + F, self._own, self._w, (1 - MARGIN) * self._w - V])
        constant = np.zeros((G.shape[1],) * 2)
        if self._supply is not None:
            (Q, S, R), u = self._supply, self._u
            constant = Y.T @ Q @ Y + u.T @ S @ Y + Y.T @ S.T @ u + u.T @ R @ u
        theta = np.concatenate([model.P[self._pairs], model.Lambda])
        if self._has_gain:
            rows, theta = np.vstack([rows, self._u]), np.append(theta, model.gain**2)
        root, hessian_root = np.empty_like(constant), np.empty((len(theta),) * 2)
        form = constant, np.ascontiguousarray(rows), self._terms, self._factors, self._costs
        value = _barrier_loops.centre(*form, theta, root, hessian_root, steps, tolerance)
        if np.isnan(value):
            raise np.linalg.LinAlgError("The barrier's Hessian is singular.")
        P, count = np.empty_like(model.P), len(self._pairs[0])
        P[self._pairs] = P[self._pairs[::-1]] = theta[:count]
        value = value if theta[count:].min(initial=1) > 0 else np.inf
        Lambda, square = np.split(theta[count:], [len(model.Lambda)])
        centred = Centred(ProvenREN(model.G, P, Lambda, *square.tolist()), value)
        return _Solved(centred, rows, root, hessian_root)

    def value(self, model: ProvenREN) -> float:
        """Returns the barrier, which is infinite unless the model's own P and Λ prove it."""
        return self._solve(model, 0, 0.0).centred.value

    def centre(self, model: ProvenREN, tolerance: float = 0.03) -> Centred:
        """Minimises the barrier by Newton's method, from a P and Λ that already work."""
        centred = self._solve(model, _NEWTON_STEPS, tolerance).centred
        if centred.value == np.inf:
            raise np.linalg.LinAlgError("The model's own P and Λ do not prove it.")
        return centred

    def derivatives(self, model: ProvenREN, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the gradient and a Gauss–Newton Hessian in G's free entries, as the centre
        follows.
        """
        from keras_robust.identification.fitting import _barrier_loops

        solved, b = self._solve(model, 1, np.inf), self._units[: model.G.shape[1]]
        Y, F, _ = (model.G[rows] @ b for rows in self._rows)
        of_Y = 0 * Y if self._supply is None else self._supply[0] @ Y + self._supply[1].T @ self._u
        # An entry of G changes Z by a bᵀ + b aᵀ, where a goes with its row and b with its column.
        a = np.vstack([of_Y, -model.P @ F, -model.Lambda[:, None] * self._w])
        a, b, own = (_whitened(solved.root, rows.T).T for rows in (a, b, solved.rows))
        (rows, columns), (owners, first, second) = np.nonzero(free), self._terms.T
        with_a, with_b = (own @ a.T)[:, rows], (own @ b.T)[:, columns]
        by_term = with_a[first] * with_b[second] + with_a[second] * with_b[first]
        starts = np.flatnonzero(np.diff(owners, prepend=-1))
        cross = np.add.reduceat(2 * self._factors[:, None] * by_term, starts)
        absorbed, ab = _whitened(solved.hessian_root, cross), a @ b.T
        curvature = absorbed.T @ absorbed
        _barrier_loops.curvature(a @ a.T, ab, b @ b.T, rows.copy(), columns.copy(), curvature)
        return -2 * ab[free], curvature

    def follow(self, model: ProvenREN, G: np.ndarray) -> tuple[Centred, float]:
        """Moves the weights toward G in proven steps, centring as it goes. Says how far it got."""
        start, done, stride = model.G, 0.0, 1.0
        # These are their slopes along the way so far.
        of_P, of_Lambda = 0 * model.P, 0 * model.Lambda
        for _ in range(24):
            stride = min(stride, 1 - done)
            proof = model.P + stride * of_P, model.Lambda * np.exp(stride * of_Lambda)
            trial = ProvenREN(start + (done + stride) * (G - start), *proof, model.squared_gain)
            is_last = done + stride > 1 - 1e-9
            centred = self._solve(trial, _NEWTON_STEPS, 0.03 if is_last else 0.3).centred
            if centred.value == np.inf:
                stride /= 2
                continue
            if is_last:
                return centred, 1.0
            trial = centred.model
            of_P, of_Lambda = (
                (trial.P - model.P) / stride,
                np.log(trial.Lambda / model.Lambda) / stride,
            )
            model, done, stride = trial, done + stride, 2 * stride
        return self.centre(model), done


def _whitened(root: np.ndarray, columns: np.ndarray) -> np.ndarray:
    return scipy.linalg.solve_triangular(root, columns, lower=True, check_finite=False)
