"""The general rule: an operation that is known to be affine has its matrix measured, by running it.

The caller says along which axes it works, which no probe could prove. It must treat all the others,
the batch axis among them, alike at any size. The result is checked on one more input.
"""

import enum
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import keras
import numpy as np

from keras_robust.backend import impl
from keras_robust.numerics._linalg import machine_epsilon, rounded, to_float64
from keras_robust.numerics._sizes import Shape
from keras_robust.program._signal import Link, NoBound, Role, Signal, applying
from keras_robust.program._walk import Walk
from keras_robust.program.operations._base import Operation
from keras_robust.program.operations._elementwise import Scale
from keras_robust.program.operations._moves import Gather, Pad, Reshape, along, transposing
from keras_robust.program.operations._products import Affine, Largest
from keras_robust.program.rules._rule import FLOATS, HALVES, MIXES, UNKNOWN_SIZE, require_finite

_MOST_ENTRIES = 2**25  # A matrix may have this many entries.
_MOST_INDICES = 2**24  # Float32 counts exactly up to here.
_BATCH_ENTRIES = 2**22
_LOUD = 16  # Probes are so many bits above any offset, which would round their responses.


class Form(enum.Enum):
    """What else is known of the operation."""

    AFFINE = enum.auto()
    PRODUCT = enum.auto()  # Each output is a plain sum of products, as in `matmul`.
    BY_AXIS = enum.auto()  # It is one matrix along each axis in turn, as resizing is.
    LARGEST = enum.auto()  # It is not affine, but takes the largest in each window, axis by axis.


class _Part(NamedTuple):
    """A map along the last axis."""

    operations: list[Operation]
    gain: Callable[[float], float]
    is_convex: bool  # If so, each output lies among the inputs.


class _Probed:
    """Runs the operation on arrays of shape (probes, *sizes of its axes)."""

    def __init__(self, run: Callable, source: Signal, axes: Sequence[int]) -> None:
        shape: Any = source.shape
        self._run, self._dtype = run, "float64" if source.dtype == "float64" else "float32"
        self.axes, self.sizes = list(axes), tuple(shape[axis] for axis in axes)
        self.others = [k for k in range(len(shape)) if k not in axes]
        self._least = tuple(n if k in axes else 1 for k, n in enumerate(shape))
        # Each other axis gets a size of its own, to show where it lands.
        marked = [3 + self.others.index(k) if k in self.others else n for k, n in enumerate(shape)]
        self.trial = np.random.default_rng(0).normal(size=(2, *marked)).astype("f").astype(float)
        at_zero, self.answer = self._call(np.zeros((1, *self._least))), self._call(self.trial)
        pairs = enumerate(zip(at_zero.shape, self.answer.shape, strict=False))
        moved = {after: k - 1 for k, (before, after) in pairs if before != after}
        if sorted(moved) != list(range(2, 3 + len(self.others))) or moved[2] != -1:
            raise NoBound(MIXES)
        self.landings = [moved[3 + k] for k in range(len(self.others))]
        self.offset = at_zero[0]
        self.results = [k for k in range(self.offset.ndim) if k not in self.landings]
        self.result_sizes = tuple(self.offset.shape[k] for k in self.results)

    def _call(self, x: np.ndarray) -> np.ndarray:
        try:
            with impl.eagerly(), impl.full_precision(), keras.StatelessScope():
                y = self._run(impl.constant(x, self._dtype))
                dtype = keras.backend.standardize_dtype(y.dtype)
        except Exception as error:
            raise NoBound(f"it cannot run on an input of shape {x.shape}") from error
        if dtype not in FLOATS:
            raise NoBound(f"its output is {dtype}")
        self._rounds = dtype in HALVES
        require_finite(y := to_float64(y))
        return y

    def __call__(self, x: np.ndarray) -> np.ndarray:
        return self._call(x.reshape(len(x), *self._least)).reshape(len(x), *self.result_sizes)

    def responses(self, count: int, probe: Callable, keep: Sequence = ()) -> np.ndarray:
        """Runs a probe made from each row of the identity. `keep` picks from each response."""
        step = max(_BATCH_ENTRIES // max(math.prod(self.sizes), self.offset.size), 1)
        offset, found = self.offset.reshape(self.result_sizes), []
        if self._rounds and offset.any():
            raise NoBound("in half precision, its offset hides its weights")
        size = 2.0 ** (_LOUD + max(math.frexp(abs(offset).max())[1], 0)) if offset.any() else 1.0
        for first in range(0, count, step):
            rows = np.eye(min(step, count - first), count, first)
            found.append(((self(size * probe(rows)) - offset) / size)[:, *keep].copy())
        return np.concatenate(found).reshape(count, -1)


def _picking(indices: np.ndarray, size: int) -> _Part:
    """Returns the map that copies these elements. An index of `size` stands for zero."""
    most = np.bincount(indices, minlength=size)[:size].max()
    has_zeros = bool((indices == size).any())
    operations = [Pad(((0, 1),)), Gather(indices)] if has_zeros else [Gather(indices)]
    return _Part([*operations], lambda norm: float(most) ** (1 / norm), not has_zeros)


def _multiplying(kernel: np.ndarray, dtype: str, form: Form, stored: str | None) -> _Part:
    if form is not Form.PRODUCT and np.isin(kernel, (0, 1)).all() and kernel.sum(0).max() <= 1:
        return _picking(np.where(kernel.any(0), kernel.argmax(0), len(kernel)), len(kernel))

    def gain(norm: float) -> float:
        found = float(np.linalg.norm(rounded(kernel, stored).T, norm))
        if dtype in HALVES:  # The operation may round its own weights.
            found += machine_epsilon(dtype) * float(np.linalg.norm(abs(kernel).T, norm))
        return found

    is_convex = kernel.min() >= 0 and np.allclose(kernel.sum(0), 1)
    # Such weights come from positions along the axis, whose rounding grows with its length.
    spare = 0 if form is Form.PRODUCT else 8 * max(kernel.shape) + 32
    return _Part([Affine((kernel,), np.zeros(kernel.shape[1]), spare)], gain, is_convex)


def _largest_in(windows: np.ndarray) -> _Part:
    """Returns the map to the largest in each window. Short windows repeat their last element."""
    members = [np.flatnonzero(column) for column in windows.T]
    width = max(map(len, members))
    indices = np.concatenate([np.pad(own, (0, width - len(own)), "edge") for own in members])
    operations = [Gather(indices), Reshape(1, (-1, width)), Largest((-1,)), Reshape(2, (-1,))]
    return _Part(operations, lambda norm: float(windows.sum(1).max()) ** (1 / norm), True)


def _copied_indices(probed: _Probed) -> np.ndarray | None:
    """Returns the input that each output copies, if each is a copy or a constant.

    Two probes then find the whole map.
    """
    size, offset = math.prod(probed.sizes), probed.offset.ravel()
    if size > _MOST_INDICES:
        return None
    # Of an index and its negative, at most one can equal a constant.
    probes = np.array(
        [np.arange(1, size + 1), -np.arange(1, size + 1), probed.trial.ravel()[:size]]
    )
    up, down, noise = probed(probes).reshape(3, -1)
    indices = np.where(up == down, size, np.clip(up - 1, 0, size - 1)).astype(int)
    expected = np.where(indices < size, np.pad(probes, ((0, 0), (0, 1)))[:, indices], offset)
    return indices if np.array_equal(expected, [up, down, noise]) else None


def _at_once(
    probed: _Probed, dtype: str, form: Form, stored: str | None
) -> tuple[list[Operation], list[_Part]]:
    size = math.prod(probed.sizes)
    if form is Form.AFFINE and (indices := _copied_indices(probed)) is not None:
        part = _picking(indices, size)
    elif size * probed.offset.size > _MOST_ENTRIES:
        raise NoBound(f"its matrix, of {size} by {probed.offset.size}, is too large to measure")
    else:
        part = _multiplying(probed.responses(size, lambda rows: rows), dtype, form, stored)
    operations = transposing([*probed.others, *probed.axes])
    if len(probed.axes) != 1:
        operations.append(Reshape(len(probed.axes), (size,)))
    operations += part.operations
    if len(probed.results) != 1:
        operations.append(Reshape(1, probed.result_sizes))
    return operations + transposing(np.argsort(probed.landings + probed.results).tolist()), [part]


def _by_axis(
    probed: _Probed, dtype: str, form: Form, stored: str | None
) -> tuple[list[Operation], list[_Part]]:
    """Measures a matrix for each axis in turn.

    Each is probed with ones along the others, and read where their response is largest.
    """
    sizes, parts, operations = probed.sizes, [], []
    level = probed.responses(1, lambda rows: np.ones(sizes)[None]).reshape(probed.result_sizes)
    pivot: list[Any] = [*np.unravel_index(abs(level).argmax(), level.shape)]
    for k, (axis, size) in enumerate(zip(probed.axes, sizes, strict=True)):

        def spread(rows: np.ndarray, k: int = k) -> np.ndarray:
            shape = (-1, *(n if j == k else 1 for j, n in enumerate(sizes)))
            return rows.reshape(shape) * np.ones(sizes)

        kernel = probed.responses(size, spread, [*pivot[:k], slice(None), *pivot[k + 1 :]])
        kernel /= (level[tuple(pivot)] or 1) if k else 1
        if form is Form.LARGEST:
            parts.append(_largest_in(kernel != 0))
        else:
            parts.append(_multiplying(kernel, dtype, form, stored))
        operations += along(axis, probed.offset.ndim, *parts[-1].operations)
    return operations, parts


def has_sizes(shape: Shape | None, axes: Sequence[int]) -> bool:
    return shape is not None and all(isinstance(shape[axis], int) for axis in axes)


def measured(
    run: Callable, source: Signal, axes: Sequence[int], form: Form, dtype: str, walk: Walk
) -> Signal:
    """Returns the output of an operation that works along these axes of a sample, in `dtype`."""
    shape: Any = source.shape
    if not has_sizes(shape, axes):
        raise NoBound(UNKNOWN_SIZE)
    if any(shape[axis] == 0 for axis in axes):
        raise NoBound("its input is empty")
    probed = _Probed(run, source, sorted({*axes}))
    if not probed.offset.size:
        raise NoBound("its output is empty")
    measure = _by_axis if form in (Form.BY_AXIS, Form.LARGEST) else _at_once
    operations, parts = measure(probed, dtype, form, walk.purpose.dtype)
    if probed.offset.any():
        operations.append(Scale(np.ones(()), probed.offset))
    _require_reproduced(probed, operations, dtype)
    sizes = dict(zip(probed.landings, (shape[k] for k in probed.others), strict=True))
    is_convex = all(part.is_convex for part in parts) and not probed.offset.any()
    links: list[Link] | None = None
    if len(operations) == 1 and isinstance(operations[0], Affine) and dtype not in HALVES:
        links = [rounded(operations[0].kernels[0], walk.purpose.dtype)]
    return Signal(
        tuple(sizes.get(k, size) for k, size in enumerate(probed.offset.shape)),
        dtype,
        walk.path,
        (source,),
        run,
        lambda norm: [math.prod(part.gain(norm) for part in parts)],
        role=Role.SELECTS if is_convex else Role.MIXES,
        links=lambda: links,
        lower=applying(*operations),
    )


def _require_reproduced(probed: _Probed, operations: Sequence[Operation], dtype: str) -> None:
    found, answer = probed.trial, probed.answer
    for operation in operations:
        found = operation(found)
    slack = 8 * machine_epsilon(dtype) if dtype in HALVES else 1e-4
    if found.shape != answer.shape or abs(found - answer).max() > slack * abs(answer).max():
        raise NoBound("it does not act on each sample as the linear map that was measured")
