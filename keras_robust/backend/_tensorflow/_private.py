"""Asks what TensorFlow has no public way to ask. If a private name goes, only speed is lost."""

import importlib
import traceback
from collections.abc import Sequence
from typing import Any

import tensorflow as tf

from keras_robust.backend._protocol import Tensor


def _find(module: str, name: str) -> Any:
    try:
        return getattr(importlib.import_module(f"tensorflow.{module}"), name, None)
    except ImportError:
        return None


could_possibly_record = _find("python.eager.record", "could_possibly_record")
tape_gradient_types = _find("python.ops.gradients_util", "PossibleTapeGradientTypes")
pack_tangents = _find("python.eager.forwardprop_util", "pack_tangents")
enclosing_xla_context = _find("_api.v2.__internal__", "get_enclosing_xla_context")
dynamic_update_slice = _find("compiler.tf2xla.python.xla", "dynamic_update_slice")

# Keras runs `fit`, `evaluate` and `predict` in these functions, and exports none of them.
KERAS_STEPS = {"one_step_on_data", "one_step_on_data_distributed", "multi_step_on_data"}
KERAS_STEPS |= {"multi_step_on_iterator"}


def may_be_recording() -> bool:
    return could_possibly_record is None or could_possibly_record()


def has_newer_tape(old: Sequence[Tensor], new: Sequence[Tensor]) -> bool:
    """Says whether a tape may be watching the new reads of some variables, but not the old."""
    if tape_gradient_types is None:
        return may_be_recording()
    return tape_gradient_types(new) > tape_gradient_types(old)


def may_have_tangents(tensors: Sequence[Tensor]) -> bool:
    """Says whether forward mode may follow these tensors.

    It would silence any tape in a gradient.
    """
    return may_be_recording() and (pack_tangents is None or bool(pack_tangents(tensors).tangents))


def under_xla() -> bool:
    return enclosing_xla_context is not None and enclosing_xla_context() is not None


def current_graph() -> tf.Graph | None:
    return None if tf.executing_eagerly() else tf.compat.v1.get_default_graph()


def outside_loops(graph: tf.Graph, last: tf.Graph | None = None) -> tf.Graph:
    """Returns the graph around any loops and branches, looking no further out than `last`."""
    while graph is not last and getattr(graph, "is_control_flow_graph", False):
        graph = graph.outer_graph
    return graph


def is_never_exported() -> bool:
    """Says whether this is eager code, or one of Keras's own steps and not compiled by XLA."""
    graph = current_graph()
    if graph is None:
        return True
    if enclosing_xla_context is None or under_xla():
        return False
    names = set()
    while hasattr(graph, "outer_graph"):
        names.add(outside_loops(graph).name)
        graph = outside_loops(graph).outer_graph
    return bool(names) and names <= KERAS_STEPS


def is_tracing_for_onnx() -> bool:
    # tf2onnx cannot read a compiled function, and Keras gives a layer no sign of who traces it.
    callers = () if tf.executing_eagerly() else traceback.walk_stack(None)
    return any("onnx" in frame.f_globals.get("__name__", "") for frame, _ in callers)
