"""The sandwich convolution with zero padding, at any size.

Lipschitz-bounded convolutions in plain kernel form are due to Pauli, Wang, Manchester & Allgöwer
(2023). This construction differs: it is a sandwich layer whose B acts on Φ∗h, where the *lift* Φ is
a kernel whose convolution preserves norms. Φ is a lattice of lossless filters. Along each axis,
every stage moves some channels on by one stride:

    Z = 2 (I + YYᵀ)⁻¹ Y Φ,    Φ ← [Φ − YᵀZ;  Z shifted]
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from keras_robust.backend import Tensor, impl
from keras_robust.families.feedforward import _sandwich as sandwich
from keras_robust.numerics._inverse import block_inverse
from keras_robust.numerics._linalg import gram, identity_like, rounding_margin

_NOISE = 0.3  # The share of the initializer's draw that is added to the start.


class LatticeSpec(NamedTuple):
    channels: int
    filters: int
    kernel_size: tuple[int, ...]
    strides: tuple[int, ...]
    d_limit: float
    dtype: str


class LatticeExplicit(NamedTuple):
    """The layer is `mix`ᵀ σ(`kernel` ∗ h + b), in Keras's layouts. The rest prove its bound.

    `kernel` is √2 `lift` BᵀΨ⁻¹, and `mix` is √2 ΨA. With no activation, `kernel` is `lift` Bᵀ, and
    `mix` and `psi` are `None`.
    """

    A: Tensor
    B: Tensor
    psi: Tensor | None
    b: Tensor | None
    lift: Tensor
    kernel: Tensor
    mix: Tensor | None


def _build_lift(spec: LatticeSpec, ops: Any, identity: Tensor, split: Callable) -> Tensor:
    """Φ, of shape (*taps, inputs, lifted). `split(name, stage, Φ, width)` gives the two parts.

    It runs on the backend's tensors and on NumPy's, and carries only the taps in use so far.
    """
    rank = len(spec.kernel_size)
    lift = identity[(None,) * rank]

    def placed(kernel: Tensor, axis: int, first: int, taps: int) -> Tensor:
        ends = first, taps - first - kernel.shape[axis]
        return ops.pad(kernel, [ends if k == axis else (0, 0) for k in range(rank + 2)])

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


def _split(Y: Tensor, lift: Tensor) -> tuple[Tensor, Tensor]:
    """Y has a row for each of Φ's channels. It is capped where rounding would cost losslessness."""
    square, limit = gram(Y), 16 * Y.shape[1]
    shrink = impl.sqrt(limit / impl.clip(impl.total(square * square), float(limit), math.inf))
    inverse = block_inverse(identity_like(square) + shrink * square)
    rows, Y = impl.reshape(lift, (-1, lift.shape[-1])), impl.sqrt(shrink) * Y
    move = impl.matmul(impl.matmul(rows, Y), 2 * inverse)
    stay = rows - impl.times_transpose(move, Y)
    return impl.reshape(stay, lift.shape), impl.reshape(move, (*lift.shape[:-1], -1))


@impl.fuse
def explicit(spec: LatticeSpec, direct: dict[str, Tensor]) -> LatticeExplicit:
    def split(name: str, stage: tuple, lift: Tensor, width: int) -> tuple[Tensor, Tensor]:
        return _split(direct[name], lift)

    lift = _build_lift(spec, impl, impl.constant(np.eye(spec.channels), spec.dtype), split)
    lift = lift * (1 - rounding_margin(spec.dtype, lift.shape[-1]))
    A, B, psi, b = sandwich.multiply_out(sandwich.layer_factors(spec.d_limit, direct))
    before, *after = sandwich.row_kernels(A, B, psi)
    kernel = impl.matmul(impl.reshape(lift, (-1, lift.shape[-1])), before)
    kernel = impl.reshape(kernel, (*lift.shape[:-1], spec.filters))
    return LatticeExplicit(A, B, psi, b, lift, kernel, after[0] if after else None)


def start(
    spec: LatticeSpec, draw: Callable, b: np.ndarray | None, activated: bool, is_causal: bool
) -> dict[str, np.ndarray]:
    """Near a layer that passes its input on unmoved. Random parameters would pass very little."""
    direct: dict[str, np.ndarray] = {}

    def signal(lift: np.ndarray, width: int) -> np.ndarray:
        """Orthonormal directions: first those that a constant input takes, then other ones."""
        rows, constant = lift.reshape(-1, lift.shape[-1]), lift.sum(axis=(*range(lift.ndim - 2),))
        others = rows.T @ draw((len(rows), width))
        Q, R = np.linalg.qr(np.hstack([constant.T, others])[:, :width])
        Q = Q * np.where(np.diag(R) < 0, -1, 1)
        # With fewer channels than are wanted, each direction is shared by several, in both signs.
        copies = np.arange(width) // Q.shape[1]
        shared = Q[:, np.arange(width) % Q.shape[1]] * (-1) ** copies
        return shared / math.sqrt(copies[-1] + 1)

    def split(name: str, stage: tuple, lift: np.ndarray, width: int) -> tuple:
        # The signal goes to the middle tap, or in a causal layer to the last, which is the present.
        moves = is_causal or stage[0] < stage[1] // 2
        direct[name] = Y = moves * signal(lift, width) + _NOISE * draw((lift.shape[-1], width))
        move = 2 * lift @ Y @ np.linalg.inv(np.eye(width) + Y.T @ Y)
        return lift - move @ Y.T, move

    lift, n = _build_lift(spec, np, np.eye(spec.channels), split), spec.filters
    passing = -(math.sqrt(2) - 1 if activated else 1) * signal(lift, n)
    XY = np.vstack([np.zeros((n, n)), passing]) + _NOISE / 3 * draw((n + len(passing), n))
    return sandwich.start(XY, b, activated) | direct
