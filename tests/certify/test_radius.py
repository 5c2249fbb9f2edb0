import keras
import numpy as np
import pytest
from attack import attack
from keras import layers

import keras_robust as kr
from tests.helpers import assert_close, normal, numpy, sequential


def scaled_identity(size, activation=None):
    dense = layers.Dense(size, activation, kernel_initializer=keras.initializers.Identity(2.0))
    return sequential((size,), dense)


def test_known_values_ties_and_values_that_are_not_finite():
    x = np.array([[3, 1, 0], [1, 1, 0], [np.nan, 1, 0], [np.inf, 1, 0], [3e38, 1, 0]], "float32")
    radii = kr.certified_radius(scaled_identity(3), x, batch_size=2)
    np.testing.assert_allclose(radii, [2**0.5, 0, 0, 0, 0], rtol=1e-6)
    assert_close(kr.certified_radius(scaled_identity(1), [[-3], [0], [2]]), np.array([3, 0, 2]))


@pytest.mark.parametrize(("size", "squash"), [(3, "softmax"), (1, "sigmoid")])
def test_looks_through_a_final_softmax_or_sigmoid_even_when_it_saturates(size, squash):
    x = 100 * normal(5, size)
    models = [
        scaled_identity(size, squash),
        sequential((size,), scaled_identity(size), layers.Activation(squash)),
        sequential((size,), layers.Identity(), scaled_identity(size, squash)),
    ]
    if size > 1:
        models.append(sequential((size,), scaled_identity(size), layers.Softmax()))
    for model in models:
        assert_close(kr.certified_radius(model, x), kr.certified_radius(scaled_identity(size), x))


def test_radii_are_in_the_units_of_the_input():
    inner, x = sequential((4,), kr.LBDNLayer([5], 3)), np.arange(8, dtype="uint8").reshape(2, 4)
    outer = sequential((4,), layers.Rescaling(1 / 255), inner)
    assert_close(kr.certified_radius(outer, x), 255 * kr.certified_radius(inner, x / 255), 1e-4)


def test_several_inputs():
    a, b = keras.Input((2,), name="a"), keras.Input((2,), name="b")
    model = keras.Model({"a": a, "b": b}, layers.Softmax()(layers.Add()([a, b])))
    x = {"a": np.array([[1.0, 0]]), "b": np.array([[3.0, 0]])}
    assert_close(kr.certified_radius(model, x), np.array([2.0]))


def test_refuses():
    with pytest.raises(ValueError, match="No Lipschitz bound"):
        kr.certified_radius(sequential((2,), layers.Lambda(lambda x: x)), normal(1, 2))
    with pytest.raises(ValueError, match=r"\(batch, classes\)"):
        kr.certified_radius(sequential((3, 2), layers.Dense(2)), normal(1, 3, 2))
    with pytest.raises(ValueError, match=r"x.shape=\(1, 2, 2\)"):
        kr.certified_radius(sequential((9, 2), layers.GlobalAveragePooling1D()), normal(1, 2, 2))


def test_the_authors_mnist_model_under_attack(data):
    model = sequential((784,), kr.LBDNLayer([64, 64], 10, gamma=5))
    model.layers[0].set_direct(np.load(data / "julia_lbdn_mnist.npz"))
    mnist = np.load(data / "mnist.npz")
    x, y = mnist["x_test"].reshape(-1, 784).astype("float32") / 255, mnist["y_test"]
    assert kr.lipschitz_bound(model) == 5

    radii, predicted = kr.certified_radius(model, x), numpy(model(x)).argmax(1)
    assert [np.sum((predicted == y) & (radii > r)) for r in (0.3, 0.5)] == [9066, 7983]
    model.compile(loss=kr.CertifiedCrossentropy(0.3, 5), metrics=[kr.CertifiedAccuracy(0.3, 5)])
    assert model.evaluate(x, y, batch_size=2000, verbose=0)[1] == pytest.approx(0.9066)

    with kr.freeze_explicit(model):
        inside, outside = (
            attack(model, x[:1000], predicted[:1000], k * radii[:1000], steps=60)
            for k in (0.999, 2)
        )
    assert not inside.any()
    assert outside.mean() > 0.5
