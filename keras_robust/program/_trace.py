"""Turns a layer or model into signals. Whatever has no rule, or breaks one's terms, is refused."""

import functools
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from keras import layers, ops

from keras_robust import _graph
from keras_robust.layers._checks import has_certificate
from keras_robust.numerics import _sizes
from keras_robust.numerics._activations import builtin_name
from keras_robust.program import _reading
from keras_robust.program._declared import declared, declared_bound, require_no_masks
from keras_robust.program._signal import (
    Link,
    NoBound,
    Role,
    Signal,
    applying,
    refusals_name,
)
from keras_robust.program.operations._moves import Reshape, Slice
from keras_robust.program.rules import (
    _elementwise_rules,
    _kernel_rules,
    _merge_rules,
    _recurrent_rules,
    _shape_rules,
)
from keras_robust.program.rules._certified_rules import certified
from keras_robust.program.rules._operator_rules import operate
from keras_robust.program.rules._rule import FLOATS, is_integer, only_signal

RULES = _elementwise_rules.RULES | _shape_rules.RULES | _kernel_rules.RULES | _recurrent_rules.RULES


def _not_covered() -> NoBound:
    advice = (
        ". If you can prove a bound, declare it by giving the layer a `lipschitz_bound` attribute"
    )
    return NoBound("its computation is not one that is covered" + advice * (not _is_lowering()))


def _is_lowering() -> bool:
    return _reading.current().action is not None


def _declaration(layer: Any) -> float | None:
    """A lowering has to see the computation itself."""
    return None if _is_lowering() else declared_bound(layer)


def built_inputs(model: Any) -> Any:
    """Signals for the inputs that the model was built for."""

    def signal(shape: Any, dtype: str = "float32") -> Signal:
        return Signal(None if shape is None else _sizes.from_keras(shape), dtype)

    if _declaration(model) is not None:
        return signal(None)  # No later layer needs the shape of its output.
    if (graph := _graph.graph_of(model)) is not None:
        return keras.tree.map_structure(lambda x: signal(x.shape, x.dtype), graph.input)
    shape = _graph.built_shape(model)
    several = bool(shape) and isinstance(shape[0], list | tuple)
    return [signal(one) for one in shape] if several else signal(shape or None)


def inside(path: str, layer: Any) -> str:
    """Each enclosing layer adds its name, so a message gives the path to the one at fault."""
    return f"{path}'{layer.name}' ({type(layer).__name__}): "


def trace(layer: Any, inputs: Any, path: str = "", node: Any = None) -> Any:
    """The layer's output signals, for a structure of input signals.

    Args:
        layer: A layer or a model.
        inputs: Signals, arranged as the layer's first argument is.
        path: The layers around this one.
        node: The call in a Functional model, if it comes from one.
    """
    path = inside(path, layer)
    args, kwargs = _graph.other_arguments(node) if node else ((), {})
    kwargs = kwargs | {"training": kwargs.get("training") or False}

    def run(tensors: Any) -> Any:
        return layer(tensors, *args, **kwargs)

    with refusals_name(path):
        _check_types(layer, inputs)
        if (bound := _declaration(layer)) is not None:
            return declared(layer, bound, inputs, path, run, len(node.outputs) if node else 1)
        if (graph := _graph.graph_of(layer)) is not None:
            return _trace_graph(graph, inputs, path)
        return _trace_layer(layer, inputs, path, run)


def _check_types(layer: Any, inputs: Any) -> None:
    for source in keras.tree.flatten(inputs):
        if not isinstance(source, Signal):
            raise NoBound("one of its inputs is a constant")
        if source.dtype not in FLOATS and not is_integer(source.dtype):
            raise NoBound(f"one of its inputs is {source.dtype}")
    if layer.compute_dtype not in FLOATS:
        raise NoBound(f"it computes in {layer.compute_dtype}")
    if _is_lowering() and "16" in layer.compute_dtype:
        raise NoBound(
            f"it computes in {layer.compute_dtype}; load its weights into a float32 model"
        )


def _check_options(node: Any) -> None:
    """Refuses a call whose further arguments could change what the layer computes."""
    layer = node.operation
    if isinstance(layer, layers.Masking | layers.Embedding) and _declaration(layer) is None:
        raise _not_covered()
    if _declaration(layer) is not None:
        require_no_masks(layer)
    for value in keras.tree.flatten(_graph.other_arguments(node)):
        if getattr(value, "shape", ()) != () or isinstance(value, keras.KerasTensor):
            raise NoBound("it is given a mask or a state, which may depend on the input")
        if value and _declaration(layer) is None:
            raise NoBound("it is called with `training=True`, or with another such option")


def _trace_graph(graph: Any, inputs: Any, path: str) -> Any:
    given = _graph.in_input_order(graph, inputs)
    if given is None:
        raise NoBound("its inputs do not have the structure that it was built for")

    def apply(node: Any, known: dict[int, Signal]) -> list[Signal]:
        with refusals_name(inside(path, node.operation)):
            if not isinstance(node.operation, layers.Layer):
                operands = [
                    *node.arguments.args,
                    *map(node.arguments.kwargs.get, sorted(node.arguments.kwargs)),
                ]
                given = [known.get(id(operand), operand) for operand in operands]
                return [operate(node.operation, given, inside(path, node.operation))]
            first = keras.tree.map_structure(
                lambda x: known.get(id(x)), _graph.first_argument(node)
            )
            outputs = keras.tree.flatten(trace(node.operation, first, path, node))
            if len(outputs) != len(node.outputs):
                raise NoBound(f"it has {len(outputs)} outputs, and Keras expects another number")
            return outputs

    # These come first: a mask is made of bare operations, but a layer is the one to name.
    for node in _graph.nodes(graph):
        if isinstance(node.operation, layers.Layer):
            with refusals_name(inside(path, node.operation)):
                _check_options(node)
    entered = [_enter(*pair, path) for pair in zip(graph.inputs, given, strict=True)]
    known = _graph.run(graph, entered, apply)
    return keras.tree.map_structure(lambda x: known[id(x)], graph.output)


def _enter(tensor: Any, source: Signal, path: str) -> Signal:
    """A model casts each input to its `Input`'s dtype, and adds or drops a last axis of size 1."""
    dtype, shape, rank = tensor.dtype, source.shape, len(tensor.shape) - 1
    exact = is_integer(source.dtype) and is_integer(dtype) and np.can_cast(source.dtype, dtype)
    if dtype not in FLOATS and not exact:
        raise NoBound(f"its input '{tensor.name}' casts {source.dtype} to {dtype}, which can jump")
    if _is_lowering() and dtype in ("float16", "bfloat16"):
        raise NoBound(f"its input '{tensor.name}' rounds to {dtype}")
    if shape is None:
        shape = only_signal(source, rank).shape
    elif abs(len(shape) - rank) > 1:
        raise NoBound(f"its input '{tensor.name}' is given a tensor of rank {len(shape) + 1}")
    assert shape is not None

    def run(x: Any) -> Any:
        x = ops.convert_to_tensor(x, dtype)
        return x[..., 0] if len(x.shape) > rank + 1 else x[..., None] if len(x.shape) <= rank else x

    links: list[Link] | None = [] if len(shape) == rank else None
    entered = (*shape, 1)[:rank]
    change = Slice((0,)) if len(shape) > rank else Reshape(0, (1,))
    options: dict[str, Any] = {
        "links": lambda: links,
        "lower": applying(*[change] * (links is None)),
    }
    return Signal(entered, dtype, path, (source,), run, role=Role.MOVES, **options)


def _trace_layer(layer: Any, inputs: Any, path: str, run: Callable) -> Any:
    kind, dtype = _graph.library_class(layer), layer.compute_dtype
    if kind is None:
        raise _not_covered()
    if has_certificate(layer):
        return certified(trace, layer, inputs, path, run)
    if kind is layers.Activation:
        source = RULES[layers.Identity].apply(layer, inputs, path, _casting(dtype), dtype)
        return _activate(layer.activation, source, path)
    if kind in _kernel_rules.RULES:
        linear = functools.partial(_without_activation, layer)
        return _activate(
            layer.activation, RULES[kind].apply(layer, inputs, path, linear, dtype), path
        )
    if kind in RULES:
        return RULES[kind].apply(layer, inputs, path, run, dtype)
    if kind in _merge_rules.KINDS or (kind is layers.Multiply and _is_lowering()):
        return _merge_rules.merge(layer, kind, inputs, path, run)
    if kind is layers.TimeDistributed:
        return _recurrent_rules.at_each_step(trace, layer, only_signal(inputs), path)
    if kind is layers.Bidirectional:
        return _recurrent_rules.both_ways(trace, layer, only_signal(inputs, 2), path)
    if kind is layers.StackedRNNCells:
        return _recurrent_rules.as_one_step(trace, layer.cells, only_signal(inputs, 1), path)
    if isinstance(layer, layers.RNN):
        return _recurrent_rules.over_time(trace, layer, only_signal(inputs, 2), path, run)
    raise _not_covered()


def _without_activation(layer: Any, x: Any) -> Any:
    return _graph.call_without(layer, x, "activation")


def _casting(dtype: str) -> Callable:
    return lambda x: ops.cast(x, dtype)


def _activate(activation: Any, inputs: Any, path: str) -> Any:
    if isinstance(activation, layers.Layer):
        return trace(activation, inputs, path)
    if activation is None or builtin_name(activation) == "linear":
        return inputs
    dtype = only_signal(inputs).dtype
    return _elementwise_rules.ACTIVATION.apply(activation, inputs, path, activation, dtype)
