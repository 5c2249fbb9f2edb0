"""What a sandwich convolution does with circular padding. A 1-D signal is an image of width 1."""

import math
from typing import TYPE_CHECKING

import keras
import numpy as np

from keras_robust import _arguments
from keras_robust.backend import Tensor, impl
from keras_robust.certificates._feedforward import feedforward_certificate
from keras_robust.certificates._result import Certificate
from keras_robust.families.feedforward import _circular as convolution
from keras_robust.families.feedforward import _sandwich as sandwich
from keras_robust.layers.feedforward._stock_chain import StockChain
from keras_robust.numerics._activations import as_function
from keras_robust.numerics._linalg import rounded, to_float64

if TYPE_CHECKING:
    from keras_robust.layers.feedforward._convolution import _SandwichConv


class Circular:
    """The circular scheme. Its methods take the layer, and images with their channels last."""

    needs_size = True

    def output_size(self, layer: "_SandwichConv", size: tuple) -> tuple:
        if any(n % stride for n, stride in zip(size, layer.strides, strict=True)):
            expected = f"a divisor of the input's size, {size}; pad or crop the input"
            raise _arguments.refuse("strides", layer.strides, expected)
        if any(k > n for k, n in zip(layer.kernel_size, size, strict=True)):
            expected = f"at most the input's size, {size}"
            raise _arguments.refuse("kernel_size", layer.kernel_size, expected)
        return tuple(n // stride for n, stride in zip(size, layer.strides, strict=True))

    def _spec(self, layer: "_SandwichConv") -> convolution.ConvolutionSpec:
        size, strides = (*layer._size, 1), (*layer.strides, 1)
        limit = sandwich.d_limit(layer.compute_dtype)
        return convolution.ConvolutionSpec((size[0], size[1]), (strides[0], strides[1]), limit)

    def start(self, layer: "_SandwichConv") -> dict[str, np.ndarray]:
        rows = layer.filters + layer._channels * math.prod(layer.strides)
        return layer._start_sandwich((*layer.kernel_size, rows, layer.filters))

    def convert(
        self, layer: "_SandwichConv", direct: dict[str, Tensor]
    ) -> sandwich.SandwichExplicit:
        return convolution.explicit(self._spec(layer), direct)

    def to_kernels(self, explicit: sandwich.SandwichExplicit) -> tuple:
        # These stay in full precision: in half, the DFT would no longer preserve norms.
        kernels = sandwich.row_kernels(explicit.A, explicit.B, convolution.paired(explicit.psi))
        return kernels, explicit.b

    def apply(self, layer: "_SandwichConv", images: Tensor) -> Tensor:
        activation = None if layer.activation is None else as_function(layer.activation)
        outputs = convolution.apply((self._spec(layer), activation), *layer._kernels(), images)
        return impl.reshape(outputs, (-1, *layer._size, layer.filters))

    def certificate(self, layer: "_SandwichConv", dtype: str | None) -> Certificate:
        kernels = rounded(to_float64(layer._kernels()[0]), dtype)
        scales = [np.tile(psi, 2) for psi in layer._scales(layer.compute_dtype)]
        return feedforward_certificate(kernels, scales, 1.0, layer._coarser(dtype))

    def serving_layers(self, layer: "_SandwichConv") -> list[keras.layers.Layer]:
        kernels, bias = to_float64(layer._kernels())
        spec = self._spec(layer)
        (height, width), (down, across) = spec.size, spec.strides
        chain = StockChain(layer.name, layer._conversion_dtype, layer.input_spec.shape)
        if layer._channels_first:
            chain.permute(*range(2, layer._rank + 2), 1)
        chain.reshape(height, down, width, across * layer._channels)
        chain.permute(1, 3, 2, 4)
        chain.convolve(spec.size, kernels[0])
        chain.reshape(*layer._size, layer.filters)
        chain.add_bias(bias)
        if layer.activation is not None:
            chain.add(keras.layers.Activation, layer.activation)
            chain.convolve(spec.size, kernels[1])
            chain.reshape(*layer._size, layer.filters)
        if layer._channels_first:
            chain.permute(layer._rank + 1, *range(1, layer._rank + 1))
        return [
            *chain.layers,
            keras.layers.Identity(name=layer.name, dtype=layer.dtype_policy.name),
        ]
