"""Convolutions and pooling. The stock layer that computes the same stands in for each."""

from collections.abc import Callable
from typing import Any

import keras
from keras import layers

from keras_robust.layers.feedforward._base import holding
from keras_robust.program._signal import NoBound, Signal, Signals
from keras_robust.program.rules.keras_ops._operation_call import OperationCall, constant

_SETTINGS = ("pool_size", "strides", "padding", "output_padding", "data_format", "dilation_rate")


def _as_layer(kind: str, sizes: Callable[..., dict[str, Any]] | None = None) -> Callable:
    """Returns a rule that walks this kind of stock layer in the operation's place.

    `sizes` gives a convolution's further arguments, from its channels and its kernels' shapes.
    """

    def rule(step: OperationCall) -> Signal:
        step.require_floats()
        source, dtype = step.source, step.compute_dtype
        kernels = [*map(constant, step.operands[1:])]
        shape = (None, *(size if isinstance(size, int) else None for size in step.shape))
        options = {name: value for name, value in vars(step.settings).items() if name in _SETTINGS}
        options |= {"dtype": f"mixed_{dtype}" if "16" in dtype else dtype, "name": "layer"}
        is_first = (options["data_format"] or keras.config.image_data_format()) == "channels_first"
        try:
            if sizes is not None:
                options |= sizes(shape[1 if is_first else -1], *(K.shape for K in kernels))
                options |= {"kernel_size": kernels[0].shape[:-2], "use_bias": False}
            layer = getattr(layers, kind.format(len(shape) - 2))(**options)
            layer = holding(layer, shape, *kernels)
        except (AttributeError, TypeError, ValueError) as error:
            raise NoBound(f"no stock layer has its settings ({error})") from None
        return step.trace(layer, source, step.walk)

    return rule


RULES: dict[str, Callable[[OperationCall], Signals]] = {
    "Conv": _as_layer("Conv{}D", lambda depth, K: {"filters": K[-1], "groups": depth // K[-2]}),
    "ConvTranspose": _as_layer("Conv{}DTranspose", lambda depth, K: {"filters": K[-2]}),
    "DepthwiseConv": _as_layer("DepthwiseConv{}D", lambda depth, K: {"depth_multiplier": K[-1]}),
    "SeparableConv": _as_layer(
        "SeparableConv{}D", lambda depth, D, P: {"depth_multiplier": D[-1], "filters": P[-1]}
    ),
    "MaxPool": _as_layer("MaxPooling{}D"),
    "AveragePool": _as_layer("AveragePooling{}D"),
}
