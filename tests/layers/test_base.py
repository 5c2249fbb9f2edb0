"""What every layer offers."""

import copy

import keras
import numpy as np
import pytest

import keras_robust as kr
from tests.helpers import BACKEND, assert_close, gradients, numpy, only_on, randomize, tensor
from tests.zoo import LAYERS, MAIN, model_of, robust_layer, samples

every_layer = pytest.mark.parametrize("name", LAYERS)
main_layers = pytest.mark.parametrize("name", MAIN)


@pytest.mark.long
@pytest.mark.sweep
@every_layer
def test_fit_lowers_the_loss_and_keeps_the_certificate(name):
    model, x = model_of(name), samples(name)
    model.compile(keras.optimizers.Adam(0.01), "mse")
    losses = model.fit(x, 0.5 + numpy(model(x)), epochs=8, verbose=0).history["loss"]
    assert losses[-1] < 0.8 * losses[0]
    assert_close(model.predict(x, verbose=0), model(x))
    assert kr.verify(model).ok


@pytest.mark.long
@pytest.mark.sweep
@only_on("tensorflow", reason="JAX always uses XLA, and torch never does")
@main_layers
def test_xla_trains_like_the_default(name):
    models, x = [model_of(name), model_of(name)], samples(name)
    models[1].set_weights(models[0].get_weights())
    for model, xla in zip(models, (False, True), strict=True):
        model.compile("sgd", "mse", jit_compile=xla)
        model.train_on_batch(x, np.ones(model(x).shape))
    assert_close(*(model.get_weights() for model in models))


@pytest.mark.sweep
@every_layer
def test_copies_and_files_hold_the_same_function(name, tmp_path):
    model, x = model_of(name), samples(name)
    randomize(robust_layer(model), 0.5)
    model.save(tmp_path / "model.keras")
    model.save_weights(tmp_path / "model.weights.h5")
    clone = keras.models.clone_model(model)
    clone.load_weights(tmp_path / "model.weights.h5")
    for other in (clone, copy.deepcopy(model), keras.saving.load_model(tmp_path / "model.keras")):
        assert_close(other(x), model(x))


@pytest.mark.long
@pytest.mark.sweep
@main_layers
@pytest.mark.parametrize("policy", ["mixed_float16", "mixed_bfloat16"])
def test_mixed_precision_converts_in_float32(name, policy):
    full, mixed, x = model_of(name), model_of(name, dtype=policy), samples(name)
    mixed.set_weights(full.get_weights())
    assert keras.backend.standardize_dtype(mixed(x).dtype) == policy.removeprefix("mixed_")
    assert_close(mixed(x), full(x), 0.05)
    assert_close(robust_layer(mixed).explicit(), robust_layer(full).explicit(), 0)
    mixed.compile("adam", "mse")
    assert np.isfinite(mixed.train_on_batch(x, numpy(full(x))))
    assert kr.verify(mixed).ok


def test_variables_are_not_autocast_inside_a_mixed_precision_call():
    class Reader(keras.layers.Layer):
        def call(self, x):
            self.seen = numpy(inner.explicit().B)
            return x

    inner = kr.SandwichDense(3, dtype="mixed_bfloat16")
    inner.build((None, 4))
    reader = Reader(dtype="mixed_bfloat16")
    reader(np.ones((1, 1), "float32"))
    np.testing.assert_array_equal(reader.seen, numpy(inner.explicit().B))


@pytest.mark.long
@pytest.mark.sweep
@main_layers
def test_float64_is_really_float64(name, x64):
    layer, x = LAYERS[name][1](dtype="float64"), samples(name).astype("float64")
    y0, y1, y2 = (numpy(layer(tensor(x * (1 + step)))) for step in (0, 1e-9, 2e-9))
    assert abs(y1 - y0).max() > 1e-11
    assert abs(y2 - 2 * y1 + y0).max() < 1e-13
    assert kr.verify(layer).ok


@only_on("jax", "torch", reason="TensorFlow always has float64")
@pytest.mark.filterwarnings("ignore:Explicitly requested dtype")
def test_float64_is_refused_where_it_would_silently_be_float32():
    def narrowing(x):
        return keras.ops.cast(keras.ops.tanh(x), "float32")

    # From Keras 3.16 on, its own activations narrow on torch too.
    on_torch = "elu" if hasattr(keras.config, "set_x64_mode") else narrowing
    layer = kr.SandwichDense(2, on_torch if BACKEND == "torch" else None, dtype="float64")
    with pytest.raises(ValueError, match="set_x64_mode"):
        layer.build((None, 2))


@main_layers
def test_trainable_false(name):
    assert model_of(name).trainable_weights
    model = model_of(name, trainable=False)
    assert model.weights and not model.trainable_weights


@pytest.mark.sweep
@main_layers
def test_explicit_is_differentiable_and_uses_every_variable(name):
    layer = randomize(robust_layer(model_of(name)))

    def total():
        parts = [x for x in keras.tree.flatten(layer.explicit()) if x is not None]
        return sum(keras.ops.sum(keras.ops.sin(x + 1)) for x in parts)

    assert all(abs(g).max() > 0 for g in gradients(total, layer.weights))


@pytest.mark.long
@pytest.mark.sweep
@main_layers
@pytest.mark.parametrize("scale", [0, 1e-20, 1e-5, 1, 1e3])
def test_outputs_gradients_and_certificate_survive_any_weight_scale(name, scale):
    model, x = model_of(name), samples(name)
    randomize(robust_layer(model), scale)
    assert np.isfinite(numpy(model(x))).all()
    found = gradients(lambda: keras.ops.mean(model(x)), model.weights)
    assert all(np.isfinite(g).all() for g in found)
    assert kr.verify(model).ok


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"XY_0": np.zeros((2, 2))}, r"XY_0.shape=\(2, 2\)"),
        ({"b_2": [0, np.nan, 0]}, "`b_2` to be finite"),
        ({"b_2": [0, 1e300, 0]}, "range of float32"),
        ({"b_2": "abc"}, "real numbers"),
        ({"bogus": 1.0}, r"unknown=\['bogus'\]"),
        ({"d_1": None}, r"missing=\['d_1'\]"),
    ],
)
def test_bad_direct_parameters_change_nothing(change, message):
    layer = robust_layer(model_of("lbdn"))
    before = layer.get_direct()
    given = {name: value + 1 for name, value in before.items()} | change
    with pytest.raises(ValueError, match=message):
        layer.set_direct({name: value for name, value in given.items() if value is not None})
    np.testing.assert_equal(layer.get_direct(), before)


def test_log_gamma_must_agree_with_a_fixed_gamma():
    layer = kr.LBDNLayer([2], 1, gamma=5)
    layer.build((None, 1))
    layer.set_direct(layer.get_direct() | {"log_gamma": np.log([5.0])})
    with pytest.raises(ValueError, match="fixed gamma"):
        layer.set_direct(layer.get_direct() | {"log_gamma": np.log([6.0])})


@main_layers
def test_an_unbuilt_layer_says_so(name):
    layer = LAYERS[name][1]()
    for use in (layer.explicit, layer.get_direct, lambda: layer.set_direct({})):
        with pytest.raises(ValueError, match="no weights yet"):
            use()


@pytest.mark.long
@pytest.mark.sweep
@main_layers
def test_builds_inside_a_subclassed_model(name):
    class Model(keras.Model):
        def __init__(self):
            super().__init__()
            self.inner = LAYERS[name][1]()

        def call(self, x):
            with kr.freeze_explicit(self):
                return self.inner(x)

    model, x = Model(), samples(name)
    model.compile(keras.optimizers.Adam(0.01), lambda _, y: keras.ops.mean((y - 1) ** 2))
    losses = model.fit(x, x, epochs=3, verbose=0).history["loss"]
    assert losses[-1] < losses[0]
    assert kr.verify(model).ok
