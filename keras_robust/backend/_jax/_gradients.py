"""Derivatives on JAX, including those that are written by hand."""

import functools
from collections.abc import Callable, Hashable, Sequence

import jax
import jax.numpy as jnp
from jax.interpreters import ad

from keras_robust.backend._jax._primitives import opaque
from keras_robust.backend._protocol import Derivatives, Routine, Tensor


def slopes(function: Callable, x: Tensor) -> Tensor:
    y, pull = jax.vjp(function, x)
    return pull(jnp.ones_like(y))[0]


def pullback(function: Callable, inputs: Sequence[Tensor], cotangents_of: Callable) -> tuple:
    outputs, pull = jax.vjp(function, list(inputs))
    cotangents = cotangents_of(outputs)
    return cotangents, pull(cotangents)[0]


def with_derivatives(function: Callable, rules: Derivatives) -> Callable:
    result = jax.custom_jvp(function)

    @result.defjvp
    def rule(inputs: tuple, tangents: tuple) -> tuple:
        output = result(*inputs)
        return output, rules.tangent(inputs, output, tangents)

    return result


def _forward_mode(routine: Routine, static: Hashable, count: int) -> Callable:
    def tangents(*tensors: Tensor) -> tuple:
        plain = functools.partial(routine.plain, static)
        return jax.jvp(plain, tensors[:count], tensors[-count:])[1]

    return tangents


# This operation maps (*inputs, *residuals, *tangents) to the outputs' tangents. Its transpose is
# the hand-written gradient, and so, unlike `jax.custom_vjp`, it leaves forward mode open.
_tangents = opaque("tangents", lambda outputs, **parameters: _forward_mode(**parameters))
_tangents.def_abstract_eval(lambda *_, outputs, **parameters: list(outputs))


def _transpose(
    cotangents: Sequence[Tensor],
    *tensors: Tensor,
    routine: Routine,
    static: Hashable,
    count: int,
    **_: object,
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
    def rule(static: Hashable, inputs: tuple, tangents: tuple) -> tuple:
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
