"""Rules for layers that run another along time. Each is given the walk, to look inside."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import keras
from keras import ops
from keras.layers import Layer

from keras_robust import _graph
from keras_robust.backend import Tensor
from keras_robust.layers._interface import write_step_of
from keras_robust.layers.recurrent._delay import Delay
from keras_robust.numerics._sizes import Size
from keras_robust.program._builder import Builder
from keras_robust.program._program import Scan
from keras_robust.program._signal import (
    NoBound,
    Role,
    Signal,
    Signals,
    Taps,
    applying,
    in_order,
    no_gain,
    passed_on,
    refusals_name,
)
from keras_robust.program._stepping import LAST_STEP
from keras_robust.program._walk import FOR_A_BOUND, Purpose, Walk
from keras_robust.program.operations._base import Operation
from keras_robust.program.operations._moves import Slice
from keras_robust.program.rules import _merge_rules
from keras_robust.program.rules._rule import MIXES, Rule

_BACKWARDS = Slice((slice(None, None, -1), slice(None)))


def scan(write: Callable[[Builder, int], int], features: Size, path: str, purpose: Purpose) -> Scan:
    """Returns the operation that repeats the step which `write` adds to a builder."""
    if not isinstance(features, int):
        raise NoBound("the number of its input's features is unknown")
    step = Builder(purpose)
    step.path = path
    return Scan(step.finish([write(step, step.input([features]))]))


def at_each_step(trace: Callable, layer: Layer, source: Signal, walk: Walk) -> Signal:
    """Walks a `TimeDistributed`. Inside, each step counts as a sample, and has the same bound."""
    if source.shape == ():
        raise NoBound(MIXES)
    if reason := _graph.changed_by_wrapper(layer):
        raise NoBound(reason)
    steps, rest = (source.shape[0], source.shape[1:]) if source.shape else (None, None)
    role = Role.MOVES if steps == 1 else Role.SELECTS

    def fold(x: Tensor) -> Tensor:
        return ops.reshape(x, (-1, *x.shape[2:]))

    def unfold(y: Tensor) -> Tensor:
        return ops.reshape(y, (-1, steps, *y.shape[1:]))

    # Operations act on the last axes, so to them the steps are a batch already.
    inner = trace(layer.layer, passed_on(source, walk.path, fold, shape=rest, role=role), walk)
    if not isinstance(inner, Signal):
        raise NoBound("its rule covers one tensor, and it is given a list or dict")
    shape = None if steps is None or inner.shape is None else (steps, *inner.shape)
    return passed_on(inner, walk.path, unfold, shape=shape, role=role)


def as_one_step(trace: Callable, cells: Sequence[Layer], source: Signal, walk: Walk) -> Signal:
    """Walks cells in series. A cell's bound is between whole sequences from one first state."""
    end = start = Signal(source.shape, source.dtype)
    for cell in cells:
        output = keras.tree.flatten(trace(cell, end, walk))[0]
        size = getattr(cell, "output_size", None)
        end = dataclasses.replace(output, shape=(size,) if isinstance(size, int) else output.shape)

    def gains(norm: float) -> list[float]:
        found: list[float] = []
        for signal in in_order([end])[1:]:
            with refusals_name(signal.path, walk.purpose):
                found += signal.gains(norm)
        return [math.prod(found)]

    def lower(builder: Builder, value: int) -> int:
        return builder.follow([end], {start: value})[0]

    in_time = end.in_time if end.sources == (start,) else lambda: None
    return Signal(
        end.shape, end.dtype, walk.path, (source,), gains=gains, in_time=in_time, lower=lower
    )


def over_whole_sequences(
    trace: Callable, cell: Layer, source: Signal, walk: Walk, dtype: str
) -> Signal:
    assert source.shape is not None
    length, features = source.shape
    step = as_one_step(trace, [cell], Signal((features,), source.dtype), walk)

    def lower(builder: Builder, value: int) -> int:
        return builder.apply(scan(step.lower, features, walk.path, walk.purpose), value)

    shape = None if step.shape is None else (length, *step.shape)
    return Signal(
        shape, dtype, walk.path, (source,), gains=step.gains, in_time=step.in_time, lower=lower
    )


def over_time(trace: Callable, layer: Layer, source: Signal, walk: Walk, run: Callable) -> Signals:
    """Walks a recurrent layer."""
    gains = None
    if layer.return_state:
        gains = no_gain("it returns its state, which the guarantee does not bound", walk.purpose)
    if layer.stateful:
        gains = no_gain(
            "it is stateful, so two runs need not start from the same state", walk.purpose
        )
    whole = over_whole_sequences(trace, layer.cell, source, walk, layer.compute_dtype)
    before: list[Operation] = [_BACKWARDS] if layer.go_backwards else []
    after: list[Operation] = [] if layer.return_sequences else [LAST_STEP]

    def lower(builder: Builder, value: int) -> int:
        return builder.chain(whole.lower(builder, builder.chain(value, before)), after)

    shape = whole.shape if whole.shape is None or layer.return_sequences else whole.shape[1:]
    output = dataclasses.replace(
        whole, shape=shape, run=run, gains=gains or whole.gains, lower=lower
    )
    if not layer.return_state:
        return output

    def refuse(builder: Builder, value: int) -> int:
        raise NoBound("the state that it returns is used. Step it, and read the state from there")

    sizes = keras.tree.flatten(layer.cell.state_size)
    return [output, *(dataclasses.replace(output, shape=(n,), lower=refuse) for n in sizes)]


def both_ways(trace: Callable, layer: Layer, source: Signal, walk: Walk) -> Signals:
    """Walks a `Bidirectional`."""
    both = [trace(one, source, walk) for one in (layer.forward_layer, layer.backward_layer)]
    mode, dtype = layer.merge_mode, layer.compute_dtype
    if layer.return_state:
        raise NoBound("it returns its state")
    if layer.return_sequences:
        flip, back = functools.partial(ops.flip, axis=1), applying(_BACKWARDS)
        both[1] = Signal(
            both[1].shape, dtype, walk.path, (both[1],), flip, role=Role.MOVES, lower=back
        )
    if mode is None:
        return both
    shapes = [one.shape for one in both if one.shape is not None]
    step = {"dtype": dtype, "path": walk.path}
    if len(shapes) < 2:
        raise NoBound("the shape of its output is unknown")
    if mode == "mul":
        reason = "it multiplies its two directions"
        return _merge_rules.multiplied(both, shapes, reason, walk.purpose, **step)
    if mode == "concat":
        step["run"] = lambda *parts: ops.concatenate(parts, -1)
        return _merge_rules.joined(both, shapes, len(shapes[0]) - 1, **step)
    divisor = 2 if mode == "ave" else 1
    return _merge_rules.added(
        both, shapes, (1, 1), divisor, run=lambda a, b: (a + b) / divisor, **step
    )


def _delay(layer: Delay, shape: Any) -> list[Operation]:
    write = functools.partial(write_step_of, layer)
    return [scan(write, shape[-1], f"'{layer.name}' (Delay): ", FOR_A_BOUND)]


RULES: dict[type, Rule] = {
    Delay: Rule(
        lambda layer, shape, norm: layer.gain(norm),
        lambda layer, shape: (shape[0], len(layer.channels)),
        rank=2,
        integers="moves",
        any_norm=True,
        in_time=lambda layer: Taps(tuple(layer.channels)),
        operations=_delay,
    )
}
