"""The torch backend. `_jax.py` documents the interface."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras
import numpy as np
import torch

Tensor = Any

COMPILES_LOOPS = False
ACTIVATIONS = {"relu": torch.relu, "sigmoid": torch.sigmoid, "tanh": torch.tanh}

absolute = torch.abs
add_product = torch.addmm
clip = torch.clamp
concatenate = torch.cat
exp = torch.exp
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


def _dtype(dtype: Any) -> Any:
    return getattr(torch, dtype) if isinstance(dtype, str) else dtype


def cast(x: Tensor, dtype: Any) -> Tensor:
    return x.to(_dtype(dtype))


read = cast


copy = torch.clone


@contextlib.contextmanager
def full_precision() -> Iterator[None]:
    with contextlib.ExitStack() as stack:
        for device in ("cpu", "cuda", "mps", "xpu"):
            if torch.is_autocast_enabled(device):
                stack.enter_context(torch.autocast(device, enabled=False))
        yield


def has_hooks(layer: Any) -> bool:
    return bool(layer._forward_hooks or layer._forward_pre_hooks)


def constant(array: Any, dtype: Any) -> Tensor:
    return keras.ops.convert_to_tensor(np.array(array), keras.backend.standardize_dtype(dtype))


def inverse(x: Tensor) -> Tensor:
    # The `_ex` forms give NaN for NaN weights, as other layers do, and never wait for the device.
    return torch.linalg.inv_ex(x).inverse


def cholesky(x: Tensor) -> Tensor:
    return torch.linalg.cholesky_ex(x).L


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


def slopes(function: Callable, x: Tensor) -> Tensor:
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        return torch.autograd.grad(function(x).sum(), x)[0]


def sum_of_outer_products(a: Tensor, b: Tensor) -> Tensor:
    return a.flatten(0, 1).T @ b.flatten(0, 1)


def _is_tracing() -> bool:
    return torch.compiler.is_compiling() or torch.jit.is_tracing()


def equality_test(x: Tensor) -> Callable:
    """A test that tensors like `x` are equal. A trace would bake its answer in, so there: never."""
    if x.is_meta:
        return lambda a, b: True  # Keras is only finding shapes.
    return (lambda a, b: False) if _is_tracing() else torch.equal


def scan(step: Callable, carry: Tensor, sequences: tuple, reverse: bool = False) -> tuple:
    if carry.is_meta:  # Keras is only finding shapes, and one step gives them.
        carry, outputs = step(carry, tuple(x[0] for x in sequences))
        return carry, tuple(y.expand(len(sequences[0]), *y.shape) for y in outputs)
    order = -1 if reverse else 1
    results = []
    for slices in list(zip(*(x.unbind() for x in sequences), strict=True))[::order]:
        carry, outputs = step(carry, slices)
        results.append(outputs)
    return carry, tuple(torch.stack(y) for y in zip(*results[::order], strict=True))


def pullback(function: Callable, inputs: Sequence[Tensor], cotangents_of: Callable) -> tuple:
    inputs = [x.detach().requires_grad_() for x in inputs]
    with torch.enable_grad():
        outputs = function(inputs)
        cotangents = cotangents_of([y.detach() for y in outputs])
        paired = sum((y * g).sum() for y, g in zip(outputs, cotangents, strict=True))
    if not torch.as_tensor(paired).requires_grad:
        return cotangents, [torch.zeros_like(x) for x in inputs]
    return cotangents, torch.autograd.grad(paired, inputs, materialize_grads=True)


def eagerly() -> Any:
    # Keras builds models on the "meta" device, where tensors have no values.
    return keras.device("cpu")


def compiled(function: Callable) -> Callable:
    return function


fuse = compiled


def with_compiled_loops(function: Callable) -> Callable:
    def outside_compiler(*arguments: Any) -> tuple:
        # `torch.compile` would unroll the loops over time and neurons.
        if torch.compiler.is_compiling() and not torch.compiler.is_exporting():
            return torch.compiler.disable(function)(*arguments)
        return function(*arguments)

    return outside_compiler


def compiles_for_cpu() -> bool:
    return False


def inverts_slowly(size: int) -> bool:
    return False


def is_tracing_for_onnx() -> bool:
    return False


def hoist(function: Callable, values: Sequence[Tensor]) -> Any:
    return function()


def with_tangent(function: Callable, tangent: Callable) -> Callable:
    return function  # Here, a rule would cost more calls than it saves work.


class _Gradient(torch.autograd.Function):
    """Computes a gradient, as a node that refuses to be differentiated in turn."""

    @staticmethod
    def forward(context: Any, compute: Callable, *dependencies: Tensor) -> tuple:
        return compute()

    @staticmethod
    def backward(context: Any, *cotangents: Tensor) -> None:
        raise NotImplementedError(
            "Second derivatives through a REN are not available on torch. Use the JAX backend."
        )


def with_gradient(forward: Callable, backward: Callable) -> Callable:
    class Function(torch.autograd.Function):
        @staticmethod
        def forward(context: Any, static: Any, *inputs: Tensor) -> tuple:
            outputs, residuals = forward(static, *inputs)
            context.static, context.count = static, len(inputs)
            context.save_for_backward(*inputs, *residuals)
            return outputs

        @staticmethod
        def backward(context: Any, *cotangents: Tensor) -> tuple:
            saved = context.saved_tensors
            inputs, residuals = saved[: context.count], saved[context.count :]

            def compute() -> tuple:
                return backward(context.static, inputs, residuals, cotangents)

            return None, *_Gradient.apply(compute, *inputs, *cotangents)

    def function(static: Any, *inputs: Tensor) -> tuple:
        if not torch.is_grad_enabled() or torch.jit.is_tracing():
            return forward(static, *inputs)[0]
        return Function.apply(static, *inputs)

    return with_compiled_loops(function)


class Stamp:
    def __init__(self, values: Sequence[Tensor]) -> None:
        self._values = values
        self.is_eager = not _is_tracing()
        self._versions = self._current_versions()
        self._recorded = self._recording()
        self._spent: list[bool] = []

    def _current_versions(self) -> list[int]:
        # Each in-place update raises a tensor's version.
        return [0 if not self.is_eager or v.is_inference() else v._version for v in self._values]

    def _recording(self) -> bool:
        return torch.is_grad_enabled() and any(value.requires_grad for value in self._values)

    def holds(self) -> bool:
        if self.is_eager == _is_tracing() or self._versions != self._current_versions():
            return False
        return not self._recording() or (self._recorded and not self._spent)

    def watch(self, tensors: Sequence[Tensor]) -> None:
        # A backward pass frees the conversion's graph, so the next one needs a new conversion.
        spent = self._spent
        for tensor in tensors:
            if self.is_eager and tensor.grad_fn is not None:
                tensor.register_hook(lambda _: spent.append(True))
