"""What the feedforward layers share."""

import functools
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from keras.layers import Layer

from keras_robust import _arguments
from keras_robust.backend import Tensor, impl
from keras_robust.families.feedforward import _sandwich as sandwich
from keras_robust.layers._base import RobustLayer
from keras_robust.layers._drawing import draw
from keras_robust.numerics._activations import builtin_name, get_activation


def optional_activation(identifier: str | Callable | None) -> Callable | None:
    """Checks an activation. As in `Dense`, `None` and "linear" both mean a linear layer."""
    activation = get_activation(identifier)
    return None if builtin_name(activation) == "linear" else activation


def holding(layer: Layer, input_shape: tuple, *weights: np.ndarray | None) -> keras.layers.Layer:
    """Builds a stock layer with these weights. Training them would void the bound."""
    layer.build(input_shape)
    layer.set_weights([w.astype(layer.variable_dtype) for w in weights if w is not None])
    layer.trainable = False
    return layer


class FeedforwardLayer(RobustLayer):
    _initial_gamma: float = 1.0

    def __init__(
        self,
        activation: Callable | None,
        use_bias: bool,
        kernel_initializer: str | Callable,
        bias_initializer: str | Callable,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.activation = activation
        self.use_bias = _arguments.flag("use_bias", use_bias)
        self.kernel_initializer = keras.initializers.get(kernel_initializer)
        self.bias_initializer = keras.initializers.get(bias_initializer)

    def _transform(self, inputs: Tensor) -> Tensor:
        raise NotImplementedError

    def call(self, inputs: Tensor) -> Tensor:
        with impl.full_precision():
            return self._transform(inputs)

    def _serving_layers(self) -> list[keras.layers.Layer]:
        """Returns built stock layers that, in series, equal this one."""
        raise NotImplementedError

    def _served_shape(self, shape: tuple) -> tuple:
        """Returns the shape of the samples that those layers take, for samples of this shape."""
        return shape

    def _last_size(self, input_shape: tuple) -> int:
        """Returns the size of the last axis, and requires that of every later input."""
        if len(input_shape) < 2 or not input_shape[-1]:
            expected = "of rank 2 or more, with a known last size"
            raise _arguments.refuse("input_shape", input_shape, expected)
        self.input_spec = keras.InputSpec(min_ndim=2, axes={-1: input_shape[-1]})
        return input_shape[-1]

    def _samplers(self) -> tuple[Callable, Callable | None]:
        """Functions from a shape to a first kernel, and to a first bias if there is one."""
        bias = functools.partial(draw, self.bias_initializer) if self.use_bias else None
        return functools.partial(draw, self.kernel_initializer), bias

    def _start_sandwich(self, shape: tuple[int, ...]) -> dict[str, np.ndarray]:
        """Returns the first direct parameters of a single sandwich layer, whose `XY` has this
        shape.
        """
        kernel, bias = self._samplers()
        b = bias(shape[-1:]) if bias else None
        return sandwich.start(kernel(shape), b, activated=self.activation is not None)

    @property
    def gamma(self) -> float:
        """The Lipschitz bound now."""
        return self._current_gamma() or self._initial_gamma

    def get_config(self) -> dict[str, Any]:
        activation = self.activation
        return super().get_config() | {
            "activation": None if activation is None else keras.activations.serialize(activation),
            "use_bias": self.use_bias,
            "kernel_initializer": keras.initializers.serialize(self.kernel_initializer),
            "bias_initializer": keras.initializers.serialize(self.bias_initializer),
        }
