"""The Cayley transform, from free matrices to one with orthonormal columns."""

from keras_robust.backend import Tensor, impl
from keras_robust.numerics._linalg import dtype_name, identity_like, machine_epsilon

# Chosen on rank-deficient matrices at scales from 1 to 1e6, where rounding does the most harm.
_ROUNDING_FACTOR = 8.0
_HARMLESS_ROUNDING = 5e-5


def cayley_inverse(generator: Tensor) -> Tensor:
    """(I + generator)⁻¹, for a generator whose symmetric part is positive semidefinite.

    A large generator's rounding error can outweigh the identity, and the transform then expands
    some inputs. Adding more than that error to the diagonal makes it shrink them instead. Nothing
    is added at ordinary scales.
    """
    fixed = impl.stop_gradient(generator)
    size = impl.sqrt(impl.total(fixed * fixed, (-2, -1)))[..., None, None]
    rounding = _ROUNDING_FACTOR * machine_epsilon(dtype_name(generator)) * size
    shift = impl.clip(rounding - _HARMLESS_ROUNDING, 0.0, float("inf"))
    return impl.inverse(generator + (1 + shift) * identity_like(generator))


def cayley_blocks(lower: Tensor, inverse: Tensor) -> tuple[Tensor, Tensor]:
    """The square and the lower block of the transform, given `cayley_inverse`'s result."""
    return 2 * inverse - identity_like(inverse), impl.matmul(lower, -2 * inverse)
