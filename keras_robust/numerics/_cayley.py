"""The Cayley transform, from free matrices to one with orthonormal columns."""

import numpy as np

from keras_robust.backend import Tensor, impl
from keras_robust.numerics._inverse import block_inverse
from keras_robust.numerics._linalg import dtype_name, identity_like, machine_epsilon

# These were chosen on rank-deficient matrices at scales from 1 to 1e6, where rounding does the most
# harm.
_ROUNDING_FACTOR = 4.0
_HARMLESS_ROUNDING = 2.5e-5


def excess_rounding(size: Tensor | float, dtype: str | np.dtype) -> Tensor | float:
    """Estimates the harmful rounding for a generator of this norm. Below zero, there is none."""
    return _ROUNDING_FACTOR * machine_epsilon(dtype) * size - _HARMLESS_ROUNDING


def rounding_shift(generator: Tensor) -> Tensor:
    """Returns a multiple of the identity that outweighs the generator's rounding error.

    A large generator's error can outweigh the I in I + generator, and the transform then expands
    some inputs. With the shift added, it shrinks them instead. At ordinary scales the shift is 0.
    """
    size = impl.frobenius_norm(impl.stop_gradient(generator))
    return impl.clip(excess_rounding(size, dtype_name(generator)), 0.0, float("inf"))


def cayley_inverse(generator: Tensor, shift: Tensor) -> Tensor:
    """Returns ((1 + shift) I + generator)⁻¹.

    The generator's symmetric part is positive semidefinite.
    """
    return block_inverse(generator + (1 + shift) * identity_like(generator))


def cayley_blocks(lower: Tensor, inverse: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the square and the lower block of the transform, given `cayley_inverse`'s result."""
    return 2 * inverse - identity_like(inverse), impl.matmul(lower, -2 * inverse)
