"""Tells when a frozen conversion has gone stale."""

from collections.abc import Sequence
from typing import Any

import torch

from keras_robust.backend._protocol import Tensor
from keras_robust.backend._torch._modes import has_values, is_tracing


def _contents(value: Tensor) -> Any:
    """A copy to compare. A fused optimiser, or a write through `data`, leaves no other sign."""
    if not has_values(value):
        return None
    if value.is_cpu and value.dtype is not torch.bfloat16:
        return value.numpy(force=True).tobytes()
    return value.detach().clone()


def _is_unchanged(value: Tensor, contents: Any) -> bool:
    if isinstance(contents, torch.Tensor):
        return contents.device == value.device and torch.equal(contents, value)
    return contents == _contents(value)


class Stamp:
    def __init__(self, values: Sequence[Tensor]) -> None:
        self._values = values
        self.is_eager = not is_tracing()
        self._versions = self._current_versions()
        self._contents = [_contents(value) for value in values]
        self._recorded = self._recording()
        self._spent: list[bool] = []

    def _current_versions(self) -> list[int]:
        # Autograd refuses a tensor that was written to, even with the same numbers.
        ordinary = [value for value in self._values if self.is_eager and not value.is_inference()]
        return [getattr(value, "_version", 0) for value in ordinary]

    def _recording(self) -> bool:
        return torch.is_grad_enabled() and any(value.requires_grad for value in self._values)

    def holds(self) -> bool:
        if self.is_eager == is_tracing() or self._versions != self._current_versions():
            return False
        if not all(map(_is_unchanged, self._values, self._contents)):
            return False
        return not self._recording() or (self._recorded and not self._spent)

    def watch(self, tensors: Sequence[Tensor]) -> None:
        # A backward pass frees the conversion's graph, so the next one needs a new conversion.
        spent = self._spent
        for tensor in tensors:
            if self.is_eager and tensor.grad_fn is not None:
                tensor.register_hook(lambda _: spent.append(True))
