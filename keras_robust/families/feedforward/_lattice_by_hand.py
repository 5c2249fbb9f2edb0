"""A padded convolution's Φ, Bᵀ and A, and their gradient, in NumPy. See `_lattice.py`."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from keras_robust.dynamics import kernel
from keras_robust.families.feedforward import _sandwich_by_hand as sandwich
from keras_robust.families.feedforward._lift import LatticeSpec, build_lift, square_limit


class Layout(NamedTuple):
    spec: LatticeSpec
    names: tuple[str, ...]  # `XY`, `alpha`, and each stage's Y.


def _split(Y: np.ndarray, lift: np.ndarray) -> tuple[Sequence[np.ndarray], Callable]:
    """The part that stays and the one that moves, and a map from their gradients to these two's."""
    algebra, rows, limit = kernel.algebra(), lift.reshape(-1, lift.shape[-1]), square_limit(Y)
    product = algebra.product
    square = product(Y.T, Y)
    total = algebra.inner(square, square)
    shrink = math.sqrt(limit / max(total, limit))
    capped, matrix = math.sqrt(shrink) * Y, shrink * square
    algebra.add_to_diagonal(matrix, 1)
    twice_inverse = 2 * algebra.inverse(matrix)
    move = product(product(rows, capped), twice_inverse)

    def pull(g_stay: np.ndarray, g_move: np.ndarray) -> list[np.ndarray]:
        g_stay, g_move = g_stay.reshape(rows.shape), g_move.reshape(move.shape)
        g_product = product(g_move - product(g_stay, capped), twice_inverse)
        g_matrix = product(move.T, g_product) / -2
        g_Y = product(rows.T, g_product) - product(g_stay.T, move)
        g_Y += product(capped, g_matrix + g_matrix.T)
        if total > limit:
            g_Y -= algebra.inner(g_Y, Y) / total * product(Y, square)
        return [
            math.sqrt(shrink) * g_Y,
            (g_stay + product(g_product, capped.T)).reshape(lift.shape),
        ]

    stay = rows - product(move, capped.T)
    return (stay.reshape(lift.shape), move.reshape(*lift.shape[:-1], -1)), pull


class _Tape:
    """Builds a lift, and notes for each step how a gradient goes back through it."""

    def __init__(self, layout: Layout, given: Sequence[np.ndarray]) -> None:
        self._direct = dict(zip(layout.names, given, strict=True))
        self._steps: list[tuple[Sequence[np.ndarray], Sequence[np.ndarray], Callable]] = []
        identity = np.eye(layout.spec.channels, dtype=given[0].dtype)
        self.lift = build_lift(layout.spec, self, identity, self._split)

    def pad(self, x: np.ndarray, widths: list[tuple[int, int]]) -> np.ndarray:
        inside = tuple(
            slice(first, first + n) for (first, _), n in zip(widths, x.shape, strict=True)
        )
        y = np.pad(x, widths)
        self._steps.append(([x], [y], lambda g: [g[inside]]))
        return y

    def concatenate(self, parts: list[np.ndarray], axis: int) -> np.ndarray:
        y = np.concatenate(parts, axis)
        edges = np.cumsum([x.shape[axis] for x in parts[:-1]], dtype=int)
        self._steps.append((parts, [y], lambda g: np.split(g, edges, axis)))
        return y

    def _split(self, name: str, stage: tuple, lift: np.ndarray, width: int) -> Sequence[np.ndarray]:
        # A framework may give equal weights as one array, and gradients are kept by identity.
        Y = self._direct[name] = self._direct[name].view()
        parts, pull = _split(Y, lift)
        self._steps.append(([Y, lift], parts, pull))
        return parts

    def gradients(self, g_lift: np.ndarray, names: Sequence[str]) -> list[np.ndarray]:
        found = {id(self.lift): g_lift}
        for inputs, outputs, pull in reversed(self._steps):
            for x, gradient in zip(inputs, pull(*(found[id(y)] for y in outputs)), strict=True):
                found[id(x)] = found.get(id(x), 0) + gradient
        return [found[id(self._direct[name])] for name in names]


def convert(layout: Layout, *given: np.ndarray) -> tuple[tuple, Callable]:
    tape, (pair, pull_pair) = _Tape(layout, given), sandwich.one_layer(0, *given[:2])

    def pull(g_lift: np.ndarray, *g_pair: np.ndarray) -> list:
        return pull_pair(*g_pair) + tape.gradients(g_lift, layout.names[2:])

    return (tape.lift, *pair), pull
