"""Tells when a frozen conversion has gone stale."""

from collections.abc import Callable, Sequence

import torch

from keras_robust.backend._protocol import Tensor
from keras_robust.backend._torch._modes import has_values, is_tracing


def _watch_contents(value: Tensor) -> Callable[[], bool]:
    """Returns a test that the tensor still equals a copy that is taken now.

    A fused optimiser, or a write through `data`, leaves no other sign.
    """
    if not has_values(value):
        return lambda: not has_values(value)
    if not value.is_cpu or value.dtype is torch.bfloat16:
        copy = value.detach().clone()
        return lambda: copy.device == value.device and torch.equal(copy, value)
    view, place = value.numpy(force=True), (value.data_ptr(), value.stride())
    contents = view.tobytes()
    return lambda: place == (value.data_ptr(), value.stride()) and contents == view.tobytes()


def _saving_hooks() -> tuple | None:
    """Returns the hooks that save tensors for the backward pass, such as a checkpoint's.

    torch has no public function for this.
    """
    top = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", None)
    return None if top is None or is_tracing() else top(True)


class Stamp:
    def __init__(self, values: Sequence[Tensor]) -> None:
        self._values = values
        self._is_eager = not is_tracing()
        self._versions = self._current_versions()
        self._are_unchanged = [_watch_contents(value) for value in values]
        self._recorded = self._recording()
        self._is_for_inference = self._is_eager and torch.is_inference_mode_enabled()
        # A checkpoint runs its function again, perhaps after the block has ended, and needs the
        # same operations both times. So no conversion may enter or leave one.
        self._hooks = _saving_hooks()
        self.may_be_kept = self._is_eager and self._hooks is None

    def _current_versions(self) -> list[int]:
        # Autograd refuses a tensor that was written to, even with the same numbers.
        ordinary = [value for value in self._values if self._is_eager and not value.is_inference()]
        return [getattr(value, "_version", 0) for value in ordinary]

    def _recording(self) -> bool:
        return torch.is_grad_enabled() and any(value.requires_grad for value in self._values)

    def holds(self) -> bool:
        if self._is_eager == is_tracing() or self._versions != self._current_versions():
            return False
        if self._hooks != _saving_hooks() or (self._is_for_inference and torch.is_grad_enabled()):
            return False
        if not all(is_unchanged() for is_unchanged in self._are_unchanged):
            return False
        return self._recorded or not self._recording()
