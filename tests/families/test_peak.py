"""RENs in the ℓ∞ and ℓ1 norms."""

import keras
import numpy as np
import pytest
from keras import layers, ops

import keras_robust as kr
from tests import reference
from tests.helpers import built, jacobian, normal, numpy, once, randomize, sequential

each_norm = pytest.mark.parametrize("norm", [np.inf, 1])


def ren(norm, gamma=2.0, sizes=(3, 6, 2), **options):
    return kr.REN(
        *sizes, gamma and kr.Lipschitz(gamma), norm=norm, return_sequences=True, **options
    )


@once
@each_norm
@pytest.mark.parametrize("sizes", [(3, 6, 2), (0, 4, 1), (4, 0, 3), (9, 40, 1)])
def test_the_gain_at_every_scale(norm, sizes):
    layer, u, du = (
        built(ren(norm, sizes=sizes), None, 2),
        normal(30, 12, 2),
        normal(30, 12, 2, seed=1),
    )
    for seed, scale in enumerate([0, 1e-3, 0.3, 1, 5, 1e3]):
        assert kr.verify(randomize(layer, scale, seed))
        m = numpy(layer.explicit())._replace(bx=0, bv=0, by=0)
        dy = reference.simulate(m, u + du)[0] - reference.simulate(m, u)[0]
        rise, run = (np.linalg.norm(x.reshape(30, -1), norm, axis=1) for x in (dy, du))
        assert np.all(rise <= 2 * run * (1 + 1e-6))


@once
@each_norm
def test_contraction_alone(norm):
    layer = built(ren(norm, None, (3, 5, None), contraction_rate=0.9), None, 2)
    for seed in range(4):
        m, weights = numpy(randomize(layer, 2, seed).explicit()), np.exp(layer.get_direct()["eta"])
        first, second = (
            reference.simulate(m, normal(9, 20, 2), state=normal(9, 3, seed=k))[0] for k in (1, 2)
        )
        gaps = np.linalg.norm((first - second) / weights, norm, axis=-1)
        assert np.all(gaps[:, 1:] <= 0.9 * gaps[:, :-1] + 1e-9) and kr.verify(layer)


@pytest.mark.long
@pytest.mark.sweep
@each_norm
def test_hostile_training_nears_gamma_and_never_passes_it(norm):
    model, u = sequential((None, 1), ren(norm, sizes=(2, 4, 1))), normal(1, 10, 1)
    change = np.ones_like(u) if norm == np.inf else np.eye(10, 1, dtype="float32")[None]
    size = ops.max if norm == np.inf else ops.sum
    model.compile(keras.optimizers.Adam(0.05), lambda _, y: -size(ops.abs(y[1] - y[0])))
    pair, gains = np.concatenate([u, u + change]), []
    for _ in range(200):
        model.reset_metrics()
        gains.append(-model.train_on_batch(pair, pair))
    assert 1.9 < max(gains) <= 2 * (1 + 1e-5)
    assert 1.9 < kr.empirical_lipschitz(model, pair, 20, norm=norm) <= 2 * (1 + 1e-4)


@once
@each_norm
def test_a_bound_holds_only_in_its_own_norm(norm):
    x = keras.Input((4, 2))
    h = layers.Rescaling([1.0, -3.0])(layers.Dense(2, "tanh")(x))
    model = keras.Model(x, layers.Concatenate()([layers.Add()([ren(norm)(h), x]), x]))
    assert np.linalg.norm(jacobian(model, normal(4, 2)), norm) <= kr.lipschitz_bound(
        model, norm=norm
    )
    for other in {1, 2, np.inf} - {norm}:
        with pytest.raises(ValueError, match="its guarantee is for"):
            kr.lipschitz_bound(model, norm=other)
    for layer in (kr.LBDNLayer([2], 2), ren(2), layers.Conv1D(1, 1), layers.MaxPooling1D()):
        with pytest.raises(ValueError, match=f"Received: norm={norm}"):
            kr.lipschitz_bound(sequential((4, 2), layer), norm=norm)
    dense = sequential((5,), layers.Dense(3))
    exact = np.linalg.norm(numpy(dense.layers[0].kernel).T, norm)
    assert kr.lipschitz_bound(dense, norm=norm) == pytest.approx(exact)
    assert kr.empirical_lipschitz(dense, normal(16, 5), 10, norm=norm) == pytest.approx(exact, 1e-4)


@once
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"norm": 3}, "norm=3"),
        ({"guarantee": kr.Passive()}, "None or a `Lipschitz`"),
        ({"feedthrough": False}, "feedthrough=False"),
    ],
)
def test_refuses(options, message):
    with pytest.raises(ValueError, match=message):
        kr.REN(2, 2, 2, **{"norm": np.inf} | options)
