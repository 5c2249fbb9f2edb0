"""Operations of our own, which JAX can differentiate, map and lower."""

from collections.abc import Callable

import jax
from jax.extend import core
from jax.interpreters import ad, batching, mlir


def opaque(name: str, expand: Callable[..., Callable]) -> core.Primitive:
    """Returns an operation that is opaque until it is differentiated, mapped or lowered.

    It then becomes `expand(**parameters)`, a function in ordinary operations.
    """
    primitive = core.Primitive(f"keras_robust_{name}")
    primitive.multiple_results = True

    def differentiate(inputs: tuple, tangents: tuple, **parameters: object) -> tuple:
        tangents = tuple(map(ad.instantiate_zeros, tangents))
        return jax.jvp(expand(**parameters), tuple(inputs), tangents)

    def batch(inputs: tuple, axes: tuple, **parameters: object) -> tuple:
        outputs = jax.vmap(expand(**parameters), tuple(axes))(*inputs)
        return outputs, [0] * len(outputs)

    def lower(
        context: mlir.LoweringRuleContext, *inputs: mlir.ir.Value, **parameters: object
    ) -> list:
        return mlir.lower_fun(expand(**parameters), multiple_results=True)(context, *inputs)

    primitive.def_impl(lambda *inputs, **parameters: expand(**parameters)(*inputs))
    ad.primitive_jvps[primitive] = differentiate
    batching.primitive_batchers[primitive] = batch
    mlir.register_lowering(primitive, lower)
    return primitive
