"""Small matrix helpers. Matrices may have leading batch axes."""

from typing import Any

import keras
import numpy as np

from keras_robust.backend import Tensor, impl


def dtype_name(x: Tensor) -> str:
    return keras.backend.standardize_dtype(x.dtype)


def machine_epsilon(dtype: str) -> float:
    return 2.0**-7 if dtype == "bfloat16" else float(np.finfo(dtype).eps)


def to_float64(tensors: Any) -> Any:
    """Copies a structure of tensors or variables to NumPy. `None` stays."""

    def convert(x: Tensor) -> np.ndarray | None:
        if x is None:
            return None
        value = x.value if isinstance(x, keras.Variable) else x
        return np.asarray(keras.ops.convert_to_numpy(value)).astype("float64")

    return keras.tree.map_structure(convert, tensors)


def identity_like(matrix: Tensor) -> Tensor:
    return impl.identity(matrix.shape[-1], matrix)


def gram(matrix: Tensor) -> Tensor:
    return impl.matmul(impl.transpose(matrix), matrix)


def skew(matrix: Tensor) -> Tensor:
    return matrix - impl.transpose(matrix)


def scale_to_norm(tensor: Tensor, norm: Tensor) -> Tensor:
    """`norm · tensor / ‖tensor‖_F`. The floor keeps it, and its gradient, finite at zero."""
    squared = impl.clip(impl.total(tensor * tensor), 1e-20, float("inf"))
    return tensor * (norm / impl.sqrt(squared))


def inverse_factor(matrix: Tensor) -> Tensor:
    """F with FᵀF = `matrix`⁻¹. Sums of squares built on it stay positive under rounding."""
    return impl.inverse(impl.cholesky(matrix))
