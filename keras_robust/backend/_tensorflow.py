"""The TensorFlow backend. `_jax.py` documents the interface."""

import contextlib
import functools
import traceback
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

# TensorFlow has no public way to ask which gradient tapes are recording.
from tensorflow.python.eager.record import could_possibly_record
from tensorflow.python.ops.gradients_util import PossibleTapeGradientTypes

from keras_robust.backend._tensorflow_gradients import pullback as pullback
from keras_robust.backend._tensorflow_gradients import slopes as slopes
from keras_robust.backend._tensorflow_gradients import with_compiled_loops as with_compiled_loops
from keras_robust.backend._tensorflow_gradients import with_gradient as with_gradient
from keras_robust.backend._tensorflow_gradients import with_tangent as with_tangent
from keras_robust.backend._tensorflow_linalg import inverse as inverse
from keras_robust.backend._tensorflow_linalg import inverts_slowly as inverts_slowly
from keras_robust.backend._tensorflow_loops import compiles_for_cpu as compiles_for_cpu
from keras_robust.backend._tensorflow_loops import get_item as get_item
from keras_robust.backend._tensorflow_loops import length as length
from keras_robust.backend._tensorflow_loops import repeat as repeat
from keras_robust.backend._tensorflow_loops import scan as scan
from keras_robust.backend._tensorflow_loops import set_item as set_item

Tensor = Any

COMPILES_LOOPS = True
ACTIVATIONS = {"relu": tf.nn.relu, "sigmoid": tf.sigmoid, "tanh": tf.tanh}

absolute = tf.abs
cast = tf.cast
cholesky = tf.linalg.cholesky
choose = tf.cond
clip = tf.clip_by_value
concatenate = tf.concat
constant = tf.constant
diagonal = tf.linalg.diag_part
eagerly = tf.init_scope
exp = tf.exp
matmul = matmul_each = tf.matmul
pad = tf.pad
permute = tf.transpose
reshape = tf.reshape
split = tf.split
sqrt = tf.sqrt
stop_gradient = tf.stop_gradient
total = tf.reduce_sum
transpose = tf.linalg.matrix_transpose
where = tf.where
zeros_like = tf.zeros_like

compiled = functools.partial(tf.function, autograph=False)


full_precision = contextlib.nullcontext


def copy(x: Tensor) -> Tensor:
    return x


def has_hooks(layer: Any) -> bool:
    return False


def read(value: Any, dtype: str) -> Tensor:
    return tf.cast(tf.convert_to_tensor(value), dtype)


def identity(size: int, like: Tensor) -> Tensor:
    return tf.eye(size, dtype=like.dtype)


def flip(x: Tensor, axis: int) -> Tensor:
    return tf.reverse(x, [axis])


def frobenius_norm(x: Tensor) -> Tensor:
    return tf.sqrt(tf.reduce_sum(tf.square(x), (-2, -1), keepdims=True))


def strictly_lower(x: Tensor) -> Tensor:
    index = tf.range(x.shape[0])  # The mask becomes a constant, and beats `band_part`.
    return x * tf.cast(index[:, None] > index, x.dtype)


def times_transpose(x: Tensor, matrix: Tensor) -> Tensor:
    return tf.matmul(x, matrix, transpose_b=True)


def transpose_times(matrix: Tensor, x: Tensor) -> Tensor:
    return tf.matmul(matrix, x, transpose_a=True)


def sum_of_outer_products(a: Tensor, b: Tensor) -> Tensor:
    rows = tf.shape(a)[0] * tf.shape(a)[1]
    a, b = (tf.reshape(x, (rows, x.shape[-1])) for x in (a, b))
    return tf.matmul(a, b, transpose_a=True)


def fuse(function: Callable) -> Callable:
    return function


def hoist(function: Callable, values: Sequence[Tensor]) -> Any:
    return function()


def is_tracing_for_onnx() -> bool:
    # tf2onnx cannot read a compiled function, and Keras gives a layer no sign of who traces it.
    callers = () if tf.executing_eagerly() else traceback.walk_stack(None)
    return any("onnx" in frame.f_globals.get("__name__", "") for frame, _ in callers)


def _current_graph() -> Any:
    return None if tf.executing_eagerly() else tf.compat.v1.get_default_graph()


def _unchanged(old: Tensor, new: Tensor) -> bool:
    # A read shares the variable's buffer, and while it is held, any update moves to a new buffer.
    if "CPU" in old.device and np.may_share_memory(memoryview(old), memoryview(new)):
        return True
    return bool(tf.reduce_all(old == new))


class Stamp:
    def __init__(self, values: Sequence[Tensor]) -> None:
        self._values = values
        self._graph = _current_graph()
        self._reads = [tf.convert_to_tensor(value) for value in values]
        self.is_eager = self._graph is None

    def holds(self) -> bool:
        graph = _current_graph()
        while graph is not self._graph and getattr(graph, "is_control_flow_graph", False):
            graph = graph.outer_graph
        if graph is not self._graph:
            return False
        if not self.is_eager and not could_possibly_record():
            return True
        reads = [tf.convert_to_tensor(value) for value in self._values]
        if PossibleTapeGradientTypes(reads) > PossibleTapeGradientTypes(self._reads):
            return False  # A tape that opened later has not seen the conversion.
        return not self.is_eager or all(map(_unchanged, self._reads, reads))

    def watch(self, tensors: Sequence[Tensor]) -> None:
        pass
