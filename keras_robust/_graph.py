"""Reads the graphs of Keras's models. Keras has no public way to, so it is done only here."""

import functools
import inspect
import warnings
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import keras
import numpy as np
from keras import KerasTensor
from keras.layers import Layer

from keras_robust.backend import Tensor, impl

_HARMLESS_OVERRIDES = {"build", "get_config", "from_config", "compute_output_shape"}
_AROUND_CALL = {"__call__", "forward"}  # torch calls `forward`.


def _private(item: Any, name: str) -> Any:
    if not hasattr(item, name):
        raise ValueError(
            f"Cannot look inside '{item.name}': Keras {keras.__version__} has no "
            f"`{type(item).__name__}.{name}`. Upgrade keras_robust, or use an older Keras."
        )
    return getattr(item, name)


def all_layers(layer: keras.layers.Layer) -> list[keras.layers.Layer]:
    """Returns the layer and every layer inside it. Keras has no public way to list them."""
    return _private(layer, "_flatten_layers")(include_self=True, recursive=True)


def own_weights(layer: keras.layers.Layer) -> list[keras.Variable]:
    """Returns the layer's weights, without those of the layers inside it."""
    inner = {id(w) for other in all_layers(layer)[1:] for w in other.weights}
    return [w for w in layer.weights if id(w) not in inner]


def is_from_library(item: object) -> bool:
    return item.__module__.partition(".")[0] in ("keras", "keras_robust")


def library_class(layer: Layer) -> type | None:
    """Returns the Keras or keras_robust class whose computation the layer performs, if any.

    A subclass counts only if it replaces nothing that the computation could use.
    """
    base = next(cls for cls in type(layer).__mro__ if is_from_library(cls))
    if isinstance(layer, keras.Model):
        watched = {"call", *_AROUND_CALL}
    else:
        watched = {name for name in dir(base) if not name.startswith("__")} | {"__call__"}
        watched -= _HARMLESS_OVERRIDES
    foreign = type(layer).__mro__[: type(layer).__mro__.index(base)]
    if any(watched & vars(cls).keys() for cls in foreign) or impl.has_hooks(layer):
        return None
    # Keras itself wraps `quantize` on each instance. A certificate rechecks our private methods.
    for name in (watched - {"quantize"}) & vars(layer).keys():
        method = getattr(base, name, None)
        if inspect.isfunction(method) and (name == "call" or method.__module__[:6] == "keras."):
            return None
    return base


def runs_only_its_call(layer: Layer) -> bool:
    """Says whether no code of a user's runs around the layer's `call`."""
    owners = [layer, *(cls for cls in type(layer).__mro__ if not _is_from_framework(cls))]
    return not impl.has_hooks(layer) and not any(_AROUND_CALL & vars(x).keys() for x in owners)


def _is_from_framework(cls: type) -> bool:
    return cls in keras.Model.__mro__ or is_from_library(cls)


def twin_of(layer: Layer, **attributes: object) -> Layer:
    """Returns a shallow copy with these attributes, so that the layer itself never changes."""
    twin = object.__new__(type(layer))
    vars(twin).update(vars(layer) | attributes)
    return twin


def call_without(layer: Layer, inputs: Tensor, *parts: str) -> Tensor:
    """Calls the layer as if the attributes that `parts` names, such as its bias, were `None`."""
    return twin_of(layer, **dict.fromkeys(parts))(inputs)


def changed_by_wrapper(wrapper: keras.layers.TimeDistributed) -> str | None:
    """Says why the layer in a `TimeDistributed` would compute something else there than alone.

    The wrapper skips `__call__`, which is where Keras dequantizes weights and rounds them.
    """
    inner = wrapper.layer
    if getattr(inner, "quantization_mode", None) is not None:
        return f"Keras runs '{inner.name}' here on its raw quantized weights; call it unwrapped"
    dtypes = {wrapper.compute_dtype, inner.compute_dtype}
    is_rounded = len(dtypes) > 1 and any("16" in dtype for dtype in dtypes)
    if is_rounded and inner.weights and not hasattr(inner, "explicit") and graph_of(inner) is None:
        return (
            f"it rounds the weights of '{inner.name}' by its own dtype policy; give both the same"
        )
    return None


def graph_of(layer: Layer) -> keras.Model | None:
    """Returns the Functional model behind a Sequential or Functional one, and otherwise `None`."""
    if not isinstance(layer, keras.Sequential | keras.Function) or library_class(layer) is None:
        return None
    if not isinstance(layer, keras.Sequential):
        return layer
    if _private(layer, "_functional") is None:
        raise ValueError(
            f"Model '{layer.name}' is not built. Start it with a `keras.Input`, or call it once."
        )
    return layer._functional


class Call(NamedTuple):
    """One use of a layer or of a bare operation, on symbolic tensors."""

    operation: keras.Operation
    args: tuple
    kwargs: dict[str, Any]
    outputs: list[KerasTensor]

    @property
    def tensors(self) -> list[KerasTensor]:
        leaves = keras.tree.flatten((self.args, self.kwargs))
        return [x for x in leaves if isinstance(x, keras.KerasTensor)]

    def filled(self, value_of: Callable[[KerasTensor], object]) -> "Call":
        """Returns this call with a value in place of each of its `tensors`."""
        args, kwargs = keras.tree.map_structure(
            lambda x: value_of(x) if isinstance(x, keras.KerasTensor) else x,
            (self.args, self.kwargs),
        )
        return self._replace(args=args, kwargs=kwargs)


def _call_of(node: Any) -> Call:
    """Reads a node of Keras's graph as a `Call`, with a layer's first argument made positional."""
    operation, args, kwargs = node.operation, node.arguments.args, dict(node.arguments.kwargs)
    if isinstance(operation, keras.layers.Layer) and not args and kwargs:
        first = next(iter(inspect.signature(operation.call).parameters))
        args = [kwargs.pop(first if first in kwargs else next(iter(kwargs)))]
    return Call(operation, tuple(args), kwargs, list(node.outputs))


class Traced(NamedTuple):
    """The graph of a `call` that was run on symbolic tensors."""

    inputs: list[KerasTensor]
    output: Any  # It has the structure that the call returns.
    calls: list[Call]


Graph: TypeAlias = keras.Function | Traced


def calls(graph: Graph) -> list[Call]:
    """Returns the calls of a Functional model or a trace, each after those that feed it."""
    if isinstance(graph, Traced):
        return graph.calls
    by_depth = _private(graph, "_nodes_by_depth")
    found = [node for depth in sorted(by_depth, reverse=True) for node in by_depth[depth]]
    inputs = {id(tensor) for tensor in graph.inputs}
    found = [_call_of(node) for node in found if not all(id(y) in inputs for y in node.outputs)]
    for call in found:  # The model's own `training` flag overrides these two values when it runs.
        given = call.kwargs.get("training", False)
        is_default = given is True and trains_by_default(call.operation)
        if given is None or (is_default and _overrides_training()):
            del call.kwargs["training"]
    return found


def trains_by_default(layer: Layer) -> bool:
    parameter = inspect.signature(layer.call).parameters.get("training")
    return parameter is not None and parameter.default is True


@functools.cache
def _overrides_training() -> bool:
    """Tests whether Keras overrides a layer's default `training` that it recorded in a graph.

    Keras 3.15 does.
    """
    with impl.eagerly():
        x = keras.Input((1,), dtype="float32")
        flag = keras.layers.Lambda(lambda x, training: x * float(training), (1,), dtype="float32")
        model = keras.Model(x, flag(x, training=True))
        return not keras.ops.convert_to_numpy(model(np.ones((1, 1), "f"), training=False)).item()


def take_calls(inputs: Sequence[KerasTensor], outputs: Sequence[KerasTensor]) -> list[Call] | None:
    """Returns the calls from the inputs to the outputs, or `None` if they need another tensor.

    Keras keeps a record of each call on its layer. They are taken off again.
    """
    known, waiting, found = {*map(id, inputs)}, list(outputs), []
    while waiting:
        if id(waiting[-1]) in known:
            waiting.pop()
            continue
        operation, index, _ = getattr(waiting[-1], "_keras_history", (None, 0, 0))
        if operation is None or isinstance(operation, keras.layers.InputLayer):
            return None
        node = _private(operation, "_inbound_nodes")[index]
        missing = [x for x in _call_of(node).tensors if id(x) not in known]
        if any(x is y for x in missing for y in node.outputs):
            return None
        waiting += missing
        if not missing:
            found.append(node)
            known |= {*map(id, node.outputs)}
    made = {*map(id, found)}
    for operation in (node.operation for node in found):
        for records in (operation._inbound_nodes, _private(operation, "_outbound_nodes")):
            while records and id(records[-1]) in made:
                records.pop()
    return [*map(_call_of, found)]


def in_input_order(graph: keras.Model, given: Any) -> list | None:
    """Puts a structure's items in the order of the graph's inputs, or else returns `None`.

    Keras pairs them by position, key or name, in ways that differ between its versions. So a
    model with inputs of the same structure and names is called on numbers, to see where each goes.
    """
    items = keras.tree.flatten(given)
    if len(items) == len(graph.inputs) == 1:
        return items
    stand_ins = keras.tree.map_structure(
        lambda x: keras.Input((1,), name=x.name, dtype="float32"), graph.input
    )
    outputs = [keras.layers.Identity(dtype="float32")(x) for x in keras.tree.flatten(stand_ins)]
    with impl.eagerly(), warnings.catch_warnings(action="ignore"):
        numbers = [impl.constant(np.full((1, 1), k), "float32") for k in range(len(items))]
        try:
            found = keras.Model(stand_ins, outputs)(keras.tree.pack_sequence_as(given, numbers))
        except (KeyError, IndexError, ValueError):
            return None
        return [items[int(keras.ops.convert_to_numpy(y).item())] for y in keras.tree.flatten(found)]


def run(graph: Graph, inputs: Sequence[Any], apply: Callable) -> dict[int, Any]:
    """Carries values through the graph with `apply(call, known)`. Keys are tensors' ids."""
    known = {id(tensor): value for tensor, value in zip(graph.inputs, inputs, strict=True)}
    for call in calls(graph):
        results = apply(call, known)
        known |= {id(tensor): value for tensor, value in zip(call.outputs, results, strict=True)}
    return known


def built_shape(layer: Layer) -> Any:
    """Returns the shape, or shapes, of the input that the layer was built for, or `None`."""
    config = layer.get_build_config() or {}
    return config.get("input_shape") or next(iter(config.get("shapes_dict", {}).values()), None)


def model_being_compiled() -> keras.Model | None:
    """Returns the model whose saved loss and metrics are being rebuilt, or `None` outside of that.

    Keras rebuilds them from their configs alone, and passes them no model. A config cannot hold
    the model either, since that would load a second copy. So this looks up the call stack for
    `Model.compile_from_config`. It is the only such search, and a test fails if Keras changes.
    """
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "compile_from_config":
            return frame.f_locals.get("self")
        frame = frame.f_back
    return None
