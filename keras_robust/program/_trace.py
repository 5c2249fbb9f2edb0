"""Turns a layer or model into signals. It refuses whatever no rule covers."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any

import keras
import numpy as np
from keras import KerasTensor, layers, ops
from keras.layers import Layer

from keras_robust import _graph
from keras_robust.backend import Tensor
from keras_robust.layers._interface import has_certificate
from keras_robust.numerics import _sizes
from keras_robust.numerics._activations import builtin_name
from keras_robust.program import _own_calls, _preconditions, _probes
from keras_robust.program._declared import declared
from keras_robust.program._signal import (
    Faults,
    NoBound,
    Refusal,
    Role,
    Signal,
    Signals,
    applying,
    in_order,
    passed_on,
    refusals_name,
    signals_in,
)
from keras_robust.program._walk import FOR_A_BOUND, Purpose, Walk
from keras_robust.program.operations._moves import Reshape, Slice
from keras_robust.program.rules import (
    _elementwise_rules,
    _image_rules,
    _kernel_rules,
    _merge_rules,
    _recurrent_rules,
    _shape_rules,
    _weightless_rules,
)
from keras_robust.program.rules._certified_rules import certified
from keras_robust.program.rules._rule import (
    FLOATS,
    cast,
    is_integer,
    only_signal,
    rounding_to,
)
from keras_robust.program.rules.keras_ops._table import operate

RULES = _elementwise_rules.RULES | _shape_rules.RULES | _kernel_rules.RULES | _recurrent_rules.RULES
RULES |= _weightless_rules.RULES


def built_inputs(model: Layer, purpose: Purpose = FOR_A_BOUND) -> Signals:
    """Signals for the inputs that the model was built for."""

    def signal(shape: tuple | None, dtype: str = "float32") -> Signal:
        return Signal(None if shape is None else _sizes.from_keras(shape), dtype)

    if _preconditions.declaration(model, purpose) is not None:
        return signal(None)  # No later layer needs the shape of its output.
    if (graph := _graph.graph_of(model)) is not None:
        return keras.tree.map_structure(lambda x: signal(x.shape, x.dtype), graph.input)

    def signals(shape: Any) -> Signals:
        if isinstance(shape, dict):
            return {key: signals(one) for key, one in shape.items()}
        if shape and isinstance(shape[0], list | tuple | dict):
            return [signals(one) for one in shape]
        return signal(shape or None)

    return signals(_graph.built_shape(model))


def trace_model(model: Layer, inputs: Signals, purpose: Purpose = FOR_A_BOUND) -> Signals:
    """Walks a whole model, and returns its output signals. This is where a walk starts."""
    is_told = _own_calls.is_told_to_infer(model)
    walk = Walk(purpose, is_told_to_infer=is_told)
    outputs = trace(model, inputs, walk)
    if inner_writers := [path for path in walk.input_writers if path != walk.inside(model).path]:
        with refusals_name(inner_writers[0], purpose):
            _probes.require_no_stale_reads(model, inputs, **{"training": False} if is_told else {})
    return outputs


def trace(layer: Layer, inputs: Signals, outer: Walk, call: _graph.Call | None = None) -> Signals:
    """Returns the layer's output signals, for a structure of input signals.

    Args:
        layer: A layer or a model.
        inputs: Signals, arranged as the layer's first argument is.
        outer: The state of the walk in the layer around this one.
        call: The call in a graph, with signals for its tensors, if it comes from one.
    """
    args, kwargs = (call.args[1:], call.kwargs) if call else ((), {})
    if "training" not in kwargs and outer.is_told_to_infer:
        kwargs = kwargs | {"training": False}

    def run(tensors: Tensor) -> Tensor:
        return layer(tensors, *args, **kwargs)

    is_told = kwargs.get("training") is not None
    walk = dataclasses.replace(outer.inside(layer), is_told_to_infer=is_told)
    with refusals_name(walk.path, walk.purpose):
        if "training" not in kwargs:
            _preconditions.require_inference_by_default(layer)
        if walk.purpose.rounds:
            inputs = _preconditions.as_rounded(layer, inputs, walk)
        bound = _preconditions.declaration(layer, walk.purpose)
        if bound is None and _own_calls.is_traceable(layer):
            return _trace_own_call(layer, ((inputs, *args), kwargs), walk)
        _preconditions.check_types(layer, inputs, walk.purpose)
        if bound is not None:
            return declared(layer, bound, inputs, walk, run, len(call.outputs) if call else 1)
        if (graph := _graph.graph_of(layer)) is not None:
            return _trace_functional(graph, inputs, walk)
        return _trace_layer(layer, inputs, walk, run)


def _trace_functional(graph: keras.Model, inputs: Signals, walk: Walk) -> Signals:
    given = _graph.in_input_order(graph, inputs)
    if given is None:
        raise NoBound("its inputs do not have the structure that it was built for")
    entered = [_enter(*pair, walk) for pair in zip(graph.inputs, given, strict=True)]
    return _trace_graph(graph, entered, walk)


def _trace_own_call(layer: Layer, arguments: tuple, walk: Walk) -> Signals:
    sources = signals_in(arguments)
    _preconditions.check_types(layer, sources, walk.purpose)
    graph = _own_calls.traced(layer, arguments, walk)
    entered = [cast(x, _own_calls.input_dtype(layer, x), walk, is_traced=True) for x in sources]
    return _trace_graph(graph, entered, dataclasses.replace(walk, is_inside_trace=True))


def _trace_graph(graph: _graph.Graph, entered: list[Signal], walk: Walk) -> Signals:
    faults, refused = Faults(walk.purpose), set()
    # The layers' options are checked first. A mask is made of operations, but its layer is the one
    # to name.
    for call in _graph.calls(graph):
        if isinstance(call.operation, layers.Layer):
            refused.add(id(call.outputs[0]))
            with faults.of(walk.inside(call.operation).path):
                _preconditions.check_options(call, walk)
                refused.remove(id(call.outputs[0]))

    def apply(call: _graph.Call, known: dict[int, Signal]) -> list[Signal]:
        if id(call.outputs[0]) not in refused:
            with faults.of(walk.inside(call.operation).path):
                return _trace_call(call.filled(lambda x: known[id(x)]), walk)
        # These stand in for its outputs, so that the walk can find the other faults.
        return [Signal(_sizes.from_keras(y.shape), "float32") for y in call.outputs]

    known = _graph.run(graph, entered, apply)
    if faults.found and not walk.purpose.is_lowering:
        _add_missing_gains(faults, known.values(), walk.purpose.norms)
    faults.raise_any()
    return keras.tree.map_structure(lambda x: known[id(x)], graph.output)


def _add_missing_gains(faults: Faults, signals: Iterable[Signal], norms: tuple[float, ...]) -> None:
    """Adds the layers with no gain in any wanted norm, so that one error names them too."""
    *others, last = norms
    for signal in in_order(list(signals)):
        for norm in others:
            with contextlib.suppress(NoBound, Refusal):
                signal.gains(norm)
                break
        else:
            with faults.of(signal.path):
                signal.gains(last)


def _trace_call(call: _graph.Call, walk: Walk) -> list[Signal]:
    if isinstance(call.operation, layers.Layer):
        found = trace(call.operation, call.args[0], walk, call)
    else:
        found = operate(trace, call, walk.inside(call.operation))
    if len(outputs := keras.tree.flatten(found)) != len(call.outputs):
        raise NoBound(f"it has {len(outputs)} outputs, and Keras expects another number")
    return outputs


def _enter(tensor: KerasTensor, source: Signal, walk: Walk) -> Signal:
    """Passes a signal into a model's `Input`.

    Keras casts it to that dtype, and adds or drops a last axis of size 1.
    """
    dtype, shape, rank = tensor.dtype, source.shape, len(tensor.shape) - 1
    exact = is_integer(source.dtype) and is_integer(dtype) and np.can_cast(source.dtype, dtype)
    if dtype not in FLOATS and not exact:
        raise NoBound(f"its input '{tensor.name}' casts {source.dtype} to {dtype}, which can jump")
    if shape is None:
        shape = only_signal(source, rank).shape
    elif abs(len(shape) - rank) > 1:
        raise NoBound(f"its input '{tensor.name}' is given a tensor of rank {len(shape) + 1}")
    assert shape is not None

    def run(x: Tensor) -> Tensor:
        x = ops.convert_to_tensor(x, dtype)
        return x[..., 0] if len(x.shape) > rank + 1 else x[..., None] if len(x.shape) <= rank else x

    operations = rounding_to(dtype, walk.purpose)
    if len(shape) == rank:
        return passed_on(source, walk.path, run, operations, shape=shape, dtype=dtype)
    lower = applying(*operations, Slice((0,)) if len(shape) > rank else Reshape(0, (1,)))
    entered = (*shape, 1)[:rank]
    return Signal(entered, dtype, walk.path, (source,), run, role=Role.MOVES, lower=lower)


def _trace_layer(layer: Layer, inputs: Signals, walk: Walk, run: Callable) -> Signals:
    kind, dtype = _graph.library_class(layer), layer.compute_dtype
    if kind is None:
        raise _preconditions.not_covered(layer, walk.purpose)
    if has_certificate(layer):
        return certified(trace, layer, inputs, walk, run)
    if kind is layers.Activation:
        source = RULES[layers.Identity].apply(layer, inputs, walk, _casting(dtype), dtype)
        return _activate(layer.activation, source, walk)
    if kind in _kernel_rules.RULES:
        linear = functools.partial(_without_activation, layer)
        return _activate(
            layer.activation, RULES[kind].apply(layer, inputs, walk, linear, dtype), walk
        )
    if _image_rules.covers(layer, kind):
        return _image_rules.apply(layer, inputs, walk, run)
    if kind in RULES:
        return RULES[kind].apply(layer, inputs, walk, run, dtype)
    if kind in _merge_rules.KINDS or (kind is layers.Multiply and walk.purpose.is_lowering):
        return _merge_rules.merge(layer, kind, inputs, walk, run)
    if kind is layers.TimeDistributed:
        return _recurrent_rules.at_each_step(trace, layer, only_signal(inputs), walk)
    if kind is layers.Bidirectional:
        return _recurrent_rules.both_ways(trace, layer, only_signal(inputs, 2), walk)
    if kind is layers.StackedRNNCells:
        return _recurrent_rules.as_one_step(trace, layer.cells, only_signal(inputs, 1), walk)
    if isinstance(layer, layers.RNN):
        return _recurrent_rules.over_time(trace, layer, only_signal(inputs, 2), walk, run)
    raise _preconditions.not_covered(layer, walk.purpose)


def _without_activation(layer: Layer, x: Tensor) -> Tensor:
    return _graph.call_without(layer, x, "activation")


def _casting(dtype: str) -> Callable:
    return lambda x: ops.cast(x, dtype)


def _activate(activation: Callable | None, inputs: Signals, walk: Walk) -> Signals:
    if isinstance(activation, layers.Layer):
        return trace(activation, inputs, walk)
    if activation is None or builtin_name(activation) == "linear":
        return inputs
    dtype = only_signal(inputs).dtype
    if builtin_name(activation) is None:
        function = layers.Lambda(lambda x: activation(x), dtype=dtype, name="activation")
        # A lowering can still run an activation that it cannot trace.
        try:
            return trace(function, inputs, walk)
        except Refusal:
            if not walk.purpose.is_lowering:
                raise
    return _elementwise_rules.activated(activation, inputs, walk, dtype)
