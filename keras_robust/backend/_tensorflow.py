"""The TensorFlow backend. `_jax.py` documents the interface."""

import functools
import traceback
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import tensorflow as tf

# TensorFlow has no public way to ask which gradient tapes are recording.
from tensorflow.python.eager.record import could_possibly_record
from tensorflow.python.ops.gradients_util import PossibleTapeGradientTypes

Tensor = Any

COMPILES_LOOPS = True
ACTIVATIONS = {"relu": tf.nn.relu, "sigmoid": tf.sigmoid, "tanh": tf.tanh}

absolute = tf.abs
cast = tf.cast
cholesky = tf.linalg.cholesky
clip = tf.clip_by_value
concatenate = tf.concat
constant = tf.constant
diagonal = tf.linalg.diag_part
eagerly = tf.init_scope
exp = tf.exp
inverse = tf.linalg.inv
matmul = matmul_each = tf.matmul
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


def read(value: Any, dtype: str) -> Tensor:
    return tf.cast(tf.convert_to_tensor(value), dtype)


def identity(size: int, like: Tensor) -> Tensor:
    return tf.eye(size, dtype=like.dtype)


def flip(x: Tensor, axis: int) -> Tensor:
    return tf.reverse(x, [axis])


def strictly_lower(x: Tensor) -> Tensor:
    return x - tf.linalg.band_part(x, 0, -1)


def times_transpose(x: Tensor, matrix: Tensor) -> Tensor:
    return tf.matmul(x, matrix, transpose_b=True)


def transpose_times(matrix: Tensor, x: Tensor) -> Tensor:
    return tf.matmul(matrix, x, transpose_a=True)


def slopes(function: Callable, x: Tensor) -> Tensor:
    return pullback(lambda v: [function(v[0])], [x], lambda y: [tf.ones_like(y[0])])[1][0]


def sum_of_outer_products(a: Tensor, b: Tensor) -> Tensor:
    rows = tf.shape(a)[0] * tf.shape(a)[1]
    a, b = (tf.reshape(x, (rows, x.shape[-1])) for x in (a, b))
    return tf.matmul(a, b, transpose_a=True)


def get_row(x: Tensor, index: Tensor) -> Tensor:
    return tf.gather(x, [index])


def set_row(x: Tensor, index: Tensor, row: Tensor) -> Tensor:
    return x if 0 in x.shape else tf.tensor_scatter_nd_update(x, [[index]], row)


def _loop(count: Any, body: Callable, value: Any) -> Any:
    return tf.while_loop(
        lambda index, _: index < count,
        lambda index, value: (index + 1, body(index, value)),
        (0, value),
        maximum_iterations=count,  # XLA needs it to differentiate the loop.
    )[1]


def repeat(count: int, body: Callable, value: Tensor) -> Tensor:
    return _loop(count, lambda i, x: tf.ensure_shape(body(i, x), value.shape), value)


def scan(step: Callable, carry: Tensor, sequences: tuple, reverse: bool = False) -> tuple:
    steps = sequences[0].shape[0]
    if steps == 1:
        carry, outputs = step(carry, tuple(x[0] for x in sequences))
        return carry, tuple(y[None] for y in outputs)
    count = tf.shape(sequences[0])[0] if steps is None else steps
    # This call only finds the outputs' shapes; a graph prunes it.
    _, samples = step(carry, tuple(x[0] for x in sequences))
    # LiteRT has no arrays of tensors with a free batch size. Plain buffers cost no more under XLA.
    plain = tf.__internal__.get_enclosing_xla_context() and not could_possibly_record()
    if plain:
        sinks = [tf.zeros(tf.concat([[count], tf.shape(y)], 0), y.dtype) for y in samples]
        sinks = [tf.ensure_shape(z, (steps, *y.shape)) for z, y in zip(sinks, samples, strict=True)]
    else:
        sources = [tf.TensorArray(x.dtype, count).unstack(x) for x in sequences]
        sinks = [tf.TensorArray(y.dtype, count, element_shape=y.shape) for y in samples]

    def body(index: Tensor, value: tuple) -> tuple:
        time = count - 1 - index if reverse else index
        slices = (
            [tf.gather(x, time) for x in sequences] if plain else [x.read(time) for x in sources]
        )
        new, outputs = step(value[0], tuple(slices))
        written = [
            set_row(sink, time, y[None]) if plain else sink.write(time, y)
            for sink, y in zip(value[1], outputs, strict=True)
        ]
        return tf.ensure_shape(new, carry.shape), written

    last, sinks = _loop(count, body, (carry, sinks))
    return last, tuple(
        tf.ensure_shape(sink if plain else sink.stack(), (steps, *y.shape))
        for sink, y in zip(sinks, samples, strict=True)
    )


def pullback(function: Callable, inputs: Sequence[Tensor], cotangents_of: Callable) -> tuple:
    inputs = [tf.convert_to_tensor(x) for x in inputs]
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(inputs)
        outputs = function(inputs)
    cotangents = cotangents_of(outputs)
    gradients = tape.gradient(outputs, inputs, cotangents, unconnected_gradients="zero")
    return cotangents, [tf.convert_to_tensor(gradient) for gradient in gradients]


def fuse(function: Callable) -> Callable:
    return function


def hoist(function: Callable, values: Sequence[Tensor]) -> Any:
    return function()


def with_tangent(function: Callable, tangent: Callable) -> Callable:
    return function  # Here, the rules gain under a tenth of a training step.


def _no_second_derivative(*_: Tensor) -> None:
    raise NotImplementedError(
        "Second derivatives through a REN or R2DN need the JAX backend, not TensorFlow."
    )


def with_gradient(forward: Callable, backward: Callable) -> Callable:
    # One pair for each shape: a trace with a free size would serve known sizes too, and lose them.
    @functools.lru_cache(maxsize=256)
    def compile_both(static: Any, shapes: tuple) -> tuple:
        # On a CPU, Keras does not use XLA by default, and TensorFlow's own loops are far slower.
        jit = functools.partial(tf.function, jit_compile=True, autograph=False)
        return jit(lambda *a: forward(static, *a)), jit(lambda *a: backward(static, *a))

    def function(static: Any, *arguments: Tensor) -> tuple:
        run_forward, run_backward = compile_both(static, tuple(tuple(x.shape) for x in arguments))
        if tf.executing_eagerly() and not could_possibly_record():
            return run_forward(*arguments)[0]

        @tf.custom_gradient
        def apply(*inputs: Tensor) -> tuple:
            # Tapes must not look inside: they cannot record a loop across XLA's boundary.
            detached = tf.nest.map_structure(tf.stop_gradient, inputs)
            outputs, residuals = run_forward(*detached)

            @tf.custom_gradient
            def gradient(*tensors: Tensor) -> tuple:
                cotangents = tuple(tf.stop_gradient(g) for g in tensors[len(inputs) :])
                return run_backward(detached, residuals, cotangents), _no_second_derivative

            return outputs, lambda *g: gradient(*inputs, *map(tf.convert_to_tensor, g))

        return apply(*arguments)

    return tf.autograph.experimental.do_not_convert(function)


def with_compiled_loops(function: Callable) -> Callable:
    """A tape cannot record a loop across XLA's boundary, so the gradient runs the loop again."""

    def forward(static: tuple, *tensors: Tensor) -> tuple:
        hashable, structure, present = static
        remaining = iter(tensors)
        leaves = [next(remaining) if is_tensor else None for is_tensor in present]
        return function(hashable, *tf.nest.pack_sequence_as(structure, leaves)), ()

    def backward(static: tuple, inputs: tuple, _: tuple, cotangents: tuple) -> list[Tensor]:
        return pullback(lambda x: forward(static, *x)[0], inputs, lambda _: cotangents)[1]

    flat = with_gradient(forward, backward)

    def nested(hashable: Any, *arguments: Any) -> tuple:
        leaves = tf.nest.flatten(arguments)
        structure = tf.nest.map_structure(lambda _: 0, arguments)
        static = (hashable, structure, tuple(x is not None for x in leaves))
        return flat(static, *(x for x in leaves if x is not None))

    return nested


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
