"""Inverts matrices whose symmetric part is positive definite, mostly by matrix products.

Every leading block of such a matrix is invertible, so elimination can go block by block with no
pivoting between them. On a CPU that is several times faster than the frameworks' own inverses, but
it is inaccurate for large, nearly low-rank matrices. So each result is tested before it is used.
"""

import math

import numpy as np

from keras_robust.backend import Tensor, impl, inverse_derivatives
from keras_robust.numerics._linalg import dtype_name, identity_like, machine_epsilon

_BLOCK_SIZES = (128, 16)
_PROBES = 4
# This limit is in units of the machine epsilon. A layer's bound moves by at most four times the
# residual.
_RESIDUAL_LIMIT = 40


def _eliminate(matrix: Tensor, limits: tuple[int, ...]) -> Tensor:
    """Inverts by Gauss–Jordan elimination, in blocks of at most `limits[0]` rows.

    Each turn moves its pivot from the top left to the bottom right.
    """
    if not limits:
        return impl.inverse(matrix)
    size = matrix.shape[0]
    turns = math.ceil(size / limits[0])
    if turns == 1:
        return _eliminate(matrix, limits[1:])
    block = math.ceil(size / turns)
    extra = turns * block - size

    def turn(_: Tensor, work: Tensor) -> Tensor:
        top, below = work[:block], work[block:]
        pivot = _eliminate(top[:, :block], limits[1:])
        row = impl.concatenate([impl.matmul(pivot, top[:, block:]), pivot], 1)
        rest = impl.pad(below[:, block:], ((0, 0), (0, block))) - impl.matmul(below[:, :block], row)
        return impl.concatenate([rest, row], 0)

    if extra:
        corner = impl.constant(1.0 * (np.arange(size + extra) >= size), dtype_name(matrix))
        matrix = impl.pad(matrix, ((0, extra), (0, extra)))
        matrix = matrix + corner * identity_like(matrix)
    return impl.repeat(turns, turn, matrix)[:size, :size]


def _is_accurate(matrix: Tensor, inverse: Tensor) -> Tensor:
    """Estimates ‖R‖₂ for R = matrix · inverse − I, by a step of power iteration. NaN and ∞ fail."""
    probes = np.random.default_rng(0).normal(size=(matrix.shape[0], _PROBES))
    probes = impl.constant(probes, dtype_name(matrix))
    once = impl.transpose(impl.matmul(matrix, impl.matmul(inverse, probes)) - probes)
    twice = impl.matmul(impl.matmul(once, matrix), inverse) - once
    limit = _RESIDUAL_LIMIT * machine_epsilon(dtype_name(matrix))
    return impl.total(twice * twice) / limit**2 - impl.total(once * once) <= 0


def _tested_inverse(matrix: Tensor) -> Tensor:
    fast = _eliminate(matrix, _BLOCK_SIZES)
    return impl.choose(_is_accurate(matrix, fast), lambda: fast, lambda: impl.inverse(matrix))


_with_rules = impl.with_derivatives(_tested_inverse, inverse_derivatives(impl))


def block_inverse(matrix: Tensor) -> Tensor:
    """Returns the inverse, by blocks where that pays: for one large matrix, compiled for a CPU."""
    if len(matrix.shape) == 2 and impl.inverts_slowly(matrix.shape[0]):
        return _with_rules(matrix)
    return impl.inverse(matrix)


def refined_solve(matrix: Tensor, right: Tensor) -> Tensor:
    """Returns `matrix⁻¹ right`, with a residual at rounding level even if `matrix` is
    ill-conditioned.

    A product with the inverse alone leaves a residual that grows with the condition number, which
    is enough to break a REN's certificate. The corrections are zero in exact arithmetic, so they
    take no part in the gradient.
    """
    inverse = block_inverse(matrix)
    first = impl.matmul(inverse, right)
    matrix, right, inverse, start = map(impl.stop_gradient, (matrix, right, inverse, first))
    refined = start
    for _ in range(2):
        refined = refined + impl.matmul(inverse, right - impl.matmul(matrix, refined))
    return refined + (first - start)
