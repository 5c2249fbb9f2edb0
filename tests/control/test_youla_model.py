"""`Youla` around a nonlinear model. Each loop is closed here by hand, around the plant itself."""

import keras
import numpy as np
import pytest

import keras_robust as kr
from keras_robust.layers.recurrent._delay import Delay
from tests.helpers import assert_close, built, normal, numpy, once, randomize, sequential, tensor
from tests.serving.agreement import in_c

L = keras.layers
LIMITS = [[2.0, -4.0], [5.0, 3.0]]


def scaled_plant(seed=0, kind=kr.REN, **options):
    sizes = (3, 5, 2) if kind is kr.REN else (3, 4, [4], 2)
    ren = kind(*sizes, return_sequences=True, contraction_rate=0.9, **options)
    before, after = L.Rescaling([0.5, 0.2], [-1.5, 0.1]), L.Rescaling([3.0, 0.5], [10.0, 0.0])
    model = sequential((None, 2), before, ren, after)
    randomize(ren, 0.6, seed)
    return model


def closed(loop, plant, d, r, error=None):
    """[y, u] with the deployed controller. Its control does not depend on this step's y."""
    controller, plant, rows = kr.to_numpy(loop.cell), kr.to_numpy(plant), []
    for disturbance, set_point in zip(d, r, strict=True):
        before = controller.state
        u = controller.step(np.concatenate([0 * disturbance, set_point]))
        y = plant.step(u) + disturbance + (error(u) if error else 0)
        controller.state = before
        assert np.array_equal(controller.step(np.concatenate([y, set_point])), u)
        rows.append(np.concatenate([y, u]))
    return np.array(rows)


def random_loop(plant, gamma):
    parameter = randomize(built(kr.RENCell(2, 4, 2, kr.Lipschitz(gamma)), 4))
    return kr.Youla(plant, parameter, input_limit=LIMITS, set_points=True)


@pytest.mark.long
@pytest.mark.parametrize("kind", [kr.REN, kr.R2DN])
def test_the_cell_gives_the_controls_of_its_program(kind):
    """A replay has no plant to cancel the model, so with a larger Q it would amplify rounding."""
    plant, (d, r) = scaled_plant(kind=kind), normal(2, 25, 2)
    loop = random_loop(plant, 0.03)
    measured = closed(loop, plant, d, r)
    assert measured[:, 2:].std(0).max() > 0.1
    controls = L.RNN(loop.cell, return_sequences=True)(np.hstack([measured[:, :2], r])[None])
    assert_close(controls[0], measured[:, 2:], 1e-4)


@pytest.mark.parametrize("kind", [kr.REN, kr.R2DN])
def test_the_layer_and_its_program_are_one_loop(kind):
    plant, given = scaled_plant(kind=kind), normal(1, 25, 6)
    loop = random_loop(plant, 0.3)
    d, n, r = np.split(given[0], 3, -1)
    measured = closed(loop, plant, d + n, r)
    expected = measured - np.pad(n, [(0, 0), (0, 2)])
    assert_close(loop(given)[0], expected, 1e-4)
    assert_close(kr.to_numpy(loop)(given)[0], expected, 1e-4)
    assert (measured[:, 2:] >= LIMITS[0]).all() and (measured[:, 2:] <= LIMITS[1]).all()


@pytest.mark.long
def test_dead_times_in_float64(x64):
    ren = kr.REN(2, 3, 1, return_sequences=True)
    plant = sequential((None, 2), Delay([0, 1, 1], [0, 2, 9]), ren)
    parameter = randomize(built(kr.RENCell(2, 3, 2, kr.Lipschitz(2.0), dtype="float64"), 1))
    loop = kr.Youla(plant, parameter, dtype="float64")
    for length in (4, 15):
        d = normal(2, length, 1, dtype="float64")
        assert_close(loop(tensor(d)), kr.to_numpy(loop)(d), 1e-11)


@pytest.mark.long
def test_it_trains_verifies_saves_and_serves(tmp_path):
    plant = scaled_plant()
    model = sequential((None, 4), kr.Youla(plant, kr.RENCell(2, 8, 2), set_points=True))
    weights = plant.get_weights()
    r = numpy(plant(np.repeat(normal(16, 1, 2), 20, 1)))[:, -1:].repeat(20, 1)
    given = np.concatenate([0.1 * normal(16, 20, 2), r], -1).astype("float32")
    model.compile(keras.optimizers.Adam(0.03), lambda r, found: (found[..., :2] - r) ** 2)
    losses = model.fit(given, r, epochs=60, verbose=0).history["loss"]
    assert losses[-1] < 0.5 * losses[0] and kr.verify(model).ok
    assert_close(plant.get_weights(), weights, 0)
    model.compile("adam", "mse")
    model.save(tmp_path / "loop.keras")
    clone = sequential((None, 4), kr.Youla.from_config(model.layers[0].get_config()))
    clone.set_weights(model.get_weights())
    loaded = keras.saving.load_model(tmp_path / "loop.keras", compile=False)
    for copy in (clone, loaded, kr.to_explicit(model)):
        assert_close(copy(given), model(given), 1e-4)
        assert kr.verify(copy).ok


@once
def test_a_fit_with_dead_time_and_its_controller_in_c(named_fit, tmp_path):
    loop, d = kr.Youla(named_fit, input_limit=[2.0, 40.0]), normal(40, 1)
    randomize(loop.cell.parameter, 0.5)
    expected = closed(loop, named_fit, d, np.zeros((40, 0)))
    assert_close(loop(d[None])[0], expected, 1e-3)
    y, u = expected[:, :1], expected[:, 1:]
    assert_close(L.RNN(loop.cell, return_sequences=True)(y[None])[0], u, 1e-3)
    kr.export_c(loop, tmp_path)
    start = "model_state state; model_reset(&state);"
    assert_close(in_c(tmp_path, y, 2, start, "model_step(&state, "), u, 1e-3)


@once
@pytest.mark.parametrize("scale", [0.3, 3, 30])
def test_runs_converge_at_hostile_weights(scale):
    plant, parameter = scaled_plant(1), kr.RENCell(3, 6, 2, contraction_rate=0.9)
    loop = kr.Youla(plant, parameter, set_points=True)
    randomize(loop.cell.parameter, scale, 2)
    # In float64, since such gains make much of float32's rounding.
    controller, true = kr.to_casadi(loop), kr.to_casadi(plant)

    def outputs(state, x):
        for d, r in zip(normal(400, 2), normal(400, 2, seed=1), strict=True):
            x, y = true(x, controller(state, np.append([0, 0], r))[1])
            state = controller(state, np.append(y.full().ravel() + d, r))[0]
            yield y.full().ravel()

    gap = abs(np.array([*outputs(0, 0)]) - [*outputs(10 * normal(loop.cell.state_size), normal(3))])
    assert kr.verify(loop).ok and gap[-20:].max() < 1e-8 * gap[:5].max()


@once
def test_the_loop_stands_its_model_error_and_a_larger_one_breaks_it():
    ren = kr.REN.from_state_space([[0.5]], [[1.0]], [[1.0]], 0, neurons=2, return_sequences=True)
    plant = sequential((None, 1), L.Rescaling(0.25), ren, L.Rescaling(2.0))
    gamma = kr.Youla(plant, model_error=0.1).gamma
    assert gamma == pytest.approx(0.99 * 2.0 / (4 * 0.1))
    worst = [[0.0]], [[0.0]], [[0.0]], [[0.98 * gamma]]
    parameter = kr.RENCell.from_state_space(*worst, neurons=0, guarantee=kr.Lipschitz(gamma))
    loop, kick = kr.Youla(plant, parameter, model_error=0.1), np.eye(300, 1)
    assert kr.verify(loop).ok

    def last_control(gain):
        return abs(closed(loop, plant, kick, kick[:, :0], error=lambda u: gain * u)[-1, 1])

    assert max(last_control(0.1), last_control(-0.1)) < 0.01 and last_control(0.11) > 100


@once
def test_a_model_that_does_not_contract_fails_the_check():
    config = kr.Youla(scaled_plant()).get_config()
    config["plant"]["weights"]["A"] = (1.2 * np.eye(3)).tolist()
    assert not kr.verify(kr.Youla.from_config(config)).ok


@once
def test_bad_arguments():
    def ren(**options):
        return kr.REN(2, 2, 2, return_sequences=True, **options)

    for plant in (
        sequential((None, 2), ren(), ren()),
        sequential((None, 2), ren(), L.ReLU()),
        sequential((None, 2), ren(go_backwards=True)),
        sequential((None, 2), L.Conv1D(2, 2, padding="causal"), ren()),
        built(kr.ContinuousREN(2, 2, 1, step=0.1), None, 1),
        sequential((2,), L.Dense(2)),
    ):
        with pytest.raises(ValueError, match="`plant` to be a fit, or one"):
            kr.Youla(plant)
    for options, message in (
        ({"input_limit": [[1, 1], [0, 2]]}, "input_limit"),
        ({"input_limit": -1}, "input_limit"),
        ({"state_feedback": [[1.0]]}, "state_feedback"),
        ({"parameter": built(kr.RENCell(2, 2, 2), 2), "set_points": True}, "for the parameter"),
        ({"parameter": built(kr.RENCell(2, 2, 2), 2), "model_error": 1}, "parameter.guarantee"),
    ):
        with pytest.raises(ValueError, match=message):
            kr.Youla(scaled_plant(), **options)
    with pytest.raises(ValueError, match="set_points"):
        kr.Youla(([[0.5]], [[1.0]], [[1.0]], 0), set_points=True)
    with pytest.raises(ValueError, match="then set points"):
        kr.Youla(scaled_plant(), set_points=True)(normal(1, 5, 2))
