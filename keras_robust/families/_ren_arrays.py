"""A REN's conversion in float64 NumPy, and its inverse, for fitting without a backend.

The formulas are those of `_ren.py` with `polar=False` and a rate of 1, except that D22 is free and
must be checked with `is_admissible`. The conversion also takes stacks of complex parameters, so
that one call gives its Jacobian by complex steps.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from keras_robust.families._family import Arrays
from keras_robust.families._supply import Matrices, remainder
from keras_robust.numerics._linalg import is_definite

# H's diagonal is raised by this fraction, which leaves room for a float32 layer's own margins.
MARGIN = 2e-5


class ProvenREN(NamedTuple):
    """[y; x⁺; v] = G [1; u; x; w], with the matrices that prove its certificate."""

    G: np.ndarray
    E: np.ndarray
    H33: np.ndarray
    Lambda: np.ndarray

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        """Of u, x, w and y."""
        nx, nv = len(self.E), len(self.Lambda)
        return self.G.shape[1] - 1 - nx - nv, nx, nv, len(self.G) - nx - nv

    def blocks(self) -> Arrays:
        nu, nx, _, ny = self.sizes
        names = "by D22 C2 D21", "bx B2 A B1", "bv D12 C1 D11"
        found = {}
        for row_names, rows in zip(names, np.split(self.G, [ny, ny + nx]), strict=True):
            bias, *matrices = np.split(rows, [1, 1 + nu, 1 + nu + nx], axis=1)
            found |= dict(zip(row_names.split(), [bias[:, 0], *matrices], strict=True))
        return found


def _t(matrix: np.ndarray) -> np.ndarray:
    return matrix.swapaxes(-1, -2)


def joined(m: Arrays) -> np.ndarray:
    """G, from its blocks."""
    names = "by D22 C2 D21", "bx B2 A B1", "bv D12 C1 D11"
    rows = [[m[n][..., None] if n[0] == "b" else m[n] for n in row.split()] for row in names]
    return np.concatenate([np.concatenate(row, -1) for row in rows], -2)


def is_admissible(D22: np.ndarray, supply: Matrices | None) -> bool:
    return supply is None or is_definite(remainder(supply, D22))


def _guarantee_term(p: Arrays, supply: Matrices | None) -> np.ndarray | float:
    if supply is None:
        return 0.0
    (Q, S, R), D22 = supply, p["D22"]
    G, V = _t(D22) @ Q + S, np.concatenate([p["C2"], p["D21"], 0 * p["C2"]], -1)
    U = G @ V + _t(np.concatenate([0 * p["B2"], -p["D12"], p["B2"]], -2))
    return _t(U) @ np.linalg.solve(R + G @ D22 + _t(S @ D22), U) - _t(V) @ Q @ V


def convert(p: Arrays, supply: Matrices | None) -> ProvenREN:
    nx, nv = p["C2"].shape[-1], p["D21"].shape[-1]
    H = (_t(p["X"]) @ p["X"] + _guarantee_term(p, supply)) * (1 + MARGIN * np.eye(2 * nx + nv))
    x, w, following = slice(nx), slice(nx, nx + nv), slice(nx + nv, None)
    H33, H22 = H[..., following, following], H[..., w, w]
    E = (H[..., x, x] + H33 + p["Y1"] - _t(p["Y1"])) / 2
    solved = np.linalg.solve(E, np.concatenate([H[..., following, : nx + nv], p["B2"]], -1))
    Lambda = np.diagonal(H22, axis1=-2, axis2=-1) / 2
    m = p | dict(zip(("A", "B1", "B2"), np.split(solved, [nx, nx + nv], -1), strict=True))
    scaled = {"C1": -H[..., w, x], "D11": -np.tril(H22, -1), "D12": p["D12"]}
    m |= {name: matrix / Lambda[..., None] for name, matrix in scaled.items()}
    return ProvenREN(joined(m), E, H33, Lambda)


def unconvert(model: ProvenREN, supply: Matrices | None) -> tuple[Arrays, np.ndarray, np.ndarray]:
    """The direct parameters but X, then XᵀX with no margin, and H's diagonal."""
    m, E, Lambda = model.blocks(), model.E, model.Lambda[:, None]
    p = {"Y1": (E - E.T) / 2, "B2": E @ m["B2"], "D12": Lambda * m["D12"]}
    p |= {name: m[name] for name in ("C2", "D21", "D22", "bx", "bv", "by")}
    H21, H31, H32 = -Lambda * m["C1"], E @ m["A"], E @ m["B1"]
    half = Lambda * (np.eye(len(Lambda)) - m["D11"])
    H = np.block(
        [[E + E.T - model.H33, H21.T, H31.T], [H21, half + half.T, H32.T], [H31, H32, model.H33]]
    )
    return p, H - _guarantee_term(p, supply), np.diag(H)


def triangular_root(gram: np.ndarray) -> np.ndarray:
    """An upper triangular X with XᵀX = `gram`, once any negative eigenvalues are raised."""
    scale = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    values, vectors = np.linalg.eigh(gram / np.outer(scale, scale))
    return np.linalg.qr((vectors * np.sqrt(np.maximum(values, 1e-12))).T * scale, mode="r")


def average(models: Sequence[ProvenREN]) -> ProvenREN:
    """One REN whose output is the mean of theirs. As Q ⪯ 0, the mean of their proofs proves it."""
    parts, count = [model.blocks() for model in models], len(models)
    m = {}
    for name in parts[0]:
        each = [part[name] for part in parts]
        if name in ("by", "D22"):
            m[name] = np.mean(each, axis=0)
        elif name in ("C2", "D21"):
            m[name] = np.hstack(each) / count
        elif name in ("bx", "bv", "B2", "D12"):
            m[name] = np.concatenate(each)
        else:
            m[name] = scipy.linalg.block_diag(*each)
    _, E, H33, Lambda = zip(*models, strict=True)
    metric = (scipy.linalg.block_diag(*matrices) / count for matrices in (E, H33))
    return ProvenREN(joined(m), *metric, np.concatenate(Lambda) / count)
