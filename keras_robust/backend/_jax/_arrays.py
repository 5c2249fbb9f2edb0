"""The array operations of `Arrays` in `../_protocol.py`, on JAX."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.typing import ArrayLike

from keras_robust.backend._protocol import DType, Tensor

absolute = jnp.abs
argmax = jnp.argmax
clip = jnp.clip
concatenate = jnp.concatenate
exp = jnp.exp
flip = jnp.flip
permute = jnp.transpose
reshape = jnp.reshape
sqrt = jnp.sqrt
stop_gradient = lax.stop_gradient
total = jnp.sum
transpose = jnp.matrix_transpose
where = jnp.where
zeros_like = jnp.zeros_like


def constant(array: ArrayLike, dtype: DType) -> Tensor:
    # Left to JAX, the cast would be compiled for each shape.
    return jnp.asarray(array.astype(dtype) if isinstance(array, np.ndarray) else array, dtype)


def dense(x: Tensor) -> Tensor:
    return x.todense() if hasattr(x, "todense") else x


def matmul(a: Tensor, b: Tensor) -> Tensor:
    # Accelerators round float32 factors to about 10 bits unless they are told not to.
    return jnp.matmul(a, b, precision="highest")


def add_product(x: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return x + matmul(a, b)


def cast(x: Tensor, dtype: DType) -> Tensor:
    return x if x.dtype == dtype else x.astype(dtype)


def copy(x: Tensor) -> Tensor:
    return x


def identity(size: int, like: Tensor) -> Tensor:
    return jnp.eye(size, dtype=like.dtype)


def diagonal(x: Tensor) -> Tensor:
    return jnp.diagonal(x, axis1=-2, axis2=-1)


def frobenius_norm(x: Tensor) -> Tensor:
    return jnp.linalg.matrix_norm(x, keepdims=True)


def strictly_lower(x: Tensor) -> Tensor:
    return jnp.tril(x, -1)


def matmul_each(matrix: Tensor, stack: Tensor) -> Tensor:
    # Left to itself, JAX folds the stack into one product, with a slow transpose on either side.
    return matmul(jnp.broadcast_to(matrix, (len(stack), *matrix.shape)), stack)


def times_transpose(x: Tensor, matrix: Tensor) -> Tensor:
    return matmul(x, matrix.T)


def transpose_times(matrix: Tensor, x: Tensor) -> Tensor:
    return matmul(matrix.mT, x)


def split(x: Tensor, sizes: Sequence[int], axis: int) -> list[Tensor]:
    return list(lax.split(x, sizes, axis))


def sum_of_outer_products(a: Tensor, b: Tensor) -> Tensor:
    return jnp.tensordot(a, b, ((0, 1), (0, 1)), precision="highest")


def pad(x: Tensor, widths: Sequence[tuple[int, int]]) -> Tensor:
    # `jnp.pad` has no gradient in float64, under JAX's explicit x64 mode.
    for axis, (before, after) in enumerate(widths):
        for width, order in ((before, -1), (after, 1)):
            if width:
                shape = (*x.shape[:axis], width, *x.shape[axis + 1 :])
                x = jnp.concatenate([x, jnp.zeros(shape, x.dtype)][::order], axis)
    return x


def get_item(x: Tensor, index: Tensor, axis: int = 0) -> Tensor:
    return lax.dynamic_index_in_dim(x, index, axis, keepdims=False, allow_negative_indices=False)


def set_item(x: Tensor, index: Tensor, item: Tensor) -> Tensor:
    return lax.dynamic_update_index_in_dim(x, item, index, 0, allow_negative_indices=False)


def length(x: Tensor) -> int:
    return x.shape[0]


def repeat(count: int, body: Callable, value: Any) -> Any:
    return lax.fori_loop(0, count, body, value)


def repeat_steps(x: Tensor, count: int) -> Tensor:
    return jnp.broadcast_to(x[:, None], (x.shape[0], count, *x.shape[1:])).reshape(
        x.shape[0] * count, *x.shape[1:]
    )


def group_steps(x: Tensor, count: int) -> Tensor:
    return x.reshape(x.shape[0] // count, count, *x.shape[1:])


repeat_while = lax.while_loop


def has_values(x: Tensor) -> bool:
    return not isinstance(x, jax.core.Tracer)


def convolve(
    x: Tensor, kernel: Tensor, bias: Tensor, strides: tuple, dilation: tuple, same: bool
) -> Tensor:
    axes = "HW"[: len(strides)]
    layout = f"N{axes}C", f"{axes}IO", f"N{axes}C"
    padding = "SAME" if same else "VALID"
    y = lax.conv_general_dilated(
        x, kernel, strides, padding, None, dilation, layout, precision="highest"
    )
    return y if bias is None else y + bias
