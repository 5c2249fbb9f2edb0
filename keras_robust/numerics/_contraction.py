"""Matrices of norm below 1, from free matrices, and back.

S = XᵀX + εI,    M = S + Y − Yᵀ + ZᵀZ,    K = (I + M)⁻¹
N = [(I − M)K; −2ZK]  if it is tall or square,    [K(I − M)  −2KZᵀ]  if it is wide
"""

from collections.abc import Callable

import numpy as np

from keras_robust.backend import Tensor, impl
from keras_robust.numerics._cayley import cayley_blocks, cayley_inverse, rounding_shift
from keras_robust.numerics._linalg import (
    dtype_name,
    gram,
    identity_like,
    inverse_factor,
    psd_root,
    rounding_margin,
    skew,
)


def definite_gram(X: Tensor, epsilon: float) -> Tensor:
    """Returns XᵀX + εI, with the off-diagonal shrunk so that rounding leaves it definite."""
    identity = identity_like(X)
    margin = rounding_margin(dtype_name(X), X.shape[-1])
    return gram(X) * (1 - margin * (1 - identity)) + epsilon * identity


def contraction(
    X: Tensor, Y: Tensor, Z: Tensor, tall: bool, epsilon: float
) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Returns N, and a map T ↦ F with FᵀF = Tᵀ(I − NᵀN)⁻¹T.

    Forming I − NᵀN would cancel as ‖N‖ nears 1, so the map uses identities with no subtraction:
    I − NᵀN = 4KᵀSK for a tall N, and I − NNᵀ = 4KSKᵀ for a wide one.
    """
    S = definite_gram(X, epsilon)
    M = S + skew(Y) + gram(Z)
    identity, shift = identity_like(M), rounding_shift(M)
    K = cayley_inverse(M, shift)
    S, M = S + shift * identity, M + shift * identity
    N = impl.concatenate(cayley_blocks(Z, K if tall else impl.transpose(K)), 0)
    # N shrinks a little, so that rounding cannot take its norm past 1. The map then overstates,
    # which is safe.
    N = N * (1 - rounding_margin(dtype_name(N), max(N.shape)))

    def whiten(T: Tensor) -> Tensor:
        if tall:
            return impl.matmul(inverse_factor(4 * S), impl.matmul(impl.transpose(identity + M), T))
        unnormalized = impl.concatenate([identity - M, -2 * impl.transpose(Z)], 1)
        excess = impl.matmul(inverse_factor(4 * S), impl.matmul(unnormalized, T))
        return impl.concatenate([T, excess], 0)

    return (N if tall else impl.transpose(N)), whiten


def free_matrices(N: np.ndarray, epsilon: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the X, Y and Z for which `contraction` gives N."""
    k, tall = min(N.shape), N.shape[0] >= N.shape[1]
    N = N if tall else N.T
    inverse_K = 2 * np.linalg.inv(np.eye(k) + N[:k])
    M, Z = inverse_K - np.eye(k), -N[k:] @ inverse_K / 2
    X = psd_root((M + M.T) / 2 - Z.T @ Z - epsilon * np.eye(k))
    return X, (M - M.T) / (4 if tall else -4), Z
