"""Orthogonal and monotone layers (Wang, Dvijotham & Manchester, 2024).

With δ = ν − μ, each hidden layer's A_k and B_k from a Cayley transform, and ‖Q‖ ≤ 1:

    V_k = 2 B_k A_{k−1}ᵀ,    S_k = A_k Q_k − B_k Q_{k−1}
    z_k = σ(Ψ_k⁻¹ (V_k Ψ_{k−1} z_{k−1} + √(2δ) S_k x) + b_k)
    F(x) = μx + √(δ/2) Σ S_kᵀ Ψ_k z_k + by

The first layer's A is I: any other could be moved into Q and the second layer's B.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from keras_robust.backend import Tensor, impl
from keras_robust.families.feedforward import _sandwich as sandwich
from keras_robust.numerics._inverse import block_inverse
from keras_robust.numerics._linalg import dtype_name, gram, identity_like, rounding_margin, skew

Direct = dict[str, Tensor]
# A larger Ψ would let the hidden signals' rounding swamp the lower bound.
D_LIMIT = 5.0


class OrthogonalExplicit(NamedTuple):
    """`y = Q x + b`."""

    Q: Tensor
    b: Tensor | None


class MonotoneExplicit(NamedTuple):
    """`z_k = σ(W[k−1] z_{k−1} + U_k x + b_k)` and `y = μx + Y z + by`.

    z, `U`, `b` and `psi` hold the hidden layers end to end.
    """

    W: tuple[Tensor, ...]
    U: Tensor
    Y: Tensor
    b: Tensor | None
    by: Tensor | None
    psi: Tensor


class MonotoneSpec(NamedTuple):
    widths: tuple[int, ...]
    lower: float
    upper: float


def start_orthogonal(
    inputs: int, units: int, kernel: Callable, bias: Callable | None
) -> dict[str, np.ndarray]:
    shape = max(inputs, units), min(inputs, units)
    return {"X": kernel(shape)} | ({"b": bias((units,))} if bias else {})


@impl.fuse
def orthogonal(_: None, direct: Direct) -> OrthogonalExplicit:
    identity = identity_like(direct["X"])
    Q = 2 * block_inverse(identity + skew(direct["X"])) - identity
    return OrthogonalExplicit(_polished(Q), direct.get("b"))


@impl.fuse
def semi_orthogonal(is_tall: bool, direct: Direct) -> OrthogonalExplicit:
    """Converts a tall direct matrix to a Q with orthonormal columns, or rows if not `is_tall`."""
    rows, columns = direct["X"].shape
    X, Y = impl.split(direct["X"], (columns, rows - columns), 0)
    A, B, *_ = sandwich.from_scaled(X, Y, None, None)
    tall = _polished(impl.transpose(impl.concatenate([A, B], 1)))
    return OrthogonalExplicit(tall if is_tall else impl.transpose(tall), direct.get("b"))


def _polished(Q: Tensor) -> Tensor:
    """Makes Q orthogonal to rounding, by two Newton–Schulz steps, each of which squares the error.

    The inverse's rounding grows with X, and both bounds need Q to be exact. In exact arithmetic the
    steps do nothing, so they have no gradient.
    """
    polished = first = impl.stop_gradient(Q)
    for _step in range(2):
        polished = impl.matmul(polished, 1.5 * identity_like(Q) - 0.5 * gram(polished))
    return polished + (Q - first)


def start_monotone(
    size: int, widths: tuple[int, ...], kernel: Callable, bias: Callable | None
) -> dict[str, np.ndarray]:
    total = sum(widths)
    direct = sandwich.start(
        kernel((max(total, size, min(total, size) + 1), min(total, size))), None, False, "_Q"
    )
    for k in range(1, len(widths)):
        direct |= sandwich.start(
            kernel((widths[k] + widths[k - 1], widths[k])), None, False, f"_{k}"
        )
    return (
        direct
        | {"d": np.zeros(total)}
        | ({"b": bias((total,)), "by": bias((size,))} if bias else {})
    )


@impl.fuse
def monotone(static: tuple[int, MonotoneSpec], direct: Direct) -> MonotoneExplicit:
    size, (widths, lower, upper) = static
    total, product = sum(widths), impl.matmul

    suffixes = ["_Q", *(f"_{k}" for k in range(1, len(widths)))]
    (Bt, A), *pairs = sandwich.cayley_pairs(direct, suffixes)
    tall = impl.concatenate([impl.transpose(A), Bt], 0)[: max(total, size)]
    # The certificate's matrix is singular in exact arithmetic, so rounding needs some room.
    room = 1 - 2 * rounding_margin(dtype_name(tall), total + size)
    Q = impl.split(room * (tall if total >= size else impl.transpose(tall)), widths, 0)
    psi = impl.exp(impl.clip(direct["d"], -D_LIMIT, D_LIMIT))
    scales, S, W, previous = impl.split(psi, widths, 0), [Q[0]], [], None
    for k, (Bt, A) in enumerate(pairs, start=1):
        B = impl.transpose(Bt)
        V = 2 * room * (B if previous is None else impl.times_transpose(B, previous))
        S.append(product(A, Q[k]) - product(B, Q[k - 1]))
        W.append(V * scales[k - 1] / scales[k][:, None])
        previous = A
    stacked, root = impl.concatenate(S, 0), math.sqrt(2 * (upper - lower))
    U, Y = stacked * (root / psi[:, None]), impl.transpose(stacked) * (root / 2 * psi)
    return MonotoneExplicit(tuple(W), U, Y, direct.get("b"), direct.get("by"), psi)
