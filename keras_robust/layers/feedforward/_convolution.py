"""Defines `SandwichConv1D` and `SandwichConv2D`."""

from collections.abc import Callable, Sequence
from typing import Any

import keras

from keras_robust import _arguments
from keras_robust.backend import Tensor, impl
from keras_robust.certificates._result import Certificate
from keras_robust.layers._base import register
from keras_robust.layers.feedforward._base import FeedforwardLayer, optional_activation
from keras_robust.layers.feedforward._circular import Circular
from keras_robust.layers.feedforward._padded import Padded


class _SandwichConv(FeedforwardLayer):
    """Handles the arguments and the order of the axes. Its padding's scheme does the rest."""

    _rank: int

    def __init__(
        self,
        filters: int,
        kernel_size: int | Sequence[int],
        strides: int | Sequence[int] = 1,
        activation: str | Callable | None = None,
        data_format: str | None = None,
        use_bias: bool = True,
        kernel_initializer: str | Callable = "glorot_normal",
        bias_initializer: str | Callable = "zeros",
        padding: str = "circular",
        dilation_rate: int | Sequence[int] = 1,
        **kwargs: Any,
    ) -> None:
        checked = optional_activation(activation)
        super().__init__(checked, use_bias, kernel_initializer, bias_initializer, **kwargs)
        self.filters = _arguments.integer("filters", filters)
        self.kernel_size = _arguments.sizes("kernel_size", kernel_size, self._rank)
        self.strides = _arguments.sizes("strides", strides, self._rank)
        self.data_format = _arguments.data_format(data_format)
        paddings: tuple[str, ...] = ("circular", "same", "valid")
        if self._rank == 1:
            paddings += ("causal",)
        self.padding = padding.lower() if isinstance(padding, str) else padding
        if self.padding not in paddings:
            raise _arguments.refuse("padding", padding, f"one of {paddings}")
        self._scheme = Circular() if self.padding == "circular" else Padded()
        self.dilation_rate = _arguments.sizes("dilation_rate", dilation_rate, self._rank)
        if max(self.dilation_rate) > 1 and (self.padding == "circular" or max(self.strides) > 1):
            expected = "1 with circular padding, and with strides above 1"
            raise _arguments.refuse("dilation_rate", dilation_rate, expected)
        self.input_spec = keras.InputSpec(ndim=self._rank + 2)
        self._sample_rank = self._rank + 1

    @property
    def _channels_first(self) -> bool:
        return self.data_format == "channels_first"

    def _batch_shape(self, size: tuple, channels: int | None, batch: int | None = None) -> tuple:
        return (batch, channels, *size) if self._channels_first else (batch, *size, channels)

    def _size_of(self, shape: tuple) -> tuple:
        """Returns the spatial part of one sample's shape."""
        return tuple(shape[1:] if self._channels_first else shape[:-1])

    def _output_size(self, input_shape: tuple) -> tuple:
        shape, needs_size = tuple(input_shape), self._scheme.needs_size
        channels = shape[1 if self._channels_first else -1] if len(shape) > 1 else None
        if len(shape) != self._rank + 2 or not channels or (needs_size and not all(shape[1:])):
            expected = f"of rank {self._rank + 2}, with a known channel count"
            if needs_size:
                expected += ", and a known spatial size: the padding is circular"
            raise _arguments.refuse("input_shape", shape, expected)
        size = self._scheme.output_size(self, self._size_of(shape[1:]))
        if 0 in size:
            raise _arguments.refuse("input_shape", shape, "at least as large as the dilated kernel")
        return size

    def build(self, input_shape: tuple) -> None:
        self._size = self._output_size(input_shape)
        self._channels = input_shape[1 if self._channels_first else -1]
        self._add_direct(self._scheme.start(self))
        size = self._size_of(input_shape[1:]) if self._scheme.needs_size else (None,) * self._rank
        self.input_spec = keras.InputSpec(shape=self._batch_shape(size, self._channels))

    def _convert(self, direct: dict[str, Tensor]) -> Any:
        return self._scheme.convert(self, direct)

    def _to_kernels(self, explicit: Any) -> tuple:
        return self._scheme.to_kernels(explicit)

    def _fits(self, shape: tuple) -> bool:
        sizes = zip(shape, self.input_spec.shape[1:], strict=True)
        return all(own in (None, size) for size, own in sizes if isinstance(size, int))

    def _transform(self, inputs: Tensor) -> Tensor:
        # `TimeDistributed` skips Keras's own check, and another size would mix up the samples.
        if not self._fits(tuple(inputs.shape[1:])):
            raise _arguments.refuse("inputs.shape", tuple(inputs.shape), f"{self.input_spec.shape}")
        images = impl.cast(inputs, self._conversion_dtype)
        if self._channels_first:
            images = impl.permute(images, (0, *range(2, self._rank + 2), 1))
        outputs = self._scheme.apply(self, images)
        if self._channels_first:
            outputs = impl.permute(outputs, (0, self._rank + 1, *range(1, self._rank + 1)))
        return impl.cast(outputs, self.compute_dtype)

    def _certificate(self, dtype: str | None = None) -> Certificate:
        return self._scheme.certificate(self, dtype)

    def _serving_layers(self) -> list[keras.layers.Layer]:
        return self._scheme.serving_layers(self)

    def _sample_shape(self, shape: tuple) -> tuple | None:
        if not self._fits(shape):
            return None
        size = (
            self._size
            if self._scheme.needs_size
            else self._scheme.output_size(self, self._size_of(shape))
        )
        return self._batch_shape(size, self.filters)[1:]

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        return self._batch_shape(self._output_size(input_shape), self.filters, input_shape[0])

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {
            "filters": self.filters,
            "kernel_size": self.kernel_size,
            "strides": self.strides,
            "data_format": self.data_format,
            "padding": self.padding,
            "dilation_rate": self.dilation_rate,
        }


@register
class SandwichConv1D(_SandwichConv):
    """A convolution over signals that is 1-Lipschitz in ℓ2.

    Its arguments are `SandwichConv2D`'s, and `padding` may also be `"causal"`, so that no output
    depends on a later input.

    Input shape: `(batch, length, channels)`, or `(batch, channels, length)` if channels come
    first. Output shape: as for `Conv1D`.

    Example:

    >>> layer = keras_robust.SandwichConv1D(4, 3, activation="tanh", padding="causal")
    >>> tuple(layer(np.ones((2, 9, 1))).shape)
    (2, 9, 4)
    """

    _rank = 1


@register
class SandwichConv2D(_SandwichConv):
    """A convolution over images that is 1-Lipschitz in ℓ2, at every value of its weights.

    It is `SandwichDense`'s formula (Wang & Manchester, 2023), with convolutions for matrices. With
    zero padding it takes images of any size, and is served as an ordinary `Conv2D`. With circular
    padding the size must be known, and the response reaches beyond `kernel_size`. It computes in
    float32 or better.

    Args:
        filters: The number of output channels.
        kernel_size: An integer, or one for each axis. If circular, at most the image's size.
        strides: An integer, or one for each axis. If circular, a divisor of the image's size.
        activation: `None` for a linear layer, or an elementwise activation with slope in [0, 1].
        data_format: `"channels_last"` or `"channels_first"`. By default, Keras's setting.
        use_bias: Whether the layer has a bias for each channel.
        kernel_initializer: Initializer of the direct parameters. With zero padding it gives
            their noise, around a start that passes the input on.
        bias_initializer: Initializer of the bias.
        padding: `"circular"`, or `"same"` or `"valid"` as for `Conv2D`.
        dilation_rate: As for `Conv2D`. It needs zero padding, and strides of 1.
        **kwargs: Those of any layer, such as `name` and `dtype`.

    Input shape: `(batch, height, width, channels)`, or with the channels first. Output shape: as
    for `Conv2D`, with circular padding like `"same"`.

    Example:

    >>> layer = keras_robust.SandwichConv2D(8, 3, strides=2, activation="relu")
    >>> tuple(layer(np.ones((2, 6, 10, 1))).shape)
    (2, 3, 5, 8)
    """

    _rank = 2
