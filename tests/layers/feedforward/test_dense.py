import keras
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import keras_robust as kr
from tests import reference
from tests.helpers import (
    assert_close,
    built,
    gradients,
    largest_gain,
    normal,
    numpy,
    randomize,
    sequential,
    train_to_expand,
)


@pytest.mark.parametrize("activation", [None, "relu"])
@pytest.mark.parametrize("shape", [(2, 5), (9, 5), (2, 3, 4, 5)])
def test_sandwich_matches_the_formula(activation, shape):
    layer, x = randomize(built(kr.SandwichDense(3, activation), 5)), normal(*shape)
    assert_close(layer(x), reference.sandwich(layer.get_direct(), x, activation and reference.relu))
    A, B = numpy(layer.explicit())[:2]
    assert_close(A @ A.T + B @ B.T, np.eye(3))


@pytest.mark.parametrize("hidden", [[], [6, 4]])
@pytest.mark.parametrize("rows", [2, 9])
def test_lbdn_equals_its_stack_and_its_explicit_mlp(hidden, rows):
    lbdn, x = randomize(built(kr.LBDNLayer(hidden, 3, gamma=4), 5)), normal(rows, 5)
    parts = [kr.SandwichDense(n, "relu") for n in hidden] + [kr.SandwichDense(3)]
    stack = sequential((5,), keras.layers.Rescaling(2), *parts, keras.layers.Rescaling(2))
    direct = lbdn.get_direct()
    direct[f"b_{len(hidden)}"] /= 2  # The stack scales its last bias.
    for k, part in enumerate(parts):
        part.set_direct({name: direct[f"{name}_{k}"] for name in part.get_direct()})
    assert_close(lbdn(x), stack(x), 1e-4)
    h = x
    for k, (W, b) in enumerate(zip(*numpy(lbdn.explicit()), strict=True)):
        h = (reference.relu(h) if k else h) @ W.T + b
    assert_close(lbdn(x), h, 1e-4)


def test_the_authors_weights_score_as_published(data):
    model = sequential((784,), kr.LBDNLayer([64, 64], 10, trainable_gamma=True))
    model.layers[0].set_direct(np.load(data / "julia_lbdn_mnist.npz"))
    mnist = np.load(data / "mnist.npz")
    logits = model.predict(mnist["x_test"].reshape(-1, 784) / 255, batch_size=500, verbose=0)
    assert np.sum(logits.argmax(1) == mnist["y_test"]) == 9724
    assert logits[0, 7] == pytest.approx(8.145, abs=1e-3)
    assert model.layers[0].gamma == pytest.approx(5)


@pytest.mark.sweep
@pytest.mark.parametrize(("inputs", "units"), [(1, 3), (2, 9), (7, 2)])
@settings(max_examples=25)
@given(
    st.sampled_from([0, 1e-20, 1e-5, 1, 30, 1e3, 1e6]), st.sampled_from([0, 1]), st.integers(0, 99)
)
def test_the_bound_holds_at_any_scale_even_when_y_has_low_rank(inputs, units, scale, skew, seed):
    layer = randomize(built(kr.SandwichDense(units, "relu"), inputs), scale, seed)
    direct = layer.get_direct()
    direct["XY"][:units] *= skew
    layer.set_direct(direct)
    assert np.linalg.norm(np.hstack(numpy(layer.explicit())[:2]), 2) <= 1 + 1e-5


@pytest.mark.sweep
@pytest.mark.parametrize("policy", ["float32", "mixed_float16", "mixed_bfloat16"])
def test_large_d(policy):
    layer, x = built(kr.LBDNLayer([4, 4], 2, 3, dtype=policy), 3), normal(5, 3)
    layer.set_direct(layer.get_direct() | {"d_0": [500, -500, 90, 0], "d_1": [-500, 500, 0, -90]})
    assert np.isfinite(numpy(layer(x))).all()
    found = gradients(lambda: keras.ops.mean(layer(x)), layer.weights)
    assert all(np.isfinite(g).all() for g in found)
    assert 0 < max(largest_gain(layer, sample) for sample in x) <= 3


def test_training_reaches_the_bound_but_cannot_pass_it():
    model = sequential((2,), kr.LBDNLayer([8, 8], 2, gamma=3))
    x, dx = train_to_expand(model, (2,), steps=200, rate=0.1)
    gains = np.linalg.norm(numpy(model(x + dx) - model(x)), axis=1) / np.linalg.norm(dx, axis=1)
    assert 2.97 < gains.max() <= 3.001
    assert largest_gain(model, x[gains.argmax()]) <= 3.0003


def test_the_gain_check_notices_a_broken_model():
    model = sequential((2,), kr.SandwichDense(2), keras.layers.Rescaling(1.1))
    train_to_expand(model, (2,), steps=60, rate=0.1)
    assert largest_gain(model, normal(2)) > 1.05


@pytest.mark.long
def test_a_trained_gamma_grows_when_the_task_needs_it():
    model, x = sequential((1,), kr.LBDNLayer([4], 1, trainable_gamma=True)), normal(32, 1)
    model.compile(keras.optimizers.Adam(0.1), "mse")
    model.fit(x, 5 * x, epochs=60, verbose=0)
    layer = model.layers[0]
    assert 3 < largest_gain(model, x[0]) <= layer.gamma * 1.0001
    assert layer.gamma == pytest.approx(np.exp(numpy(layer.log_gamma)))


@pytest.mark.long
def test_zero_output_starts_at_zero_and_learns():
    layer = kr.LBDNLayer([8], 2, 2, zero_output=True, bias_initializer="ones")
    model, x = sequential((2,), layer), normal(32, 2)
    assert not numpy(model(x)).any()
    model.compile(keras.optimizers.Adam(0.05), "mse")
    assert model.fit(x, x, epochs=40, verbose=0).history["loss"][-1] < 0.2


def test_no_bias():
    layer = built(kr.LBDNLayer([4], 2, use_bias=False), 3)
    assert sorted(layer.get_direct()) == ["XY_0", "XY_1", "alpha_0", "alpha_1", "d_0"]
    assert not numpy(randomize(layer)(np.zeros((5, 3)))).any()


def test_masks_pass_through():
    parts = keras.layers.Masking(), kr.SandwichDense(3, "relu"), kr.LBDNLayer([3], 2)
    model, x = sequential((None, 2), *parts, keras.layers.GlobalAveragePooling1D()), normal(2, 4, 2)
    assert_close(model(np.pad(x, [(0, 0), (0, 3), (0, 0)])), model(x))


@pytest.mark.parametrize(
    "bad",
    [
        {"units": 0},
        {"units": 2.5},
        {"units": True},
        {"hidden_units": [4, 0]},
        {"hidden_units": "4"},
        {"gamma": 0},
        {"gamma": -1},
        {"gamma": float("nan")},
        {"gamma": float("inf")},
        {"gamma": 1e9, "trainable_gamma": True},
        {"zero_output": "no"},
        {"activation": "gelu"},
        {"dtype": "int32"},
    ],
    ids=str,
)
def test_bad_arguments_are_named(bad):
    with pytest.raises(ValueError, match=f"Received: {next(iter(bad))}="):
        kr.LBDNLayer(**{"hidden_units": [4], "units": 2} | bad)


def test_bad_input_shapes():
    with pytest.raises(ValueError, match="known last size"):
        kr.SandwichDense(2)(keras.Input((None,)))
    with pytest.raises(ValueError, match="expected axis -1"):
        built(kr.SandwichDense(2), 3)(normal(1, 4))
