"""Derivatives, and calls of the kernel."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from keras_robust.backend._jax._tracing import is_exporting
from keras_robust.backend._protocol import Loop, Routine, Tensor

try:
    from jax.experimental.buffer_callback import buffer_callback
except ImportError:  # It is experimental. Without it, loops take the portable route.
    buffer_callback = None


def slopes(function: Callable, x: Tensor) -> Tensor:
    y, pull = jax.vjp(function, x)
    return pull(jnp.ones_like(y))[0]


def pullback(function: Callable, inputs: Sequence[Tensor], cotangents_of: Callable) -> tuple:
    outputs, pull = jax.vjp(function, list(inputs))
    cotangents = cotangents_of(outputs)
    return cotangents, pull(cotangents)[0]


def with_tangent(function: Callable, tangent: Callable) -> Callable:
    result = jax.custom_jvp(function)

    @result.defjvp
    def rule(inputs: tuple, tangents: tuple) -> tuple:
        output = result(*inputs)
        return output, tangent(inputs, output, tangents)

    return result


def _primitive(name: str, expand: Callable[..., Callable]) -> Any:
    """An operation that is opaque until it is differentiated, mapped or lowered.

    It then becomes `expand(**parameters)`, a function in ordinary operations.
    """
    primitive = core.Primitive(f"keras_robust_{name}")
    primitive.multiple_results = True

    def differentiate(inputs: tuple, tangents: tuple, **parameters: Any) -> tuple:
        tangents = tuple(map(ad.instantiate_zeros, tangents))
        return jax.jvp(expand(**parameters), tuple(inputs), tangents)

    def batch(inputs: tuple, axes: tuple, **parameters: Any) -> tuple:
        outputs = jax.vmap(expand(**parameters), tuple(axes))(*inputs)
        return outputs, [0] * len(outputs)

    def lower(context: Any, *inputs: Any, **parameters: Any) -> Any:
        return mlir.lower_fun(expand(**parameters), multiple_results=True)(context, *inputs)

    primitive.def_impl(lambda *inputs, **parameters: expand(**parameters)(*inputs))
    ad.primitive_jvps[primitive] = differentiate
    batching.primitive_batchers[primitive] = batch
    mlir.register_lowering(primitive, lower)
    return primitive


_loop = _primitive("loop", lambda loop: loop.portable)


@_loop.def_abstract_eval
def _loop_shapes(*inputs: Any, loop: Loop) -> list:
    return [inputs[0].update(shape=shape) for shape in loop.shapes(*(x.shape for x in inputs))]


def _lower_for_cpu(context: Any, *operands: Any, loop: Loop) -> Any:
    """Only now is it known whether the program is for export, which no callback survives."""

    def kernel(_: Any, outputs: Sequence[Any], *inputs: Any) -> None:
        loop.kernel([*map(np.asarray, outputs)], *map(np.asarray, inputs))

    function = loop.portable
    if buffer_callback is not None and not is_exporting(context):
        function = buffer_callback(kernel, list(context.avals_out))
    return mlir.lower_fun(function, multiple_results=True)(context, *operands)


mlir.register_lowering(_loop, _lower_for_cpu, platform="cpu")


def run_loop(loop: Loop, *inputs: Tensor) -> tuple:
    if loop.has_kernel and jax.device_count() == 1:
        return tuple(_loop.bind(*inputs, loop=loop))
    return loop.portable(*inputs)


def _forward_mode(routine: Routine, static: Any, count: int) -> Callable:
    def tangents(*tensors: Tensor) -> tuple:
        plain = functools.partial(routine.plain, static)
        return jax.jvp(plain, tensors[:count], tensors[-count:])[1]

    return tangents


# From (*inputs, *residuals, *tangents). Its transpose is the hand-written gradient, and so, unlike
# `jax.custom_vjp`, it leaves forward mode open.
_tangents = _primitive("tangents", lambda outputs, **parameters: _forward_mode(**parameters))
_tangents.def_abstract_eval(lambda *_, outputs, **parameters: list(outputs))


def _transpose(
    cotangents: Sequence[Any], *tensors: Any, routine: Routine, static: Any, count: int, **_: Any
) -> list:
    inputs, residuals, tangents = tensors[:count], tensors[count:-count], tensors[-count:]
    given = tuple(map(ad.instantiate_zeros, cotangents))
    pairs = zip(routine.backward(static, inputs, residuals, given), tangents, strict=True)
    wanted = [gradient if ad.is_undefined_primal(tangent) else None for gradient, tangent in pairs]
    return [None] * (len(tensors) - count) + wanted


ad.primitive_transposes[_tangents] = _transpose


def with_gradient(routine: Routine) -> Callable:
    function = jax.custom_jvp(routine.evaluate, nondiff_argnums=(0,))

    @function.defjvp
    def rule(static: Any, inputs: tuple, tangents: tuple) -> tuple:
        outputs, residuals = routine.record(static, *inputs)
        types = tuple(map(jax.typeof, outputs))
        parameters = {"routine": routine, "static": static, "count": len(inputs), "outputs": types}
        return outputs, tuple(_tangents.bind(*inputs, *residuals, *tangents, **parameters))

    return jax.jit(function, static_argnums=0)


def at_inference(fast: Callable, plain: Callable, *tensors: Tensor) -> tuple:
    is_traced = any(isinstance(x, jax.core.Tracer) for x in tensors)
    if not is_traced or jax.device_count() > 1 or jax.default_backend() != "cpu":
        return plain(*tensors)
    function = jax.custom_jvp(lambda *inputs: fast(*inputs))
    function.defjvp(lambda inputs, tangents: jax.jvp(plain, inputs, tangents))
    return function(*tensors)
