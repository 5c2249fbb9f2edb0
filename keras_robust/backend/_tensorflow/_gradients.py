"""Derivatives on TensorFlow, including those that are written by hand."""

from collections.abc import Callable, Hashable, Sequence

import tensorflow as tf

from keras_robust.backend._protocol import Derivatives, Routine, Tensor
from keras_robust.backend._tensorflow import _private


def pullback(function: Callable, inputs: Sequence[Tensor], cotangents_of: Callable) -> tuple:
    inputs = [tf.convert_to_tensor(x) for x in inputs]
    with tf.GradientTape(watch_accessed_variables=False) as tape:
        tape.watch(inputs)
        outputs = function(inputs)
    cotangents = cotangents_of(outputs)
    gradients = tape.gradient(outputs, inputs, cotangents, unconnected_gradients="zero")
    return cotangents, [tf.convert_to_tensor(gradient) for gradient in gradients]


def slopes(function: Callable, x: Tensor) -> Tensor:
    return pullback(lambda v: [function(v[0])], [x], lambda y: [tf.ones_like(y[0])])[1][0]


def with_derivatives(function: Callable, rules: Derivatives) -> Callable:
    def with_rule(*inputs: Tensor) -> Tensor:
        if tf.executing_eagerly():
            return function(*inputs)
        outputs: list[Tensor] = []

        def gradients(cotangent: Tensor) -> tuple:
            # Forward mode asks before there is an output.
            output = outputs[0] if outputs else with_rule(*inputs)
            return rules.gradients(inputs, output, cotangent)

        # The inputs stay attached: in a graph, forward mode goes by the function's own operations.
        outputs.append(tf.custom_gradient(lambda *x: (function(*x), gradients))(*inputs))
        return outputs[0]

    return tf.autograph.experimental.do_not_convert(with_rule)


def with_gradient(routine: Routine) -> Callable:
    def function(static: Hashable, *arguments: Tensor) -> tuple:
        if _private.is_tracing_for_onnx() or _private.may_have_tangents(arguments):
            return routine.plain(static, *arguments)
        if tf.executing_eagerly() and not _private.may_be_recording():
            return routine.evaluate(static, *arguments)
        count = len(arguments)

        def plain_gradients(tensors: Sequence[Tensor]) -> list[Tensor]:
            inputs, cotangents = tensors[:count], tuple(tensors[count:])
            return pullback(lambda x: routine.plain(static, *x), inputs, lambda _: cotangents)[1]

        @tf.custom_gradient
        def apply(*inputs: Tensor) -> tuple:
            # Tapes must not look inside: they cannot record a loop across XLA's boundary.
            detached = tf.nest.map_structure(tf.stop_gradient, inputs)
            outputs, saved = (
                routine.record(static, *detached)
                if is_recorded
                else (routine.evaluate(static, *detached), None)
            )

            @tf.custom_gradient
            def gradient(*tensors: Tensor) -> tuple:
                def second(*changes: Tensor) -> list[Tensor]:
                    return pullback(plain_gradients, tensors, lambda _: list(changes))[1]

                cotangents = tuple(tf.stop_gradient(g) for g in tensors[count:])
                residuals = routine.record(static, *detached)[1] if saved is None else saved
                return routine.backward(static, detached, residuals, cotangents), second

            return outputs, lambda *g: gradient(*inputs, *map(tf.convert_to_tensor, g))

        # A graph with no tape keeps no history. If it is differentiated later, it runs again.
        is_recorded = _private.may_be_recording()
        return apply(*arguments)

    return tf.autograph.experimental.do_not_convert(function)
