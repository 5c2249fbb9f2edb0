"""Sandwich layers' kernels, and their gradient, in NumPy. `_sandwich.py` has the formulas.

From a layer's `XY`, `alpha` and `d`, they are √2 BᵀΨ⁻¹ and √2 ΨA. With no `d`, they are Bᵀ and A.
Each `g_` is a gradient.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from keras_robust.backend import Tensor
from keras_robust.dynamics import kernel
from keras_robust.numerics._cayley import excess_rounding
from keras_robust.numerics._linalg import LEAST_SQUARE


class Layers(NamedTuple):
    d_limit: float
    counts: tuple[int, ...]  # Each layer has this many parameters.

    def split(self, given: Sequence[Tensor]) -> list[Sequence[Tensor]]:
        """Returns each layer's parameters."""
        return [given[sum(self.counts[:k]) :][:count] for k, count in enumerate(self.counts)]


def work(XY: Tensor) -> int:
    """Estimates how many multiplications one layer and its gradient take."""
    rows, n = XY.shape
    return (5 * rows + 4 * n) * n * n


def one_layer(
    limit: float, XY: np.ndarray, alpha: np.ndarray, d: np.ndarray | None = None
) -> tuple:
    """Returns a layer's two kernels, and a map from their gradients to its parameters'."""
    n, algebra = XY.shape[1], kernel.algebra()
    X, Y, product = XY[:n], XY[n:], algebra.product
    square = product(Y.T, Y)
    total = max(algebra.inner(X, X) + float(square.trace()), LEAST_SQUARE)
    scale = float(alpha) / math.sqrt(total)
    generator = scale * (X - X.T + scale * square)
    size = math.sqrt(algebra.inner(generator, generator))
    algebra.add_to_diagonal(generator, 1 + max(excess_rounding(size, XY.dtype), 0))
    M = algebra.inverse(generator)
    Mt = M.T.copy()
    A = 2 * Mt
    algebra.add_to_diagonal(A, -1)
    on_columns: np.ndarray | float = -2.0
    on_rows: np.ndarray | float = 1.0
    if d is not None:
        psi = np.exp(np.minimum(np.maximum(d, -limit), limit))
        on_columns, on_rows = -2 * math.sqrt(2) / psi, math.sqrt(2) * psi[:, None]
    after_Y = M * (scale * on_columns)

    def pull(g_before: np.ndarray, g_after: np.ndarray) -> list:
        g_M, g_A = product(Y.T, g_before) * on_columns, g_after * on_rows  # g_M lacks `scale`.
        g_generator = product(Mt, product(-scale * g_M - 2 * g_A.T, Mt))
        mirrored, by_column = g_generator.T, np.einsum("ij,ij->j", g_M, M)
        turning = g_generator - mirrored
        g_scale = float(by_column.sum()) + algebra.inner(turning, X)
        g_scale += 2 * scale * algebra.inner(g_generator, square)

        shrinking = -g_scale * scale / total if total > LEAST_SQUARE else 0
        both = scale * scale * (g_generator + mirrored)
        algebra.add_to_diagonal(both, shrinking)
        g_Y = product(Y, both)
        g_Y += product(g_before, after_Y.T)
        found = [np.concatenate([scale * turning + shrinking * X, g_Y]), g_scale / math.sqrt(total)]
        if d is not None:
            found.append((np.einsum("ij,ij->i", g_A, A) - scale * by_column) * (abs(d) <= limit))
        return found

    return (product(Y, after_Y), A * on_rows), pull


def convert(layers: Layers, *given: np.ndarray) -> tuple[tuple, Callable]:
    """Converts several layers at once, since each call from the framework has its cost."""
    pairs, pulls = zip(*(one_layer(layers.d_limit, *x) for x in layers.split(given)), strict=True)

    def pull(*cotangents: np.ndarray) -> list:
        each = zip(pulls, cotangents[::2], cotangents[1::2], strict=True)
        return [gradient for own, g_before, g_after in each for gradient in own(g_before, g_after)]

    return sum(pairs, ()), pull
