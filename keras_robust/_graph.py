"""Reads Sequential and Functional models. Keras has no public way to, so it is done only here."""

from collections.abc import Callable, Sequence
from typing import Any

import keras

_HARMLESS_OVERRIDES = {"build", "get_config", "from_config", "compute_output_shape"}


def is_from_library(item: Any) -> bool:
    return item.__module__.partition(".")[0] in ("keras", "keras_robust")


def library_class(layer: Any) -> type | None:
    """The Keras or keras_robust class whose computation the layer performs, if there is one.

    A subclass counts only if it replaces nothing that the computation could use.
    """
    base = next(cls for cls in type(layer).__mro__ if is_from_library(cls))
    if isinstance(layer, keras.Model):
        watched = {"call", "__call__"}
    else:
        watched = {name for name in dir(base) if not name.startswith("__")} | {"__call__"}
        watched -= _HARMLESS_OVERRIDES
    foreign = type(layer).__mro__[: type(layer).__mro__.index(base)]
    if "call" in vars(layer) or any(watched & vars(cls).keys() for cls in foreign):
        return None
    return base


def graph_of(layer: Any) -> Any:
    """The Functional model behind a Sequential or Functional one, and otherwise `None`."""
    if not isinstance(layer, keras.Sequential | keras.Function) or library_class(layer) is None:
        return None
    if not isinstance(layer, keras.Sequential):
        return layer
    if layer._functional is None:
        raise ValueError(
            f"Model '{layer.name}' is not built. Start it with a `keras.Input`, or call it once."
        )
    return layer._functional


def nodes(graph: Any) -> list[Any]:
    """Each call of a layer or operation, in an order in which its inputs come first."""
    by_depth = graph._nodes_by_depth
    found = [node for depth in sorted(by_depth, reverse=True) for node in by_depth[depth]]
    inputs = {id(tensor) for tensor in graph.inputs}
    return [node for node in found if not all(id(y) in inputs for y in node.outputs)]


def first_argument(node: Any) -> Any:
    return [*node.arguments.args, *node.arguments.kwargs.values()][0]


def run(graph: Any, inputs: Sequence[Any], apply: Callable) -> dict[int, Any]:
    """Carries values through the graph with `apply(node, known)`. Keys are tensors' ids."""
    known = {id(tensor): value for tensor, value in zip(graph.inputs, inputs, strict=True)}
    for node in nodes(graph):
        results = apply(node, known)
        known |= {id(tensor): value for tensor, value in zip(node.outputs, results, strict=True)}
    return known


def built_shape(layer: Any) -> Any:
    """The shape, or shapes, of the input that the layer was built for, or `None`."""
    config = layer.get_build_config() or {}
    return config.get("input_shape") or next(iter(config.get("shapes_dict", {}).values()), None)
