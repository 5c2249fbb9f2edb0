"""The sandwich convolution with zero padding, at any size.

Lipschitz-bounded convolutions in plain kernel form are due to Pauli, Wang, Manchester & Allgöwer
(2023). This construction differs: it is a sandwich layer whose B acts on Φ∗h, where the *lift* Φ is
a kernel whose convolution preserves norms. Φ is a lattice of lossless filters. Along each axis,
every stage moves some channels on by one stride:

    Z = 2 (I + YYᵀ)⁻¹ Y Φ,    Φ ← [Φ − YᵀZ;  Z shifted]
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from keras_robust.backend import ByHand, Tensor, impl
from keras_robust.dynamics.kernel import pays
from keras_robust.families.feedforward import _lattice_by_hand as by_hand
from keras_robust.families.feedforward import _sandwich as sandwich
from keras_robust.families.feedforward._lift import LatticeSpec, build_lift, square_limit
from keras_robust.numerics._inverse import block_inverse
from keras_robust.numerics._linalg import gram, identity_like, rounding_margin

_NOISE = 0.3  # The share of the initializer's draw that is added to the start.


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


def _split(Y: Tensor, lift: Tensor) -> tuple[Tensor, Tensor]:
    """Y has a row for each of Φ's channels."""
    square, limit = gram(Y), square_limit(Y)
    shrink = impl.sqrt(limit / impl.clip(impl.total(square * square), float(limit), math.inf))
    inverse = block_inverse(identity_like(square) + shrink * square)
    rows, Y = impl.reshape(lift, (-1, lift.shape[-1])), impl.sqrt(shrink) * Y
    move = impl.matmul(impl.matmul(rows, Y), 2 * inverse)
    stay = rows - impl.times_transpose(move, Y)
    return impl.reshape(stay, lift.shape), impl.reshape(move, (*lift.shape[:-1], -1))


def _plain_lift(spec: LatticeSpec, direct: dict[str, Tensor]) -> Tensor:
    def split(name: str, stage: tuple, lift: Tensor, width: int) -> tuple[Tensor, Tensor]:
        return _split(direct[name], lift)

    return build_lift(spec, impl, impl.constant(np.eye(spec.channels), spec.dtype), split)


def _plain(layout: by_hand.Layout, *given: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Φ, Bᵀ and A."""
    direct = dict(zip(layout.names, given, strict=True))
    A, B, *_ = sandwich.multiply_out(sandwich.layer_factors(layout.spec.d_limit, direct))
    return _plain_lift(layout.spec, direct), impl.transpose(B), A


_by_hand = impl.by_hand(ByHand(_plain, by_hand.convert))


@impl.fuse
def _explicit(static: tuple[LatticeSpec, Callable], direct: dict[str, Tensor]) -> LatticeExplicit:
    (spec, convert), stages = static, [name for name in direct if name.startswith("Y_")]
    layout = by_hand.Layout(spec, ("XY", "alpha", *stages))
    lift, Bt, A = convert(layout, *(direct[name] for name in layout.names))
    lift = lift * (1 - rounding_margin(spec.dtype, lift.shape[-1]))
    B, psi = impl.transpose(Bt), sandwich.psi_of(direct.get("d"), spec.d_limit)
    before, *after = sandwich.row_kernels(A, B, psi)
    kernel = impl.matmul(impl.reshape(lift, (-1, lift.shape[-1])), before)
    kernel = impl.reshape(kernel, (*lift.shape[:-1], spec.filters))
    return LatticeExplicit(A, B, psi, direct.get("b"), lift, kernel, after[0] if after else None)


def explicit(spec: LatticeSpec, direct: dict[str, Tensor]) -> LatticeExplicit:
    # Only one product counts, since the convolution that follows outweighs them all.
    work = math.prod((*spec.kernel_size, spec.channels, *direct["XY"].shape))
    is_by_hand = pays(work, *direct.values(), compiles_slowly=True)
    return _explicit((spec, _by_hand if is_by_hand else _plain), direct)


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

    lift, n = build_lift(spec, np, np.eye(spec.channels), split), spec.filters
    passing = -(math.sqrt(2) - 1 if activated else 1) * signal(lift, n)
    XY = np.vstack([np.zeros((n, n)), passing]) + _NOISE / 3 * draw((n + len(passing), n))
    return sandwich.start(XY, b, activated) | direct
