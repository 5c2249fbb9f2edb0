"""Turns a trained model into one that holds its explicit weights."""

import collections
import copy
import dataclasses
import functools
from typing import Any

import keras
from keras import layers

from keras_robust import _arguments, _graph
from keras_robust._graph import all_layers
from keras_robust.layers._checks import certificate_of, has_certificate
from keras_robust.layers.recurrent._served import explicit_cell, explicit_rnn
from keras_robust.numerics._linalg import to_float64
from keras_robust.program._declared import declared_bound
from keras_robust.serving.keras._merging import merge_mixes


def to_explicit(model: keras.layers.Layer) -> keras.layers.Layer:
    """Returns an equal model for serving, with the explicit weights stored and no conversion left.

    Feedforward layers become stock Keras layers, so a model with only those loads without
    this package. A REN or R2DN becomes a layer that holds its matrices and its certificate. The
    converted weights are not trainable, since training them would void the guarantee. The result
    is not compiled, and shares nothing with the original, which is left as it was.

    Args:
        model: A built layer, or a built Sequential or Functional model.

    Raises:
        ValueError: If a robust layer fails `verify`, or lies inside a custom layer or model.

    Example:

    >>> model = keras.Sequential([keras.Input((4,)), keras_robust.LBDNLayer([8], 2)])
    >>> [type(layer).__name__ for layer in keras_robust.to_explicit(model).layers]
    ['Dense', 'Dense']
    """
    if not isinstance(model, layers.Layer):
        raise _arguments.refuse("model", model, "a Keras layer or model")
    series = _Converter().convert(model)
    if len(series) == 1:
        return series[0]
    shape = getattr(model.input_spec, "shape", None) or _graph.built_shape(model)
    source = keras.Input((*shape[1:],), dtype=model.compute_dtype)
    return keras.Sequential([source, *series])


def _refusal(layer: Any, reason: str) -> ValueError:
    return ValueError(f"Cannot convert '{layer.name}' ({type(layer).__name__}): {reason}.")


def _input_like(tensor: Any) -> Any:
    return keras.Input(batch_shape=tensor.shape, dtype=tensor.dtype, name=tensor.name)


def _copy(layer: Any) -> Any:
    # Keras copies through a saved file, so it has to be told of unregistered classes and functions.
    inside = all_layers(layer)
    custom: list = [*map(type, inside), *(getattr(other, "activation", None) for other in inside)]
    custom = [x for x in custom if hasattr(x, "__name__") and not _graph.is_from_library(x)]
    try:
        with keras.saving.custom_object_scope({x.__name__: x for x in custom}):
            result = copy.deepcopy(layer)
    except (TypeError, ValueError, NotImplementedError) as error:
        raise _refusal(layer, "Keras cannot copy it. Does it have a `get_config`?") from error
    # A saved file holds neither of these.
    for new, old in zip(all_layers(result), inside, strict=False):
        if isinstance(old, layers.RNN):
            _copy_state(new, old)
        if "lipschitz_bound" in vars(old):
            new.lipschitz_bound = declared_bound(old)
    return result


def _copy_state(result: Any, original: Any) -> None:
    for new, old in zip(*map(keras.tree.flatten, (result.states, original.states)), strict=True):
        if new is not None:
            new.assign(to_float64(old).astype(new.dtype))


@dataclasses.dataclass(frozen=True)
class _Pending:
    """A tensor that these layers will make from the source."""

    source: Any
    series: list


class _Converter:
    """Converts each layer once, so that shared layers stay shared."""

    def __init__(self) -> None:
        self._done: dict[int, list] = {}
        self._ours: set[int] = set()

    def convert(self, layer: Any) -> list:
        """Layers that, in series, equal the given one."""
        if id(layer) not in self._done:
            self._done[id(layer)] = self._convert(layer)
        return self._done[id(layer)]

    def _convert(self, layer: Any) -> list:
        if not isinstance(layer, layers.Layer):
            return [type(layer).from_config(layer.get_config())]
        if (graph := _graph.graph_of(layer)) is not None:
            return [self._convert_model(layer, graph)]
        if not any(map(has_certificate, all_layers(layer))):
            return [_copy(layer)]
        kind = _graph.library_class(layer)
        if kind is not None and has_certificate(layer):
            self._require_certificate(layer)
            stock = hasattr(layer, "_serving_layers")
            series = layer._serving_layers() if stock else [explicit_cell(layer)]
            self._ours |= {*map(id, series)}
            return series
        options = {"name": layer.name, "dtype": layer.dtype_policy}
        if kind is layers.TimeDistributed:
            *first, last = self.convert(layer.layer)
            return [*(kind(part, dtype=part.dtype_policy) for part in first), kind(last, **options)]
        if kind is layers.StackedRNNCells:
            return [kind([self.convert(cell)[0] for cell in layer.cells], **options)]
        if kind is layers.Bidirectional:
            forward, backward = (
                self.convert(x)[0] for x in (layer.forward_layer, layer.backward_layer)
            )
            result = kind(forward, layer.merge_mode, backward_layer=backward, **options)
            # `Bidirectional` rebuilds its forward layer from the config.
            return [self._with_state(result, layer, forward)]
        if kind is not None and isinstance(layer, layers.RNN):
            return [self._with_state(self._convert_recurrent(layer, kind), layer)]
        raise _refusal(
            layer,
            "it holds robust layers, but has its own `call`. Build it as a Sequential or "
            "Functional model, or convert the layers inside it one by one",
        )

    @staticmethod
    def _require_certificate(layer: Any) -> None:
        layer._require_built("`to_explicit`")
        if not (certificate := certificate_of(layer)).ok:
            raise _refusal(layer, f"its weights fail the check of {certificate.claim}")

    def _convert_recurrent(self, layer: Any, kind: type) -> Any:
        if kind is not layers.RNN:
            self._require_certificate(layer.cell)
            return explicit_rnn(layer)
        config = {name: value for name, value in layer.get_config().items() if name != "cell"}
        return layers.RNN(self.convert(layer.cell)[0], **config)

    @staticmethod
    def _with_state(result: Any, original: Any, forward: Any = None) -> Any:
        """Builds a recurrent layer like the original, and gives it the original's stored state."""
        if (shape := _graph.built_shape(original)) is not None:
            result.build(tuple(shape))
        if forward is not None:
            result.forward_layer.set_weights(forward.get_weights())
        _copy_state(result, original)
        return result

    def _convert_model(self, model: Any, graph: Any) -> keras.Model:
        inputs = [_input_like(tensor) for tensor in graph.inputs]
        uses = collections.Counter(
            id(x) for node in _graph.nodes(graph) for x in node.input_tensors
        )
        uses.update(map(id, graph.outputs))
        calls = collections.Counter(id(node.operation) for node in _graph.nodes(graph))

        def merged(series: list) -> list:
            return merge_mixes(series, lambda layer: id(layer) in self._ours)

        if isinstance(model, keras.Sequential):
            series = [part for layer in model.layers for part in self.convert(layer)]
            return keras.Sequential(
                [*inputs, *(merged(series) if max(calls.values(), default=1) == 1 else series)],
                name=model.name,
            )

        def resolved(value: Any) -> Any:
            if isinstance(value, _Pending):
                return functools.reduce(
                    lambda x, layer: layer(x), merged(value.series), value.source
                )
            return value

        def apply(node: Any, known: dict[int, Any]) -> list:
            series, first = self.convert(node.operation), _graph.first_argument(node)
            others = keras.tree.flatten(_graph.other_arguments(node))
            is_link = isinstance(first, keras.KerasTensor) and all(
                x is None or x is False for x in others
            )
            is_link &= isinstance(node.operation, layers.Layer) and not isinstance(
                node.operation, keras.Model
            )
            if is_link and len(node.outputs) == calls[id(node.operation)] == 1:
                # It waits, so that its mix can merge into the one layer that reads it.
                before = known[id(first)]
                before = before if isinstance(before, _Pending) else _Pending(before, [])
                pending = _Pending(before.source, [*before.series, *series])
                return [pending if uses[id(node.outputs[0])] == 1 else resolved(pending)]
            args, kwargs = node.arguments.fill_in(
                {id(x): resolved(known[id(x)]) for x in node.input_tensors}
            )
            outputs = series[0](*args, **kwargs)
            return keras.tree.flatten(
                functools.reduce(lambda x, layer: layer(x), series[1:], outputs)
            )

        known = _graph.run(graph, inputs, apply)
        ends = keras.tree.map_structure(
            lambda x: resolved(known[id(x)]), (graph.input, graph.output)
        )
        return keras.Model(*ends, name=model.name)
