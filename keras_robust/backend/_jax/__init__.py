"""The JAX backend, which provides every member of `Backend` in `../_protocol.py`.

`_arrays.py` has the array functions. JAX traces and compiles a step, so the rest deals with that:
`_gradients.py` gives hand-written derivatives, `_callbacks.py` calls the NumPy kernel from compiled
code, and `_linalg.py` has factorisations that survive an export.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from keras.layers import Layer

from keras_robust.backend._immutable import by_hand as by_hand
from keras_robust.backend._immutable import prefers_numpy as prefers_numpy
from keras_robust.backend._immutable import retained as retained
from keras_robust.backend._immutable import watch_writes as watch_writes
from keras_robust.backend._jax._arrays import *  # noqa: F403
from keras_robust.backend._jax._arrays import cast
from keras_robust.backend._jax._callbacks import run_loop as run_loop
from keras_robust.backend._jax._gradients import at_inference as at_inference
from keras_robust.backend._jax._gradients import pullback as pullback
from keras_robust.backend._jax._gradients import slopes as slopes
from keras_robust.backend._jax._gradients import with_derivatives as with_derivatives
from keras_robust.backend._jax._gradients import with_gradient as with_gradient
from keras_robust.backend._jax._linalg import cholesky as cholesky
from keras_robust.backend._jax._linalg import inverse as inverse
from keras_robust.backend._jax._tracing import Stamp as Stamp
from keras_robust.backend._jax._tracing import hoist as hoist
from keras_robust.backend._jax._tracing import is_probability as is_probability
from keras_robust.backend._protocol import Tensor

COMPILES_LOOPS = True
COMPILES_EACH_SHAPE = True
METRICS_SEE_WEIGHTS = False
ACTIVATIONS = {"relu": jax.nn.relu, "sigmoid": jax.nn.sigmoid, "tanh": jnp.tanh}

choose = lax.cond
compiled = jax.jit


def call_compiled(function: Callable, *tensors: Tensor) -> Any:
    return jax.jit(function)(*tensors)


eagerly = jax.core.eval_context
read = cast


def full_precision() -> contextlib.AbstractContextManager:
    return contextlib.nullcontext()  # Each product asks for it.


def equality_test(x: Tensor) -> Callable[[Tensor, Tensor], bool]:
    return lambda a, b: False


def run_on_own_threads(tasks: Sequence[Callable[[], None]]) -> bool:
    return False


def records_each_operation() -> bool:
    return False


def has_hooks(layer: Layer) -> bool:
    return False


def inverts_slowly(size: int) -> bool:
    # From this size on, OpenBLAS starts threads, which then compete with XLA's.
    return size >= 32 and jax.default_backend() == "cpu"


def scan(step: Callable, carry: Tensor, sequences: tuple, reverse: bool = False) -> tuple:
    return lax.scan(step, carry, sequences, reverse=reverse)


def fuse(function: Callable) -> Callable:
    return jax.jit(function, static_argnums=0)
