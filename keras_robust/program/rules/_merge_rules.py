"""Rules for Keras's layers that join several tensors."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from keras import layers
from keras.layers import Layer

from keras_robust import _graph
from keras_robust.numerics import _sizes
from keras_robust.numerics._sizes import Shape
from keras_robust.program._builder import Builder
from keras_robust.program._signal import NoBound, Role, Signal, Signals, no_gain
from keras_robust.program._walk import Purpose, Walk
from keras_robust.program.operations._base import Operation
from keras_robust.program.operations._elementwise import Extreme, Product, Sum
from keras_robust.program.operations._moves import Concatenate, Reshape
from keras_robust.program.rules._rule import FLOATS, axes_within_sample, broadcast, copies

_EXTREMES = (layers.Maximum, layers.Minimum)
KINDS = (layers.Add, layers.Subtract, layers.Average, layers.Concatenate, *_EXTREMES)


def _in_rank(builder: Builder, sources: Sequence[Signal], values: Sequence[int], rank: int) -> list:
    """Gives each source of a lower rank new axes in front."""
    aligned = []
    for source, value in zip(sources, values, strict=True):
        own = len(source.shape or ())
        if own < rank:
            value = builder.apply(Reshape(0, (1,) * (rank - own), own), value)
        aligned.append(value)
    return aligned


def _broadcasting(operation: Operation, sources: Sequence[Signal], rank: int) -> Callable[..., int]:
    """Returns the `lower` of an elementwise merge."""
    return lambda builder, *values: builder.apply(
        operation, *_in_rank(builder, sources, values, rank)
    )


def added(
    sources: Sequence[Signal],
    shapes: Sequence[Shape],
    signs: tuple[int, ...],
    divisor: int,
    **step: Any,
) -> Signal:
    """Returns the signed sum of the sources, over `divisor`. Their shapes have one rank."""
    result = broadcast(*shapes)

    def gains(norm: float) -> list[float]:
        return [copies(shape, result) ** (1 / norm) / divisor for shape in shapes]

    step["lower"] = _broadcasting(Sum(signs, divisor), sources, len(result))
    step["factors"] = tuple(sign / divisor for sign in signs)
    return Signal(
        result, sources=tuple(sources), gains=gains, adds=True, role=Role.POINTWISE, **step
    )


def multiplied(
    sources: Sequence[Signal], shapes: Sequence[Shape], reason: str, purpose: Purpose, **step: Any
) -> Signal:
    """Returns the product of the sources. It has no bound, for this reason, but can be lowered."""
    gains, result = no_gain(reason, purpose), broadcast(*shapes)
    step["lower"] = _broadcasting(Product(), sources, len(result))
    return Signal(result, sources=tuple(sources), gains=gains, **step)


def extreme(
    sources: Sequence[Signal], shapes: Sequence[Shape], is_larger: bool, **step: Any
) -> Signal:
    """Returns the largest at each element, or the least. It moves no more than one of them does."""
    result = broadcast(*shapes)

    def gains(norm: float) -> list[float]:
        return [copies(shape, result) ** (1 / norm) for shape in shapes]

    def lower(builder: Builder, *values: int) -> int:
        aligned = _in_rank(builder, sources, values, len(result))
        return functools.reduce(functools.partial(builder.apply, Extreme(is_larger)), aligned)

    return Signal(
        result, sources=tuple(sources), gains=gains, role=Role.SELECTS, lower=lower, **step
    )


def joined(sources: Sequence[Signal], shapes: Sequence[Shape], axis: int, **step: Any) -> Signal:
    """Returns the sources, end to end along one axis of a sample."""
    for k, sizes in enumerate(zip(*shapes, strict=True)):
        if k != axis and len(known := {size for size in sizes if isinstance(size, int)}) > 1:
            raise NoBound(f"it cannot run, since it would join the sizes {sorted(known)}")
    result = tuple(
        _sizes.total(*sizes) if k == axis else next((n for n in sizes if type(n) is int), sizes[0])
        for k, sizes in enumerate(zip(*shapes, strict=True))
    )
    ones, operation = [1.0] * len(sources), Concatenate(axis - len(result))
    step["lower"] = lambda builder, *values: builder.apply(operation, *values)
    return Signal(
        result, sources=tuple(sources), gains=lambda norm: ones, role=Role.SELECTS, **step
    )


def _aligned(layer: Layer, kind: type, sources: Sequence[Signal]) -> list[Shape]:
    shapes = [source.shape for source in sources if source.shape is not None]
    if len(shapes) < len(sources):
        raise NoBound("the shape of one of its inputs is unknown, so it may be broadcast")
    rank = max(map(len, shapes))
    if any(len(shape) < rank for shape in shapes):
        # Keras keeps the batch axes lined up only if it saw unequal ranks when it built the layer.
        built_ranks = {len(shape) for shape in _graph.built_shape(layer) or ()}
        if kind is layers.Concatenate or len(built_ranks) < 2:
            raise NoBound("it was built for inputs of one rank, so it would mix up their samples")
    return [(1,) * (rank - len(shape)) + shape for shape in shapes]


def merge(layer: Layer, kind: type, inputs: Signals, walk: Walk, run: Callable) -> Signal:
    if not layer.built:
        raise NoBound("it is not built yet")
    if not isinstance(inputs, list | tuple) or not all(isinstance(x, Signal) for x in inputs):
        raise NoBound("its rule covers a flat list of tensors")
    integers = [source.dtype for source in inputs if source.dtype not in FLOATS]
    dtype = layer.compute_dtype
    if len(integers) == len(inputs):
        dtype = str(np.result_type(*integers))
    shapes = _aligned(layer, kind, inputs)
    step = {"dtype": dtype, "path": walk.path, "run": lambda *tensors: run(list(tensors))}
    if kind is layers.Concatenate:
        return joined(inputs, shapes, *axes_within_sample(layer.axis, shapes[0]), **step)
    if len(integers) > 1 or dtype not in FLOATS:
        raise NoBound(f"it works on {integers[0]} tensors, which can wrap around")
    if kind in _EXTREMES:
        return extreme(inputs, shapes, kind is layers.Maximum, **step)
    if kind is layers.Multiply:
        return multiplied(inputs, shapes, "it multiplies its inputs", walk.purpose, **step)
    signs = (1, -1) if kind is layers.Subtract else (1,) * len(inputs)
    return added(inputs, shapes, signs, len(inputs) if kind is layers.Average else 1, **step)
