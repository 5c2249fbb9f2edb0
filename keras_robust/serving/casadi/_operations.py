"""Applies each plain operation to CasADi's symbols.

CasADi has only matrices. So a value is a flat column with a shape, and NumPy works out which
elements go where, on arrays of their places.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import casadi
import numpy as np
import scipy.sparse

from keras_robust.program._lowering import refusal
from keras_robust.program._program import Node, Program, Scan
from keras_robust.program.operations._base import Operation
from keras_robust.program.operations._elementwise import Elementwise
from keras_robust.program.operations._formulas import Algebra
from keras_robust.program.operations._moves import (
    Concatenate,
    Gather,
    Pad,
    Repeat,
    Reshape,
    Sort,
    View,
)
from keras_robust.program.operations._products import (
    Affine,
    Largest,
    MaxPool,
    OverAxes,
    Softmax,
    Sparsemax,
    Triangular,
)

_PROBES = 256  # This many unit vectors go through a linear operation at once.


def _select(
    a: casadi.SX | float, b: casadi.SX | float, x: casadi.SX | float, y: casadi.SX | float
) -> casadi.SX:
    return casadi.if_else(casadi.SX(a) <= casadi.SX(b), casadi.SX(x), casadi.SX(y))


_ALGEBRA = Algebra(_select, *(getattr(casadi, name) for name in Algebra._fields[1:]))


class _Value(NamedTuple):
    column: casadi.SX
    shape: tuple[int, ...]

    @property
    def places(self) -> np.ndarray:
        return np.arange(math.prod(self.shape)).reshape(self.shape)

    def at(self, places: np.ndarray) -> casadi.SX:
        return self.column[places.ravel().tolist(), 0] if places.size else casadi.SX(0, 1)

    def rows(self) -> casadi.SX:
        """Returns a matrix with a column for each vector along the last axis."""
        return casadi.reshape(self.column, self.shape[-1], math.prod(self.shape[:-1]))


def _joined(columns: Sequence[casadi.SX]) -> casadi.SX:
    return casadi.vertcat(casadi.SX(0, 1), *columns)


def _pool(filling: float, values: Sequence[_Value]) -> tuple[_Value, list[np.ndarray]]:
    """Returns one column with the filling at place 0, and each value's places in it."""
    column = _joined([casadi.SX(filling), *(value.column for value in values)])
    starts = np.cumsum([1, *(value.places.size for value in values)])
    places = [value.places + start for value, start in zip(values, starts, strict=False)]
    return _Value(column, (column.numel(),)), places


def _largest(columns: Sequence[Any]) -> casadi.SX:
    """Returns the largest of the columns. Unlike `fmax`, it passes NaN on."""
    return functools.reduce(
        lambda a, b: casadi.if_else(casadi.logic_or(b <= a, casadi.ne(a, a)), a, b), columns
    )


@functools.singledispatch
def _apply(operation: Operation, *values: _Value) -> _Value:
    """Handles any other affine operation.

    Imaginary probes read its matrix apart from its offset.
    """
    if not operation.is_affine:
        raise NotImplementedError
    [value] = values
    offset, size = operation(np.zeros((1, *value.shape)))[0], value.places.size
    blocks = []
    for first in range(0, size, _PROBES):
        probes = 1j * np.eye(min(_PROBES, size - first), size, first)
        responses = operation(probes.reshape(-1, *value.shape)).imag
        blocks.append(scipy.sparse.csc_matrix(responses.reshape(len(probes), -1).T))
    matrix = casadi.DM(scipy.sparse.hstack(blocks, "csc"))
    return _Value(casadi.mtimes(matrix, value.column) + casadi.DM(offset.ravel()), offset.shape)


@_apply.register
def _move(
    operation: Reshape | View | Pad | Repeat | Gather | Concatenate, *values: _Value
) -> _Value:
    pool, places = _pool(0, values)
    moved = operation(*(one[None] for one in places))[0]
    return _Value(pool.at(moved), moved.shape)


@_apply.register
def _elementwise(operation: Elementwise, *values: _Value) -> _Value:
    shape = np.broadcast_shapes(*(v.shape for v in values), *map(np.shape, operation.constants))
    if not math.prod(shape):
        return _Value(casadi.SX(0, 1), shape)
    sources = [value.at(np.broadcast_to(value.places, shape)) for value in values]
    constants = [casadi.DM(np.broadcast_to(c, shape).ravel()) for c in operation.constants]
    return _Value(operation.formula(_ALGEBRA, *sources, *constants), shape)


@_apply.register
def _affine(operation: Affine, *values: _Value) -> _Value:
    shape = (*values[0].shape[:-1], len(operation.bias))
    if not math.prod(shape):
        return _Value(casadi.SX(0, 1), shape)
    total = casadi.SX(casadi.DM(np.broadcast_to(operation.bias, shape).ravel()))
    for value, kernel in zip(values, operation.kernels, strict=True):
        if kernel.size:
            total += casadi.vec(casadi.mtimes(casadi.DM(kernel.T), value.rows()))
    return _Value(total, shape)


@_apply.register
def _triangular(operation: Triangular, *values: _Value) -> _Value:
    [value] = values
    w = casadi.SX(value.rows())
    for i, weights in enumerate(operation.matrix):
        v = w[i, :] + casadi.mtimes(casadi.DM(weights[None, :i]), w[:i, :]) if i else w[i, :]
        w[i, :] = _apply(operation.activation, _Value(v.T, (v.numel(),))).column.T
    return _Value(casadi.vec(w), value.shape)


@_apply.register
def _max_pool(operation: MaxPool, *values: _Value) -> _Value:
    pool, [places] = _pool(-math.inf, values)
    taps = operation.by_tap(places, 0)
    return _Value(_largest([pool.at(tap) for tap in taps]), taps[0].shape)


@_apply.register
def _sort(operation: Sort, *values: _Value) -> _Value:
    """Sorts by insertion.

    Symbols have no order, so it makes every comparison that it might need.
    """
    [value] = values
    rows = casadi.SX(value.rows())
    for last in range(1, value.shape[-1]):
        for k in range(last, 0, -1):
            a, b = rows[k - 1, :], rows[k, :]
            swaps = casadi.logic_or(b < a, casadi.ne(a, a))
            rows[k - 1, :], rows[k, :] = casadi.if_else(swaps, b, a), casadi.if_else(swaps, a, b)
    return value._replace(column=casadi.vec(rows))


def _reduced(value: _Value, axes: tuple[int, ...], combine: Callable) -> _Value:
    """Combines the elements along these axes, which stay with size 1."""
    shape = value.places.sum(axes, keepdims=True).shape
    members = np.moveaxis(value.places, axes, range(len(axes))).reshape(-1, math.prod(shape))
    return _Value(combine([value.at(places) for places in members]), shape)


def _spread(value: _Value, axes: tuple[int, ...], combine: Callable) -> casadi.SX:
    """Gives each element the combined result of its own group along these axes."""
    reduced = _reduced(value, axes, combine)
    return reduced.at(np.broadcast_to(reduced.places, value.shape))


@_apply.register(Largest)
def _largest_over_axes(operation: OverAxes, *values: _Value) -> _Value:
    return _reduced(values[0], operation.axes, _largest)


@_apply.register
def _softmax(operation: Softmax, *values: _Value) -> _Value:
    [value] = values
    shifted = value.column - _spread(value, operation.axes, _largest)
    powers = value._replace(column=casadi.exp(shifted))
    total = _spread(powers, operation.axes, sum)
    result = shifted - casadi.log(total) if operation.is_log else powers.column / total
    return value._replace(column=result)


@_apply.register
def _sparsemax(operation: Sparsemax, *values: _Value) -> _Value:
    def level(members: Sequence[casadi.SX]) -> casadi.SX:
        """Returns the threshold. Each member in turn is tried as the least that stays above it."""
        return _largest(
            [
                (sum(_select(least, v, v, 0) for v in members) - 1)
                / sum(least <= v for v in members)
                for least in members
            ]
        )

    [value] = values
    shifted = value.column - _spread(value, (-1,), level)
    return value._replace(column=_select(shifted, 0, 0, shifted))


@_apply.register
def _scan(operation: Scan, *values: _Value) -> _Value:
    [value], step = values, operation.step
    *leading, length, features = value.shape
    symbols = casadi.SX.sym("x", step.state_size), casadi.SX.sym("u", features)
    advance, outputs = casadi.Function("step", symbols, on_columns(step, *symbols)), []
    for sequence in value.places.reshape(-1, length, features):
        x = casadi.SX.zeros(step.state_size)
        for places in sequence:
            x, y = advance(x, value.at(places))
            outputs.append(y)
    return _Value(_joined(outputs), (*leading, length, step.output_size))


def on_columns(program: Program, x: casadi.SX, u: casadi.SX) -> tuple[casadi.SX, casadi.SX]:
    """Returns the next state and the outputs, from the state and the inputs."""

    def apply(node: Node, *sources: _Value) -> _Value:
        assert node.operation is not None
        try:
            return _apply(node.operation, *sources)
        except NotImplementedError:
            raise refusal("convert to CasADi", node, "it has no form there") from None

    shapes = program.given_shapes
    both, edges = _Value(_joined([u, x]), ()), np.cumsum([0, *map(math.prod, shapes)])
    given = [_Value(both.at(np.arange(*edges[k : k + 2])), shape) for k, shape in enumerate(shapes)]
    results, count = [one.column for one in program.evaluate(given, apply)], len(program.outputs)
    return _joined(results[count:]), _joined(results[:count])
