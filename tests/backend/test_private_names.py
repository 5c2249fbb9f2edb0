"""Each private part of a framework that the package leans on.

A `test_..._is_still_there` fails when that part changes. The others remove it, and check that the
package then takes a slower route or refuses.
"""

import keras
import numpy as np
import pytest

import keras_robust as kr
from keras_robust import _graph
from tests.helpers import assert_close, built, gradients, normal, only_on, randomize, sequential

on_tensorflow = only_on("tensorflow", reason="TensorFlow's")
on_jax = only_on("jax", reason="JAX's")
on_torch = only_on("torch", reason="torch's")


def check_freeze_and_gradients():
    layer, x = built(kr.REN(2, 9, 1), None, 1), normal(2, 3, 1)

    def take():
        return layer(x), gradients(lambda: keras.ops.sum(layer(x)), layer.weights)

    with layer.freeze_explicit():
        take()
        randomize(layer.cell)
        inside = take()
    assert_close(inside, take(), 1e-4)
    model = sequential((None, 1), layer)
    model.compile("sgd", "mse", jit_compile=keras.backend.backend() != "torch")
    assert model.evaluate(x, inside[0], verbose=0) < 1e-6


@pytest.mark.parametrize("name", ["_functional", "_nodes_by_depth", "_flatten_layers"])
def test_keras_graph_attribute_is_still_there_and_is_needed(name, monkeypatch):
    model = sequential((2,), kr.SandwichDense(2))
    owner = model._functional if name == "_nodes_by_depth" else model
    assert hasattr(owner, name)
    monkeypatch.setattr(_graph, "hasattr", lambda _, other: other != name, raising=False)
    with pytest.raises(ValueError, match=f"has no `.*{name}`"):
        kr.certified_radius(model, normal(1, 2))


@pytest.mark.parametrize("name", ["_inbound_nodes", "_outbound_nodes"])
def test_keras_records_of_calls_are_still_there_and_are_needed(name, monkeypatch):
    model = sequential((2,), keras.layers.Lambda(keras.ops.tanh))
    assert model.outputs[0]._keras_history[0] is model.layers[0]
    assert hasattr(model.layers[0], name)
    monkeypatch.setattr(_graph, "hasattr", lambda _, other: other != name, raising=False)
    with pytest.raises(ValueError, match=f"has no `.*{name}`"):
        kr.lipschitz_bound(model)


def test_keras_logits_mark_is_still_there():
    assert keras.activations.sigmoid(keras.ops.ones((1, 1)))._keras_logits is not None


def test_keras_original_scope_is_still_there():
    with keras.SymbolicScope() as outer, keras.SymbolicScope() as inner:
        assert inner.original_scope is outer


@on_tensorflow
def test_tensorflow_tape_queries_are_still_there():
    import tensorflow as tf

    from keras_robust.backend._tensorflow import _private

    variable = tf.Variable(1.0)
    before = [variable + 0]
    assert not _private.could_possibly_record() and _private.tape_gradient_types(before) == 0
    with tf.GradientTape():
        assert _private.could_possibly_record() and _private.has_newer_tape(before, [variable + 0])
    with tf.autodiff.ForwardAccumulator(before, before):
        assert len(_private.pack_tangents(before).tangents) == 1


@on_tensorflow
def test_tensorflow_xla_context_and_update_slice_are_still_there():
    import tensorflow as tf

    from keras_robust.backend._tensorflow import _private

    def probe():
        return _private.dynamic_update_slice(tf.zeros(2), [float(_private.under_xla())], [1])

    assert tf.function(probe, jit_compile=True)().numpy().tolist() == [0, 1]


@on_tensorflow
def test_tensorflow_graph_nesting_and_keras_step_names_are_still_there():
    import tensorflow as tf

    from keras_robust.backend._tensorflow import _private

    def body(x):
        seen.append(_private.is_never_exported())
        return [x + 1]

    class Probe(keras.Layer):
        def call(self, x):
            return tf.while_loop(lambda x: tf.reduce_all(x < 0), body, [x])[0]

    seen, x = [], np.ones((1, 1), "float32")
    model = sequential((1,), Probe())
    seen.clear()
    model.predict(x, verbose=0)
    tf.function(lambda: model(x))()
    assert seen == [True, False]


@on_tensorflow
def test_onnx_exporters_module_name_is_still_there(tmp_path):
    from keras_robust.backend._tensorflow import _private

    seen = []
    model = sequential(
        (1,), keras.layers.Lambda(lambda x: seen.append(_private.is_tracing_for_onnx()) or x)
    )
    model(normal(1, 1))
    assert not any(seen)
    model.export(str(tmp_path / "model.onnx"), "onnx", verbose=False)
    assert seen[-1]


@pytest.mark.long
@on_tensorflow
@pytest.mark.parametrize(
    "name",
    [
        "could_possibly_record",
        "pack_tangents",
        "tape_gradient_types",
        "enclosing_xla_context",
        "dynamic_update_slice",
    ],
)
def test_tensorflow_without(name, monkeypatch):
    from keras_robust.backend._tensorflow import _loops, _private

    _loops._compiled.cache_clear()
    monkeypatch.setattr(_private, name, None)
    check_freeze_and_gradients()


@on_jax
def test_jax_tracers_trace_is_still_there():
    import jax
    from jax.extend import core

    def probe(x):
        with core.take_current_trace() as trace:
            assert x._trace is trace
        return x

    jax.jit(probe)(1.0)


@on_jax
def test_jax_tracers_origin_is_still_there():
    import jax

    assert jax.jit(lambda x: bool((x + 1)._line_info.traceback.frames))(1.0)


@on_jax
def test_jax_export_flag_and_buffer_callback_are_still_there():
    import jax

    from keras_robust.backend import impl
    from keras_robust.backend._jax import _callbacks

    assert _callbacks.buffer_callback is not None
    assert "lapack" in jax.jit(impl.inverse).lower(normal(3, 3)).as_text(), "`for_export` is gone"


@pytest.mark.long
@pytest.mark.sweep
@on_jax
@pytest.mark.parametrize(
    "name", ["_trace", "original_scope", "lowering_parameters", "buffer_callback"]
)
def test_jax_without(name, monkeypatch):
    import jax

    from keras_robust.backend._jax import _callbacks, _tracing

    def hiding(item, attribute, *default):
        return default[0] if attribute == name else getattr(item, attribute, *default)

    monkeypatch.setattr(_tracing, "getattr", hiding, raising=False)
    monkeypatch.setattr(_callbacks, name, None, raising=False)
    jax.clear_caches()
    try:
        check_freeze_and_gradients()
    finally:
        jax.clear_caches()


@on_torch
def test_torch_version_counter_is_still_there():
    import torch

    assert torch.zeros(1).add_(1)._version == 1


@on_torch
def test_torch_saving_hooks_are_still_there():
    import torch

    top = torch._C._autograd._top_saved_tensors_default_hooks
    with torch.autograd.graph.saved_tensors_hooks(abs, abs):
        assert top(True) == (abs, abs)
    assert top(True) is None


@on_torch
def test_torch_without_its_version_counter(monkeypatch):
    from keras_robust.backend._torch import _stamp

    monkeypatch.setattr(_stamp, "getattr", lambda item, name, default: default, raising=False)
    check_freeze_and_gradients()


@on_torch
@pytest.mark.parametrize("name", ["_forward_hooks", "_forward_pre_hooks"])
def test_torch_hook_list_is_still_there_and_is_needed(name):
    layer = built(kr.SandwichDense(2), 2)
    assert not vars(layer).pop(name)
    with pytest.raises(ValueError, match="No Lipschitz bound"):
        kr.lipschitz_bound(layer)
