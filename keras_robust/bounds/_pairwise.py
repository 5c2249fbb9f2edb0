"""The bound of each pair of a classifier's logits, as tensors that follow it through training.

The last `Dense` is free, and all before it has a bound γ that training cannot change. Logits i
and j then part no faster than γ times the distance between columns i and j of the kernel.
"""

import math
import weakref
import zlib
from typing import Any

import keras
import numpy as np
from keras import layers, ops
from keras.layers import Layer

from keras_robust import _arguments, _graph
from keras_robust._margins import labels_and_logits, required_margin
from keras_robust.backend import Tensor, impl
from keras_robust.bounds._classifier import only_output
from keras_robust.bounds._gains import Bounds, before_copies
from keras_robust.layers._base import RobustLayer
from keras_robust.layers._interface import certificate_of, direct_variables_of, has_certificate
from keras_robust.layers.recurrent._served import ExplicitCell
from keras_robust.numerics._activations import builtin_name
from keras_robust.numerics._linalg import to_float64
from keras_robust.program._signal import Role, Signal, Signals, in_order
from keras_robust.program._trace import built_inputs

# On JAX, Keras hides a model's weights from its metrics, but not the metrics' variables from its
# loss. So the loss hands the bounds on, to the variables that are listed here for the last layer.
_RELAYS: weakref.WeakKeyDictionary = weakref.WeakKeyDictionary()
# A squared distance that is found from inner products is off by this share of those.
_ROUNDING = 2e-6


def _fixed_weights(model: Layer, head: layers.Dense | None) -> list[tuple[Layer, list]]:
    """Returns the weights that γ depends on, by layer. A robust layer's own never count."""
    found = []
    for layer in _graph.all_layers(model):
        own = _graph.own_weights(layer)
        if has_certificate(layer):
            own = [w for w in own if w is getattr(layer, "log_gamma", None)]
        if own and layer is not head:
            found.append((layer, own))
    return found


def _fingerprint(model: Layer, head: layers.Dense | None) -> int:
    arrays = [to_float64(own) for _, own in _fixed_weights(model, head)]
    return sum(zlib.crc32(array.tobytes()) for array in keras.tree.flatten(arrays))


def _dense_layers(model: Layer) -> list[layers.Dense]:
    """Lists the `Dense` layers. The last is saved as its place here, since names can change."""
    return [layer for layer in _graph.all_layers(model) if isinstance(layer, layers.Dense)]


def _bound_before(last: Signal, head: layers.Dense | None, inputs: Signals) -> float:
    return Bounds(keras.tree.flatten(inputs), [last if head is None else last.sources[0]]).whole


def _free_weights(model: Layer, head: layers.Dense | None) -> list[tuple[Layer, list]]:
    """Returns the weights that may take any value, by layer.

    Frozen ones count: a file may be loaded.
    """
    found = [] if head is None else [(head, head.weights)]
    for layer in _graph.all_layers(model):
        if isinstance(layer, RobustLayer) and not isinstance(layer, ExplicitCell):
            own = direct_variables_of(layer)
            found.append((layer, [w for w in own if w is not layer.log_gamma]))
    return found


def _bound_at_other_values(model: Layer, head: layers.Dense | None, weights: list) -> float:
    kept, rng, inputs = to_float64(weights), np.random.default_rng(0), built_inputs(model)
    try:
        for weight, value in zip(weights, kept, strict=True):
            weight.assign((value + 0.01) * rng.uniform(1.25, 1.75, value.shape))
        return _bound_before(before_copies(only_output(model, inputs)), head, inputs)
    finally:
        for weight, value in zip(weights, kept, strict=True):
            weight.assign(value)


def _require_untied(model: Layer, head: layers.Dense | None, gamma: float) -> None:
    """Refuses a model whose bound moves with its free weights.

    Weights that are read through `keras.ops` look like constants, so other values are tried.
    """

    def move_the_bound(group: list[tuple[Layer, list]], slack: float) -> bool:
        other = _bound_at_other_values(model, head, [w for _, own in group for w in own])
        return not math.isclose(other, gamma, rel_tol=1e-6 + slack)

    # In half precision a layer's own gain follows its rounded weights, within its tolerance.
    # Such layers are tried apart, so that their slack hides nothing else.
    exact, halves, drift = [], [], 0.0
    for layer, own in _free_weights(model, head):
        if layer is not head and layer.built and "16" in layer.compute_dtype:
            halves.append((layer, own))
            drift += certificate_of(layer).tolerance
        else:
            exact.append((layer, own))
    for group, slack in ((exact, 0.0), (halves, drift)):
        if group and move_the_bound(group, slack):
            tied = [layer for layer, own in group if move_the_bound([(layer, own)], slack)]
            names = ", ".join(f"'{layer.name}'" for layer in tied or [model])
            raise ValueError(
                "Expected `model` to have a fixed bound, up to its last `Dense`. "
                f"Received: a model that also uses the weights of {names} through `keras.ops`"
            )


def _measure(model: Layer) -> dict[str, Any]:
    """Measures the model's bounds, in a form that a saved file can hold."""
    inputs = built_inputs(model)
    if any(source.shape is None for source in keras.tree.flatten(inputs)):
        raise _arguments.refuse("model", model, "built. Call it on an input first")
    last = before_copies(only_output(model, inputs))
    if last.role in (Role.SOFTMAX, Role.PROBABILITY) or builtin_name(last.layer) == "sigmoid":
        raise _arguments.refuse(
            "model", model, "one that ends in logits, with no softmax or sigmoid"
        )
    uses = [signal for signal in in_order([last]) if signal.layer is last.layer]
    is_free = isinstance(last.layer, layers.Dense) and len(uses) == 1
    head = last.layer if is_free and last.layer.quantization_mode is None else None
    moving = [
        f"'{layer.name}'"
        for layer, own in _fixed_weights(model, head)
        if any(w.trainable for w in own)
        or (layer.trainable and isinstance(layer, layers.BatchNormalization))
    ]
    if moving:
        raise ValueError(
            "Expected `model` to have a fixed bound, up to its last `Dense`. "
            "Use this package's layers with a fixed `gamma`, or set `trainable = False`. "
            f"Received: trainable layers={', '.join(moving)}"
        )
    gamma = _bound_before(last, head, inputs)
    _require_untied(model, head, gamma)
    place = None if head is None else [*map(id, _dense_layers(model))].index(id(head))
    classes = (last.shape or ())[-1]
    return {"gamma": gamma, "head": place, "classes": classes, "check": _fingerprint(model, head)}


class PairwiseBounds:
    """The bound of each pair of a model's logits, for the pairwise loss and metric.

    It is not a Keras object, so a loss that holds it does not own the model's weights.
    """

    def __init__(self, model: Layer | dict) -> None:
        """Measures the model. `model` may also be the `config` of a model that is being loaded."""
        if isinstance(model, dict):
            self.config, self._model = dict(model), _graph.model_being_compiled()
        elif isinstance(model, layers.Layer):
            self.config, self._model = _measure(model), model
        else:
            raise _arguments.refuse("model", model, "a built Keras model")
        place, self._head = self.config["head"], None
        if place is not None and self._model is not None:
            self._head = _dense_layers(self._model)[place]
        self.size = max(self.config["classes"], 2)

    def require_unchanged(self) -> None:
        if (
            self._model is not None
            and _fingerprint(self._model, self._head) != self.config["check"]
        ):
            raise ValueError(
                f"Weights that the bound of '{self._model.name}' depends on have changed, "
                "perhaps by `adapt`. Make its pairwise loss and metrics anew, and compile again."
            )

    def listen(self, variable: keras.Variable) -> None:
        """Registers a metric's variable, to be given the bounds that the loss uses."""
        if self._head is not None:
            _RELAYS.setdefault(self._head, weakref.WeakValueDictionary())[id(variable)] = variable

    def tell(self, bounds: Tensor) -> None:
        """Hands the bounds that the loss used to the metrics' variables."""
        listeners = {} if self._head is None else _RELAYS.get(self._head, {})
        for variable in list(listeners.values()):
            variable.assign(ops.stop_gradient(bounds))

    @property
    def reads_weights(self) -> bool:
        return self.config["head"] is not None

    def bounds(self) -> Tensor:
        """Returns the bounds as a square matrix.

        A single logit z stands for the two classes (0, z).
        """
        gamma, is_single = max(self.config["gamma"], 1e-30), self.config["classes"] == 1
        if not self.reads_weights:
            shared = required_margin(self.config["classes"], gamma, radius=1)
            return ops.full((self.size,) * 2, shared, "float32")
        if self._head is None:
            raise ValueError(
                "This pairwise loss or metric was loaded apart from its model. Make it anew from "
                "the model, and compile that again."
            )
        kernel = ops.cast(self._head.kernel, "float32")
        kernel = ops.concatenate([ops.zeros_like(kernel), kernel], 1) if is_single else kernel
        kernel = kernel - ops.mean(kernel, axis=1, keepdims=True)  # It leaves less to cancel.
        squares = ops.sum(kernel * kernel, axis=0)
        both = squares[:, None] + squares
        with impl.full_precision():
            apart = (1 + _ROUNDING) * both - 2 * impl.transpose_times(kernel, kernel)
        return gamma * ops.sqrt(ops.maximum(apart, 1e-30))

    def distances(self, y_true: Tensor, y_pred: Tensor, bounds: Tensor) -> tuple:
        """Returns the certified distance to each class, which class is true, and which labels are
        sound.
        """
        if tuple(y_pred.shape[1:]) != (self.config["classes"],):
            expected = f"that of the model's output, (batch, {self.config['classes']})"
            raise _arguments.refuse("y_pred.shape", tuple(y_pred.shape), expected)
        labels, logits = labels_and_logits(
            ops.convert_to_tensor(y_true), ops.cast(y_pred, "float32")
        )
        is_true, index = labels == 1, ops.argmax(labels, axis=-1)
        is_valid = ops.logical_and(
            ops.any(is_true, axis=-1), ops.sum(ops.abs(labels), axis=-1) == 1
        )
        gaps = ops.sum(ops.where(is_true, logits, 0), axis=-1, keepdims=True) - logits
        return gaps / ops.where(is_true, 1, ops.take(bounds, index, axis=0)), is_true, is_valid
