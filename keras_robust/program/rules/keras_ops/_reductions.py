"""Operations over whole axes: sums, means, extremes, norms and sorting."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np

from keras_robust.program._builder import Builder
from keras_robust.program._signal import NoBound, Role, Signal, Signals
from keras_robust.program.operations._base import Operation
from keras_robust.program.operations._elementwise import Map, Scale
from keras_robust.program.operations._moves import Sort, along, slicing
from keras_robust.program.operations._products import Largest, Mean, Softmax, Total
from keras_robust.program.rules._measured import has_sizes
from keras_robust.program.rules.keras_ops._operation_call import OperationCall

_NEGATIVE = Scale(np.array(-1.0), np.zeros(()))


def _from_end(step: OperationCall) -> tuple[int, ...]:
    return tuple(axis - len(step.shape) for axis in step.axes(step.settings.axis))


def _reduced(
    step: OperationCall,
    write: Sequence[Operation] | Callable[[Builder, int], int],
    role: Role,
    gain: Callable[[float], float] = lambda norm: 1.0,
) -> Signal:
    """Returns the signal of a reduction.

    `write` is operations in series, or a signal's `lower`. It leaves the axes with size 1.
    """
    step.require_floats()
    if getattr(step.settings, "initial", None) is not None:
        raise NoBound("it is given an `initial` value. Use `maximum` or `minimum` after it")
    axes, keeps = step.axes(step.settings.axis), getattr(step.settings, "keepdims", False)
    shape = [1 if k in axes else n for k, n in enumerate(step.shape) if keeps or k not in axes]
    parts = [0 if k in axes and not keeps else slice(None) for k in range(len(step.shape))]

    def lower(builder: Builder, value: int) -> int:
        value = write(builder, value) if callable(write) else builder.chain(value, write)
        return builder.chain(value, slicing(parts))

    return dataclasses.replace(step.result(shape, [], role, gain), lower=lower)


def _known_count(step: OperationCall) -> int:
    """Returns the least number of elements that are reduced. An unknown size is at least 1."""
    sizes = (step.shape[axis] for axis in step.axes(step.settings.axis))
    return math.prod(size for size in sizes if isinstance(size, int)) or 1


def _total_gain(step: OperationCall, norm: float) -> float:
    if norm != 1 and not has_sizes(step.shape, step.axes(step.settings.axis)):
        raise NoBound("it sums over an axis of unknown size, so its gain has no bound")
    return _known_count(step) ** (1 - 1 / norm)


def _sum(step: OperationCall) -> Signal:
    return _reduced(step, [Total(_from_end(step))], Role.MIXES, lambda p: _total_gain(step, p))


def mean(step: OperationCall) -> Signal:
    count = _known_count(step)
    return _reduced(step, [Mean(_from_end(step))], Role.SELECTS, lambda p: count ** (-1 / p))


def _logsumexp(step: OperationCall) -> Signal:
    """Returns a log-sum-exp, whose gain is 1 in every norm since its gradient is a softmax."""
    largest, log_softmax = Largest(_from_end(step)), Softmax(_from_end(step), is_log=True)

    def write(builder: Builder, value: int) -> int:
        excess = builder.chain(value, [log_softmax, largest])
        return builder.add(builder.apply(largest, value), excess, signs=(1, -1))

    return _reduced(step, write, Role.MIXES)


def _norm(step: OperationCall) -> Signal:
    axes = _from_end(step)
    if step.settings.ord not in (None, 2 if len(axes) == 1 else "fro"):
        raise NoBound("only the Euclidean norm is covered. Use `abs`, and then `sum` or `max`")

    def write(builder: Builder, value: int) -> int:
        return builder.chain(builder.multiply(value, value), [Total(axes), Map("sqrt")])

    def gain(norm: float) -> float:
        return math.sqrt(_total_gain(step, norm)) if norm == math.inf else 1.0

    return _reduced(step, write, Role.MIXES, gain)


def _sort(step: OperationCall) -> Signal:
    """Returns a sort, which brings two vectors no further apart in any of the norms."""
    [axis] = step.axes(step.settings.axis)
    return step.result(step.shape, along(axis, len(step.shape), Sort()), Role.SELECTS)


def _median(step: OperationCall) -> Signal:
    axis, *others = step.axes(step.settings.axis)
    if others or not isinstance(size := step.shape[axis], int):
        raise NoBound("it is covered only along one axis, of known size")
    middle = slicing([slice((size - 1) // 2, size // 2 + 1)])
    return _reduced(step, along(axis, len(step.shape), Sort(), *middle, Mean((-1,))), Role.SELECTS)


RULES: dict[str, Callable[[OperationCall], Signals]] = {
    "Sum": _sum,
    "Mean": mean,
    **dict.fromkeys(
        ("Max", "Amax"), lambda step: _reduced(step, [Largest(_from_end(step))], Role.SELECTS)
    ),
    **dict.fromkeys(
        ("Min", "Amin"),
        lambda step: _reduced(step, [_NEGATIVE, Largest(_from_end(step)), _NEGATIVE], Role.SELECTS),
    ),
    "Logsumexp": _logsumexp,
    "Norm": _norm,
    "Sort": _sort,
    "Median": _median,
}
