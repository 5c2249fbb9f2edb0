"""Lowers a layer or model, by the same walk that finds its bound."""

from collections.abc import Sequence
from typing import NamedTuple

import keras
from keras import layers
from keras.layers import Layer

from keras_robust import _arguments, _graph
from keras_robust.families.recurrent._stepping import Stepping
from keras_robust.layers._interface import has_step, input_units_of, stepping_of
from keras_robust.numerics import _sizes
from keras_robust.program._builder import Builder
from keras_robust.program._program import Node, Program
from keras_robust.program._signal import Refusal, Signal, Signals, in_order
from keras_robust.program._trace import built_inputs, trace, trace_model
from keras_robust.program._walk import Purpose, Walk
from keras_robust.program.operations._elementwise import Foreign
from keras_robust.program.rules._recurrent_rules import over_whole_sequences


class Lowered(NamedTuple):
    program: Program
    inputs: Signals  # They are arranged as the model takes them.
    outputs: Signals
    values: dict[Signal, int]  # It maps each signal to its node.
    purpose: Purpose

    @property
    def dtype(self) -> str:
        """The precision that the model computes in."""
        signals = in_order(keras.tree.flatten(self.outputs))
        is_double = any(signal.dtype == "float64" and signal.sources for signal in signals)
        return "float64" if is_double else "float32"


def _is_cell(layer: Layer) -> bool:
    return hasattr(layer, "state_size") and not isinstance(layer, layers.RNN)


def _inputs(model: Layer, purpose: Purpose) -> Signals:
    """Returns the model's input signals. A recurrent layer or cell alone runs for any length."""
    cell = getattr(model, "cell", model)
    if _graph.graph_of(model) is None and _is_cell(cell):
        first = cell.cells[0] if isinstance(cell, layers.StackedRNNCells) else cell
        features = input_units_of(first)
        if model is not cell and not isinstance(model, layers.RNN):  # It simulates a whole loop.
            features = None
        if features := features or (_graph.built_shape(model) or [None])[-1]:
            return Signal(_sizes.from_keras((None, None, features)), "float32")
    return built_inputs(model, purpose)


def _resized(inputs: Signals, input_shape: Sequence) -> Signals:
    signals = keras.tree.flatten(inputs)
    shapes = input_shape if len(signals) > 1 else [input_shape]
    built = [tuple(n if isinstance(n, int) else None for n in s.shape or ()) for s in signals]
    expected = f"the sizes of one sample, which fit {built if len(built) > 1 else built[0]}"
    if not isinstance(shapes, list | tuple) or len(shapes) != len(signals):
        raise _arguments.refuse("input_shape", input_shape, expected)
    resized = []
    for signal, own, shape in zip(signals, built, shapes, strict=True):
        shape = _arguments.sizes("input_shape", shape)
        pairs = zip(own, shape, strict=False)
        if len(own) != len(shape) or any(size not in (None, given) for size, given in pairs):
            raise _arguments.refuse("input_shape", input_shape, expected)
        resized.append(Signal(shape, signal.dtype))
    return keras.tree.pack_sequence_as(inputs, resized)


def lower(model: Layer, purpose: Purpose, input_shape: Sequence | None = None) -> Lowered:
    """Lowers a model to a program. A cell is lowered as a layer that returns whole sequences.

    Args:
        model: A built layer, cell or model.
        purpose: What the program is for.
        input_shape: The user's sizes for one sample, in place of any that are free.
    """
    if not isinstance(model, layers.Layer):
        raise _arguments.refuse("model", model, "a Keras layer or model")
    if purpose.for_control and not isinstance(model, layers.RNN) and has_step(model):
        model = getattr(model, "cell", model)
    inputs = _inputs(model, purpose)
    if any(signal.shape is None for signal in keras.tree.flatten(inputs)):
        raise ValueError(
            f"Expected '{model.name}' to be built. Call it on an input, or call "
            "`build(input_shape)`, first. Received: input_shape=None"
        )
    inputs = inputs if input_shape is None else _resized(inputs, input_shape)
    if _is_cell(model):
        outputs = over_whole_sequences(trace, model, inputs, Walk(purpose), model.compute_dtype)
    else:
        outputs = trace_model(model, inputs, purpose)
    if getattr(model, "return_state", False) and purpose.for_control:
        outputs = keras.tree.flatten(outputs)[0]  # The state is the caller's to keep.
    return lowered_between(inputs, outputs, purpose)


def lowered_between(inputs: Signals, outputs: Signals, purpose: Purpose) -> Lowered:
    """Returns the program between two structures of signals, which a walk has found."""
    builder, values = Builder(purpose), {}
    for signal in keras.tree.flatten(inputs):
        builder.dtype = signal.float_dtype
        values[signal] = builder.input(signal.shape)
    program = builder.finish(builder.follow(keras.tree.flatten(outputs), values))
    return Lowered(program, inputs, outputs, values, purpose)


def continuous_cells(model: layers.Layer) -> list[tuple[str, Stepping]]:
    """Returns the name of each continuous-time cell in the model, and how it steps through time."""
    found = [(layer.name, stepping_of(layer)) for layer in _graph.all_layers(model)]
    return [(name, stepping) for name, stepping in found if stepping]


def refusal(action: str, node: Node, reason: str) -> Refusal:
    return Refusal(f"Cannot {action} {node.path}{reason}.")


def require_plain(program: Program, action: str) -> None:
    """Refuses a program that cannot run without Keras."""
    for node in program.all_nodes():
        for operation in (node.operation, getattr(node.operation, "activation", None)):
            if isinstance(operation, Foreign):
                reason = f"its activation, {operation.activation!r}, is not one of Keras's own"
                raise refusal(action, node, reason)
