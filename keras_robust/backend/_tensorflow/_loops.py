"""Loops over time, and calls of the kernel."""

import functools
from collections.abc import Callable

import numpy as np
import tensorflow as tf

from keras_robust.backend._protocol import Loop, Tensor
from keras_robust.backend._tensorflow import _private
from keras_robust.backend._tensorflow._arrays import counted_loop, set_item


def has_only_cpus() -> bool:
    return all(device.device_type == "CPU" for device in tf.config.get_visible_devices())


def scan(step: Callable, carry: Tensor, sequences: tuple, reverse: bool = False) -> tuple:
    steps = sequences[0].shape[0]
    if steps == 1:
        carry, outputs = step(carry, tuple(x[0] for x in sequences))
        return carry, tuple(y[None] for y in outputs)
    count = tf.shape(sequences[0])[0] if steps is None else steps
    # This call only finds the outputs' shapes; a graph prunes it.
    _, samples = step(carry, tuple(x[0] for x in sequences))
    # LiteRT has no arrays of tensors with a free batch size. Plain buffers cost no more under XLA.
    plain = _private.under_xla() and not _private.may_be_recording()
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
            set_item(sink, time, y) if plain else sink.write(time, y)
            for sink, y in zip(value[1], outputs, strict=True)
        ]
        return tf.ensure_shape(new, carry.shape), written

    last, sinks = counted_loop(count, body, (carry, sinks))
    return last, tuple(
        tf.ensure_shape(sink if plain else sink.stack(), (steps, *y.shape))
        for sink, y in zip(sinks, samples, strict=True)
    )


@functools.lru_cache(maxsize=256)
def _compiled(loop: Loop, shapes: tuple) -> Callable:
    """Compiles the loop with XLA, once for each shape.

    A trace with a free size would serve known sizes too, and lose them.
    """
    # On a CPU, Keras does not use XLA by default, and TensorFlow's own loops are far slower.
    return tf.function(lambda *inputs: loop.portable(*inputs), jit_compile=True, autograph=False)


def _replicas_are_local() -> bool:
    """Says whether this process runs what it traces.

    A parameter server's workers have no Python.
    """
    if not tf.distribute.has_strategy():
        return True
    engines = tf.distribute
    local = engines.MirroredStrategy, engines.MultiWorkerMirroredStrategy, engines.OneDeviceStrategy
    return isinstance(tf.distribute.get_strategy(), local)


def _may_call_back() -> bool:
    return has_only_cpus() and _replicas_are_local() and _private.is_never_exported()


def at_inference(fast: Callable, plain: Callable, *tensors: Tensor) -> tuple:
    is_fast = not tf.executing_eagerly() and not _private.may_be_recording() and _may_call_back()
    return (fast if is_fast else plain)(*tensors)


def run_loop(loop: Loop, *inputs: Tensor) -> tuple:
    shapes = tuple(tuple(x.shape) for x in inputs)
    if not loop.has_kernel or not _may_call_back():
        return _compiled(loop, shapes)(*inputs)

    def kernel(*arrays: np.ndarray) -> list[np.ndarray]:
        outputs = [np.empty(s, arrays[0].dtype) for s in loop.shapes(*(a.shape for a in arrays))]
        loop.kernel(outputs, *arrays)
        return outputs

    if tf.executing_eagerly():
        return tuple(map(tf.constant, kernel(*(np.asarray(memoryview(x)) for x in inputs))))
    expected = loop.shapes(*shapes)
    outputs = tf.numpy_function(kernel, inputs, [inputs[0].dtype] * len(expected), stateful=False)
    for output, shape in zip(outputs, expected, strict=True):
        output.set_shape(shape)
    return tuple(outputs)
