"""Small matrix helpers. Matrices may have leading batch axes."""

import functools
import math
from typing import Any

import keras
import numpy as np
from numpy.typing import ArrayLike

from keras_robust.backend import Derivatives, Tensor, impl

# From this size of matrix on, hand-written derivatives save more than they cost.
_WORTH_OWN_RULES = 128
LEAST_SQUARE = 1e-20  # A squared norm that is divided by counts as at least this.


def dtype_name(x: Tensor) -> str:
    return keras.backend.standardize_dtype(x.dtype)


@functools.cache
def machine_epsilon(dtype: str | np.dtype) -> float:
    return 2.0**-7 if dtype == "bfloat16" else float(np.finfo(dtype).eps)


def to_float64(tensors: Any) -> Any:
    """Copies a structure of tensors or variables to NumPy. `None` stays."""

    def convert(x: Tensor) -> np.ndarray | None:
        if x is None:
            return None
        value = x.value if isinstance(x, keras.Variable) else x
        return np.asarray(keras.ops.convert_to_numpy(value)).astype("float64")

    return keras.tree.map_structure(convert, tensors)


def rounded(arrays: Any, dtype: str | None) -> Any:
    """Returns a structure of float64 arrays, with the values that they have in `dtype`, if any."""
    if dtype is None:
        return arrays

    def convert(x: ArrayLike | None) -> np.ndarray | None:
        return None if x is None else np.asarray(x).astype(dtype).astype("float64")

    with np.errstate(over="ignore"):
        return keras.tree.map_structure(convert, arrays)


def identity_like(matrix: Tensor) -> Tensor:
    return impl.identity(matrix.shape[-1], matrix)


def _symmetric_sum(matrix: Tensor) -> Tensor:
    return matrix + impl.transpose(matrix)


def _gram_tangent(inputs: tuple, square: Tensor, tangents: tuple) -> Tensor:
    return _symmetric_sum(impl.transpose_times(inputs[0], tangents[0]))


def _gram_gradients(inputs: tuple, square: Tensor, gradient: Tensor) -> tuple:
    return (impl.matmul(inputs[0], _symmetric_sum(gradient)),)


_gram_with_rules = impl.with_derivatives(
    lambda X: impl.transpose_times(X, X), Derivatives(_gram_tangent, _gram_gradients)
)


def gram(matrix: Tensor) -> Tensor:
    """Returns XᵀX. By symmetry its gradient needs one product, where autodiff takes two."""
    if matrix.shape[-2] * matrix.shape[-1] < _WORTH_OWN_RULES**2:
        return impl.transpose_times(matrix, matrix)
    return _gram_with_rules(matrix)


def _quotient_tangent(inputs: tuple, quotient: Tensor, tangents: tuple) -> Tensor:
    return impl.matmul(tangents[0] - impl.matmul(quotient, tangents[1]), inputs[2])


def _quotient_gradients(inputs: tuple, quotient: Tensor, gradient: Tensor) -> tuple:
    of_rows = impl.times_transpose(gradient, inputs[2])
    flat = (impl.reshape(x, (-1, quotient.shape[-1])) for x in (quotient, -of_rows))
    return of_rows, impl.transpose_times(*flat), None


_times_inverse_with_rules = impl.with_derivatives(
    lambda rows, matrix, inverse: impl.matmul(rows, inverse),
    Derivatives(_quotient_tangent, _quotient_gradients),
)


def times_inverse(rows: Tensor, matrix: Tensor, inverse: Tensor) -> Tensor:
    """Returns `rows @ inverse`, where `inverse` inverts `matrix` plus a constant.

    The gradient goes straight to `matrix`, and so skips the two large products of the inverse's.
    """
    if matrix.shape[-1] < _WORTH_OWN_RULES:
        return impl.matmul(rows, inverse)
    return _times_inverse_with_rules(rows, matrix, inverse)


def skew(matrix: Tensor) -> Tensor:
    return matrix - impl.transpose(matrix)


def ratio_to_norm(norm: Tensor, squared: Tensor) -> Tensor:
    """Returns `norm / √squared`. The floor keeps it, and its gradient, finite at zero."""
    return norm / impl.sqrt(impl.clip(squared, LEAST_SQUARE, float("inf")))


def trace(matrix: Tensor) -> Tensor:
    return impl.total(impl.diagonal(matrix))


def inverse_factor(matrix: Tensor) -> Tensor:
    """Returns F with FᵀF = `matrix`⁻¹. Sums of squares built on it stay positive under rounding."""
    return impl.inverse(impl.cholesky(matrix))


def rounding_margin(dtype: str, size: int) -> float:
    """Returns a relative increase of a Gram matrix's diagonal that outweighs its rounding error.

    In float64 it is larger than that needs, so that a check in float64 can still resolve it.
    """
    return 1e-11 if dtype == "float64" else 8 * machine_epsilon(dtype) * math.sqrt(size)


def psd_root(matrix: np.ndarray) -> np.ndarray:
    """Returns the symmetric square root. Negative eigenvalues count as zero."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    return (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T


def spectral_norm(matrix: np.ndarray) -> float:
    return float(np.linalg.norm(matrix, 2)) if matrix.size else 0.0


def is_definite(matrix: np.ndarray) -> bool:
    try:
        return bool(np.isfinite(np.linalg.cholesky(matrix)).all())
    except np.linalg.LinAlgError:
        return False
