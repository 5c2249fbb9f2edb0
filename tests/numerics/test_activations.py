import keras
import pytest
from keras import ops

import keras_robust as kr
from keras_robust.numerics._activations import SLOPE_RESTRICTED, find_fault
from tests.helpers import assert_close, normal, numpy, sequential


@pytest.mark.parametrize("name", sorted(SLOPE_RESTRICTED))
def test_the_trusted_names_would_pass_the_screening(name):
    assert find_fault(keras.activations.get(name)) is None


@pytest.mark.parametrize(
    ("activation", "reason"),
    [
        ("gelu", "has slope"),
        ("silu", "has slope"),
        ("selu", "has slope 1.7"),
        ("exponential", "unbounded slope"),
        ("softmax", "not elementwise"),
        ("glu", "not elementwise"),
        (lambda x: -x, "has slope -1"),
        (lambda x: 1.001 * ops.relu(x), "has slope 1.001"),
        (lambda x: ops.where(x > 2, 0.5 * x + 0.01, 0.5 * x), "near 2"),
        (lambda x: ops.relu(x) + ops.relu(x - 500), "has slope 2"),
        (lambda x: ops.sort(x, axis=-1), "not elementwise"),
        (lambda x: x - ops.mean(x, axis=0), "not elementwise"),
        (keras.layers.PReLU, "not elementwise"),
        (keras.layers.PReLU(), "has weights"),
        (keras.layers.LeakyReLU(1.5), "has slope 1.5"),
    ],
)
def test_refused_with_the_reason_and_an_alternative(activation, reason):
    with pytest.raises(ValueError, match=f"{reason}.*Use 'relu'.*Received: activation="):
        kr.SandwichDense(2, activation)


def test_an_unknown_name():
    with pytest.raises(ValueError, match="Received: activation='rleu'"):
        kr.RENCell(1, 1, activation="rleu")


@keras.saving.register_keras_serializable(package="tests")
def half_tanh(x):
    return 0.5 * ops.tanh(2 * x)


@pytest.mark.sweep
@pytest.mark.parametrize("activation", [half_tanh, keras.layers.LeakyReLU(0.1)])
def test_sound_callables_work_and_save(activation, tmp_path):
    layers = kr.LBDNLayer([3], 2, activation=activation), kr.REN(2, 3, 1, activation=activation)
    model, x = sequential((4, 2), *layers), normal(3, 4, 2)
    h = x
    for k, (W, b) in enumerate(zip(*numpy(layers[0].explicit()), strict=True)):
        h = (numpy(activation(h.astype("float32"))) if k else h) @ W.T + b
    assert_close(layers[0](x), h)
    model.save(tmp_path / "m.keras")
    for other in (keras.saving.load_model(tmp_path / "m.keras"), kr.to_explicit(model)):
        assert_close(other.predict(x, verbose=0), model(x))
