"""The torch backend, which provides every member of `Backend` in `../_protocol.py`.

`_arrays.py` has the array functions. Each operation is a call from Python here, so `_by_hand.py`
lets a conversion in NumPy be one node of autograd's graph. Tensors can also be written to in place,
which `_stamp.py` detects for the freeze, and `_writes.py` for the bounds.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import keras
import torch
from keras.layers import Layer

from keras_robust.backend._protocol import Tensor
from keras_robust.backend._torch._arrays import *  # noqa: F403
from keras_robust.backend._torch._arrays import cast
from keras_robust.backend._torch._by_hand import by_hand as by_hand
from keras_robust.backend._torch._by_hand import prefers_numpy as prefers_numpy
from keras_robust.backend._torch._gradients import at_inference as at_inference
from keras_robust.backend._torch._gradients import pullback as pullback
from keras_robust.backend._torch._gradients import run_loop as run_loop
from keras_robust.backend._torch._gradients import slopes as slopes
from keras_robust.backend._torch._gradients import with_derivatives as with_derivatives
from keras_robust.backend._torch._gradients import with_gradient as with_gradient
from keras_robust.backend._torch._modes import full_precision as full_precision
from keras_robust.backend._torch._modes import has_values as has_values
from keras_robust.backend._torch._modes import is_tracing
from keras_robust.backend._torch._retained import retained as retained
from keras_robust.backend._torch._stamp import Stamp as Stamp
from keras_robust.backend._torch._threads import run_on_own_threads as run_on_own_threads
from keras_robust.backend._torch._writes import watch_writes as watch_writes

COMPILES_LOOPS = False
COMPILES_EACH_SHAPE = False
METRICS_SEE_WEIGHTS = True
ACTIVATIONS = {"relu": torch.relu, "sigmoid": torch.sigmoid, "tanh": torch.tanh}
_HAS_ACCELERATOR = any(kind.is_available() for kind in (torch.cuda, torch.backends.mps, torch.xpu))


def read(value: Tensor, dtype: str) -> Tensor:
    # Keras moves every input and constant to its current device, so the weights must follow. That
    # costs more than a small operation, and would leave a tensor on "meta" with no gradient.
    stays = value.is_meta or (value.is_cpu and not _HAS_ACCELERATOR)
    return cast(value, dtype) if stays else keras.ops.convert_to_tensor(value, dtype)


def records_each_operation() -> bool:
    return torch.is_grad_enabled() and not is_tracing()


def is_probability(x: Tensor) -> bool:
    return getattr(x, "_keras_logits", None) is not None


def has_hooks(layer: Layer) -> bool:
    return any(getattr(layer, name, True) for name in ("_forward_hooks", "_forward_pre_hooks"))


def choose(condition: Tensor, if_true: Callable, if_false: Callable) -> Any:
    return if_true() if condition else if_false()


def equality_test(x: Tensor) -> Callable[[Tensor, Tensor], bool]:
    if x.is_meta:
        return lambda a, b: True  # Keras is only finding shapes.
    return torch.equal if has_values(x) else lambda a, b: False


def inverse(x: Tensor) -> Tensor:
    # The `_ex` forms give NaN for NaN weights, as other layers do, and never wait for the device.
    return torch.linalg.inv_ex(x).inverse


def cholesky(x: Tensor) -> Tensor:
    return torch.linalg.cholesky_ex(x).L


def scan(step: Callable, carry: Tensor, sequences: tuple, reverse: bool = False) -> tuple:
    if carry.is_meta:  # Keras is only finding shapes, and one step gives them.
        carry, outputs = step(carry, tuple(x[0] for x in sequences))
        return carry, tuple(y.expand(len(sequences[0]), *y.shape) for y in outputs)
    order = -1 if reverse else 1
    results = []
    for slices in list(zip(*(x.unbind() for x in sequences), strict=True))[::order]:
        carry, outputs = step(carry, slices)
        results.append(outputs)
    return carry, tuple(torch.stack(y) for y in zip(*results[::order], strict=True))


def eagerly() -> contextlib.AbstractContextManager:
    # Keras builds models on the "meta" device, where tensors have no values.
    return keras.device("cpu")


def call_compiled(function: Callable, *tensors: Tensor) -> Any:
    return function(*tensors)


def compiled(function: Callable) -> Callable:
    return function


def inverts_slowly(size: int) -> bool:
    return False


def hoist(function: Callable, values: Sequence[Tensor]) -> Any:
    return function()


fuse = compiled
