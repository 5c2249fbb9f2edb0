"""A compiled product and inverse, and some helpers, for conversions written in NumPy.

They stay on the calling thread. NumPy's own would wake OpenBLAS's threads, which then spin on the
cores that the framework is about to use.
"""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from keras_robust.dynamics.kernel._blocks import REGISTER_BYTES, register_lanes
from keras_robust.dynamics.kernel._loops import aligned, array_type, compile_now
from keras_robust.dynamics.kernel._vectors import INDEX, Value

# A tile has this size, so that its sums and their operands just fit in 16 registers.
_ROWS, _VECTORS = 6, 2


@intrinsic
def _multiply(_: object, left: types.Array, right: types.Array, result: types.Array) -> tuple:
    """Computes `result = left @ right`. Only `left` may have gaps within a row."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> None:
        lanes = register_lanes(context, builder, result)
        a, b, c = (
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args, arguments, strict=True)
        )
        height, width = cgutils.unpack_tuple(builder, c.shape)

        def place(array: cgutils.Structure, row: ir.Value, column: ir.Value) -> ir.Value:
            down, across = cgutils.unpack_tuple(builder, array.strides)
            offset = builder.add(builder.mul(row, down), builder.mul(column, across))
            start = builder.bitcast(array.data, cgutils.voidptr_t)
            return builder.bitcast(builder.gep(start, [offset]), array.data.type)

        def tile(top: ir.Value, first: ir.Value) -> None:
            # Rows past the end repeat the first, and columns past the end are masked.
            rows = [builder.add(top, INDEX(k)) for k in range(_ROWS)]
            rows = [builder.select(builder.icmp_signed("<", i, height), i, top) for i in rows]
            columns = [builder.add(first, INDEX(k * lanes.count)) for k in range(_VECTORS)]
            masks = [lanes.first(builder.sub(width, column)) for column in columns]
            zero = lanes.constant(0.0)
            sums = [[cgutils.alloca_once_value(builder, zero) for _ in columns] for _ in rows]
            with cgutils.for_range(builder, builder.extract_value(a.shape, 1)) as loop:
                pairs = zip(columns, masks, strict=True)
                vectors = [lanes.load(place(b, loop.index, j), mask) for j, mask in pairs]
                for i, slots in zip(rows, sums, strict=True):
                    factor = lanes.broadcast(place(a, i, loop.index))
                    for vector, slot in zip(vectors, slots, strict=True):
                        total = factor.times_plus(vector, Value(lanes, builder.load(slot)))
                        builder.store(total.code, slot)
            for i, slots in zip(rows, sums, strict=True):
                for j, mask, slot in zip(columns, masks, slots, strict=True):
                    lanes.store(Value(lanes, builder.load(slot)), place(c, i, j), mask)

        across = INDEX(_VECTORS * lanes.count)
        with (
            cgutils.for_range_slice(builder, INDEX(0), width, across) as (first, _),
            cgutils.for_range_slice(builder, INDEX(0), height, INDEX(_ROWS)) as (top, _),
        ):
            tile(top, first)

    return types.void(left, right, result), generate


def _product(left: np.ndarray, right: np.ndarray, result: np.ndarray) -> None:
    _multiply(left, right, result)


@intrinsic
def _subtract_row(
    _: object, work: types.Array, target: types.Type, source: types.Type, factor: types.Type
) -> tuple:
    """Computes `work[target] -= factor * work[source]`. A row fills a whole number of registers."""

    def generate(
        context: BaseContext,
        builder: ir.IRBuilder,
        signature: Signature,
        arguments: Sequence[ir.Value],
    ) -> None:
        lanes, array = register_lanes(context, builder, work), arguments[0]
        array = context.make_array(work)(context, builder, array)
        width = builder.extract_value(array.shape, 1)
        changed, read = (lanes.at(array.data, builder.mul(k, width)) for k in arguments[1:3])
        negated = Value(lanes, lanes.repeated(builder.fneg(arguments[3])))
        with cgutils.for_range_slice(builder, INDEX(0), width, INDEX(lanes.count)) as (j, _):
            old = lanes.load(lanes.at(changed, j))
            lanes.store(
                negated.times_plus(lanes.load(lanes.at(read, j)), old), lanes.at(changed, j)
            )

    return types.void(work, types.int64, types.int64, types.float64), generate


def _eliminate(work: np.ndarray, swaps: np.ndarray) -> None:
    """Inverts a matrix in place, by Gauss–Jordan elimination with partial pivoting."""
    size = len(swaps)
    for k in range(size):
        best = k
        for i in range(k + 1, size):
            if abs(work[i, k]) > abs(work[best, k]):
                best = i
        swaps[k], scale = best, 1 / work[best, k]
        for j in range(size):
            work[best, j], work[k, j] = work[k, j], scale * work[best, j]
        work[k, k] = scale
        for i in range(size):
            if i != k:
                factor = work[i, k]
                _subtract_row(work, i, k, factor)
                work[i, k] = -factor * scale
    for k in range(size - 1, -1, -1):
        for i in range(size if swaps[k] != k else 0):
            work[i, k], work[i, swaps[k]] = work[i, swaps[k]], work[i, k]


@functools.cache
def _compiled_product(dtype: np.dtype) -> Callable:
    given = array_type(dtype, 2, "A")
    return compile_now(_product, given, given, array_type(dtype, 2, written=True))


@functools.cache
def _compiled_elimination() -> Callable:
    work, swaps = array_type("float64", 2, written=True), array_type("int64", written=True)
    return compile_now(_eliminate, work, swaps)


def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Returns `left @ right`."""
    (height, inner), width = left.shape, right.shape[1]
    if inner != len(right):  # The compiled code checks no index.
        raise ValueError(f"Cannot multiply matrices of shapes {left.shape} and {right.shape}.")
    if right.strides[1] != right.itemsize:
        right = right.copy()
    result = np.empty((height, width), left.dtype)
    _compiled_product(left.dtype)(left, right, result)
    return result


def inverse(matrix: np.ndarray) -> np.ndarray:
    """Inverts a matrix, working in float64. A singular matrix gives NaN or infinity."""
    size, lanes = len(matrix), REGISTER_BYTES // 8
    # An odd number of registers in a row spreads a column over the cache.
    width = (math.ceil(size / lanes) | 1) * lanes
    work = aligned(size * width, np.float64).reshape(size, width)
    work[:, :size], work[:, size:] = matrix, 0
    _compiled_elimination()(work, np.empty(size, np.int64))
    return work[:, :size].astype(matrix.dtype)


def inner(left: np.ndarray, right: np.ndarray) -> float:
    """Returns the sum of the products of their entries."""
    return float(np.einsum("ij,ij->", left, right))


def diagonal(matrix: np.ndarray) -> np.ndarray:
    """Returns the diagonal, as a view that can be written to."""
    return np.einsum("ii->i", matrix)


def add_to_diagonal(matrix: np.ndarray, amount: np.ndarray | float) -> None:
    view = diagonal(matrix)
    view += amount
