"""Matrix factorisations for JAX that survive export.

JAX lowers them to LAPACK calls that TensorFlow's runtime lacks, so a SavedModel would export and
then fail when served. Each primitive here lowers to LAPACK normally, and to basic ops for export.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import lax
from jax.extend import core
from jax.interpreters import batching, mlir

from keras_robust.backend._inverse import gauss_jordan, inverse_derivatives
from keras_robust.backend._jax import _arrays
from keras_robust.backend._jax._arrays import matmul
from keras_robust.backend._jax._tracing import is_exporting
from keras_robust.backend._protocol import Tensor


def _cholesky_by_columns(matrix: Tensor) -> Tensor:
    rows = jnp.arange(len(matrix))

    def fill(k: Tensor, lower: Tensor) -> Tensor:
        column = matrix[:, k] - matmul(lower, lower[k])
        return lower.at[:, k].set(jnp.where(rows >= k, column / jnp.sqrt(column[k]), 0))

    return lax.fori_loop(0, len(matrix), fill, jnp.zeros_like(matrix))


def _exportable(name: str, fast: Callable, portable: Callable) -> jax.custom_jvp:
    def one_by_one(matrices: Tensor) -> Tensor:
        # Two batched LAPACK calls at once can each wait for the other's CPU thread, for ever.
        if matrices.ndim == 2 or jax.default_backend() != "cpu":
            return fast(matrices)
        return lax.map(one_by_one, matrices)

    primitive = core.Primitive(f"keras_robust_{name}")
    primitive.def_impl(jax.jit(one_by_one))
    primitive.def_abstract_eval(lambda matrix: matrix)

    def lower(context: mlir.LoweringRuleContext, matrix: mlir.ir.Value) -> list:
        vectorized = jnp.vectorize(portable, signature="(n,n)->(n,n)")
        function = vectorized if is_exporting(context) else one_by_one
        return mlir.lower_fun(function, multiple_results=False)(context, matrix)

    def batch(arguments: list, axes: list) -> tuple:
        return primitive.bind(jnp.moveaxis(arguments[0], axes[0], 0)), 0

    mlir.register_lowering(primitive, lower)
    batching.primitive_batchers[primitive] = batch
    return jax.custom_jvp(lambda matrix: primitive.bind(matrix))


inverse = _exportable("inverse", jnp.linalg.inv, lambda matrix: gauss_jordan(_arrays, matrix))
cholesky = _exportable("cholesky", jnp.linalg.cholesky, _cholesky_by_columns)


@inverse.defjvp
def _inverse_tangent(primals: tuple, tangents: tuple) -> tuple:
    result = inverse(primals[0])
    return result, inverse_derivatives(_arrays).tangent(primals, result, tangents)


@cholesky.defjvp
def _cholesky_tangent(primals: tuple, tangents: tuple) -> tuple:
    lower = cholesky(primals[0])
    whitener = inverse(lower)
    whitened = matmul(matmul(whitener, tangents[0]), whitener.mT)
    return lower, matmul(lower, (jnp.tril(whitened) + jnp.tril(whitened, -1)) / 2)
