"""Derivatives on torch, including those that are written by hand, and calls of the kernel."""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import torch
from torch.autograd.function import FunctionCtx

from keras_robust.backend._protocol import Derivatives, Loop, Routine, Tensor
from keras_robust.backend._torch._modes import all_have_values, full_precision


def _leaf(x: Tensor) -> Tensor:
    """Makes a leaf for autograd, which refuses a tensor from inference mode but not its copy."""
    return (x.clone() if x.is_inference() else x).detach().requires_grad_()


def slopes(function: Callable, x: Tensor) -> Tensor:
    with torch.inference_mode(False), torch.enable_grad():
        x = _leaf(x)
        return torch.autograd.grad(function(x).sum(), x)[0]


def pullback(function: Callable, inputs: Sequence[Tensor], cotangents_of: Callable) -> tuple:
    with torch.inference_mode(False), torch.enable_grad():
        inputs = [_leaf(x) for x in inputs]
        outputs = function(inputs)
        cotangents = cotangents_of([y.detach() for y in outputs])
        pairs = zip(outputs, cotangents, strict=True)
        paired = sum((y * g.clone()).sum() for y, g in pairs)
        if not torch.as_tensor(paired).requires_grad:
            return cotangents, [torch.zeros_like(x) for x in inputs]
        return cotangents, torch.autograd.grad(paired, inputs, materialize_grads=True)


def may_call_back(*tensors: Tensor) -> bool:
    """Returns whether NumPy may read these tensors, with no trace or mode missing that."""
    # A mode, such as that of `make_fx`, would record the results as constants.
    is_local = all(x.is_cpu for x in tensors) and all_have_values(tensors)
    return is_local and not torch.overrides.has_torch_function(tensors)


def run_loop(loop: Loop, *inputs: Tensor) -> tuple:
    if not loop.has_kernel or not may_call_back(*inputs):
        return loop.portable(*inputs)
    arrays = [x.numpy(force=True) for x in inputs]
    shapes, dtype = loop.shapes(*[x.shape for x in arrays]), inputs[0].dtype
    outputs = tuple([torch.empty(shape, dtype=dtype) for shape in shapes])
    loop.kernel([y.numpy() for y in outputs], *arrays)
    return outputs


def are_ordinary(tensors: Sequence[Tensor]) -> bool:
    """Returns whether the tensors have values, and carry no tangent of forward mode."""
    unpack = torch.autograd.forward_ad.unpack_dual
    return all_have_values(tensors) and all(unpack(x).tangent is None for x in tensors)


def at_inference(fast: Callable, plain: Callable, *tensors: Tensor) -> tuple:
    is_fast = not torch.is_grad_enabled() and may_call_back(*tensors) and are_ordinary(tensors)
    return (fast if is_fast else plain)(*tensors)


def plain_gradients(plain: Callable, inputs: Sequence[Tensor], cotangents: tuple) -> tuple:
    """Gradients that can be differentiated in turn, or mapped over."""
    return torch.func.vjp(plain, *inputs)[1](cotangents)


def as_one_node(
    function: type[torch.autograd.Function], plain: Callable, static: object, *inputs: Tensor
) -> Any:
    """Applies an `autograd.Function`, or its plain form where torch refuses one."""
    try:
        return function.apply(static, *inputs)
    except RuntimeError as error:
        if "functorch" not in str(error):
            raise
        return plain(static, *inputs)  # This happens inside a `vmap` over other tensors.


def with_derivatives(function: Callable, rules: Derivatives) -> Callable:
    class Function(torch.autograd.Function):
        @staticmethod
        def forward(context: FunctionCtx, _: None, *inputs: Tensor) -> Tensor:
            output = function(*inputs)
            context.save_for_backward(output, *inputs)
            return output

        @staticmethod
        def backward(context: FunctionCtx, cotangent: Tensor) -> tuple:
            output, *inputs = context.saved_tensors
            with full_precision():
                return None, *rules.gradients(inputs, output, cotangent)

    def with_rule(*inputs: Tensor) -> Tensor:
        if not torch.is_grad_enabled() or not are_ordinary(inputs):
            return function(*inputs)
        return as_one_node(Function, lambda _, *x: function(*x), None, *inputs)

    return with_rule


def with_gradient(routine: Routine) -> Callable:
    class Function(torch.autograd.Function):
        @staticmethod
        def forward(context: FunctionCtx, static: Hashable, *inputs: Tensor) -> tuple:
            outputs, residuals = routine.record(static, *inputs)
            context.static, context.count = static, len(inputs)
            context.save_for_backward(*inputs, *residuals)
            # A view made here could never be written to.
            return tuple(y.detach() for y in outputs)

        @staticmethod
        def backward(context: FunctionCtx, *cotangents: Tensor) -> tuple:
            static, saved = context.static, context.saved_tensors
            inputs, residuals = saved[: context.count], saved[context.count :]
            with full_precision():
                if torch.is_grad_enabled() or not all_have_values(cotangents):
                    plain = functools.partial(routine.plain, static)
                    return None, *plain_gradients(plain, inputs, cotangents)
                return None, *routine.backward(static, inputs, residuals, cotangents)

    def function(static: Hashable, *inputs: Tensor) -> tuple:
        if not are_ordinary(inputs):
            return routine.plain(static, *inputs)
        if not torch.is_grad_enabled() or not any(x.requires_grad for x in inputs):
            return routine.evaluate(static, *inputs)
        return as_one_node(Function, routine.plain, static, *inputs)

    def outside_compiler(*arguments: Tensor) -> tuple:
        # `torch.compile` would unroll the loops over time and neurons.
        if torch.compiler.is_compiling() and not torch.compiler.is_exporting():
            return torch.compiler.disable(function)(*arguments)
        return function(*arguments)

    return outside_compiler
