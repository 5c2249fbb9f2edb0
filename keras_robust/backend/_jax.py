"""The JAX backend. Its docstrings define the interface of all three."""

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import keras
from jax import lax
from jax.extend import core

from keras_robust.backend._jax_linalg import cholesky as cholesky
from keras_robust.backend._jax_linalg import inverse as inverse
from keras_robust.backend._jax_linalg import matmul as matmul

Tensor = Any

# Only a backend that compiles loops needs `choose`, `pad`, `repeat`, `length` and the items.
COMPILES_LOOPS = True
ACTIVATIONS = {"relu": jax.nn.relu, "sigmoid": jax.nn.sigmoid, "tanh": jnp.tanh}

absolute = jnp.abs
choose = lax.cond
clip = jnp.clip
concatenate = jnp.concatenate
constant = jnp.asarray
exp = jnp.exp
flip = jnp.flip
permute = jnp.transpose
reshape = jnp.reshape
sqrt = jnp.sqrt
stop_gradient = lax.stop_gradient
total = jnp.sum
transpose = jnp.matrix_transpose
where = jnp.where
zeros_like = jnp.zeros_like

# Inside this context, work on known values runs at once, even while a model is being traced.
eagerly = jax.core.eval_context
# Compiles a function of tensors, with the weights as they are now.
compiled = jax.jit


# Inside this context, products keep their operands' precision, whatever the caller has asked for.
full_precision = contextlib.nullcontext


def copy(x: Tensor) -> Tensor:
    """A differentiable copy, if tensors can be written to."""
    return x


def has_hooks(layer: Any) -> bool:
    """Whether the framework runs a user's code around the layer's `call`."""
    return False


def cast(x: Tensor, dtype: Any) -> Tensor:
    return x if x.dtype == dtype else x.astype(dtype)


# The value of a variable, as a tensor of the given dtype.
read = cast


def identity(size: int, like: Tensor) -> Tensor:
    return jnp.eye(size, dtype=like.dtype)


def diagonal(x: Tensor) -> Tensor:
    return jnp.diagonal(x, axis1=-2, axis2=-1)


def frobenius_norm(x: Tensor) -> Tensor:
    """Of each matrix, as a 1×1 one."""
    return jnp.linalg.matrix_norm(x, keepdims=True)


def strictly_lower(x: Tensor) -> Tensor:
    return jnp.tril(x, -1)


def matmul_each(matrix: Tensor, stack: Tensor) -> Tensor:
    """`matrix @ item` for each item of a stack."""
    # Left to itself, JAX folds the stack into one product, with a slow transpose on either side.
    return matmul(jnp.broadcast_to(matrix, (len(stack), *matrix.shape)), stack)


def times_transpose(x: Tensor, matrix: Tensor) -> Tensor:
    return matmul(x, matrix.T)


def transpose_times(matrix: Tensor, x: Tensor) -> Tensor:
    return matmul(matrix.mT, x)


def split(x: Tensor, sizes: Sequence[int], axis: int) -> list[Tensor]:
    return list(lax.split(x, sizes, axis))


def slopes(function: Callable, x: Tensor) -> Tensor:
    """The derivative of an elementwise function at each element."""
    y, pull = jax.vjp(function, x)
    return pull(jnp.ones_like(y))[0]


def sum_of_outer_products(a: Tensor, b: Tensor) -> Tensor:
    """Contracts the two leading axes: (t, b, i), (t, b, j) -> (i, j)."""
    return jnp.tensordot(a, b, ((0, 1), (0, 1)), precision="highest")


def pad(x: Tensor, widths: Sequence[tuple[int, int]], constant_values: float = 0) -> Tensor:
    # `jnp.pad` has no gradient in float64, under JAX's explicit x64 mode.
    for axis, (before, after) in enumerate(widths):
        for width, order in ((before, -1), (after, 1)):
            if width:
                shape = (*x.shape[:axis], width, *x.shape[axis + 1 :])
                x = jnp.concatenate([x, jnp.full(shape, constant_values, x.dtype)][::order], axis)
    return x


def get_item(x: Tensor, index: Tensor, axis: int = 0) -> Tensor:
    return lax.dynamic_index_in_dim(x, index, axis, keepdims=False, allow_negative_indices=False)


def set_item(x: Tensor, index: Tensor, item: Tensor) -> Tensor:
    return lax.dynamic_update_index_in_dim(x, item, index, 0, allow_negative_indices=False)


def length(x: Tensor) -> Any:
    """The size of axis 0, which may be unknown until the program runs."""
    return x.shape[0]


def inverts_slowly(size: int) -> bool:
    """Whether `inverse` loses to a few dozen products here, for one matrix of this size."""
    # From this size on, OpenBLAS starts threads, which then compete with XLA's.
    return size >= 32 and compiles_for_cpu()


def compiles_for_cpu() -> bool:
    """Whether the code being traced goes to XLA, and most likely for a CPU."""
    return jax.default_backend() == "cpu"


def repeat(count: int, body: Callable, value: Any) -> Any:
    """A rolled loop of `value = body(index, value)`."""
    return lax.fori_loop(0, count, body, value)


def scan(step: Callable, carry: Tensor, sequences: tuple, reverse: bool = False) -> tuple:
    """Runs `carry, outputs = step(carry, slices)` along axis 0, and stacks each of `outputs`.

    Unlike `keras.ops.scan` on TensorFlow, the outputs need not have the carry's shape.
    """
    return lax.scan(step, carry, sequences, reverse=reverse)


def pullback(function: Callable, inputs: Sequence[Tensor], cotangents_of: Callable) -> tuple:
    """Returns the cotangents chosen for `function(inputs)`, a list, and the inputs' gradients."""
    outputs, pull = jax.vjp(function, list(inputs))
    cotangents = cotangents_of(outputs)
    return cotangents, pull(cotangents)[0]


def fuse(function: Callable) -> Callable:
    """Marks `function(hashable, *tensors)` as worth running as one unit in eager mode."""
    return jax.jit(function, static_argnums=0)


# Compiles the loops of `function(hashable, *structures of tensors)`, and keeps it differentiable.
with_compiled_loops = fuse


def is_tracing_for_onnx() -> bool:
    """Whether to leave loops uncompiled, for an ONNX exporter that could not read them."""
    return False


def _is_finding_shapes() -> bool:
    with keras.SymbolicScope() as scope:
        return getattr(scope, "original_scope", None) is not None


def hoist(function: Callable, values: Sequence[Tensor]) -> Any:
    """Calls `function()`, which depends on `values` alone, outside any loop being traced.

    `lax.scan` moves loop-invariant work out of the forward pass, but not out of the gradient.
    """
    owners = [getattr(v, "_trace", None) for v in values if isinstance(v, jax.core.Tracer)]
    scope: Any = contextlib.nullcontext()
    if not owners:
        # Running it would mean compiling it, which Keras's search for shapes does not need.
        scope = scope if _is_finding_shapes() else eagerly()
    elif owners[0] is not None and all(owner is owners[0] for owner in owners):
        scope = core.set_current_trace(owners[0])
    with scope:
        return function()


def with_tangent(function: Callable, tangent: Callable) -> Callable:
    """Offers a cheaper derivative, `tangent(inputs, output, tangents)`, to be transposed."""
    result = jax.custom_jvp(function)

    @result.defjvp
    def rule(inputs: tuple, tangents: tuple) -> tuple:
        output = result(*inputs)
        return output, tangent(inputs, output, tangents)

    return result


def with_gradient(forward: Callable, backward: Callable) -> Callable:
    """Joins a function to its hand-written gradient, and compiles both.

    `forward(static, *inputs)` returns `(outputs, residuals)`, two tuples.
    `backward(static, inputs, residuals, cotangents)` returns a gradient for each input.
    """

    @functools.partial(jax.custom_vjp, nondiff_argnums=(0,))
    def function(static: Any, *inputs: Tensor) -> tuple:
        return forward(static, *inputs)[0]

    def save(static: Any, *inputs: Tensor) -> tuple:
        outputs, residuals = forward(static, *inputs)
        return outputs, (inputs, residuals)

    function.defvjp(save, lambda static, saved, cotangents: backward(static, *saved, cotangents))
    return fuse(function)


class Stamp:
    """Tells whether tensors computed from some variables' values may still be used.

    The caller has checked that the values are the same objects. In JAX that is enough: arrays are
    immutable, and a new trace brings new tracers.
    """

    def __init__(self, values: Sequence[Tensor]) -> None:
        # Whether the tensors belong to no trace, and so may be kept when a trace ends.
        is_traced = any(isinstance(value, jax.core.Tracer) for value in values)
        self.is_eager = not is_traced and not _is_finding_shapes()

    def holds(self) -> bool:
        return True

    def watch(self, tensors: Sequence[Tensor]) -> None:
        """Is shown the tensors that were computed."""
