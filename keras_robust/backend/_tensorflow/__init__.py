"""The TensorFlow backend, which provides every member of `Backend` in `../_protocol.py`.

`_arrays.py` has the array functions, in forms that LiteRT and ONNX can read. The same code must run
eagerly, in a graph and under XLA: `_loops.py` and `_gradients.py` choose a form for each.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import tensorflow as tf
from keras.layers import Layer

from keras_robust.backend._immutable import by_hand as by_hand
from keras_robust.backend._immutable import prefers_numpy as prefers_numpy
from keras_robust.backend._immutable import retained as retained
from keras_robust.backend._immutable import watch_writes as watch_writes
from keras_robust.backend._protocol import Tensor
from keras_robust.backend._tensorflow._arrays import *  # noqa: F403
from keras_robust.backend._tensorflow._gradients import pullback as pullback
from keras_robust.backend._tensorflow._gradients import slopes as slopes
from keras_robust.backend._tensorflow._gradients import with_derivatives as with_derivatives
from keras_robust.backend._tensorflow._gradients import with_gradient as with_gradient
from keras_robust.backend._tensorflow._linalg import inverse as inverse
from keras_robust.backend._tensorflow._linalg import inverts_slowly as inverts_slowly
from keras_robust.backend._tensorflow._loops import at_inference as at_inference
from keras_robust.backend._tensorflow._loops import run_loop as run_loop
from keras_robust.backend._tensorflow._loops import scan as scan
from keras_robust.backend._tensorflow._stamp import Stamp as Stamp

COMPILES_LOOPS = True
COMPILES_EACH_SHAPE = False
METRICS_SEE_WEIGHTS = True
ACTIVATIONS = {"relu": tf.nn.relu, "sigmoid": tf.sigmoid, "tanh": tf.tanh}

cholesky = tf.linalg.cholesky
choose = tf.cond
eagerly = tf.init_scope


def call_compiled(function: Callable, *tensors: Tensor) -> Any:
    # Calling the `tf.function` itself would soon warn of retracing.
    return tf.function(function, autograph=False).get_concrete_function(*tensors)(*tensors)


def compiled(function: Callable) -> Callable:
    return tf.function(function, autograph=False)


def full_precision() -> contextlib.AbstractContextManager:
    return contextlib.nullcontext()  # TensorFlow has only a global switch.


def equality_test(x: Tensor) -> Callable[[Tensor, Tensor], bool]:
    return lambda a, b: False


def read(value: Tensor, dtype: str) -> Tensor:
    return tf.cast(tf.convert_to_tensor(value), dtype)


def run_on_own_threads(tasks: Sequence[Callable[[], None]]) -> bool:
    return False


def records_each_operation() -> bool:
    return False


def is_probability(x: Tensor) -> bool:
    return getattr(x, "_keras_logits", None) is not None


def has_hooks(layer: Layer) -> bool:
    return False


def fuse(function: Callable) -> Callable:
    return function


def hoist(function: Callable, values: Sequence[Tensor]) -> Any:
    return function()
