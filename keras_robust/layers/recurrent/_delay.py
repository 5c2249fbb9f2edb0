"""The dead times of an identified model."""

from collections.abc import Sequence
from typing import Any

import keras
from keras import ops

from keras_robust import _arguments
from keras_robust.backend import Tensor
from keras_robust.layers._base import register
from keras_robust.layers._steps import StepWriter


@register
class Delay(keras.layers.Layer):
    """Output k is input feature `channels[k]`, `steps[k]` samples late, and zero until then.

    Its input has shape `(batch, time, features)`. It has no weights, and its gain is 1 in every
    norm unless it reads a feature twice.
    """

    def __init__(self, channels: Sequence[int], steps: Sequence[int], **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.channels = tuple(_arguments.integer("channels", k, 0) for k in channels)
        self.steps = tuple(_arguments.integer("steps", k, 0) for k in steps)
        if not self.channels or len(self.channels) != len(self.steps):
            raise _arguments.refuse("steps", steps, f"one for each of the channels {channels}")
        self.input_spec = keras.layers.InputSpec(ndim=3)

    def build(self, input_shape: tuple) -> None:
        if input_shape[-1] <= max(self.channels):
            expected = f"(batch, time, at least {max(self.channels) + 1} features)"
            raise _arguments.refuse("input_shape", input_shape, expected)

    def call(self, inputs: Tensor) -> Tensor:
        columns = []
        for channel, steps in zip(self.channels, self.steps, strict=True):
            column = inputs[:, :, channel : channel + 1]
            columns.append(ops.pad(column, [(0, 0), (steps, 0), (0, 0)])[:, : -steps or None])
        return ops.concatenate(columns, axis=-1)

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        return (*input_shape[:2], len(self.channels))

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"channels": list(self.channels), "steps": list(self.steps)}

    def _write_step(self, writer: StepWriter, u: int) -> int:
        """Writes one step. Each tap's state holds its latest inputs, the newest first."""
        writer.recurrence()
        taps = []
        for channel, steps in zip(self.channels, self.steps, strict=True):
            line = writer.state(steps)
            longer = writer.join(writer.part(u, channel, channel + 1), line)
            writer.update(line, writer.part(longer, None, -1))
            taps.append(writer.part(longer, -1, None))
        return writer.join(*taps)

    def gain(self, norm: float) -> float:
        return max(map(self.channels.count, self.channels)) ** (1 / norm)
