"""Copies of layers that share no variable with their originals."""

import copy
import inspect
import warnings

import keras
from keras import layers
from keras.layers import Layer

from keras_robust import _graph
from keras_robust.numerics._linalg import to_float64
from keras_robust.program._declared import declared_bound


def _through_a_file(layer: Layer) -> Layer:
    """Copies a layer as saving and loading would, with its unregistered classes in scope."""
    parts = _graph.all_layers(layer)
    custom: list = [*map(type, parts), *(getattr(other, "activation", None) for other in parts)]
    custom = [x for x in custom if hasattr(x, "__name__") and not _graph.is_from_library(x)]
    with keras.saving.custom_object_scope({x.__name__: x for x in custom}):
        return copy.deepcopy(layer)


def _with_same_functions(layer: Layer) -> Layer:
    """Copies a stock layer that has a `lambda` as a setting, which no file holds whole."""
    with warnings.catch_warnings(action="ignore"):
        config = layer.get_config()
    functions = {key: value for key in config if _is_lambda(value := getattr(layer, key, None))}
    result = type(layer).from_config(config | functions)
    result.build(tuple(_graph.built_shape(layer)))
    result.set_weights(layer.get_weights())
    return result


def _is_lambda(value: object) -> bool:
    return inspect.isfunction(value) and value.__name__ == "<lambda>"


def copy_of(layer: Layer) -> Layer | None:
    """Returns a copy of the layer, or `None` if Keras cannot make one."""
    has_lambda = _graph.library_class(layer) and any(map(_is_lambda, vars(layer).values()))
    try:
        is_direct = (
            has_lambda and layer.weights and getattr(layer, "quantization_mode", None) is None
        )
        result = _with_same_functions(layer) if is_direct else _through_a_file(layer)
    except (TypeError, ValueError, NotImplementedError):
        return None
    # A saved file holds neither of these.
    for new, old in zip(_graph.all_layers(result), _graph.all_layers(layer), strict=False):
        if isinstance(old, layers.RNN):
            copy_state(new, old)
        if "lipschitz_bound" in vars(old):
            new.lipschitz_bound = declared_bound(old)
    return result


def copy_state(result: Layer, original: Layer) -> None:
    for new, old in zip(*map(keras.tree.flatten, (result.states, original.states)), strict=True):
        if new is not None:
            new.assign(to_float64(old).astype(new.dtype))
