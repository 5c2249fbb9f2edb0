"""Tells ordinary tensors from those of a trace, a transform or a reduced precision."""

import contextlib

import torch

from keras_robust.backend._protocol import Tensor


def is_tracing() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def has_values(x: Tensor) -> bool:
    """Whether a tensor's numbers can be read, with nothing that watches it missing the read."""
    if type(x) not in (torch.Tensor, torch.nn.Parameter) or x.is_meta or is_tracing():
        return False
    try:
        x.data_ptr()
    except RuntimeError:  # `torch.func` has wrapped it.
        return False
    return True


def full_precision() -> contextlib.AbstractContextManager:
    for device in ("cuda", "cpu", "mps", "xpu"):
        if torch.is_autocast_enabled(device):
            return torch.autocast(device, enabled=False)
    return contextlib.nullcontext()
