"""Turns a trained model into one that holds its explicit weights."""

import collections
import dataclasses
import functools
from typing import Any

import keras
from keras import KerasTensor, layers
from keras.layers import Layer

from keras_robust import _graph
from keras_robust._graph import all_layers
from keras_robust.layers._interface import certificate_of, forms_of, has_certificate
from keras_robust.layers.feedforward._weightless import Weightless
from keras_robust.layers.recurrent._served import explicit_cell, explicit_rnn
from keras_robust.numerics import _sizes
from keras_robust.program import _own_calls
from keras_robust.program._declared import declared_bound
from keras_robust.program._signal import Refusal, Signal, refusals_name, replaced, signals_in
from keras_robust.program._trace import built_inputs
from keras_robust.program._walk import Purpose, Walk
from keras_robust.program.stock._copying import copy_of, copy_state
from keras_robust.program.stock._merging import merge_mixes


def _refusal(layer: Layer, reason: str) -> ValueError:
    return ValueError(f"Cannot convert '{layer.name}' ({type(layer).__name__}): {reason}.")


def _input_like(tensor: KerasTensor) -> KerasTensor:
    return keras.Input(batch_shape=tensor.shape, dtype=tensor.dtype, name=tensor.name)


def _holds_robust_layers(layer: Layer) -> bool:
    return any(map(has_certificate, all_layers(layer)))


def _is_weightless(layer: Layer) -> bool:
    return isinstance(layer, Weightless) and _graph.library_class(layer) is not None


def _is_opened(layer: Layer) -> bool:
    """Says whether a trace is tried before a copy. A copy of a `Lambda` would lose its globals."""
    has_others = any(isinstance(inner, layers.Lambda | Weightless) for inner in all_layers(layer))
    return _holds_robust_layers(layer) or (has_others and declared_bound(layer) is None)


def _takes_first_only(arguments: tuple) -> bool:
    """Says whether a call's tensors are all of its first argument."""
    first = keras.tree.flatten(arguments[0][0])
    return len(signals_in(first)) == len(first) == len(signals_in(arguments))


def _is_link(call: _graph.Call) -> bool:
    """Says whether this is a plain layer, from one tensor to one."""
    if not isinstance(call.operation, layers.Layer) or isinstance(call.operation, keras.Model):
        return False
    others = keras.tree.flatten((call.args[1:], call.kwargs))
    is_plain = all(x is None or x is False for x in others)
    return is_plain and isinstance(call.args[0], keras.KerasTensor) and len(call.outputs) == 1


@dataclasses.dataclass(frozen=True)
class _Pending:
    """A tensor that these layers will make from the source."""

    source: KerasTensor
    series: list


class Converter:
    """Converts each layer once, so that shared layers stay shared."""

    def __init__(self) -> None:
        self._done: dict[int, list] = {}
        self._copies: dict[int, Layer | None] = {}
        self._ours: set[int] = set()
        self._calls = collections.Counter[str]()

    def as_one(self, model: Layer) -> Layer:
        """Returns one layer or model that equals the given one."""
        series = self.convert(model)
        if len(series) == 1:
            return series[0]
        shape = getattr(model.input_spec, "shape", None) or _graph.built_shape(model)
        source = keras.Input((*shape[1:],), dtype=model.compute_dtype)
        return keras.Sequential([source, *series])

    def convert(self, layer: Layer) -> list:
        """Layers that, in series, equal the given one."""
        if id(layer) not in self._done:
            self._done[id(layer)] = self._convert(layer)
        return self._done[id(layer)]

    def _convert(self, layer: Layer) -> list:
        if not isinstance(layer, layers.Layer):
            return [type(layer).from_config(layer.get_config())]
        if (graph := _graph.graph_of(layer)) is not None:
            return [self._convert_model(layer, graph)]
        if _is_weightless(layer) and (shape := _graph.built_shape(layer)) is not None:
            return [self._convert_weightless(layer, tuple(shape))]
        if _own_calls.is_traceable(layer):
            return [self._convert_own_call(layer, ((built_inputs(layer),), {}))[0]]
        is_opened = isinstance(layer, layers.TimeDistributed) and _is_opened(layer)
        if (
            not (is_opened or _holds_robust_layers(layer))
            and (result := copy_of(layer)) is not None
        ):
            return [result]
        kind = _graph.library_class(layer)
        if kind is not None and has_certificate(layer):
            self._require_certificate(layer)
            serving_layers = forms_of(layer).serving_layers
            series = serving_layers() if serving_layers else [explicit_cell(layer)]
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
        if not _holds_robust_layers(layer):
            raise _refusal(layer, "Keras cannot copy it. Does it have a `get_config`?")
        raise _refusal(
            layer,
            "it holds robust layers, but its own `call` cannot be traced. Build it as a Sequential "
            "or Functional model, or convert the layers inside it one by one",
        )

    @staticmethod
    def _require_certificate(layer: Layer) -> None:
        if not (certificate := certificate_of(layer, caller="to_explicit")).ok:
            raise _refusal(layer, f"its weights fail the check of {certificate.claim}")

    def _convert_recurrent(self, layer: Layer, kind: type) -> Layer:
        if kind is not layers.RNN:
            self._require_certificate(layer.cell)
            return explicit_rnn(layer)
        config = {name: value for name, value in layer.get_config().items() if name != "cell"}
        return layers.RNN(self.convert(layer.cell)[0], **config)

    @staticmethod
    def _with_state(result: Layer, original: Layer, forward: Layer | None = None) -> Layer:
        """Builds a recurrent layer like the original, and gives it the original's stored state."""
        if (shape := _graph.built_shape(original)) is not None:
            result.build(tuple(shape))
        if forward is not None:
            result.forward_layer.set_weights(forward.get_weights())
        copy_state(result, original)
        return result

    def _convert_own_call(self, layer: Layer, arguments: tuple) -> tuple[Layer, bool]:
        """Returns a model of the layer's traced call, or a copy where that will do, and which it
        is.
        """
        if not _is_opened(layer) and (result := self._copy_once(layer)) is not None:
            return result, False
        args, kwargs = arguments
        walk = Walk(Purpose("convert")).inside(layer)
        try:
            with refusals_name(walk.path, walk.purpose):
                graph = _own_calls.traced(layer, (args, kwargs | {"training": False}), walk)
        except Refusal:
            if _holds_robust_layers(layer) or (result := self._copy_once(layer)) is None:
                raise
            return result, False
        inputs = [keras.Input(x.shape[1:], dtype=x.dtype) for x in graph.inputs]
        try:
            outputs = self._rebuilt(graph, inputs)
        except TypeError as error:
            raise _refusal(layer, "Keras cannot build it for a batch of unknown size") from error
        structure = replaced(args[0], inputs) if _takes_first_only(arguments) else inputs
        return keras.Model(structure, outputs, name=self._name_for_a_call(layer)), True

    def _convert_weightless(self, layer: Layer, shape: tuple) -> Layer:
        x, name = keras.Input(shape[1:], dtype=layer.compute_dtype), self._name_for_a_call(layer)
        if (y := layer.stock_form(x)) is None:
            return type(layer).from_config(layer.get_config() | {"name": name})
        return keras.Model(x, y, name=name)

    def _name_for_a_call(self, layer: Layer) -> str:
        """Returns a new name for the model that one call of a layer becomes."""
        self._calls[layer.name] += 1
        count = self._calls[layer.name]
        return f"{layer.name}_call_{count}" if count > 1 else layer.name

    def _copy_once(self, layer: Layer) -> Layer | None:
        if id(layer) not in self._copies:
            self._copies[id(layer)] = copy_of(layer)
        return self._copies[id(layer)]

    def _merged(self, series: list) -> list:
        return merge_mixes(series, lambda layer: id(layer) in self._ours)

    def _convert_model(self, model: keras.Model, graph: keras.Model) -> keras.Model:
        inputs, calls = [_input_like(tensor) for tensor in graph.inputs], _graph.calls(graph)
        if not isinstance(model, keras.Sequential):
            structure = keras.tree.pack_sequence_as(graph.input, inputs)
            return keras.Model(structure, self._rebuilt(graph, inputs), name=model.name)
        # The operations that make masks are left out.
        calls = [call for call in calls if isinstance(call.operation, layers.Layer)]
        series = [part for call in calls for part in self._series_for(call)[0]]
        is_shared = len({id(call.operation) for call in calls}) < len(calls)
        series = series if is_shared else self._merged(series)
        return keras.Sequential([*inputs, *series], name=model.name)

    def _series_for(self, call: _graph.Call) -> tuple[list, _graph.Call]:
        """Layers in series that equal the call, and how to call the first."""
        is_layer = isinstance(call.operation, layers.Layer)
        if _is_weightless(call.operation):
            return [self._convert_weightless(call.operation, call.args[0].shape)], call
        if not is_layer or not _own_calls.is_traceable(call.operation):
            return self.convert(call.operation), call
        given = call.filled(lambda x: Signal(_sizes.from_keras(x.shape), x.dtype))
        arguments = given.args, given.kwargs
        model, is_traced = self._convert_own_call(call.operation, arguments)
        if not is_traced:
            return [model], call
        first = call.args[0] if _takes_first_only(arguments) else call.tensors
        return [model], call._replace(args=(first,), kwargs={})

    def _rebuilt(self, graph: _graph.Graph, inputs: list) -> Any:
        """Returns the graph's output, from new inputs and converted layers."""
        calls = _graph.calls(graph)
        uses = collections.Counter(id(x) for call in calls for x in call.tensors)
        uses.update(map(id, keras.tree.flatten(graph.output)))
        counts = collections.Counter(id(call.operation) for call in calls)

        def resolved(value: KerasTensor | _Pending) -> KerasTensor:
            if isinstance(value, _Pending):
                series = self._merged(value.series)
                return functools.reduce(lambda x, layer: layer(x), series, value.source)
            return value

        def apply(call: _graph.Call, known: dict[int, KerasTensor | _Pending]) -> list:
            series, call = self._series_for(call)
            if _is_link(call) and counts[id(call.operation)] == 1:
                # It waits, so that its mix can merge into the one layer that reads it.
                before = known[id(call.args[0])]
                before = before if isinstance(before, _Pending) else _Pending(before, [])
                pending = _Pending(before.source, [*before.series, *series])
                return [pending if uses[id(call.outputs[0])] == 1 else resolved(pending)]
            _, args, kwargs, _ = call.filled(lambda x: resolved(known[id(x)]))
            outputs = series[0](*args, **kwargs)
            return keras.tree.flatten(
                functools.reduce(lambda x, layer: layer(x), series[1:], outputs)
            )

        known = _graph.run(graph, inputs, apply)
        return keras.tree.map_structure(lambda x: resolved(known[id(x)]), graph.output)
