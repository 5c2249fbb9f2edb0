"""`SandwichConv1D` and `SandwichConv2D`."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np

from keras_robust import _arguments
from keras_robust.backend import Tensor, impl
from keras_robust.certificates._feedforward import feedforward_certificate
from keras_robust.certificates._result import Certificate
from keras_robust.families import _circular as convolution
from keras_robust.families import _sandwich as sandwich
from keras_robust.layers._base import register
from keras_robust.layers.feedforward._base import FeedforwardLayer, optional_activation
from keras_robust.layers.feedforward._stock_chain import StockChain
from keras_robust.numerics._activations import as_function
from keras_robust.numerics._linalg import to_float64


class _SandwichConv(FeedforwardLayer):
    """Computes on channels-last images. A 1-D signal is an image of width 1."""

    _rank: int

    def __init__(
        self,
        filters: int,
        kernel_size: int | Sequence[int],
        strides: int | Sequence[int] = 1,
        activation: str | Callable | None = None,
        data_format: str | None = None,
        use_bias: bool = True,
        kernel_initializer: Any = "glorot_normal",
        bias_initializer: Any = "zeros",
        **kwargs: Any,
    ) -> None:
        if "padding" in kwargs:
            raise _arguments.refuse("padding", kwargs["padding"], "left out: it is always circular")
        checked = optional_activation(activation)
        super().__init__(checked, use_bias, kernel_initializer, bias_initializer, **kwargs)
        self.filters = _arguments.integer("filters", filters)
        self.kernel_size = _arguments.sizes("kernel_size", kernel_size, self._rank)
        self.strides = _arguments.sizes("strides", strides, self._rank)
        self.data_format = keras.config.image_data_format() if data_format is None else data_format
        if self.data_format not in ("channels_last", "channels_first"):
            raise _arguments.refuse("data_format", data_format, "channels_last or channels_first")
        self.input_spec = keras.InputSpec(ndim=self._rank + 2)
        self._sample_rank = self._rank + 1

    @property
    def _channels_first(self) -> bool:
        return self.data_format == "channels_first"

    def _output_size(self, input_shape: tuple) -> tuple[int, ...]:
        shape = tuple(input_shape)
        if len(shape) != self._rank + 2 or not all(shape[1:]):
            expected = f"of rank {self._rank + 2}, with a known spatial size and channel count"
            raise _arguments.refuse(
                "input_shape", shape, f"{expected}: the convolution is circular"
            )
        size = shape[2:] if self._channels_first else shape[1:-1]
        if any(n % stride for n, stride in zip(size, self.strides, strict=True)):
            expected = f"a divisor of the input's size, {size}; pad or crop the input"
            raise _arguments.refuse("strides", self.strides, expected)
        if any(k > n for k, n in zip(self.kernel_size, size, strict=True)):
            expected = f"at most the input's size, {size}"
            raise _arguments.refuse("kernel_size", self.kernel_size, expected)
        return tuple(n // stride for n, stride in zip(size, self.strides, strict=True))

    def build(self, input_shape: tuple) -> None:
        self._size = self._output_size(input_shape)
        self._channels = input_shape[1 if self._channels_first else -1]
        rows = self.filters + self._channels * math.prod(self.strides)
        self._add_direct(self._start_sandwich((*self.kernel_size, rows, self.filters)))
        self.input_spec = keras.InputSpec(shape=(None, *input_shape[1:]))

    @property
    def _spec(self) -> convolution.ConvolutionSpec:
        size, strides = (*self._size, 1), (*self.strides, 1)
        limit = sandwich.d_limit(self.compute_dtype)
        return convolution.ConvolutionSpec((size[0], size[1]), (strides[0], strides[1]), limit)

    def _convert(self, direct: dict[str, Tensor]) -> sandwich.SandwichExplicit:
        return convolution.explicit(self._spec, direct)

    def _to_kernels(self, explicit: sandwich.SandwichExplicit) -> tuple:
        # These stay in full precision: in half, the DFT would no longer preserve norms.
        kernels = sandwich.row_kernels(explicit.A, explicit.B, convolution.paired(explicit.psi))
        return kernels, explicit.b

    def _apply(self, inputs: Tensor) -> Tensor:
        # `TimeDistributed` skips Keras's own check, and another size would mix up the samples.
        if self._sample_shape(tuple(inputs.shape[1:])) is None:
            raise _arguments.refuse("inputs.shape", tuple(inputs.shape), f"{self.input_spec.shape}")
        images = impl.cast(inputs, self._conversion_dtype)
        if self._channels_first:
            images = impl.permute(images, (0, *range(2, self._rank + 2), 1))
        activation = None if self.activation is None else as_function(self.activation)
        outputs = convolution.apply((self._spec, activation), *self._kernels(), images)
        outputs = impl.reshape(outputs, (-1, *self._size, self.filters))
        if self._channels_first:
            outputs = impl.permute(outputs, (0, self._rank + 1, *range(1, self._rank + 1)))
        return impl.cast(outputs, self.compute_dtype)

    def _certificate(self) -> Certificate:
        kernels = to_float64(self._kernels()[0])
        scales = [np.tile(psi, 2) for psi in self._scales(self.compute_dtype)]
        return feedforward_certificate(kernels, scales, 1.0, self._conversion_dtype)

    def _serving_layers(self) -> list[keras.layers.Layer]:
        kernels, bias = to_float64(self._kernels())
        (height, width), (down, across) = self._spec.size, self._spec.strides
        chain = StockChain(self.name, self._conversion_dtype, self.input_spec.shape)
        if self._channels_first:
            chain.permute(*range(2, self._rank + 2), 1)
        chain.reshape(height, down, width, across * self._channels)
        chain.permute(1, 3, 2, 4)
        chain.convolve(self._spec.size, kernels[0])
        chain.reshape(*self._size, self.filters)
        chain.add_bias(bias)
        if self.activation is not None:
            chain.add(keras.layers.Activation, self.activation)
            chain.convolve(self._spec.size, kernels[1])
            chain.reshape(*self._size, self.filters)
        if self._channels_first:
            chain.permute(self._rank + 1, *range(1, self._rank + 1))
        return [*chain.layers, keras.layers.Identity(name=self.name, dtype=self.dtype_policy.name)]

    def _sample_shape(self, shape: tuple) -> tuple | None:
        built = self.input_spec.shape
        sizes = zip(shape, built[1:], strict=True)
        if any(isinstance(size, int) and size != own for size, own in sizes):
            return None
        return self.compute_output_shape(built)[1:]

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        size = self._output_size(input_shape)
        if self._channels_first:
            return (input_shape[0], self.filters, *size)
        return (input_shape[0], *size, self.filters)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {
            "filters": self.filters,
            "kernel_size": self.kernel_size,
            "strides": self.strides,
            "data_format": self.data_format,
        }


@register
class SandwichConv1D(_SandwichConv):
    """A circular convolution, for signals of one known length, that is 1-Lipschitz in ℓ2.

    The signal wraps around, so the layer is not causal. Its arguments are `SandwichConv2D`'s.

    Input shape: `(batch, length, channels)`, or `(batch, channels, length)` if channels come
    first. Output shape: the same, with `length / strides` and `filters`.

    Example:

    >>> layer = keras_robust.SandwichConv1D(4, 3, activation="tanh")
    >>> tuple(layer(np.ones((2, 9, 1))).shape)
    (2, 9, 4)
    """

    _rank = 1


@register
class SandwichConv2D(_SandwichConv):
    """A circular convolution, for images of one known size, that is 1-Lipschitz in ℓ2.

    The image wraps around at its edges. The layer is `SandwichDense`'s formula, with `A` and `B`
    applied at each spatial frequency (Wang & Manchester, 2023). Its response reaches beyond
    `kernel_size`, which sets the number of weights. It computes in float32 or better.

    Args:
        filters: The number of output channels.
        kernel_size: The direct kernel's size, at most the image's: an integer, or one per axis.
        strides: A divisor of the image's size. Blocks of this size become channels before the
            convolution, which downsamples and preserves norms.
        activation: `None` for a linear layer, or an elementwise activation with slope in [0, 1].
        data_format: `"channels_last"` or `"channels_first"`. By default, Keras's setting.
        use_bias: Whether the layer has a bias for each channel.
        kernel_initializer: Initializer of the direct kernel `XY`.
        bias_initializer: Initializer of the bias.
        **kwargs: Those of any layer, such as `name` and `dtype`.

    Input shape: `(batch, height, width, channels)`, or with the channels first. Output shape: the
    same, with the sizes divided by `strides`, and `filters` channels.

    Example:

    >>> layer = keras_robust.SandwichConv2D(8, 3, strides=2, activation="relu")
    >>> tuple(layer(np.ones((2, 6, 10, 1))).shape)
    (2, 3, 5, 8)
    """

    _rank = 2
