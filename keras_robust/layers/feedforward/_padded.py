"""What a sandwich convolution does with zero padding: it is an ordinary one, and then a mix."""

import functools
from typing import TYPE_CHECKING

import keras
import numpy as np

from keras_robust.backend import Tensor, impl
from keras_robust.certificates._convolution import sandwich_convolution_gain
from keras_robust.certificates._result import Certificate, tolerance
from keras_robust.families.feedforward import _lattice as lattice
from keras_robust.families.feedforward import _lattice_start
from keras_robust.families.feedforward import _sandwich as sandwich
from keras_robust.families.feedforward._lift import LatticeSpec
from keras_robust.layers._freeze import frozen_conversion
from keras_robust.layers.feedforward._base import holding
from keras_robust.numerics import _sizes
from keras_robust.numerics._activations import as_function
from keras_robust.numerics._linalg import rounded, to_float64

if TYPE_CHECKING:
    from keras_robust.layers.feedforward._convolution import _SandwichConv


class Padded:
    """The zero-padded scheme. Its methods take the layer, and images with their channels last."""

    needs_size = False

    def output_size(self, layer: "_SandwichConv", size: tuple) -> tuple:
        axes = zip(size, layer.kernel_size, layer.strides, layer.dilation_rate, strict=True)
        padded = layer.padding != "valid"
        return tuple(
            n if n is None else _sizes.windows(n, (k - 1) * d + 1, s, padded) for n, k, s, d in axes
        )

    def _spec(self, layer: "_SandwichConv") -> LatticeSpec:
        sizes = layer._channels, layer.filters, tuple(layer.kernel_size), tuple(layer.strides)
        return LatticeSpec(*sizes, sandwich.d_limit(layer.compute_dtype), layer._conversion_dtype)

    def start(self, layer: "_SandwichConv") -> dict[str, np.ndarray]:
        kernel, bias = layer._samplers()
        b, is_causal = bias((layer.filters,)) if bias else None, layer.padding == "causal"
        return _lattice_start.start(
            self._spec(layer), kernel, b, layer.activation is not None, is_causal
        )

    def convert(self, layer: "_SandwichConv", direct: dict[str, Tensor]) -> lattice.LatticeExplicit:
        return lattice.explicit(self._spec(layer), direct)

    def to_kernels(self, explicit: lattice.LatticeExplicit) -> tuple:
        return explicit.kernel, explicit.b, explicit.mix

    def apply(self, layer: "_SandwichConv", images: Tensor) -> Tensor:
        spec, dilation = self._spec(layer), tuple(layer.dilation_rate)
        activation = None if layer.activation is None else as_function(layer.activation)
        is_cheaper = max(dilation) == 1 and lattice.has_few_pixels(spec, tuple(images.shape))
        is_cheaper = is_cheaper and 0 not in self.output_size(layer, images.shape[1:-1])
        if held := frozen_conversion(layer):
            kernel, b, mix = held.kernels
        elif is_cheaper:
            factors = layer._from_direct(functools.partial(lattice.factors, spec))
            return lattice.apply_factors((spec, layer.padding, activation), *factors, images)
        else:
            kernel, b, mix = layer._from_direct(functools.partial(lattice.kernels, spec))
        if layer.padding == "causal":
            images = impl.pad(
                images, [(0, 0), ((layer.kernel_size[0] - 1) * dilation[0], 0), (0, 0)]
            )
        strides, ones = tuple(layer.strides), (1,) * len(dilation)
        h = impl.convolve(images, kernel, b, strides, dilation, layer.padding == "same")
        if activation is None:
            return h
        # As a 1×1 convolution, the mix has a faster gradient than as a product.
        mix = impl.reshape(mix, (*ones, *mix.shape))
        return impl.convolve(activation(h), mix, None, ones, ones, False)

    def certificate(self, layer: "_SandwichConv", dtype: str | None) -> Certificate:
        found = sandwich_convolution_gain(
            rounded(to_float64(layer.explicit()), dtype), layer.strides
        )
        return Certificate(
            "Lipschitz ≤ 1", "bound", found, 1.0, 2 * tolerance(layer._coarser(dtype)), 1.0
        )

    def serving_layers(self, layer: "_SandwichConv") -> list[keras.layers.Layer]:
        (kernel, b, mix), rank = to_float64(layer._kernels()), len(layer.kernel_size)
        kind, dtype = getattr(keras.layers, f"Conv{rank}D"), layer._conversion_dtype
        shared = {"data_format": layer.data_format, "dtype": dtype, "kernel_initializer": "zeros"}
        names = (
            "kernel_size",
            "strides",
            "padding",
            "dilation_rate",
            "activation",
            "use_bias",
            "name",
        )
        first = kind(layer.filters, **{name: getattr(layer, name) for name in names}, **shared)
        series = [holding(first, layer._batch_shape((None,) * rank, layer._channels), kernel, b)]
        if mix is not None:
            second = kind(layer.filters, 1, use_bias=False, name=f"{layer.name}_mix", **shared)
            shape = layer._batch_shape((None,) * rank, layer.filters)
            series.append(holding(second, shape, mix[(None,) * rank]))
        if dtype != layer.compute_dtype:
            series.append(
                keras.layers.Identity(name=f"{layer.name}_cast", dtype=layer.dtype_policy.name)
            )
        return series
