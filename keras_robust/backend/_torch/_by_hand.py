"""A function in NumPy as one node of autograd's graph."""

import functools
from collections.abc import Callable, Hashable, Sequence

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch.autograd.function import FunctionCtx

from keras_robust.backend._protocol import ByHand, Tensor
from keras_robust.backend._torch._gradients import (
    are_ordinary,
    as_one_node,
    may_call_back,
    plain_gradients,
)
from keras_robust.backend._torch._modes import full_precision


def prefers_numpy(*tensors: Tensor) -> bool:
    return may_call_back(*tensors) and are_ordinary(tensors)


def _as_tensors(arrays: Sequence[ArrayLike], dtype: np.dtype) -> tuple:
    """Wraps arrays as tensors. It copies views, since autograd may write to what it is given."""
    own = [np.asarray(x, dtype) for x in arrays]
    return tuple([torch.from_numpy(x if x.base is None else x.copy()) for x in own])


def by_hand(parts: ByHand) -> Callable:
    def evaluate(static: Hashable, inputs: tuple) -> tuple[tuple, Callable]:
        arrays = [x.numpy(force=True) for x in inputs]
        with np.errstate(all="ignore"):
            outputs, pull = parts.in_numpy(static, *arrays)
            return _as_tensors(outputs, arrays[0].dtype), pull

    class Function(torch.autograd.Function):
        @staticmethod
        def forward(context: FunctionCtx, static: Hashable, *inputs: Tensor) -> tuple:
            outputs, context.pull = evaluate(static, inputs)
            context.static = static
            context.save_for_backward(*inputs)
            return outputs

        @staticmethod
        def backward(context: FunctionCtx, *cotangents: Tensor) -> tuple:
            inputs = context.saved_tensors  # It raises if one was written to since.
            if torch.is_grad_enabled() or not may_call_back(*cotangents):
                with full_precision():
                    plain = functools.partial(parts.plain, context.static)
                    return None, *plain_gradients(plain, inputs, cotangents)
            arrays = [g.numpy(force=True) for g in cotangents]
            with np.errstate(all="ignore"):
                return None, *_as_tensors(context.pull(*arrays), arrays[0].dtype)

    def function(static: Hashable, *inputs: Tensor) -> tuple:
        if not torch.is_grad_enabled():
            return evaluate(static, inputs)[0]
        return as_one_node(Function, parts.plain, static, *inputs)

    return function
