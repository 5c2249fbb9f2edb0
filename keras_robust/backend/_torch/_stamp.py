"""Tells when a frozen conversion has gone stale."""

from collections.abc import Callable, Sequence

import torch

from keras_robust.backend._protocol import Tensor
from keras_robust.backend._torch._modes import has_values, is_tracing


def _watch_contents(value: Tensor) -> Callable[[], bool]:
    """Compares with a copy. A fused optimiser, or a write through `data`, leaves no other sign."""
    if not has_values(value):
        return lambda: not has_values(value)
    if not value.is_cpu or value.dtype is torch.bfloat16:
        copy = value.detach().clone()
        return lambda: copy.device == value.device and torch.equal(copy, value)
    view, place = value.numpy(force=True), (value.data_ptr(), value.stride())
    contents = view.tobytes()
    return lambda: place == (value.data_ptr(), value.stride()) and contents == view.tobytes()


class Stamp:
    def __init__(self, values: Sequence[Tensor]) -> None:
        self._values = values
        self.is_eager = not is_tracing()
        self._versions = self._current_versions()
        self._are_unchanged = [_watch_contents(value) for value in values]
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
        if not all(is_unchanged() for is_unchanged in self._are_unchanged):
            return False
        return not self._recording() or (self._recorded and not self._spent)

    def watch(self, tensors: Sequence[Tensor]) -> None:
        # A backward pass frees the conversion's graph, so the next one needs a new conversion.
        spent = self._spent
        for tensor in tensors:
            if self.is_eager and tensor.grad_fn is not None:
                tensor.register_hook(lambda _: spent.append(True))
