"""Array operations, in forms that XLA runs fast and that LiteRT and ONNX can read."""

from collections.abc import Callable
from typing import Any

import tensorflow as tf

from keras_robust.backend._protocol import Tensor
from keras_robust.backend._tensorflow import _private

absolute = tf.abs
cast = tf.cast
clip = tf.clip_by_value
concatenate = tf.concat
constant = tf.constant
diagonal = tf.linalg.diag_part
exp = tf.exp
matmul = matmul_each = tf.matmul
pad = tf.pad
permute = tf.transpose
reshape = tf.reshape
split = tf.split
sqrt = tf.sqrt
stop_gradient = tf.stop_gradient
total = tf.reduce_sum
transpose = tf.linalg.matrix_transpose
where = tf.where
zeros_like = tf.zeros_like


def argmax(vector: Tensor) -> Tensor:
    return tf.argmax(vector, 0, tf.int32)


def dense(x: Tensor) -> Tensor:
    if not isinstance(x, tf.SparseTensor):
        return x
    return tf.ensure_shape(tf.scatter_nd(x.indices, x.values, x.dense_shape), x.shape)


def add_product(x: Tensor, a: Tensor, b: Tensor) -> Tensor:
    return x + tf.matmul(a, b)


def copy(x: Tensor) -> Tensor:
    return x


def identity(size: int, like: Tensor) -> Tensor:
    return tf.eye(size, dtype=like.dtype)


def flip(x: Tensor, axis: int) -> Tensor:
    return tf.reverse(x, [axis])


def frobenius_norm(x: Tensor) -> Tensor:
    return tf.sqrt(tf.reduce_sum(tf.square(x), (-2, -1), keepdims=True))


def strictly_lower(x: Tensor) -> Tensor:
    index = tf.range(x.shape[0])  # The mask becomes a constant, and beats `band_part`.
    return x * tf.cast(index[:, None] > index, x.dtype)


def times_transpose(x: Tensor, matrix: Tensor) -> Tensor:
    return tf.matmul(x, matrix, transpose_b=True)


def transpose_times(matrix: Tensor, x: Tensor) -> Tensor:
    return tf.matmul(matrix, x, transpose_a=True)


def sum_of_outer_products(a: Tensor, b: Tensor) -> Tensor:
    rows = tf.shape(a)[0] * tf.shape(a)[1]
    a, b = (tf.reshape(x, (rows, x.shape[-1])) for x in (a, b))
    return tf.matmul(a, b, transpose_a=True)


def length(x: Tensor) -> int | Tensor:
    return tf.shape(x)[0] if x.shape[0] is None else x.shape[0]


def get_item(x: Tensor, index: Tensor, axis: int = 0) -> Tensor:
    return tf.gather(x, index, axis=axis)


def set_item(x: Tensor, index: Tensor, item: Tensor) -> Tensor:
    if 0 in x.shape:
        return x
    if (
        not _private.under_xla()
        or _private.dynamic_update_slice is None
        or _private.may_be_recording()
    ):
        return tf.tensor_scatter_nd_update(x, [[index]], item[None])
    # A scatter checks its bounds, which can double the time of a small loop.
    return _private.dynamic_update_slice(x, item[None], [index, *[0] * len(item.shape)])


def counted_loop(count: int | Tensor, body: Callable, value: Any) -> Any:
    return tf.while_loop(
        lambda index, _: index < count,
        lambda index, value: (index + 1, body(index, value)),
        (0, value),
        maximum_iterations=count,  # XLA needs it to differentiate the loop.
    )[1]


def repeat(count: int | Tensor, body: Callable, value: Any) -> Any:
    def keeping_shapes(index: Tensor, old: Any) -> Any:
        return tf.nest.map_structure(
            lambda x, y: tf.ensure_shape(x, y.shape), body(index, old), value
        )

    return counted_loop(count, keeping_shapes, value)


def _with_leading(x: Tensor, sizes: list, known: list, skipped: int) -> Tensor:
    reshaped = tf.reshape(x, tf.concat([sizes, tf.shape(x)[skipped:]], 0))
    reshaped.set_shape([*known, *x.shape[skipped:]])  # LiteRT has no `ensure_shape`.
    return reshaped


def repeat_steps(x: Tensor, count: int) -> Tensor:
    tiled = tf.tile(tf.expand_dims(x, 1), [1, count, *[1] * (len(x.shape) - 1)])
    return _with_leading(tiled, [length(x) * count], [x.shape[0] and x.shape[0] * count], 2)


def group_steps(x: Tensor, count: int) -> Tensor:
    return _with_leading(
        x, [length(x) // count, count], [x.shape[0] and x.shape[0] // count, count], 1
    )


def repeat_while(condition: Callable, body: Callable, value: tuple) -> tuple:
    def keeping_shapes(*old: Tensor) -> tuple:
        return tuple(tf.ensure_shape(x, y.shape) for x, y in zip(body(old), old, strict=True))

    return tuple(tf.while_loop(lambda *old: condition(old), keeping_shapes, value))


def has_values(x: Tensor) -> bool:
    return not tf.is_symbolic_tensor(x)


def convolve(
    x: Tensor, kernel: Tensor, bias: Tensor, strides: tuple, dilation: tuple, same: bool
) -> Tensor:
    layout = "NWC" if len(strides) == 1 else "NHWC"  # Eager second derivatives need it spelt out.
    y = tf.nn.convolution(x, kernel, strides, "SAME" if same else "VALID", layout, dilation)
    return y if bias is None else tf.nn.bias_add(y, bias)
