"""Writes each plain operation in C. Every value is a contiguous array."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from keras_robust.program._lowering import refusal
from keras_robust.program._program import Program, Scan
from keras_robust.program._signal import Refusal
from keras_robust.program.operations import _moves as moves
from keras_robust.program.operations import _products as products
from keras_robust.program.operations._base import Operation
from keras_robust.program.operations._elementwise import Elementwise
from keras_robust.serving.c._function import Array, Function
from keras_robust.serving.c._text import Expression, plain

_LONG = 64  # A product with this many columns or more takes sixteen at a time.


def write_program(
    f: Function,
    program: Program,
    given: Sequence[Array],
    watch: Callable[[int, Array], None] = lambda node, value: None,
) -> list[Array]:
    """Writes a program, and returns its results. `given` holds its inputs and then its states.

    `watch` sees each value as it is made.
    """
    starts = program.given_nodes
    values, last, path = dict(zip(starts, given, strict=True)), program.last_uses(), ""
    for k, node in enumerate(program.nodes):
        if node.operation is None:
            watch(k, values[k])
            continue
        if node.path != path:
            path = node.path
            f.line(f"/* {plain(path.removesuffix(': ').rpartition('): ')[2])} */")
        sources = [values[source] for source in node.sources]
        empty = (np.zeros((0, *source.shape)) for source in sources)
        shape, block = node.operation(*empty).shape[1:], sources[0].block
        # An elementwise step may overwrite a source that nothing else will read.
        sharing = [j for j, value in values.items() if value.block is block]
        is_spent = block and all(last[j] <= k and j not in starts for j in sharing)
        in_place = isinstance(node.operation, Elementwise) and len(sources) == 1 and is_spent
        result = sources[0] if in_place and sources[0].shape == shape else f.new(shape)
        try:
            alias = write(node.operation, f, result, *sources) if result.places.size else None
        except Refusal:
            raise
        except ValueError as reason:
            raise refusal("export", node, str(reason)) from None
        values[k] = alias or result
        watch(k, values[k])
    return [values[k] for k in program.results]


def store(f: Function, targets: Sequence[Array], results: Sequence[Array]) -> None:
    """Copies the results to the targets.

    A result may be a view of an input or a state, which an earlier copy could overwrite. Such a one
    is copied aside first.
    """
    blocks = [target.block for target in targets]
    safe = [f.copy_of(y) if y.block is None or y.block in blocks else y for y in results]
    for target, result in zip(targets, safe, strict=True):
        f.copy(target, result)


@functools.singledispatch
def write(operation: Operation, f: Function, y: Array, *sources: Array) -> Array | None:
    """Fills `y`, or returns a view of a source that can stand for it."""
    raise ValueError(f"{type(operation).__name__} has no C form")


def _formula(operation: Elementwise, f: Function, count: int) -> tuple[str, list[Array]]:
    """Returns the operation's expression for arrays 1 to `count`, and the others that it reads."""
    operands = [Expression(f"{{{k + 1}}}", f.numbers) for k in range(count)]
    arrays = []
    for constant in operation.constants:
        if constant.ndim:
            arrays.append(f.constants.add(constant))
            operands.append(Expression(f"{{{count + len(arrays)}}}", f.numbers))
        else:
            f.numbers.literals(constant)  # It refuses one that is not finite.
            operands.append(Expression(f.numbers.text(constant.item()), f.numbers))
    return f.numbers.text(operation.formula(f.numbers.algebra(), *operands)), arrays


@write.register
def _(operation: Elementwise, f: Function, y: Array, *sources: Array) -> None:
    expression, constants = _formula(operation, f, len(sources))
    f.each(f"{{0}} = {expression};", y, *sources, *constants)


@write.register
def _(operation: moves.Reshape, f: Function, y: Array, x: Array) -> Array:
    return x.reshaped(*y.shape)


@write.register
def _(operation: moves.View, f: Function, y: Array, x: Array) -> Array | None:
    view = x.view(operation)
    if np.all(np.diff(view.places.ravel()) == 1):
        return view.view(np.ascontiguousarray).reshaped(*y.shape)
    f.copy(y, view)
    return None


def _padded(pad: moves.Pad, f: Function, x: Array, filling: str, y: Array | None = None) -> Array:
    shape, index = pad.layout(x.shape)
    if shape == x.shape:
        return x
    y = y or f.new(shape)
    f.each(f"{{0}} = {filling};", y)
    f.copy(y.at(index), x)
    return y


@write.register
def _(operation: moves.Pad, f: Function, y: Array, x: Array) -> Array:
    return _padded(operation, f, x, "0", y)


@write.register
def _(operation: moves.Repeat, f: Function, y: Array, x: Array) -> None:
    counts = (1,) * (len(x.shape) - operation.rank) + operation.counts
    pairs = np.transpose([x.shape, counts])
    f.copy(y.reshaped(*pairs.ravel()), x.reshaped(*(n for size in x.shape for n in (size, 1))))


@write.register
def _(operation: moves.Concatenate, f: Function, y: Array, *sources: Array) -> None:
    edges = np.cumsum([x.shape[operation.axis] for x in sources])
    for x, places in zip(sources, np.split(y.places, edges, operation.axis), strict=False):
        f.copy(y._replace(places=places), x)


@write.register
def _(operation: moves.Gather, f: Function, y: Array, x: Array) -> None:
    indices = f.constants.add_indices(operation.indices)
    with f.along((1, 1), y, x) as (out, row):
        f.each(f"{{0}} = ({f.pointer(row)})[{{1}}];", out, indices)
        f.pointer(row)  # It is in use until the loop ends.


@write.register
def _(operation: moves.Sort, f: Function, y: Array, x: Array) -> None:
    f.copy(y, x)
    with f.along((1,), y) as [row]:
        f.line(f"sort_row({f.pointer(row)}, {y.shape[-1]});")


def _add_product(f: Function, y: Array, kernel: Array, x: Array) -> None:
    """Adds `x` times `kernel` to `y`. They are vectors and a matrix in their last axes."""
    if x.places.size:
        with f.along((1, 2, 1), y, kernel, x) as (out, matrix, given):
            arguments = (
                f.pointer(out),
                y.shape[-1],
                f.pointer(matrix),
                f.pointer(given),
                x.shape[-1],
            )
            name = "add_long_product" if x.shape[-1] >= _LONG else "add_product"
            f.line("{}({}, {}, {}, {}, {});".format(name, *arguments))


def _additions(columns: int) -> int:
    """Counts the additions that `_add_product` makes to each element of its result."""
    sixteens, rest = divmod(columns, 16) if columns >= _LONG else (0, columns)
    return sixteens + sum(divmod(rest, 4))


def _by_rows(operation: products.Convolution) -> bool:
    """Says whether a row of taps is one vector."""
    return operation.kernel.shape[-3] == operation.dilations[-1] == 1


def order_of(operation: Operation) -> tuple[int, int] | None:
    """Counts the additions in a sum of products: to its running total, and within a term."""
    if isinstance(operation, products.Affine):
        return sum(_additions(len(kernel)) for kernel in operation.kernels), 4
    if isinstance(operation, products.Convolution):
        row = operation.taps[-1] if _by_rows(operation) else 1
        return math.prod(operation.taps) // row * _additions(row * operation.kernel.shape[-2]), 4
    return None


def _start_from(f: Function, y: Array, bias: np.ndarray) -> None:
    if bias.any():
        f.copy(y, f.constants.add(bias))
    else:
        f.each("{0} = 0;", y)


@write.register
def _(operation: products.Affine, f: Function, y: Array, *sources: Array) -> None:
    _start_from(f, y, operation.bias)
    for kernel, x in zip(operation.kernels, sources, strict=True):
        _add_product(f, y, f.constants.add(kernel), x)


@write.register
def _(operation: products.Einsum, f: Function, y: Array, x: Array) -> None:
    given, kernel, result = operation.labels
    order = "".join(dict.fromkeys(result[:-1] + given + kernel))

    def aligned(array: Array, labels: str) -> Array:
        """Gives the array an axis for every label, of size 1 where it has none."""
        present = "".join(k for k in order if k in labels)
        index = (..., *(slice(None) if k in labels else None for k in order))
        return array.view(lambda places: np.einsum(f"...{labels}->...{present}", places)[index])

    weights = f.constants.add(operation.kernel)
    f.each("{0} = 0;", y)
    f.each("{0} += {1} * {2};", aligned(y, result), aligned(x, given), aligned(weights, kernel))


@write.register
def _(operation: products.Triangular, f: Function, y: Array, x: Array) -> None:
    size, (expression, _) = len(operation.matrix), _formula(operation.activation, f, 1)
    if size == 1:
        return f.each(f"{{0}} = {expression};", y, x)
    below = f.constants.add(operation.matrix.T[np.triu_indices(size, 1)]).name
    f.copy(y, x)
    with f.along((1,), y) as [w]:
        f.line(
            "/* Each neuron feeds the later ones. Only the lower triangle is stored. */\n"
            f"for (int i = 0, at = 0; i < {size}; ++i) {{\n"
            f"    real *const v = {f.pointer(w)};\n"
            f"    const real w = v[i] = {expression.format('', 'v[i]')};\n"
            f"    for (int j = i + 1; j < {size}; ++j) v[j] += {below}[at++] * w;\n"
            "}"
        )


def _windows(operation: products.Sliding, f: Function, x: Array, filling: str) -> Array:
    return _padded(operation.pad_for(x.shape), f, x, filling).view(operation.windows)


def _for_each_tap(operation: products.Sliding, y: Array) -> Array:
    return y.at((..., *[None] * len(operation.taps), slice(None)))


@write.register
def _(operation: products.Convolution, f: Function, y: Array, x: Array) -> None:
    kernel, windows = f.constants.add(operation.kernel), _windows(operation, f, x, "0")
    *taps, groups, inputs, outputs = kernel.shape
    _start_from(f, y, operation.bias)
    target = _for_each_tap(operation, y)
    if _by_rows(operation):
        kernel = kernel.reshaped(*taps[:-1], taps[-1] * inputs, outputs)
        rows = windows.view(lambda places: places[..., 0, :1] + np.arange(taps[-1] * inputs))
        return _add_product(f, target.at((..., 0, slice(None))), kernel, rows)
    target, windows = (a.reshaped(*a.shape[:-1], groups, -1) for a in (target, windows))
    return _add_product(f, target, kernel, windows)


@write.register
def _(operation: products.MaxPool, f: Function, y: Array, x: Array) -> None:
    windows = _windows(operation, f, x, "-(real)INFINITY")
    f.each("{0} = -(real)INFINITY;", y)
    f.each("{0} = larger({0}, {1});", _for_each_tap(operation, y), windows)


@write.register
def _(operation: products.AveragePool, f: Function, y: Array, x: Array) -> None:
    windows, counts = _windows(operation, f, x, "0"), operation.counts(x.shape)
    f.each("{0} = 0;", y)
    f.each("{0} += {1};", _for_each_tap(operation, y), windows)
    if np.ptp(counts):
        f.each("{0} /= {1};", y, f.constants.add(counts))
    else:
        f.each(f"{{0}} /= {f.numbers.text(counts.max())};", y)


@write.register
def _(operation: products.Total, f: Function, y: Array, x: Array) -> None:
    f.each("{0} = 0;", y)
    f.each("{0} += {1};", y, x)


@write.register
def _(operation: products.Mean, f: Function, y: Array, x: Array) -> None:
    write(products.Total(operation.axes), f, y, x)
    f.each(f"{{0}} /= {f.numbers.text(x.places.size // y.places.size)};", y)


@write.register
def _(operation: products.Largest, f: Function, y: Array, x: Array) -> None:
    f.each("{0} = -(real)INFINITY;", y)
    f.each("{0} = larger({0}, {1});", y, x)


@write.register
def _(operation: products.Softmax, f: Function, y: Array, x: Array) -> None:
    shape, suffix = x.places.max(operation.axes, keepdims=True).shape, f.numbers.suffix
    write(products.Largest(operation.axes), f, level := f.new(shape), x)
    f.each("{0} = {1} - {2};", y, x, level)
    f.each("{0} = 0;", level)
    if operation.is_log:
        f.each(f"{{0}} += exp{suffix}({{1}});", level, y)
        f.each(f"{{0}} -= log{suffix}({{1}});", y, level)
    else:
        f.each(f"{{0}} += {{1}} = exp{suffix}({{1}});", level, y)
        f.each("{0} /= {1};", y, level)


@write.register
def _(operation: products.Sparsemax, f: Function, y: Array, x: Array) -> None:
    levels = f.new((*x.shape[:-1], 1))
    with f.along((1, 1), levels, x) as (level, row):
        f.line(f"*({f.pointer(level)}) = sparsemax_level({f.pointer(row)}, {x.shape[-1]});")
    f.each("{0} = larger({1} - {2}, 0);", y, x, levels)


@write.register
def _(operation: Scan, f: Function, y: Array, x: Array) -> None:
    with f.along((2, 2), y, x) as sequences:
        states = [f.new((state.size,)) for state in operation.step.states]
        for state in states:
            f.each("{0} = 0;", state)
        with f.along((1, 1), *sequences) as (output, given):
            store(f, [output, *states], write_program(f, operation.step, [given, *states]))


def laid_end_to_end(name: str, shapes: Sequence[tuple]) -> list[Array]:
    """Returns arrays of these shapes, which follow each other in the C array `name`."""
    edges = np.cumsum([0, *map(math.prod, shapes)]).tolist()
    return [Array.of(name, shape, first) for shape, first in zip(shapes, edges, strict=False)]
