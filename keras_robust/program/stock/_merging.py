"""Multiplies the mix that ends a served convolution into the next kernel, wherever it can pass."""

from collections.abc import Callable

import numpy as np
from keras import layers
from keras.layers import Layer

from keras_robust import _graph
from keras_robust.layers._interface import forms_of, has_certificate
from keras_robust.layers.feedforward._base import holding
from keras_robust.numerics._linalg import to_float64
from keras_robust.program.rules._shape_rules import UNCHANGED_AT_INFERENCE

_AVERAGES = [
    getattr(layers, f"{scope}AveragePooling{n}D") for scope in ("", "Global") for n in (1, 2)
]


def _is_mix(layer: Layer) -> bool:
    return isinstance(layer, layers.Conv1D | layers.Conv2D) and layer.name.endswith("_mix")


def has_mixes(model: Layer) -> bool:
    for layer in filter(has_certificate, _graph.all_layers(model)):
        serving_layers = forms_of(layer).serving_layers
        if serving_layers and layer.built and any(map(_is_mix, serving_layers())):
            return True
    return False


def merge_mixes(series: list, is_ours: Callable[[Layer], bool]) -> list:
    """Returns an equal series of layers.

    `is_ours` says whether `to_explicit` made a layer from ours.
    """
    series, k = list(series), 0
    while k < len(series):
        mix = series[k]
        is_mix = is_ours(mix) and _is_mix(mix)
        if is_mix and (place := _next_kernel(series, k + 1, mix.data_format)) is not None:
            series[place] = _absorb(series[place], to_float64(mix.kernel).reshape(mix.filters, -1))
            del series[k]
        else:
            k += 1
    return series


def _next_kernel(series: list, first: int, order: str) -> int | None:
    """Returns the place of a kernel that reads the channels, if all before it treat each channel
    alike.
    """
    is_flat = False
    for k, layer in enumerate(series[first:], first):
        kind, same_order = _graph.library_class(layer), getattr(layer, "data_format", None) == order
        if kind in (layers.Dense, layers.Conv1D, layers.Conv2D):
            reads_channels = (
                (order == "channels_last") if kind is layers.Dense else same_order and not is_flat
            )
            is_plain = (
                layer.quantization_mode is None
                and not layer.lora_enabled
                and getattr(layer, "groups", 1) == 1
            )
            is_exact = layer.built and "16" not in layer.compute_dtype
            return k if reads_channels and is_plain and is_exact else None
        if kind is layers.Flatten and same_order:
            is_flat, order = True, "channels_last"
        elif kind in _AVERAGES and same_order and not is_flat:
            order = order if getattr(layer, "keepdims", True) else "channels_last"
        elif kind is layers.Rescaling and np.ndim(layer.scale) == 0 and not np.any(layer.offset):
            continue
        elif kind not in UNCHANGED_AT_INFERENCE or "16" in layer.compute_dtype:
            return None
    return None


def _absorb(layer: Layer, mix: np.ndarray) -> Layer:
    kernel, bias = to_float64([layer.kernel, layer.bias])
    merged = (mix @ kernel.reshape(-1, len(mix), kernel.shape[-1])).reshape(kernel.shape)
    config = layer.get_config() | {"activation": layer.activation}
    return holding(type(layer)(**config), tuple(_graph.built_shape(layer)), merged, bias)
