"""The five promises of `freeze_explicit`."""

import copy
import gc
import threading
import weakref

import keras
import numpy as np
import pytest
from keras import ops

import keras_robust as kr
from tests.helpers import (
    BACKEND,
    assert_close,
    built,
    exports_saved_models,
    gradients,
    normal,
    numpy,
    only_on,
    randomize,
    sequential,
    tensor,
)
from tests.zoo import LAYERS, MAIN, model_of, robust_layer, samples

ROLLOUTS = {
    "python": lambda f, x: f(f(f(x))),
    "scan": lambda f, x: ops.scan(lambda c, _: (f(c), c), x, length=3)[0],
    "fori_loop": lambda f, x: ops.fori_loop(0, 3, lambda _, c: f(c), x),
}


@pytest.fixture
def policy():
    return randomize(built(kr.LBDNLayer([4], 2, 2, "tanh"), 2), 0.5)


@pytest.mark.parametrize("name", LAYERS)
def test_entering_converts_once_at_any_depth(name, conversions):
    model, x = model_of(name), samples(name)
    outer, expected = sequential(LAYERS[name][0], model), numpy(model(x))
    conversions.clear()
    with kr.freeze_explicit(outer, model):
        assert conversions == [robust_layer(model)]
        assert_close(outer(x), expected)
        assert_close(model(x), expected)
        assert len(conversions) == 1
    model(x)
    assert len(conversions) > 1


@pytest.mark.long
@pytest.mark.parametrize("rollout", ROLLOUTS.values(), ids=ROLLOUTS)
def test_loops_reuse_it_and_gradients_are_unchanged(rollout, policy, conversions):
    x = tensor(normal(3, 2))
    expected = gradients(lambda: ops.sum(policy(policy(policy(x))) ** 2), policy.weights)

    def frozen():
        with policy.freeze_explicit():
            return ops.sum(rollout(policy, x) ** 2)

    conversions.clear()
    assert_close(gradients(frozen, policy.weights), expected)
    assert len(conversions) == 1


@pytest.mark.sweep
@pytest.mark.parametrize("rollout", ROLLOUTS.values(), ids=ROLLOUTS)
def test_a_freeze_in_call_trains_like_none(rollout, policy, conversions):
    class Model(keras.Model):
        def __init__(self, frozen):
            super().__init__()
            self.policy, self.frozen, self.counts = copy.deepcopy(policy), frozen, set()

        def call(self, x):
            before = len(conversions)
            with kr.freeze_explicit(self if self.frozen else keras.layers.Identity()):
                y = rollout(self.policy, x)
            self.counts.add(len(conversions) - before)
            return y

    models, x = [Model(True), Model(False)], normal(3, 2)
    for model in models:
        model(x)
        model.counts.clear()
        model.compile(keras.optimizers.SGD(0.1), "mse")
        model.fit(x, x, epochs=2, verbose=0, shuffle=False)
    assert_close(*(model.get_weights() for model in models))
    assert abs(models[0].get_weights()[0] - policy.get_weights()[0]).max() > 1e-4
    # On torch, Keras also runs the model on a device that makes new weights at every read.
    assert min(models[0].counts) == 1


@pytest.mark.sweep
@pytest.mark.parametrize("name", ["ren_cell", "r2dn_cell", "conv2d"])
def test_gradients_of_the_other_layers_are_unchanged(name, conversions):
    model, x = model_of(name), samples(name)
    expected = gradients(lambda: ops.sum(model(x) ** 2), model.weights)

    def frozen():
        with kr.freeze_explicit(model):
            return ops.sum(model(x) ** 2)

    conversions.clear()
    assert_close(gradients(frozen, model.weights), expected, 1e-4)
    assert len(conversions) == 1


def test_gradients_taken_inside_a_block_are_right_each_time(policy):
    def take():
        return gradients(lambda: ops.sum(policy(normal(3, 2))), policy.weights)

    expected = take()
    with policy.freeze_explicit():
        assert_close([take(), take()], [expected, expected])


def test_nothing_outlives_a_block_that_raises(policy, conversions):
    with pytest.raises(KeyError), policy.freeze_explicit():
        held = weakref.ref(policy.explicit().W[0])
        raise KeyError
    gc.collect()
    assert held() is None
    conversions.clear()
    policy(normal(3, 2))
    assert conversions


@pytest.mark.sweep
@pytest.mark.parametrize("name", MAIN)
def test_functions_compiled_inside_follow_later_weights(name):
    model, x = model_of(name), samples(name)
    model.compile("sgd", "mse")
    with kr.freeze_explicit(model):
        y = model.predict(x, verbose=0)
        assert model.evaluate(x, y, verbose=0) < 1e-9
    randomize(robust_layer(model), 0.5)
    assert_close(model.predict(x, verbose=0), model(x), 1e-3)
    assert model.evaluate(x, y, verbose=0) > 1e-3


def test_new_weights_are_seen_inside_a_block(policy, conversions):
    x, other = normal(3, 2), randomize(copy.deepcopy(policy), seed=1)
    expected = numpy(other(x))
    with policy.freeze_explicit():
        policy.set_weights(other.get_weights())
        conversions.clear()
        assert_close([policy(x), policy(x)], [expected, expected])
    assert len(conversions) == 1


def test_a_search_for_shapes_leaves_nothing_in_a_stale_block(policy):
    model, x = sequential((2,), policy), normal(3, 2)
    model.compile("sgd", "mse")
    with policy.freeze_explicit():
        randomize(policy, seed=1)
        model.evaluate(x, normal(3, policy.units), verbose=0)
        inside = policy(x)
    assert_close(inside, policy(x), 1e-4)


@only_on("jax", reason="only JAX has tracers")
def test_no_tracer_leaks(policy):
    import jax

    inner, x = jax.jit(lambda x: policy(x)), tensor(normal(3, 2))

    def outer(x):
        with policy.freeze_explicit():
            return inner(x)

    with jax.checking_leaks(), policy.freeze_explicit():
        gradients(lambda: ops.sum(policy(x)), policy.weights)
    with jax.checking_leaks():
        assert_close(jax.jit(outer)(x), inner(x))


@pytest.mark.sweep
@pytest.mark.parametrize("eager", [False, True])
def test_fit_inside_a_block_trains_as_outside(eager, policy):
    inside, x = sequential((2,), policy, keras.layers.Dense(2)), normal(6, 2)
    outside = copy.deepcopy(inside)

    def fit(model):
        model.compile(keras.optimizers.SGD(0.1), "mse", run_eagerly=eager)
        model.fit(x, x, batch_size=3, epochs=2, verbose=0, shuffle=False)
        return numpy(model(x))

    with kr.freeze_explicit(inside):
        assert_close(fit(inside), fit(outside))
    assert_close(inside.get_weights(), outside.get_weights())


@only_on("torch", reason="only torch has a no-gradient mode")
def test_a_block_entered_without_gradients_still_gives_them(policy):
    import torch

    with torch.no_grad(), policy.freeze_explicit(), torch.enable_grad():
        assert policy(normal(3, 2)).requires_grad


def test_blocks_nest_and_belong_to_one_thread(policy, conversions):
    x = normal(3, 2)
    with policy.freeze_explicit():
        with kr.freeze_explicit(policy):
            policy(x)
        policy(x)
        assert len(conversions) == 1
        thread = threading.Thread(target=policy, args=(x,))
        thread.start()
        thread.join()
        assert len(conversions) == 2


def test_saving_and_cloning_inside_a_block(policy, tmp_path):
    model, x = sequential((2,), policy), normal(3, 2)
    count = len(model.weights)
    with kr.freeze_explicit(model):
        model.save(tmp_path / "model.keras")
        clone = keras.models.clone_model(model)
        assert len(model.weights) == len(clone.weights) == count
        assert not np.allclose(numpy(clone(x)), numpy(model(x)))
    assert_close(keras.saving.load_model(tmp_path / "model.keras")(x), model(x))


@exports_saved_models
def test_exporting_inside_a_block(policy, tmp_path):
    import tensorflow as tf

    model, x = sequential((2,), policy), normal(3, 2)
    with kr.freeze_explicit(model):
        model.export(str(tmp_path), verbose=False)
    served = tf.saved_model.load(str(tmp_path))
    assert_close(served.serve(x).numpy(), model(x))


def test_only_layers_can_be_frozen():
    with pytest.raises(ValueError, match=f"Received: model='{BACKEND}'"):
        kr.freeze_explicit(BACKEND)


def fused_step(layer):
    import torch

    for parameter in layer.parameters():
        parameter.grad = torch.ones_like(parameter)
    torch.optim.Adam(layer.parameters(), 0.1, fused=True).step()


@only_on("torch", reason="only torch's tensors can be written to")
@pytest.mark.parametrize("name", MAIN)
@pytest.mark.parametrize(
    "write", [fused_step, lambda layer: layer.weights[0].value.data.view(-1)[-1:].add_(1)]
)
def test_writes_that_autograd_misses_are_seen(name, write):
    model, x = model_of(name), samples(name)
    with kr.freeze_explicit(model):
        before = numpy(model(x))
        write(model)
        inside = numpy(model(x))
    assert_close(inside, model(x))
    assert abs(inside - before).max() > 1e-4


@only_on("torch", reason="only torch's tensors can be written to")
@pytest.mark.parametrize("name", MAIN)
def test_writing_to_explicit_weights_changes_nothing(name):
    model, x = model_of(name), samples(name)
    expected = numpy(model(x))
    with kr.freeze_explicit(model):
        for part in keras.tree.flatten(robust_layer(model).explicit()):
            part.data.add_(100)
        assert_close(model(x), expected)
        assert kr.verify(model)


def test_a_layer_whose_variables_are_bfloat16_freezes():
    layer, x = built(kr.SandwichDense(2, dtype="bfloat16"), 3), normal(4, 3)
    with kr.freeze_explicit(layer):
        first = numpy(layer(x))
        assert_close(layer(x), first, 0)
        layer.set_direct(numpy(layer.get_direct()) | {"b": [1.0, 1.0]})
        assert_close(layer(x), first + 1, 0.05)


@pytest.mark.sweep
@pytest.mark.parametrize("mode", ["full", "activations"])
@pytest.mark.parametrize("is_compiled", [True, False] if BACKEND == "tensorflow" else [False])
def test_rematerialised_layers_keep_their_gradients(mode, is_compiled, policy):
    with keras.RematScope(mode):
        other = built(kr.LBDNLayer([4], 2, 2, "tanh"), 2)
    other.set_weights(policy.get_weights())
    x = tensor(normal(3, 2))

    def frozen():
        with other.freeze_explicit():
            return ops.sum(other(other(x)) ** 2)

    def in_a_graph():
        with tf.GradientTape() as tape:
            loss = frozen()
        return tape.gradient(loss, other.weights)

    if is_compiled:
        import tensorflow as tf
    found = tf.function(in_a_graph)() if is_compiled else gradients(frozen, other.weights)
    assert_close(found, gradients(lambda: ops.sum(policy(policy(x)) ** 2), policy.weights))
