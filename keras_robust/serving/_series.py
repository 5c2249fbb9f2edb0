"""Reads a model as a plain series of layers, each of which acts on one step at a time."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np
from keras import layers

from keras_robust import _graph
from keras_robust.program.rules._elementwise_rules import AFFINE
from keras_robust.program.rules._shape_rules import UNCHANGED_AT_INFERENCE


class _Named(ValueError):
    pass


@contextlib.contextmanager
def naming(layer: Any, action: str) -> Iterator[None]:
    """Puts the innermost layer's name to any reason that is raised."""
    try:
        yield
    except _Named:
        raise
    except ValueError as reason:
        raise _Named(
            f"Cannot {action} '{layer.name}' ({type(layer).__name__}): {reason}."
        ) from None


def series(model: Any, action: str) -> tuple[int, list]:
    """The number of the input's features, and the built layers and cells, in order."""
    graph, cell = _graph.graph_of(model), getattr(model, "cell", model)
    shape = _graph.built_shape(model) if graph is None else graph.inputs[0].shape
    if hasattr(cell, "_input_units"):
        shape = None, None, cell._input_units
        model = model if isinstance(model, layers.RNN) else cell
    if not shape or len(shape) not in (2, 3) or not isinstance(shape[-1], int):
        expected = "built, for inputs of shape (batch, features) or (batch, time, features)"
        raise ValueError(f"Expected '{model.name}' to be {expected}. Received: input_shape={shape}")
    found: list = []
    has_time = len(shape) == 3

    def visit(layer: Any) -> None:
        nonlocal has_time
        kind = _graph.library_class(layer)
        with naming(layer, action):
            if "float" not in layer.compute_dtype or "16" in layer.compute_dtype:
                raise ValueError(
                    f"it computes in {layer.compute_dtype}; load its weights into a float32 model"
                )
            if (graph := _graph.graph_of(layer)) is not None:
                inner = _chain(graph)
            elif kind is None:
                raise ValueError("it has a computation of its own")
            elif isinstance(layer, layers.RNN) and (
                kind is layers.RNN or hasattr(layer, "explicit")
            ):
                if layer.go_backwards or not has_time:
                    raise ValueError("it does not run forward over the input's own steps")
                has_time, inner = layer.return_sequences, [layer.cell]
            elif kind is layers.StackedRNNCells:
                inner = layer.cells
            elif kind is layers.TimeDistributed:
                if reason := _graph.changed_by_wrapper(layer):
                    raise ValueError(reason)
                inner = [layer.layer]
            elif not layer.built:
                raise ValueError("it is not built yet")
            else:
                found.extend([layer] * (kind not in UNCHANGED_AT_INFERENCE))
                inner = []
            for part in inner:
                visit(part)

    visit(model)
    return shape[-1], found


def _chain(graph: Any) -> list:
    nodes, last = _graph.nodes(graph), graph.inputs[0]
    is_chain = len(graph.inputs) == len(graph.outputs) == 1 and "float" in last.dtype
    for node in nodes:
        if not isinstance(node.operation, layers.Layer) or len(node.input_tensors) > 1:
            raise ValueError(f"'{node.operation.name}' is not a layer with one input")
        others = keras.tree.flatten(_graph.other_arguments(node))
        is_chain &= _graph.first_argument(node) is last and all(
            x is None or x is False for x in others
        )
        last = node.outputs[0]
    if not is_chain or last is not graph.outputs[0]:
        raise ValueError("it is not a plain chain of layers, from one float input to one output")
    return [node.operation for node in nodes]


def scale_and_offset(layer: Any, size: int) -> list[np.ndarray] | None:
    """One of each for every feature, if that is all that the layer does."""
    if (arrays_of := AFFINE.get(_graph.library_class(layer))) is None:
        return None
    rank = len(_graph.built_shape(layer) or (None, size))
    arrays = arrays_of(layer, (*[1] * (rank - 2), size))
    if any(x.shape[-1:] not in ((), (1,), (size,)) or math.prod(x.shape[:-1]) > 1 for x in arrays):
        raise ValueError("its factors vary along another axis than the features")
    return [np.resize(x, size) for x in arrays]
