"""Derivatives, and calls of the kernel."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import torch

from keras_robust.backend._protocol import Loop, Routine, Tensor
from keras_robust.backend._torch._modes import full_precision, has_values


def slopes(function: Callable, x: Tensor) -> Tensor:
    with torch.enable_grad():
        x = x.detach().requires_grad_()
        return torch.autograd.grad(function(x).sum(), x)[0]


def pullback(function: Callable, inputs: Sequence[Tensor], cotangents_of: Callable) -> tuple:
    inputs = [x.detach().requires_grad_() for x in inputs]
    with torch.enable_grad():
        outputs = function(inputs)
        cotangents = cotangents_of([y.detach() for y in outputs])
        paired = sum((y * g).sum() for y, g in zip(outputs, cotangents, strict=True))
    if not torch.as_tensor(paired).requires_grad:
        return cotangents, [torch.zeros_like(x) for x in inputs]
    return cotangents, torch.autograd.grad(paired, inputs, materialize_grads=True)


def with_tangent(function: Callable, tangent: Callable) -> Callable:
    return function  # Here, a rule would cost more calls than it saves work.


def run_loop(loop: Loop, *inputs: Tensor) -> tuple:
    is_local = loop.has_kernel and all(x.is_cpu and has_values(x) for x in inputs)
    # A mode, such as that of `make_fx`, would record the kernel's results as constants.
    if not is_local or torch.overrides.has_torch_function(inputs):
        return loop.portable(*inputs)
    shapes, dtype = loop.shapes(*(x.shape for x in inputs)), inputs[0].dtype
    outputs = tuple(torch.empty(shape, dtype=dtype) for shape in shapes)
    loop.kernel([y.numpy() for y in outputs], *(x.numpy(force=True) for x in inputs))
    return outputs


def _is_ordinary(x: Tensor) -> bool:
    return has_values(x) and torch.autograd.forward_ad.unpack_dual(x).tangent is None


def at_inference(fast: Callable, plain: Callable, *tensors: Tensor) -> tuple:
    is_fast = not torch.is_grad_enabled() and all(_is_ordinary(x) and x.is_cpu for x in tensors)
    return (fast if is_fast and not torch.overrides.has_torch_function(tensors) else plain)(
        *tensors
    )


def _plain_gradients(plain: Callable, inputs: Sequence[Tensor], cotangents: tuple) -> tuple:
    """Gradients that can be differentiated in turn, or mapped over."""
    return torch.func.vjp(plain, *inputs)[1](cotangents)


def with_gradient(routine: Routine) -> Callable:
    class Function(torch.autograd.Function):
        @staticmethod
        def forward(context: Any, static: Any, *inputs: Tensor) -> tuple:
            outputs, residuals = routine.record(static, *inputs)
            context.static, context.count = static, len(inputs)
            context.save_for_backward(*inputs, *residuals)
            # A view made here could never be written to.
            return tuple(y.detach() for y in outputs)

        @staticmethod
        def backward(context: Any, *cotangents: Tensor) -> tuple:
            static, saved = context.static, context.saved_tensors
            inputs, residuals = saved[: context.count], saved[context.count :]
            with full_precision():
                if torch.is_grad_enabled() or not all(map(has_values, cotangents)):
                    plain = functools.partial(routine.plain, static)
                    return None, *_plain_gradients(plain, inputs, cotangents)
                return None, *routine.backward(static, inputs, residuals, cotangents)

    def function(static: Any, *inputs: Tensor) -> tuple:
        if not all(map(_is_ordinary, inputs)):
            return routine.plain(static, *inputs)
        if not torch.is_grad_enabled() or not any(x.requires_grad for x in inputs):
            return routine.evaluate(static, *inputs)
        try:
            return Function.apply(static, *inputs)
        except RuntimeError as error:
            if "functorch" not in str(error):
                raise
            return routine.plain(static, *inputs)  # Inside a `vmap` over other tensors.

    def outside_compiler(*arguments: Any) -> tuple:
        # `torch.compile` would unroll the loops over time and neurons.
        if torch.compiler.is_compiling() and not torch.compiler.is_exporting():
            return torch.compiler.disable(function)(*arguments)
        return function(*arguments)

    return outside_compiler
