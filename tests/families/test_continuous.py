import keras
import numpy as np
import pytest
import scipy.integrate

import keras_robust as kr
from tests import reference
from tests.helpers import (
    assert_close,
    built,
    gradients,
    normal,
    numpy,
    once,
    randomize,
    sequential,
    tensor,
)
from tests.recurrent import GUARANTEES, REN
from tests.serving.test_export_c import needs_compiler, run_in_c

WHOLE = {"return_sequences": True}
CASES = {name: case[1:] for name, case in GUARANTEES.items() if case[0] is REN and case[3]}


def with_steps(u, seed=0, longest=0.5):
    dt = np.random.default_rng(seed).uniform(-0.2, 1.2, (u.shape[1], 1)).clip(0, 1) * longest
    return np.concatenate([u, np.broadcast_to(dt, (*u.shape[:2], 1))], -1).astype(u.dtype), dt


def least_supply(layer, u, du, supply):
    """The least running sum of dt times the supply rate, relative to the size of its terms."""
    (Q, S, R), (inputs, dt) = supply, with_steps(np.concatenate([u, u + du]))
    dy = np.subtract(*np.split(numpy(layer(tensor(inputs))), 2)[::-1])
    terms = dt[:, 0] * np.array(
        [np.sum(a @ M * b, -1) for a, M, b in ((dy, Q, dy), (du, 2 * S, dy), (du, R, du))]
    )
    return np.min(terms.sum(0).cumsum(1) / (abs(terms).sum(0).cumsum(1) + 1e-30))


@pytest.mark.sweep
@once
@pytest.mark.parametrize(("nu", "ny", "guarantee", "supply"), CASES.values(), ids=CASES)
def test_the_weighted_inequality_at_every_scale(nu, ny, guarantee, supply, x64):
    layer = built(
        kr.ContinuousREN(3, 5, ny, guarantee, max_step=0.5, substeps=nu, dtype="float64", **WHOLE),
        None,
        nu + 1,
    )
    u, du = (normal(20, 30, nu, seed=k, dtype="float64") for k in range(2))
    for seed, scale in enumerate([0, 0.1, 1, 30, 1e3]):
        assert least_supply(randomize(layer, scale, seed), u, du, supply) > -1e-6
        assert kr.verify(layer)


@pytest.mark.long
def test_hostile_training_reaches_the_bound_and_stops_there():
    layer = kr.ContinuousREN(2, 4, 1, kr.Lipschitz(2), max_step=0.5, substeps=2, **WHOLE)
    model, (u, du) = sequential((None, 2), layer), (normal(8, 20, 1, seed=k) for k in range(2))
    inputs, dt = with_steps(np.concatenate([u, u + du]))
    model.compile(
        keras.optimizers.Adam(0.05),
        lambda _, y: (
            -keras.ops.mean(keras.ops.multiply(dt.astype("float32"), (y[8:] - y[:8]) ** 2))
        ),
    )
    for _ in range(150):
        model.train_on_batch(inputs, inputs)
    assert -1e-4 < least_supply(layer, u, du, (-np.eye(1), 0 * np.eye(1), 4 * np.eye(1))) < 0.05
    assert least_supply(layer, u, du, (-np.eye(1), 0 * np.eye(1), 3 * np.eye(1))) < -0.05


@once
def test_converges_at_second_order(x64):
    options = {"activation": "tanh", "return_state": True, "dtype": "float64"}
    layer = randomize(
        built(kr.ContinuousREN(3, 6, 1, max_step=1.0, substeps=2, **options), None, 2)
    )
    m = numpy(layer.explicit())

    def slope(t, x):
        return (reference.simulate(m, np.ones((1, 1, 1)), np.tanh, x[None])[1][0] - x) / 0.5

    exact = scipy.integrate.solve_ivp(slope, (0, 2), np.zeros(3), rtol=1e-12, atol=1e-12).y[:, -1]
    errors = [
        abs(numpy(layer(tensor(np.tile([1, 2 / n], (1, n, 1))))[1]) - exact).max()
        for n in (16, 32, 64)
    ]
    assert np.log2(np.divide(errors[:-1], errors[1:])) == pytest.approx([2, 2], abs=0.2)


@once
def test_states_converge_at_the_decay_rate():
    cell = built(kr.ContinuousRENCell(1, 0, max_step=0.5, substeps=3, decay_rate=0.8), 2)
    for X in ([[1.0, 1.0], [0, 0]], [[1.0, -1.0], [0, 0]]):  # The two edges of what is allowed.
        root = np.array(X) * [cell.contraction_rate**-1, 1]
        cell.set_direct(cell.get_direct() | {"X": root, "rho": 1.0})
        dt = np.linspace(0, 0.5, 11, dtype="float32")[:, None]
        _, [state] = cell(np.hstack([0 * dt, dt]), [tensor(0 * dt + 1)])
        assert np.all(abs(numpy(state)) <= np.exp(-0.8 * dt) + 1e-6)
        assert X[0][1] < 0 or numpy(state)[-1] == pytest.approx(np.exp(-0.4), abs=1e-3)


@pytest.mark.parametrize("kernel", ["auto", "off"])
def test_a_step_out_of_range_gives_nan_even_when_compiled(kernel, monkeypatch):
    monkeypatch.setenv("KERAS_ROBUST_KERNEL", kernel)
    model = sequential((None, 2), kr.ContinuousREN(2, 3, 1, max_step=0.1, **WHOLE))
    inputs = np.full((4, 3, 2), 0.1, "float32")
    inputs[1:, 1, 1] = -1e-9, 0.1001, np.nan
    is_nan = np.isnan(model.predict(inputs, verbose=0)[..., 0])
    assert is_nan.tolist() == [[False] * 3, *[[False, True, True]] * 3]


@pytest.mark.long
@pytest.mark.parametrize("kernel", ["auto", "off"])
def test_masks_and_gradients_with_respect_to_steps(kernel, monkeypatch, x64):
    monkeypatch.setenv("KERAS_ROBUST_KERNEL", kernel)
    layer = kr.ContinuousREN(
        2, 3, 1, kr.Lipschitz(2), max_step=1, substeps=2, activation="tanh", dtype="float64"
    )
    randomize(built(layer, None, 2))
    inputs, mask = (
        np.random.default_rng(0).uniform(0.1, 0.9, (2, 4, 2)),
        np.array([[1, 0, 1, 1]] * 2, bool),
    )
    assert_close(layer(tensor(inputs), mask=tensor(mask)), layer(tensor(inputs[:, mask[0]])), 1e-9)
    variable, change = keras.Variable(inputs, dtype="float64"), normal(2, 4, 2, dtype="float64")
    [found] = gradients(lambda: layer(variable.value + 0)[0, 0], [variable])
    ahead, behind = (numpy(layer(tensor(inputs + h * change)))[0, 0] for h in (1e-6, -1e-6))
    assert np.sum(found * change) == pytest.approx((ahead - behind) / 2e-6, rel=1e-5)


@once
def test_only_a_fixed_step_has_a_bound():
    fixed, variable = (
        kr.ContinuousREN(2, 3, 1, kr.Lipschitz(2), **{key: 0.1}, **WHOLE)
        for key in ("step", "max_step")
    )
    assert kr.lipschitz_bound(sequential((None, 1), fixed)) == 2
    with pytest.raises(ValueError, match="its steps vary"):
        kr.lipschitz_bound(sequential((None, 2), variable))
    variable.set_direct(fixed.get_direct())
    u = normal(2, 5, 1)
    assert_close(variable(np.concatenate([u, 0 * u + 0.1], -1)), fixed(u))


@once
@needs_compiler
@pytest.mark.parametrize(
    "options",
    [{"max_step": 0.5}, {"max_step": 0.5, "guarantee": kr.Lipschitz(2), "norm": 1}, {"step": 0.2}],
)
def test_in_c(options, tmp_path):
    layer, (inputs, _) = (
        kr.ContinuousREN(3, 4, 2, substeps=3, **options, **WHOLE),
        with_steps(normal(1, 500, 1)),
    )
    inputs[0, -2, 1] = 0.6
    expected = numpy(layer(inputs))[0]
    np.testing.assert_allclose(run_in_c(layer, inputs[0], tmp_path), expected, atol=1e-4)
    assert np.isnan(expected[-2:]).all() == ("max_step" in options)


@once
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "one of `max_step` and `step`"),
        ({"step": 1, "max_step": 1}, "one of `max_step` and `step`"),
        ({"step": 0}, "step=0"),
        ({"step": 1, "substeps": 0}, "substeps=0"),
        ({"step": 1, "decay_rate": 0.7}, "below 0.693"),
        ({"max_step": 1}, "the last is dt"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        kr.ContinuousREN(2, 2, **options).build((None, None, 1))
