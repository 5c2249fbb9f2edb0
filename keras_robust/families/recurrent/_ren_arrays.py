"""A REN in float64 NumPy, and the way back from its explicit weights to direct ones.

That inverts `_ren.py` with `polar=False` and a rate of 1, in coordinates where E = H33 = P = I.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from keras_robust.families._supply import Matrices, remainder
from keras_robust.families.recurrent._family import Arrays
from keras_robust.numerics._linalg import psd_root

# A proof must hold with H's diagonal lowered by this fraction, to make room for a float32 layer's
# own margins.
MARGIN = 2e-5
_BLOCKS = "by D22 C2 D21", "bx B2 A B1", "bv D12 C1 D11"


class ProvenREN(NamedTuple):
    """[y; x⁺; v] = G [1; u; x; w], with the matrices that prove its certificate."""

    G: np.ndarray
    P: np.ndarray
    Lambda: np.ndarray
    squared_gain: float | None = None  # If it is given, the supply is −|Δy|² + this × |Δu|².

    @property
    def gain(self) -> float:
        return np.inf if self.squared_gain is None else self.squared_gain**0.5

    @property
    def sizes(self) -> tuple[int, int, int, int]:
        """The sizes of u, x, w and y."""
        nx, nv = len(self.P), len(self.Lambda)
        return self.G.shape[1] - 1 - nx - nv, nx, nv, len(self.G) - nx - nv

    def blocks(self) -> Arrays:
        nu, nx, _, ny = self.sizes
        found: Arrays = {}
        for row_names, rows in zip(_BLOCKS, np.split(self.G, [ny, ny + nx]), strict=True):
            bias, *matrices = np.split(rows, [1, 1 + nu, 1 + nu + nx], axis=1)
            found |= dict(zip(row_names.split(), [bias[:, 0], *matrices], strict=True))
        return found

    def in_coordinates(self, T: np.ndarray) -> "ProvenREN":
        """Returns the same model, with the state T x."""
        (nu, _, nv, ny), back = self.sizes, np.linalg.inv(T)
        rows = scipy.linalg.block_diag(np.eye(ny), T, np.eye(nv))
        columns = scipy.linalg.block_diag(np.eye(1 + nu), back, np.eye(nv))
        return ProvenREN(rows @ self.G @ columns, back.T @ self.P @ back, self.Lambda)


def joined(m: Arrays) -> np.ndarray:
    """Returns G, from its blocks."""
    return np.block(
        [[m[n][:, None] if n[0] == "b" else m[n] for n in row.split()] for row in _BLOCKS]
    )


def unconvert(model: ProvenREN, supply: Matrices | None) -> tuple[Arrays, np.ndarray]:
    """Inverts the conversion, for a model with P = I.

    It returns D22 with all the direct parameters but X, and then XᵀX.
    """
    m, identity, Lambda = model.blocks(), np.eye(len(model.P)), model.Lambda[:, None]
    p = {"Y1": 0 * identity, "D12": Lambda * m["D12"]}
    p |= {name: m[name] for name in ("B2", "C2", "D21", "D22", "bx", "bv", "by")}
    H21, A, B1 = -Lambda * m["C1"], m["A"], m["B1"]
    half = Lambda * (np.eye(len(Lambda)) - m["D11"])
    H = np.block([[identity, H21.T, A.T], [H21, half + half.T, B1.T], [A, B1, identity]])
    if supply is None:
        return p, H
    (Q, S, _), V = supply, np.hstack([p["C2"], p["D21"], 0 * p["C2"]])
    U = (p["D22"].T @ Q + S) @ V + np.vstack([0 * p["B2"], -p["D12"], p["B2"]]).T
    return p, H - U.T @ np.linalg.solve(remainder(supply, p["D22"]), U) + V.T @ Q @ V


def root(gram: np.ndarray) -> np.ndarray:
    """Returns X with XᵀX = `gram`. Small diagonal entries are as accurate as large ones."""
    scale = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    return psd_root(gram / np.outer(scale, scale)) * scale


def average(models: Sequence[ProvenREN]) -> ProvenREN:
    """Returns one REN whose output is the mean of the models'.

    As Q ⪯ 0, the mean of their proofs proves it.
    """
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
    P, Lambda = [model.P for model in models], [model.Lambda for model in models]
    return ProvenREN(joined(m), scipy.linalg.block_diag(*P) / count, np.concatenate(Lambda) / count)
