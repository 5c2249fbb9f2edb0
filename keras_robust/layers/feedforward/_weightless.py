"""`GroupSort` and `SpaceToDepth`: layers with no weights, which lose none of a gradient's norm."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from keras import KerasTensor, layers, ops

from keras_robust import _arguments
from keras_robust.backend import Tensor
from keras_robust.layers._base import register


class Weightless(layers.Layer):
    def stock_form(self, x: KerasTensor) -> KerasTensor | None:
        """Applies the same map to a symbolic tensor with Keras alone, or returns `None` if it
        cannot.
        """
        raise NotImplementedError


def _reshaped(x: KerasTensor, shape: tuple) -> KerasTensor:
    return layers.Reshape([-1 if size is None else size for size in shape], dtype=x.dtype)(x)


@register
class GroupSort(Weightless):
    """Sorts each run of `group_size` features, the least first (Anil, Lucas & Grosse, 2019).

    It is 1-Lipschitz in every norm. Unlike a ReLU it keeps the norm of a gradient, so a deep
    network can use all of its bound. It is not elementwise, so it goes after a linear layer, as a
    layer of its own.

    Args:
        group_size: A divisor of the number of features. 2 is MaxMin, and `None` sorts them all.
            1 is the absolute value: a lone feature is compared with its own negative.
        axis: The axis of the features.
        **kwargs: Those of any layer, such as `name` and `dtype`.

    Input shape: any. The output has the same shape.

    Example:

    >>> keras.ops.convert_to_numpy(keras_robust.GroupSort()(np.array([[3.0, -1.0, 0.0, 2.0]])))
    array([[-1.,  3.,  0.,  2.]], dtype=float32)
    """

    def __init__(self, group_size: int | None = 2, axis: int = -1, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.group_size = group_size and _arguments.integer("group_size", group_size)
        if self.group_size == 0:
            raise _arguments.refuse("group_size", group_size, "an integer of at least 1, or None")
        if type(axis) is not int or axis == 0:
            raise _arguments.refuse("axis", axis, "an integer other than 0, the batch axis")
        self.axis, self.supports_masking = axis, True

    def grouped(self, shape: tuple) -> tuple[int, tuple]:
        """Returns the place of a sample's feature axis, and its shape with that axis split."""
        place = self.axis - 1 if self.axis > 0 else self.axis + len(shape)
        size = shape[place] if 0 <= place < len(shape) else None
        if not isinstance(size, int) or size % (group := self.group_size or size):
            expected = f"of a known size on axis {self.axis}, which `group_size` divides"
            raise _arguments.refuse(
                "input_shape", (None, *shape), f"{expected} ({self.group_size})"
            )
        return place, (*shape[:place], size // group, group, *shape[place + 1 :])

    def build(self, input_shape: tuple) -> None:
        self.grouped(tuple(input_shape[1:]))

    def call(self, inputs: Tensor) -> Tensor:
        place, split = self.grouped(tuple(inputs.shape[1:]))
        if self.group_size == 1:
            return ops.where(inputs < 0, -inputs, inputs)  # The slope of `abs` can be 0 at 0.
        shape = ops.shape(inputs)
        groups = ops.reshape(
            inputs, (*shape[: place + 1], *split[place : place + 2], *shape[place + 2 :])
        )
        if split[place + 1] != 2:
            return ops.reshape(ops.sort(groups, place + 2), shape)
        # A swap is far quicker than a sort, and at a tie too its gradient keeps the norm.
        a, b = ops.split(groups, 2, place + 2)
        is_rising = a <= b
        pair = ops.where(is_rising, a, b), ops.where(is_rising, b, a)
        return ops.reshape(ops.concatenate(pair, place + 2), shape)

    def stock_form(self, x: KerasTensor) -> KerasTensor | None:
        place, split = self.grouped(x.shape[1:])
        if self.group_size == 1 or split[place] == 1:
            return ops.abs(x) if self.group_size == 1 else ops.sort(x, place + 1)
        if split.count(None) > 1:  # A `Reshape` can work out only one size.
            return None
        return _reshaped(ops.sort(_reshaped(x, split), place + 2), x.shape[1:])

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        return tuple(input_shape)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"group_size": self.group_size, "axis": self.axis}


class Rearrangement(NamedTuple):
    """The plan for one sample: pad the ends, reshape, transpose, and reshape again."""

    widths: tuple[tuple[int, int], ...]
    split: tuple[int, ...]
    order: tuple[int, ...]
    result: tuple[int, ...]


@register
class SpaceToDepth(Weightless):
    """Downsampling that keeps distances: it moves each block of positions into the channels.

    A size that `block_size` does not divide is first padded with zeros, at its end. A dense layer
    after it acts on each block alone, as a convolution whose stride is its size does.

    Args:
        block_size: An integer, or one for each spatial axis.
        data_format: `"channels_last"` or `"channels_first"`. By default, Keras's setting.
        **kwargs: Those of any layer, such as `name` and `dtype`.

    Input shape: `(batch, *sizes, channels)`, or with the channels first, for one to three known
    sizes. The output has each size divided by its block's, and the channels multiplied by them all.

    Example:

    >>> tuple(keras_robust.SpaceToDepth(2)(np.ones((5, 28, 27, 3))).shape)
    (5, 14, 14, 12)
    """

    def __init__(
        self, block_size: int | Sequence[int] = 2, data_format: str | None = None, **kwargs: Any
    ) -> None:
        super().__init__(**kwargs)
        sizes = _arguments.sizes("block_size", block_size)
        self.block_size = sizes if hasattr(block_size, "__len__") else sizes[0]
        self.data_format = _arguments.data_format(data_format)

    def plan(self, shape: tuple) -> Rearrangement:
        if not 2 <= len(shape) <= 4 or not all(isinstance(size, int) for size in shape):
            expected = "of rank 3 to 5, with every size known but the batch's"
            raise _arguments.refuse("input_shape", (None, *shape), expected)
        is_first, rank = self.data_format == "channels_first", len(shape) - 1
        channels, sizes = (shape[0], shape[1:]) if is_first else (shape[-1], shape[:-1])
        blocks = _arguments.sizes("block_size", self.block_size, rank)
        counts = [-(-size // block) for size, block in zip(sizes, blocks, strict=True)]
        widths = [(0, -size % block) for size, block in zip(sizes, blocks, strict=True)]
        split = [n for pair in zip(counts, blocks, strict=True) for n in pair]
        outer, inner = (range(is_first + k, is_first + 2 * rank, 2) for k in (0, 1))
        depth = channels * math.prod(blocks)
        if is_first:
            return Rearrangement(
                ((0, 0), *widths), (channels, *split), (*inner, 0, *outer), (depth, *counts)
            )
        order = (*outer, *inner, 2 * rank)
        return Rearrangement((*widths, (0, 0)), (*split, channels), order, (*counts, depth))

    def build(self, input_shape: tuple) -> None:
        self.plan(tuple(input_shape[1:]))

    def call(self, inputs: Tensor) -> Tensor:
        widths, split, order, result = self.plan(tuple(inputs.shape[1:]))
        padded = ops.pad(inputs, ((0, 0), *widths)) if any(map(any, widths)) else inputs
        moved = ops.transpose(ops.reshape(padded, (-1, *split)), (0, *(k + 1 for k in order)))
        return ops.reshape(moved, (-1, *result))

    def stock_form(self, x: KerasTensor) -> KerasTensor | None:
        return self.call(x)

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        return (input_shape[0], *self.plan(tuple(input_shape[1:])).result)

    def get_config(self) -> dict[str, Any]:
        own = {"block_size": self.block_size, "data_format": self.data_format}
        return super().get_config() | own
