"""What the dense and the convolutional sandwich layers share."""

import functools
from collections.abc import Callable
from typing import Any

import keras

from keras_robust import _arguments
from keras_robust.layers._base import RobustLayer, draw
from keras_robust.numerics._activations import builtin_name, get_activation


def optional_activation(identifier: Any) -> Callable | None:
    """As in `Dense`, `None` and "linear" both mean a linear layer."""
    activation = get_activation(identifier)
    return None if builtin_name(activation) == "linear" else activation


class FeedforwardLayer(RobustLayer):
    def __init__(
        self,
        activation: Callable | None,
        use_bias: bool,
        kernel_initializer: Any,
        bias_initializer: Any,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self.activation = activation
        self.use_bias = _arguments.flag("use_bias", use_bias)
        self.kernel_initializer = keras.initializers.get(kernel_initializer)
        self.bias_initializer = keras.initializers.get(bias_initializer)

    def _samplers(self) -> tuple[Callable, Callable | None]:
        """Functions from a shape to a first kernel, and to a first bias if there is one."""
        bias = functools.partial(draw, self.bias_initializer) if self.use_bias else None
        return functools.partial(draw, self.kernel_initializer), bias

    def get_config(self) -> dict[str, Any]:
        activation = self.activation
        return super().get_config() | {
            "activation": None if activation is None else keras.activations.serialize(activation),
            "use_bias": self.use_bias,
            "kernel_initializer": keras.initializers.serialize(self.kernel_initializer),
            "bias_initializer": keras.initializers.serialize(self.bias_initializer),
        }
