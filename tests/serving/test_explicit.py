import keras
import numpy as np
import pytest
from keras import layers

import keras_robust as kr
from tests.helpers import assert_close, normal, numpy, randomize, run_python, sequential
from tests.zoo import LAYERS, model_of, robust_layer, samples


@pytest.mark.sweep
@pytest.mark.parametrize("name", LAYERS)
def test_equal_independent_and_saveable(name, tmp_path):
    model, x = model_of(name), samples(name)
    randomize(robust_layer(model), 0.5)
    before, y = model.get_weights(), numpy(model(x))
    served = kr.to_explicit(model)
    np.testing.assert_equal(model.get_weights(), before)
    assert model.trainable_weights and not served.trainable_weights
    assert not {"X", "XY", "XY_0"} & {weight.name for weight in served.weights}
    randomize(robust_layer(model), seed=1)
    served.save(tmp_path / "served.keras")
    for result in (served, keras.saving.load_model(tmp_path / "served.keras")):
        assert_close(result.predict(x, verbose=0), y, 1e-4)


@pytest.mark.long
def test_sandwich_models_load_without_this_package(tmp_path):
    parts = kr.SandwichConv2D(2, 2, 2, "relu"), layers.Flatten(), kr.LBDNLayer([3], 2)
    model, x = sequential((4, 4, 1), *parts), np.ones((1, 4, 4, 1), "float32")
    model.compile("adam", kr.CertifiedCrossentropy(1, 1))
    kr.to_explicit(model).save(tmp_path / "served.keras")
    code = (
        "import sys; sys.modules['keras_robust'] = None; import keras, numpy;"
        "model = keras.saving.load_model('served.keras');"
        "numpy.save('y', model.predict(numpy.ones((1, 4, 4, 1)), verbose=0))"
    )
    run_python("-c", code, cwd=tmp_path)
    assert_close(np.load(tmp_path / "y.npy"), model(x))


def test_nested_shared_and_multi_input_models():
    class Shift(layers.Layer):
        def build(self, shape):
            self.shift = self.add_weight(shape=(), initializer="random_normal")

        def call(self, x):
            return x + self.shift

    normalization, shared = layers.Normalization(), kr.LBDNLayer([3], 2)
    normalization.adapt(3 * normal(20, 2) + 1)
    nested = keras.Sequential([normalization, shared, Shift()])
    a, b = keras.Input((2,), name="a"), keras.Input((None, 2), name="b")
    recurrent = layers.Bidirectional(kr.REN(2, 3, 1))(shared(layers.Masking()(b)))
    outputs = {"y": 2 * nested(a) + recurrent, "z": layers.TimeDistributed(shared)(b)}
    model = keras.Model({"a": a, "b": b}, outputs)
    served, x = kr.to_explicit(model), {"a": normal(3, 2), "b": normal(3, 4, 2)}
    x["b"][0, 2:] = 0
    assert_close(served(x), model(x))
    assert [w.name for w in served.weights].count("kernel") == 2


@pytest.mark.long
@pytest.mark.parametrize(
    "layer",
    [
        lambda: layers.RNN([kr.RENCell(2, 3, 2), layers.GRUCell(2)], return_state=True),
        lambda: layers.Bidirectional(layers.RNN(kr.RENCell(2, 3, 2), return_sequences=True), "sum"),
        lambda: kr.REN(2, 3, stateful=True, go_backwards=True, use_bias=False),
        lambda: layers.GRU(2, stateful=True),
        lambda: layers.Bidirectional(layers.LSTM(2, stateful=True)),
        lambda: keras.Sequential([layers.SimpleRNN(2, stateful=True), kr.SandwichDense(2)]),
        lambda: kr.LBDNLayer([3], 2, use_bias=False, dtype="mixed_float16"),
    ],
)
def test_wrappers_states_and_policies(layer):
    inputs, x = keras.Input((4, 2), batch_size=3), normal(3, 4, 2)
    model = keras.Model(inputs, layer()(inputs))
    model(x)
    served = kr.to_explicit(model)
    assert_close(served(x), model(x), 1e-3)


def test_refuses_what_it_cannot_convert():
    class Custom(keras.Model):
        def __init__(self):
            super().__init__(name="culprit")
            self.inner = kr.SandwichDense(2)

        def call(self, x):
            return self.inner(x) * len(x.shape if keras.ops.is_tensor(x) else [])

    with pytest.raises(ValueError, match="'culprit'.*differs from its real call"):
        kr.to_explicit(sequential((2,), Custom()))
    with pytest.raises(ValueError, match="no weights yet"):
        kr.to_explicit(kr.REN(1, 1))
