"""The order of a lift's stages, for every kind of array. `_lattice.py` has the formulas."""

import math
from collections.abc import Callable
from types import ModuleType, SimpleNamespace
from typing import NamedTuple, TypeAlias

from keras_robust.backend import Tensor
from keras_robust.backend._protocol import Arrays

# The operations are the backend's or NumPy's. Only `pad` and `concatenate` are needed.
_Operations: TypeAlias = Arrays | ModuleType | SimpleNamespace


class LatticeSpec(NamedTuple):
    channels: int
    filters: int
    kernel_size: tuple[int, ...]
    strides: tuple[int, ...]
    d_limit: float
    dtype: str


def square_limit(Y: Tensor) -> int:
    """Returns the cap on a stage's ‖YᵀY‖², past which rounding would cost losslessness."""
    return 16 * Y.shape[1]


def pad_axis(ops: _Operations, x: Tensor, axis: int, before: int, after: int) -> Tensor:
    return ops.pad(x, [(before, after) if k == axis else (0, 0) for k in range(len(x.shape))])


def build_lift(spec: LatticeSpec, ops: _Operations, identity: Tensor, split: Callable) -> Tensor:
    """Returns Φ, of shape (*taps, inputs, lifted).

    `split(name, stage, Φ, width)` gives the two parts.

    It runs on the backend's tensors, and on NumPy's for the start. It carries only the taps that
    are in use so far.
    """
    rank = len(spec.kernel_size)
    lift = identity[(None,) * rank]

    def placed(kernel: Tensor, axis: int, first: int, taps: int) -> Tensor:
        return pad_axis(ops, kernel, axis, first, taps - first - kernel.shape[axis])

    for axis, (size, stride) in enumerate(zip(spec.kernel_size, spec.strides, strict=True)):
        stages, before = math.ceil(size / stride) - 1, lift
        taps = size - stride * stages
        lift = ops.concatenate([placed(before, axis, k, taps) for k in range(taps)], -1)
        for stage in range(stages):
            width = (stride if stage else taps) * before.shape[-1]
            width = min(width, spec.filters) if axis == rank - 1 else width
            late = range(taps, stride) if stage == 0 else ()
            stay, move = split(f"Y_{axis}_{stage}", (stage, stages), lift, width)
            taps += stride
            parts = [placed(stay, axis, 0, taps), placed(move, axis, stride, taps)]
            lift = ops.concatenate([*parts, *(placed(before, axis, k, taps) for k in late)], -1)
    return lift
