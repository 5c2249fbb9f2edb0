"""The array operations of `Arrays` in `../_protocol.py`, on torch."""

from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
import torch
from numpy.typing import ArrayLike

from keras_robust.backend._protocol import DType, Tensor

absolute = torch.abs
add_product = torch.addmm
argmax = torch.argmax
clip = torch.clamp
concatenate = torch.cat
copy = torch.clone
exp = torch.exp
length = len
matmul = torch.matmul
permute = torch.permute
reshape = torch.reshape
split = torch.split
sqrt = torch.sqrt
stop_gradient = torch.detach
times_transpose = torch.nn.functional.linear
total = torch.sum
where = torch.where
zeros_like = torch.zeros_like


def cast(x: Tensor, dtype: DType) -> Tensor:
    dtype = getattr(torch, dtype) if isinstance(dtype, str) else dtype
    return x if x.dtype is dtype else x.to(dtype)


def dense(x: Tensor) -> Tensor:
    return x if x.layout is torch.strided else x.to_dense()


def pad(x: Tensor, widths: Sequence[tuple[int, int]]) -> Tensor:
    return torch.nn.functional.pad(x, [width for pair in widths[::-1] for width in pair])


def get_item(x: Tensor, index: Tensor, axis: int = 0) -> Tensor:
    return x.select(axis, index)


def set_item(x: Tensor, index: Tensor, item: Tensor) -> Tensor:
    return x.select_scatter(item, 0, index)


def repeat(count: int, body: Callable, value: Any) -> Any:
    for index in range(count):
        value = body(index, value)
    return value


def constant(array: ArrayLike, dtype: DType) -> Tensor:
    return keras.ops.convert_to_tensor(np.array(array), keras.backend.standardize_dtype(dtype))


def transpose(x: Tensor) -> Tensor:
    return x.transpose(-1, -2)


def flip(x: Tensor, axis: int) -> Tensor:
    return torch.flip(x, (axis,))


def identity(size: int, like: Tensor) -> Tensor:
    return torch.eye(size, dtype=like.dtype, device=like.device)


def diagonal(x: Tensor) -> Tensor:
    return torch.diagonal(x, dim1=-2, dim2=-1)


def frobenius_norm(x: Tensor) -> Tensor:
    return torch.linalg.vector_norm(x, dim=(-2, -1), keepdim=True)


def strictly_lower(x: Tensor) -> Tensor:
    return torch.tril(x, -1)


def matmul_each(matrix: Tensor, stack: Tensor) -> Tensor:
    return torch.bmm(matrix.expand(len(stack), -1, -1), stack)


def transpose_times(matrix: Tensor, x: Tensor) -> Tensor:
    return matrix.mT @ x


def sum_of_outer_products(a: Tensor, b: Tensor) -> Tensor:
    return a.flatten(0, 1).T @ b.flatten(0, 1)


def repeat_steps(x: Tensor, count: int) -> Tensor:
    return x[:, None].expand(-1, count, *x.shape[1:]).flatten(0, 1)


def group_steps(x: Tensor, count: int) -> Tensor:
    return x.reshape(x.shape[0] // count, count, *x.shape[1:])


def repeat_while(condition: Callable, body: Callable, value: tuple) -> tuple:
    while condition(value):
        value = body(value)
    return value


def convolve(
    x: Tensor, kernel: Tensor, bias: Tensor, strides: tuple, dilation: tuple, same: bool
) -> Tensor:
    rank, functional = len(strides), torch.nn.functional
    axes = zip(x.shape[1:-1], kernel.shape, strides, dilation, strict=False)
    totals = [max((k - 1) * d - (n - 1) % s, 0) if same else 0 for n, k, s, d in axes]
    if any(total % 2 for total in totals):  # torch pads both ends alike.
        x = pad(x, [(0, 0), *((0, total % 2) for total in totals), (0, 0)])
    function = functional.conv1d if rank == 1 else functional.conv2d
    # With an axis of size 1, torch can mistake a view's layout, and its gradient then raises.
    weights = kernel.permute(rank + 1, rank, *range(rank))
    weights = weights.clone(memory_format=torch.contiguous_format)
    return function(
        x.movedim(-1, 1), weights, bias, strides, [n // 2 for n in totals], dilation
    ).movedim(1, -1)
