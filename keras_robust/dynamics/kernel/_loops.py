"""The kernel's loops over samples, time and stages. All arrays are flat."""

import ctypes
import functools
from collections.abc import Callable

import numba
import numpy as np
from numba import types
from numpy.typing import DTypeLike

from keras_robust.dynamics._schedule import Kind
from keras_robust.dynamics.kernel._blocks import REGISTER_BYTES, WIDE_ROWS, block, transpose_tile

_LOWER, _UPPER = int(Kind.LOWER), int(Kind.UPPER)


def compile_now(function: Callable, *arguments: types.Type) -> Callable:
    """Compiles for these argument types, with a cache on disk if any folder can be written."""
    options = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit([arguments], cache=True, **options)(function)
    except (RuntimeError, OSError):
        return numba.njit([arguments], **options)(function)


def array_type(
    dtype: DTypeLike, rank: int = 1, layout: str = "C", written: bool = False
) -> types.Array:
    return types.Array(numba.from_dtype(np.dtype(dtype)), rank, layout, readonly=not written)


def aligned(size: int, dtype: DTypeLike) -> np.ndarray:
    """Returns an array that starts on a cache line, so that no load straddles two."""
    spare = np.empty(size + 16, dtype)
    offset = -ctypes.addressof(ctypes.c_char.from_buffer(spare.data)) % 64 // spare.itemsize
    return spare[offset : offset + size]


@functools.cache
def packer(dtype: str) -> Callable:
    def pack(matrix: np.ndarray, stage: np.ndarray, size: int, weights: np.ndarray) -> None:
        """Lays out each block of `size` rows by columns, in the order in which they are used."""
        count, rows, kind, at = stage[1], stage[3], stage[4], stage[6]
        origin, step = (rows - 1, -1) if kind == _UPPER else (0, 1)
        for done in range(0, rows, size):
            here = min(size, rows - done)
            for column in range(count + (done + here if kind >= _LOWER else 0)):
                source = np.uintp(
                    column if column < count else count + origin + step * (column - count)
                )
                for row in range(here):
                    value = matrix[np.uintp(origin + step * (done + row)), source]
                    weights[np.uintp(at + column * size + row)] = value
                for row in range(here, size):
                    weights[np.uintp(at + column * size + row)] = 0
            at += size * (count + (done + size if kind >= _LOWER else 0))

    matrix, written = array_type(dtype, 2, "A"), array_type(dtype, written=True)
    return compile_now(pack, matrix, array_type("int64"), types.int64, written)


def block_shape(dtype: str, is_wide: bool) -> tuple[int, int]:
    """Returns the samples and the rows of a block."""
    lanes = REGISTER_BYTES // np.dtype(dtype).itemsize
    return (lanes, WIDE_ROWS) if is_wide else (1, lanes)


@numba.njit(inline="always")
def _read(
    samples: int, rows: np.ndarray, row: int, here: int, width: int, signals: np.ndarray
) -> None:
    """Copies some samples' rows of an array to the start of `signals`."""
    if samples == 1:
        for i in range(width):
            signals[i] = rows[np.uintp(row * width + i)]
    else:
        for i in range(0, width, samples):
            transpose_tile(
                rows, row * width + i, width, signals, i * samples, samples, here, width - i
            )


@numba.njit(inline="always")
def _write(
    samples: int, rows: np.ndarray, row: int, here: int, width: int, signals: np.ndarray
) -> None:
    """Copies the start of `signals` to some samples' rows of an array."""
    if samples == 1:
        for i in range(width):
            rows[np.uintp(row * width + i)] = signals[i]
    else:
        for i in range(0, width, samples):
            transpose_tile(
                signals, i * samples, samples, rows, row * width + i, width, width - i, here
            )


@functools.cache
def loop(dtype: str, activation: str, is_wide: bool, is_adjoint: bool) -> Callable:
    """Returns a function that runs samples `begin` to `end` through a schedule, in its own
    `scratch`.
    """
    layout, direction = "wide" if is_wide else "narrow", "adjoint" if is_adjoint else "forward"
    style, (samples, size) = f"{activation} {layout} {direction}", block_shape(dtype, is_wide)
    # A state that decays below this becomes zero: denormal numbers are a hundred times slower.
    negligible, zero = np.array([1e-30 if dtype == "float32" else 1e-290, 0], dtype)

    def run(
        plan: np.ndarray,
        stages: np.ndarray,
        weights: np.ndarray,
        drive: np.ndarray,
        start: np.ndarray,
        keep: np.ndarray,
        saved: np.ndarray,
        outputs: np.ndarray,
        last: np.ndarray,
        history: np.ndarray,
        scratch: np.ndarray,
        begin: int,
        end: int,
    ) -> None:
        steps, batch, driven, drive_at, state_at = plan[0], plan[1], plan[2], plan[3], plan[4]
        width, saved_width, period = plan[5], plan[6], plan[7]
        nx, ny = stages[-2, 3], stages[-1, 3]
        # After the step's own signals come the state, its anchor, θ and the forward history.
        spare, n = (width + nx + ny) * samples, nx * samples
        given, state = scratch[drive_at * samples :], scratch[state_at * samples :]
        unblended, new = scratch[(width - nx) * samples :], scratch[width * samples :]
        y, x, anchor = scratch[(width + nx) * samples :], scratch[spare:], scratch[spare + n :]
        theta, earlier = scratch[spare + 2 * n :], scratch[spare + 2 * n + samples :]
        saved_at = width + 3 * nx + ny + 1
        for sample in range(begin, end, samples):
            here = min(samples, end - sample)
            _read(samples, start, sample, here, nx, x)
            for i in range(n):
                anchor[i] = zero if is_adjoint else x[i]
            for turn in range(steps):
                time = steps - 1 - turn if is_adjoint else turn
                row, closes = time * batch + sample, period > 1 and time % period == period - 1
                _read(samples, drive, row, here, driven, given)
                for i in range(here if keep.size else 0):
                    theta[i] = keep[row + i]
                if is_adjoint:
                    _read(samples, saved, row, here, saved_width, earlier)
                    for i in range(n if period > 1 else 0):
                        if closes:
                            total = x[i] + anchor[i]
                            anchor[i] = total / period
                            x[i] = total - anchor[i]
                        unblended[i] = x[i]
                for i in range(n):
                    state[i] = x[i] * theta[i % samples] if is_adjoint and keep.size else x[i]

                for s in range(len(stages)):
                    count, rows, kind, at = stages[s, 1], stages[s, 3], stages[s, 4], stages[s, 6]
                    first, offset = stages[s, 0], rows - 1 if kind == _UPPER else 0
                    origin, slopes = stages[s, 2] + offset, saved_at + stages[s, 5] + offset
                    for done in range(0, rows, size):
                        left = min(size, rows - done)
                        block(
                            style,
                            weights,
                            at,
                            scratch,
                            first,
                            count,
                            origin,
                            done,
                            left,
                            kind,
                            slopes,
                        )
                        at += size * (count + (done + size if kind >= _LOWER else 0))

                _write(samples, outputs, row, here, ny, y)
                if history.size:
                    _write(samples, history, row, here, width, scratch)
                for i in range(n if keep.size else 0):
                    taken = theta[i % samples]
                    if is_adjoint:
                        new[i] += x[i] - taken * x[i]
                    elif taken != 1:
                        new[i] = x[i] if taken == 0 else x[i] + taken * (new[i] - x[i])
                for i in range(n if closes and not is_adjoint else 0):
                    new[i] += (anchor[i] - new[i]) / period
                    anchor[i] = new[i]
                for i in range(n):
                    x[i] = zero if abs(new[i]) < negligible else new[i]
            for i in range(n if is_adjoint else 0):
                x[i] += anchor[i]
            _write(samples, last, sample, here, nx, x)

    read, written = array_type(dtype), array_type(dtype, written=True)
    tables = array_type("int64"), array_type("int64", 2)
    return compile_now(run, *tables, *[read] * 5, *[written] * 4, types.int64, types.int64)
