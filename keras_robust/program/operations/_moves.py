"""Operations that only move, copy or drop elements."""

import math
from collections.abc import Sequence

import numpy as np

from keras_robust.program.operations._base import Operation, operation


@operation
class Reshape(Operation):
    """Gives `count` axes a new shape, in which one size may be −1. The last `kept` axes stay."""

    count: int
    shape: tuple[int, ...]
    kept: int = 0

    @property
    def rank(self) -> int:
        return self.count + self.kept

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        [x] = arrays
        first, end = x.ndim - self.rank, x.ndim - self.kept
        # NumPy cannot work out a size of −1 in an empty batch.
        rest = math.prod(x.shape[first:end]) // max(abs(math.prod(self.shape)), 1)
        middle = (rest if size == -1 else size for size in self.shape)
        return x.reshape(*x.shape[:first], *middle, *x.shape[end:])


class View(Operation):
    """An operation whose result is a strided view of its source."""


@operation
class Transpose(View):
    axes: tuple[int, ...]  # They permute the last axes, which are counted from 0.

    @property
    def rank(self) -> int:
        return len(self.axes)

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        first = arrays[0].ndim - self.rank
        return arrays[0].transpose(*range(first), *(first + axis for axis in self.axes))


@operation
class Slice(View):
    parts: tuple[slice | int, ...]

    @property
    def rank(self) -> int:
        return len(self.parts)

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        return arrays[0][(..., *self.parts)]


@operation
class Pad(Operation):
    """Puts zeros before and after each axis, and `spacing − 1` of them between its elements."""

    widths: tuple[tuple[int, int], ...]
    spacing: tuple[int, ...] = ()

    @property
    def rank(self) -> int:
        return len(self.widths)

    def layout(self, shape: tuple[int, ...]) -> tuple[tuple[int, ...], tuple]:
        """Returns the result's shape, and the index at which the source lies in it."""
        first = len(shape) - self.rank
        sizes, index = list(shape[:first]), []
        axes = zip(shape[first:], self.widths, self.spacing or (1,) * self.rank, strict=True)
        for size, (before, after), step in axes:
            end = before + max((size - 1) * step + 1, 0)
            sizes.append(end + after)
            index.append(slice(before, end, step))
        return tuple(sizes), (..., *index)

    def filled(self, x: np.ndarray, value: float) -> np.ndarray:
        shape, index = self.layout(x.shape)
        if shape == x.shape:
            return x
        result = np.full(shape, value, x.dtype)
        result[index] = x
        return result

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        return self.filled(arrays[0], 0)


@operation
class Repeat(Operation):
    """Repeats each element so many times along each axis."""

    counts: tuple[int, ...]

    @property
    def rank(self) -> int:
        return len(self.counts)

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        [x] = arrays
        for axis, count in enumerate(self.counts, -self.rank):
            x = np.repeat(x, count, axis)
        return x


@operation
class Rounded(Operation):
    """Marks where Keras casts to half precision. Only a walk that `rounds` makes one."""

    dtype: str

    @property
    def rank(self) -> int:
        return 0

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        return arrays[0]


@operation
class Gather(Operation):
    """Picks these elements of the last axis."""

    indices: np.ndarray

    @property
    def rank(self) -> int:
        return 1

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        return arrays[0][..., self.indices]


@operation
class Sort(Operation):
    """Sorts along the last axis, with the least first and NaN last."""

    is_affine = False

    @property
    def rank(self) -> int:
        return 1

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        return np.sort(arrays[0])


@operation
class Concatenate(Operation):
    axis: int  # It is counted from the end.

    @property
    def rank(self) -> int:
        return -self.axis

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        return np.concatenate(arrays, self.axis)


def transposing(order: Sequence[int]) -> list[Operation]:
    """Returns the operations of a transpose. They skip leading axes that stay, as time may."""
    first = next((k for k, axis in enumerate(order) if axis != k), None)
    return [] if first is None else [Transpose(tuple(axis - first for axis in order[first:]))]


def slicing(parts: Sequence[slice | int]) -> list[Operation]:
    """Returns the operations of a slice. They skip the leading axes that are taken whole."""
    first = next((k for k, part in enumerate(parts) if part != slice(None)), None)
    return [] if first is None else [Slice(tuple(parts[first:]))]


def along(axis: int, rank: int, *operations: Operation) -> list[Operation]:
    """Makes operations on the last axis work along another one."""
    order = [*(k for k in range(rank) if k != axis), axis]
    return [*transposing(order), *operations, *transposing(np.argsort(order).tolist())]


def channels_last(rank: int) -> Transpose:
    return Transpose((*range(1, rank), 0))


def channels_first(rank: int) -> Transpose:
    return Transpose((rank - 1, *range(rank - 1)))
