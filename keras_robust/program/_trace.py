"""Turns a layer or model into signals. Whatever has no rule, or breaks one's terms, is refused."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
from keras import layers, ops

from keras_robust import _graph
from keras_robust.layers._checks import certificate_of, has_certificate
from keras_robust.numerics._activations import builtin_name
from keras_robust.numerics._sizes import Shape
from keras_robust.program._declared import declared, declared_bound, require_no_masks
from keras_robust.program._signal import (
    Link,
    NoBound,
    Role,
    Signal,
    Slopes,
    in_order,
    refusals_name,
)
from keras_robust.program.rules import _elementwise_rules, _kernel_rules, _merge_rules, _shape_rules
from keras_robust.program.rules._operator_rules import operate
from keras_robust.program.rules._rule import FLOATS, Rule, is_integer, only_signal

RULES = _elementwise_rules.RULES | _shape_rules.RULES | _kernel_rules.RULES
_NOT_COVERED = (
    "its computation is not one that is covered. If you can prove a bound, declare it by giving "
    "the layer a `lipschitz_bound` attribute"
)


def _inside(path: str, layer: Any) -> str:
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
    path = _inside(path, layer)
    args, kwargs = _graph.other_arguments(node) if node else ((), {})
    kwargs = kwargs | {"training": kwargs.get("training") or False}

    def run(tensors: Any) -> Any:
        return layer(tensors, *args, **kwargs)

    with refusals_name(path):
        _check_types(layer, inputs)
        if (bound := declared_bound(layer)) is not None:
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


def _check_options(node: Any) -> None:
    """Refuses a call whose further arguments could change what the layer computes."""
    layer = node.operation
    if isinstance(layer, layers.Masking | layers.Embedding) and declared_bound(layer) is None:
        raise NoBound(_NOT_COVERED)
    if declared_bound(layer) is not None:
        require_no_masks(layer)
    for value in keras.tree.flatten(_graph.other_arguments(node)):
        if getattr(value, "shape", ()) != () or isinstance(value, keras.KerasTensor):
            raise NoBound("it is given a mask or a state, which may depend on the input")
        if value and declared_bound(layer) is None:
            raise NoBound("it is called with `training=True`, or with another such option")


def _trace_graph(graph: Any, inputs: Any, path: str) -> Any:
    given = _graph.in_input_order(graph, inputs)
    if given is None:
        raise NoBound("its inputs do not have the structure that it was built for")

    def apply(node: Any, known: dict[int, Signal]) -> list[Signal]:
        with refusals_name(_inside(path, node.operation)):
            if not isinstance(node.operation, layers.Layer):
                operands = [
                    *node.arguments.args,
                    *map(node.arguments.kwargs.get, sorted(node.arguments.kwargs)),
                ]
                given = [known.get(id(operand), operand) for operand in operands]
                return [operate(node.operation, given, _inside(path, node.operation))]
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
            with refusals_name(_inside(path, node.operation)):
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
    return Signal(entered, dtype, path, (source,), run, role=Role.MOVES, links=lambda: links)


def _trace_layer(layer: Any, inputs: Any, path: str, run: Callable) -> Any:
    kind, dtype = _graph.library_class(layer), layer.compute_dtype
    if kind is None:
        raise NoBound(_NOT_COVERED)
    if has_certificate(layer):
        return _certified(layer).apply(layer, inputs, path, run, dtype)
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
    if kind in _merge_rules.KINDS:
        return _merge_rules.merge(layer, kind, inputs, path, run)
    if kind is layers.TimeDistributed:
        return _at_each_step(layer, only_signal(inputs), path)
    if kind is layers.Bidirectional:
        return _both_ways(layer, only_signal(inputs, 2), path)
    if kind is layers.StackedRNNCells:
        return _as_one_step(layer.cells, only_signal(inputs, 1), path)
    if isinstance(layer, layers.RNN):
        return _over_time(layer, only_signal(inputs, 2), path, run)
    raise NoBound(_NOT_COVERED)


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


def _certified(layer: Any) -> Rule:
    """The rule of one of this package's layers, which gives its own shapes and certificate."""

    def gain(layer: Any, shape: Shape | None, norm: float) -> float:
        certificate = certificate_of(layer)
        if not certificate.ok:
            raise NoBound(f"its weights fail the check of {certificate.claim}; see `verify`")
        if certificate.gain is None:
            raise NoBound(certificate.why_no_gain)
        if certificate.norm != norm:
            raise NoBound(
                f"its guarantee is for `norm={certificate.norm:g}`. Received: norm={norm}"
            )
        return certificate.gain

    def shape(layer: Any, shape: Shape) -> Shape:
        if (result := layer._sample_shape(shape)) is None:
            raise NoBound("it is given another shape than its certificate is for")
        return result

    def links(layer: Any, shape: Shape | None) -> list[Link] | None:
        if (mlp := layer._as_mlp()) is None:
            return None
        first, *later = mlp[0]
        return [
            first,
            *(x for pair in zip(mlp[1], later, strict=True) for x in (Slopes(1, pair[0]), pair[1])),
        ]

    rank = layer._sample_rank
    return Rule(
        gain, shape, rank, integers="converts", needs_weights=True, links=links, any_norm=True
    )


def _at_each_step(layer: Any, source: Signal, path: str) -> Signal:
    """Inside, each step counts as a sample. Summing their bounds gives the sequence's."""
    if source.shape == ():
        raise NoBound("it works along the batch axis, so samples affect one another")
    if reason := _graph.changed_by_wrapper(layer):
        raise NoBound(reason)
    steps, rest = (source.shape[0], source.shape[1:]) if source.shape else (None, None)
    role = Role.MOVES if steps == 1 else Role.SELECTS

    def fold(x: Any) -> Any:
        return ops.reshape(x, (-1, *x.shape[2:]))

    def unfold(y: Any) -> Any:
        return ops.reshape(y, (-1, steps, *y.shape[1:]))

    folded = Signal(rest, source.dtype, path, (source,), fold, role=role, links=list)
    inner = only_signal(trace(layer.layer, folded, path))
    shape = None if steps is None or inner.shape is None else (steps, *inner.shape)
    return Signal(shape, inner.dtype, path, (inner,), unfold, role=role, links=list)


def _as_one_step(cells: Sequence[Any], source: Signal, path: str) -> Signal:
    """Cells in series. A cell's bound is between whole sequences that start from one state."""
    start = Signal(source.shape, source.dtype)
    chain = [start]
    for cell in cells:
        output = keras.tree.flatten(trace(cell, chain[-1], path))[0]
        size = getattr(cell, "output_size", None)
        shape = (size,) if isinstance(size, int) else output.shape
        chain.append(dataclasses.replace(output, shape=shape))

    def gains(norm: float) -> list[float]:
        found = []
        for signal in in_order(chain[-1:])[1:]:
            with refusals_name(signal.path):
                found += signal.gains(norm)
        return [math.prod(found)]

    return Signal(chain[-1].shape, chain[-1].dtype, path, (source,), gains=gains)


def _over_time(layer: Any, source: Signal, path: str, run: Callable) -> Signal:
    if layer.return_state:
        raise NoBound("it returns its state, which the guarantee does not bound")
    if layer.stateful:
        raise NoBound("it is stateful, so two runs need not start from the same state")
    assert source.shape is not None
    step = _as_one_step([layer.cell], Signal(source.shape[1:], source.dtype), path)
    shape = None if step.shape is None else source.shape[: layer.return_sequences] + step.shape
    return Signal(shape, layer.compute_dtype, path, (source,), run, step.gains)


def _both_ways(layer: Any, source: Signal, path: str) -> Any:
    both = [trace(one, source, path) for one in (layer.forward_layer, layer.backward_layer)]
    mode, dtype = layer.merge_mode, layer.compute_dtype
    if mode == "mul":
        raise NoBound("it multiplies its two directions")
    if layer.return_sequences:
        flip = functools.partial(ops.flip, axis=1)
        both[1] = Signal(both[1].shape, dtype, path, (both[1],), flip, role=Role.MOVES)
    if mode is None:
        return both
    shapes = [one.shape for one in both if one.shape is not None]
    step = {"dtype": dtype, "path": path}
    if len(shapes) < 2:
        raise NoBound("the shape of its output is unknown")
    if mode == "concat":
        step["run"] = lambda *parts: ops.concatenate(parts, -1)
        return _merge_rules.joined(both, shapes, len(shapes[0]) - 1, **step)
    weight = 0.5 if mode == "ave" else 1.0
    return _merge_rules.added(both, shapes, weight, run=lambda a, b: weight * (a + b), **step)
