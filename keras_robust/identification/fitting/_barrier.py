"""Keeps a REN's explicit weights inside the set that its certificate proves.

The certificate is a form Z(G, P, Λ) ≻ 0. For given weights G, the metric P and the multipliers Λ
are kept at the centre of those that work, where −log det Z − log det P plus a linear cost is least.
That least value is a barrier on G.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from keras_robust.families._ren_arrays import MARGIN, ProvenREN
from keras_robust.families._supply import Matrices


class Centred(NamedTuple):
    model: ProvenREN
    value: float


class Barrier:
    def __init__(self, start: ProvenREN, supply: Matrices | None) -> None:
        nu, nx, nv, ny = start.sizes
        # The form is in (u, x, w), or without a guarantee in (x, w).
        self._supply, self._first = supply, 1 if supply else 1 + nu
        self._u, self._x, self._w = np.split(
            np.eye(1 + nu + nx + nv)[1:, self._first :], [nu, nu + nx]
        )
        self._rows = slice(ny), slice(ny, ny + nx), slice(ny + nx, None)
        pairs = np.triu_indices(nx)
        self._basis = np.zeros((len(pairs[0]), nx, nx))
        self._basis[np.arange(len(pairs[0])), *pairs] = 1
        self._basis += self._basis.swapaxes(1, 2)
        # Each direction of the first P and Λ costs about what the barrier gains by it.
        self._costs = 2 * np.linalg.inv(start.P), 1 / start.Lambda

    def _form(self, model: ProvenREN) -> np.ndarray:
        Y, F, V = (model.G[rows, self._first :] for rows in self._rows)
        half = self._w.T * model.Lambda @ ((1 - MARGIN) * self._w - V)
        Z = (1 - 2 * MARGIN) * self._x.T @ model.P @ self._x - F.T @ model.P @ F + half + half.T
        if self._supply is None:
            return Z
        (Q, S, R), u = self._supply, self._u
        return Z + Y.T @ Q @ Y + u.T @ S @ Y + Y.T @ S.T @ u + u.T @ R @ u

    def value(self, model: ProvenREN) -> float:
        """Infinite unless the model's own P and Λ prove it."""
        try:
            roots = [
                np.linalg.cholesky(matrix).diagonal() for matrix in (self._form(model), model.P)
            ]
        except np.linalg.LinAlgError:
            return np.inf
        cost = np.sum(self._costs[0] * model.P) + self._costs[1] @ model.Lambda
        value = cost - 2 * np.log(np.concatenate(roots)).sum()
        return value if np.isfinite(value) and np.all(model.Lambda > 0) else np.inf

    def _proof_derivatives(self, model: ProvenREN) -> tuple[np.ndarray, ...]:
        """Z's whitener W, each W dZ Wᵀ as a row, and the gradient and Hessian in (P, Λ)."""
        W, of_P = (np.linalg.inv(np.linalg.cholesky(m)) for m in (self._form(model), model.P))
        _, F, V = (model.G[rows, self._first :] @ W.T for rows in self._rows)
        x, w = self._x @ W.T, self._w @ W.T
        halves = w[:, :, None] * ((1 - MARGIN) * w - V)[:, None]
        by_P = (1 - 2 * MARGIN) * x.T @ self._basis @ x - F.T @ self._basis @ F
        changes = np.concatenate([by_P, halves + halves.swapaxes(1, 2)])
        own, count = of_P @ self._basis @ of_P.T, len(self._basis)
        costs = np.sum(self._costs[0] * self._basis, (1, 2)) - np.trace(own, axis1=1, axis2=2)
        gradient = np.concatenate([costs, self._costs[1]]) - np.trace(changes, axis1=1, axis2=2)
        changes, own = changes.reshape(len(changes), -1), own.reshape(count, -1)
        hessian = changes @ changes.T
        hessian[:count, :count] += own @ own.T
        return W, changes, gradient, hessian * (1 + 1e-12 * np.eye(len(hessian)))

    def _shifted(self, model: ProvenREN, step: np.ndarray) -> ProvenREN:
        count = len(self._basis)
        return ProvenREN(
            model.G,
            model.P + np.tensordot(step[:count], self._basis, 1),
            model.Lambda + step[count:],
        )

    def centre(self, model: ProvenREN, tolerance: float = 0.03) -> Centred:
        """By Newton's method, from a P and Λ that already work."""
        value = self.value(model)
        for _ in range(30):
            *_, gradient, hessian = self._proof_derivatives(model)
            step = -scipy.linalg.cho_solve(scipy.linalg.cho_factor(hessian), gradient)
            decrement = np.sqrt(max(-gradient @ step, 0))
            for share in (1, 0.5, 1 / (1 + decrement)):
                if (lower := self.value(trial := self._shifted(model, share * step))) < value:
                    model, value = trial, lower
                    break
            if decrement**2 < tolerance:
                break
        return Centred(model, value)

    def derivatives(self, model: ProvenREN, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The gradient and a Gauss–Newton Hessian in G's free entries, as the centre follows."""
        W, by_proof, _, hessian = self._proof_derivatives(model)
        Y, F, _ = (model.G[rows, self._first :] for rows in self._rows)
        of_Y = 0 * Y if self._supply is None else self._supply[0] @ Y + self._supply[1].T @ self._u
        # An entry of G changes Z by a bᵀ + b aᵀ, where a goes with its row and b with its column.
        a = np.vstack([of_Y, -model.P @ F, -model.Lambda[:, None] * self._w]) @ W.T
        b = np.pad(W.T, [(self._first, 0), (0, 0)])
        rows, columns = np.nonzero(free)
        ab = (a @ b.T)[np.ix_(rows, columns)]
        direct = (a @ a.T)[np.ix_(rows, rows)] * (b @ b.T)[np.ix_(columns, columns)] + ab * ab.T
        cross = 2 * (a @ by_proof.reshape(-1, len(W), len(W)) @ b.T)[:, free]
        absorbed = cross.T @ scipy.linalg.cho_solve(scipy.linalg.cho_factor(hessian), cross)
        return -2 * np.diag(ab), 2 * direct - absorbed

    def follow(self, model: ProvenREN, G: np.ndarray) -> tuple[Centred, float]:
        """Moves the weights toward G in proven steps, centring as it goes. Says how far it got."""
        start, done, stride = model.G, 0.0, 1.0
        of_P, of_Lambda = 0 * model.P, 0 * model.Lambda  # Their slopes along the way so far.
        for _ in range(24):
            stride = min(stride, 1 - done)
            proof = model.P + stride * of_P, model.Lambda * np.exp(stride * of_Lambda)
            trial = ProvenREN(start + (done + stride) * (G - start), *proof)
            if self.value(trial) == np.inf:
                stride /= 2
                continue
            if done + stride > 1 - 1e-9:
                return self.centre(trial), 1.0
            trial = self.centre(trial, 0.3).model
            of_P, of_Lambda = (
                (trial.P - model.P) / stride,
                np.log(trial.Lambda / model.Lambda) / stride,
            )
            model, done, stride = trial, done + stride, 2 * stride
        return self.centre(model), done
