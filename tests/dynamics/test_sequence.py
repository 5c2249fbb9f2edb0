"""Every route through a sequence gives the same model."""

import keras
import numpy as np
import pytest

import keras_robust as kr
from tests.helpers import assert_close, built, gradients, normal, numpy, randomize, tensor
from tests.recurrent import both_families


@pytest.mark.sweep
@pytest.mark.parametrize(("activation", "neurons"), [("relu", 20), ("softplus", 80)])
def test_one_sequence_alone_behaves_as_it_does_in_a_batch(activation, neurons):
    options = {"return_sequences": True, "return_state": True, "bias_initializer": "ones"}
    layer = built(kr.REN(3, neurons, 2, activation=activation, **options), None, 2)
    u, start = (keras.Variable(normal(*shape)) for shape in [(2, 7, 2), (2, 3)])

    def first_sample(batch):
        return [y[0] for y in layer(u.value[:batch], initial_state=[start.value[:batch]])]

    assert_close(first_sample(1), first_sample(2), 1e-4)
    alone, together = (
        gradients(
            lambda n=n: sum(keras.ops.sum(y * y) for y in first_sample(n)),
            [u, start, *layer.weights],
        )
        for n in (1, 2)
    )
    assert all(abs(g).max() > 0 for g in together)
    assert_close(alone, together, 1e-3)


@pytest.mark.parametrize("batch", [1, 2])
def test_a_later_nan_does_not_reach_earlier_outputs(batch):
    layer, u = kr.REN(2, 10, 1, return_sequences=True), normal(batch, 5, 1)
    clean = numpy(layer(u))
    u[0, 3] = np.nan
    spoiled = numpy(layer(u))
    assert np.isnan(spoiled[0, 3:]).all()
    assert_close([spoiled[0, :3], spoiled[1:]], [clean[0, :3], clean[1:]])


@pytest.mark.sweep
@pytest.mark.parametrize(("hidden", "use_bias"), [([], True), ([5], False), ([5, 6, 3], True)])
def test_an_r2dn_sequence_equals_its_steps(hidden, use_bias):
    layer = kr.R2DN(
        3, 4, hidden, 2, activation="softplus", use_bias=use_bias, return_sequences=True
    )
    randomize(built(layer, None, 2))
    u, state, steps = tensor(normal(2, 4, 2)), layer.cell.get_initial_state(2), []
    for t in range(4):
        y, state = layer.cell(u[:, t], state)
        steps.append(numpy(y))
    assert_close(layer(u), np.stack(steps, 1))


@both_families
def test_a_batch_of_one_broadcasts_against_the_other_argument(family):
    cell = randomize(built(family.cell(3, 4, 2), 2))
    u, x = normal(5, 2), normal(5, 3, seed=1)
    for few_u, few_x in [(u[:1], x), (u, x[:1])]:
        full_u, full_x = (np.resize(a, (5, a.shape[1])) for a in (few_u, few_x))
        assert_close(cell(few_u, [tensor(few_x)]), cell(full_u, [tensor(full_x)]))
