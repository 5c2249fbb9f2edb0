"""Tells ordinary tensors from those of a trace, a transform or a reduced precision."""

import contextlib
from collections.abc import Iterator, Sequence

import torch

from keras_robust.backend._protocol import Tensor

_ORDINARY = torch.Tensor, torch.nn.Parameter
_DEVICES = "cuda", "cpu", "mps", "xpu"


def is_tracing() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def all_have_values(tensors: Sequence[Tensor]) -> bool:
    """Says whether the tensors can be read, without hiding the read from what watches them."""
    if is_tracing():
        return False
    for x in tensors:
        if type(x) not in _ORDINARY or x.is_meta:
            return False
        try:
            x.data_ptr()
        except RuntimeError:  # `torch.func` has wrapped it.
            return False
    return True


def has_values(x: Tensor) -> bool:
    return all_have_values([x])


@contextlib.contextmanager
def _without_autocast(devices: Sequence[str]) -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for device in devices:
            stack.enter_context(torch.autocast(device, enabled=False))
        yield


def full_precision() -> contextlib.AbstractContextManager:
    # torch keeps a flag for each kind of device.
    active = [device for device in _DEVICES if torch.is_autocast_enabled(device)]
    return _without_autocast(active) if active else contextlib.nullcontext()
