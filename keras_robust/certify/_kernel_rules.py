"""Rules for Keras's layers that multiply by a kernel. Each leaves out the layer's activation."""

from typing import Any

import keras
from keras import layers

from keras_robust.certify._rule import Rule, require_finite
from keras_robust.certify._signal import NoBound
from keras_robust.certify._sizes import Shape
from keras_robust.numerics._linalg import spectral_norm, to_float64


def _dense_gain(layer: Any, shape: Shape | None) -> float:
    """The kernel's spectral norm, both as stored and as rounded to the compute dtype."""
    if layer.quantization_mode is not None:
        raise NoBound("it is quantized")
    kernel = keras.ops.convert_to_tensor(layer.kernel, layer.variable_dtype)
    kernels = to_float64([kernel, keras.ops.cast(kernel, layer.compute_dtype)])
    require_finite(*kernels, *to_float64(layer.weights))
    return max(map(spectral_norm, kernels))


def _dense_shape(layer: Any, shape: Shape) -> Shape:
    if not shape:
        raise NoBound("it works along the batch axis, so samples affect one another")
    return (*shape[:-1], layer.units)


RULES: dict[type, Rule] = {
    layers.Dense: Rule(_dense_gain, _dense_shape, integers="converts", needs_weights=True),
}
