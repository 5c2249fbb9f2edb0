"""A function in NumPy as a callback in a training step, which XLA then need not compile."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from keras_robust.backend._jax._callbacks import run_loop
from keras_robust.backend._jax._gradients import with_gradient
from keras_robust.backend._protocol import ByHand, Routine, Tensor


def prefers_numpy(compiles_slowly: bool, *tensors: Tensor) -> bool:
    return compiles_slowly  # Once it is compiled, XLA's own form is as quick.


@dataclasses.dataclass(frozen=True)
class _Call:
    """From the inputs to the outputs. If cotangents follow the inputs, it is to the gradients."""

    parts: ByHand
    static: Any
    count: int  # Of the inputs.
    has_kernel: bool = True

    def batch_axes(self, count: int) -> None:
        return None

    def shapes(self, *given: Sequence[Any]) -> list[tuple]:
        if len(given) > self.count:
            return [tuple(shape) for shape in given[: self.count]]
        inputs = [jax.ShapeDtypeStruct(shape, "float32") for shape in given]
        return [y.shape for y in jax.eval_shape(self.portable, *inputs)]

    def portable(self, *given: Tensor) -> tuple:
        def plain(*inputs: Tensor) -> tuple:
            return self.parts.plain(self.static, *inputs)

        inputs, cotangents = given[: self.count], given[self.count :]
        return jax.vjp(plain, *inputs)[1](cotangents) if cotangents else plain(*inputs)

    def kernel(self, results: Sequence[np.ndarray], *given: np.ndarray) -> None:
        inputs, cotangents = given[: self.count], given[self.count :]
        with np.errstate(all="ignore"):
            found, pull = self.parts.in_numpy(self.static, *inputs)
            for result, array in zip(
                results, pull(*cotangents) if cotangents else found, strict=True
            ):
                result[...] = array


def by_hand(parts: ByHand) -> Callable:
    def record(static: Any, *inputs: Tensor) -> tuple:
        return run_loop(_Call(parts, static, len(inputs)), *inputs), ()

    def backward(static: Any, inputs: tuple, _: tuple, cotangents: tuple) -> tuple:
        return run_loop(_Call(parts, static, len(inputs)), *inputs, *cotangents)

    return with_gradient(Routine(parts.plain, record, backward, parts.plain))
