"""Proven ℓ2 gains of Keras's own layers that have one input, at inference.

A rule takes the layer and its input's shape, which is `None` if that is unknown.
"""

import math
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from keras import layers

from keras_robust.numerics._activations import SLOPE_RESTRICTED, builtin_name
from keras_robust.numerics._linalg import machine_epsilon, spectral_norm, to_float64


class NoBound(ValueError):
    """Says why a layer has no proven bound."""


# Largest slopes, rounded up.
_ACTIVATION_GAINS = dict.fromkeys(SLOPE_RESTRICTED, 1.0) | {
    "gelu": 1.129,
    "hard_sigmoid": 1 / 6,
    "hard_silu": 1.5,
    "mish": 1.0885,
    "selu": 1.7581,
    "sigmoid": 0.25,
    "silu": 1.0999,
    "softmax": 0.5,
    "sparse_sigmoid": 0.5,
    "sparsemax": 1.0,
}


def require_finite(*arrays: Any) -> None:
    if not all(np.isfinite(array).all() for array in arrays):
        raise NoBound("its weights or settings are not finite")


def require_within_samples(axis: Any, shape: Any) -> None:
    if any(a == 0 or (shape and a == -len(shape)) for a in np.atleast_1d(axis)):
        raise NoBound("it works along the batch axis, so samples affect one another")


def activation_gain(activation: Any, shape: Any) -> float:
    if isinstance(activation, layers.Layer) and type(activation) in RULES:
        return RULES[type(activation)](activation, shape)
    name = builtin_name(activation)
    if name not in _ACTIVATION_GAINS:
        raise NoBound(f"no bound is known for its activation, {name or activation!r}")
    require_within_samples(-1 if name.endswith("max") else (), shape)
    return _ACTIVATION_GAINS[name]


def kernel_gain(layer: Any) -> float:
    """A `Dense` kernel's spectral norm, both as stored and as rounded to the compute dtype."""
    if layer.quantization_mode is not None:
        raise NoBound("it is quantized")
    kernel = keras.ops.convert_to_tensor(layer.kernel, layer.variable_dtype)
    kernels = to_float64([kernel, keras.ops.cast(kernel, layer.compute_dtype)])
    require_finite(*kernels, *to_float64(layer.weights))
    return max(map(spectral_norm, kernels))


def _dense(layer: Any, shape: Any) -> float:
    return kernel_gain(layer) * activation_gain(layer.activation, None)


def _scaling(factor: np.ndarray, *operands: Any, shape: Any) -> float:
    """The gain of `factor * x + offset`. Broadcasting x to a larger shape copies it."""
    require_finite(factor, *operands)
    spread = np.broadcast_shapes(*map(np.shape, (factor, *operands)))
    copies = 1
    for axis, size in enumerate(reversed(spread), start=1):
        if size > 1 and (shape is None or axis >= len(shape)):
            raise NoBound("its arrays may broadcast over the batch axis, or over an unknown shape")
        copies *= size if size > 1 and shape[-axis] in (1, None) else 1
    return float(np.abs(factor).max()) * math.sqrt(copies)


def _rescaling(layer: Any, shape: Any) -> float:
    scale, offset = (np.asarray(x, "float64") for x in (layer.scale, layer.offset))
    gain = _scaling(scale, offset, shape=shape)
    if keras.config.image_data_format() == "channels_first" and shape and len(shape) > 2:
        # There, Keras lines a vector up with the channels instead.
        lined_up = (
            x.reshape(x.shape + (1,) * (3 - x.ndim) * (x.ndim > 0)) for x in (scale, offset)
        )
        gain = max(gain, _scaling(*lined_up, shape=shape))
    return gain


def _normalization(layer: Any, shape: Any) -> float:
    mean, variance = to_float64([layer.mean, layer.variance])
    deviation = np.maximum(np.sqrt(variance), keras.config.epsilon())
    return _scaling(deviation if layer.invert else 1 / deviation, mean, shape=shape)


def _batch_normalization(layer: Any, shape: Any) -> float:
    require_finite(*to_float64(layer.weights))
    scale = to_float64(layer.gamma) if layer.scale else 1.0
    with np.errstate(all="ignore"):
        factor = scale / np.sqrt(to_float64(layer.moving_variance) + layer.epsilon)
    return _scaling(np.abs(factor).max(), shape=shape)


def _two_slopes(negative_slope: Any) -> float:
    require_finite(negative_slope)
    return max(1.0, float(np.abs(negative_slope).max()))


def _relu(layer: Any, shape: Any) -> float:
    if layer.threshold != 0:
        raise NoBound("a nonzero `threshold` makes it discontinuous")
    return _two_slopes(layer.negative_slope)


def _softmax(layer: Any, shape: Any) -> float:
    require_within_samples(layer.axis, shape)
    return _ACTIVATION_GAINS["softmax"]


def _spatial_size(layer: Any, shape: Any, rank: int) -> tuple:
    if shape is None:
        return (None,) * rank
    return tuple(shape[2:] if layer.data_format == "channels_first" else shape[1:-1])


def _pooling_load(size: int | None, window: int, stride: int, same: bool, average: bool) -> float:
    """Along one axis, the largest total weight that the windows give to one input.

    Each output is a convex combination of inputs, so by Jensen's inequality the squared gain is at
    most this. A padded window averages over fewer inputs, and so weighs each one more.
    """
    if size is None:
        return math.ceil(window / stride) / (window if average and not same else 1)
    count = math.ceil(size / stride) if same else (size - window) // stride + 1
    before = max((count - 1) * stride + window - size, 0) // 2 if same else 0
    load = np.zeros(size)
    for start in range(-before, count * stride - before, stride):
        covered = load[max(start, 0) : start + window]
        covered += 1 / len(covered) if average else 1
    return float(load.max())


def _pooling(average: bool) -> Callable:
    def rule(layer: Any, shape: Any) -> float:
        size, same = _spatial_size(layer, shape, len(layer.pool_size)), layer.padding == "same"
        axes = zip(size, layer.pool_size, layer.strides, strict=True)
        return math.sqrt(math.prod(_pooling_load(*axis, same, average) for axis in axes))

    return rule


def _global_average(layer: Any, shape: Any) -> float:
    return 1 / math.sqrt(math.prod(size or 1 for size in _spatial_size(layer, shape, 0)))


def _up_sampling(layer: Any, shape: Any) -> float:
    if getattr(layer, "interpolation", "nearest") != "nearest":
        raise NoBound("only nearest-neighbour interpolation is covered")
    return math.sqrt(np.prod(layer.size))


def _in_each_rank(*names: str) -> list[type]:
    return [getattr(layers, f"{name}{rank}D") for name in names for rank in (1, 2, 3)]


_NON_EXPANDING = [
    *(layers.Identity, layers.Flatten, layers.Reshape, layers.Permute),
    *(layers.Dropout, layers.AlphaDropout, layers.GaussianDropout, layers.GaussianNoise),
    layers.ActivityRegularization,
    *_in_each_rank("ZeroPadding", "Cropping", "SpatialDropout", "GlobalMaxPooling"),
]

RULES: dict[type, Callable[[Any, Any], float]] = {
    **dict.fromkeys(_NON_EXPANDING, lambda layer, shape: 1.0),
    **dict.fromkeys(_in_each_rank("MaxPooling"), _pooling(average=False)),
    **dict.fromkeys(_in_each_rank("AveragePooling"), _pooling(average=True)),
    **dict.fromkeys(_in_each_rank("GlobalAveragePooling"), _global_average),
    **dict.fromkeys(_in_each_rank("UpSampling"), _up_sampling),
    layers.RepeatVector: lambda layer, shape: math.sqrt(layer.n),
    layers.Dense: _dense,
    layers.Rescaling: _rescaling,
    layers.Normalization: _normalization,
    layers.BatchNormalization: _batch_normalization,
    layers.Activation: lambda layer, shape: activation_gain(layer.activation, shape),
    layers.ReLU: _relu,
    layers.LeakyReLU: lambda layer, shape: _two_slopes(layer.negative_slope),
    layers.ELU: lambda layer, shape: _two_slopes(layer.alpha),
    layers.PReLU: lambda layer, shape: _two_slopes(to_float64(layer.alpha)),
    layers.Softmax: _softmax,
}

# In half precision, these round their own factors, perhaps upward.
_ROUND_FACTORS = (
    layers.Rescaling,
    layers.Normalization,
    layers.LeakyReLU,
    layers.ReLU,
    layers.ELU,
    layers.PReLU,
)


def stock_gain(kind: type, layer: Any, shape: Any) -> float:
    rounds = kind in _ROUND_FACTORS and "16" in layer.compute_dtype
    return RULES[kind](layer, shape) * (1 + machine_epsilon(layer.compute_dtype) if rounds else 1)
