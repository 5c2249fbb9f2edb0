"""Spares inference from converting the same weights at every batch.

The memo is looked up by the weights' own bytes, each time that the program runs, so it cannot go
stale. It is reached by a callback, and so only where the kernel is.
"""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from keras_robust.backend import Tensor, impl
from keras_robust.numerics._linalg import dtype_name


class Memo:
    def __init__(self, shapes: list[tuple[int, int]]) -> None:
        self.shapes = shapes
        # The weights' bytes and the matrices are replaced together, so that threads see a true
        # pair.
        self.entry: tuple[list[bytes], list[np.ndarray]] = [], []

    def recall_or(self, convert: Callable[..., tuple], *weights: Tensor) -> tuple:
        found, *matrices = impl.run_loop(_Recall(self), *weights)
        return impl.choose(
            found[0] > 0,
            lambda: tuple(matrices),
            lambda: tuple(impl.run_loop(_Store(self), *convert(*weights), *weights)),
        )


@dataclasses.dataclass(frozen=True)
class _Recall:
    """A callback that takes the weights. It gives whether the memo is theirs, and its matrices."""

    memo: Memo
    has_kernel: bool = True

    def shapes(self, *inputs: Sequence[int | None]) -> list[tuple]:
        return [(1,), *self.memo.shapes]

    def batch_axes(self, count: int) -> None:
        return None

    def portable(self, *inputs: Tensor) -> tuple:
        return tuple(impl.constant(np.zeros(s), dtype_name(inputs[0])) for s in self.shapes())

    def kernel(self, outputs: Sequence[np.ndarray], *inputs: np.ndarray) -> None:
        key, matrices = self.memo.entry
        outputs[0][0] = found = key == [weight.tobytes() for weight in inputs]
        for output, matrix in zip(outputs[1:], matrices if found else (), strict=False):
            output[...] = matrix


@dataclasses.dataclass(frozen=True)
class _Store:
    """A callback that takes the matrices and the weights, stores both, and gives the matrices."""

    memo: Memo
    has_kernel: bool = True

    def shapes(self, *inputs: Sequence[int | None]) -> list[tuple]:
        return list(self.memo.shapes)

    def batch_axes(self, count: int) -> None:
        return None

    def portable(self, *inputs: Tensor) -> tuple:
        return inputs[: len(self.memo.shapes)]

    def kernel(self, outputs: Sequence[np.ndarray], *inputs: np.ndarray) -> None:
        matrices, weights = inputs[: len(outputs)], inputs[len(outputs) :]
        self.memo.entry = [weight.tobytes() for weight in weights], [m.copy() for m in matrices]
        for output, matrix in zip(outputs, matrices, strict=True):
            output[...] = matrix
