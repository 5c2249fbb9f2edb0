"""Each loop is closed in python-control, apart from the layer's own simulation."""

import control
import keras
import numpy as np
import pytest

import keras_robust as kr
from tests.helpers import assert_close, normal, numpy, once, randomize, sequential
from tests.serving.test_export_c import needs_compiler, run_in_c

STABLE = control.ss(control.tf([0.3], [1, -1.29, 0.64], True))
UNSTABLE = control.ss([[1.1, 0.3], [0, 0.9]], [[0], [1]], np.eye(2), 0, True)


def closed_loop(plant, controller, d, start=0):
    """[y, u] at each step, under a disturbance at the plant's input."""
    plant = control.ss(
        plant, name="plant", inputs=["v"], outputs=[f"y{k}" for k in range(plant.noutputs)]
    )
    controller = controller.copy("controller")
    wires = [
        ["plant.v", "controller.y[0]"],
        *([f"controller.u[{k}]", f"plant.y{k}"] for k in range(plant.noutputs)),
    ]
    outputs = [*(f"plant.y{k}" for k in range(plant.noutputs)), "controller.y[0]"]
    loop = control.interconnect([plant, controller], wires, inplist=["plant.v"], outlist=outputs)
    states = np.r_[np.zeros(plant.nstates), start * np.ones(controller.nstates)]
    return control.input_output_response(loop, np.arange(len(d)), d.ravel(), states).outputs.T


def forgets_its_start(plant, controller):
    first, second = (closed_loop(plant, controller, normal(200), start) for start in (1, -1))
    return abs(first - second)[-10:].max() <= 1e-3 * abs(first - second).max() < 1e9


def youla(plant, parameter=None, **options):
    parameter = parameter or kr.RENCell(2, 4, 1, contraction_rate=0.9)
    return kr.Youla(plant, parameter, **options)


@pytest.mark.parametrize(("plant", "limit"), [(STABLE, 0.3), (UNSTABLE, None), (UNSTABLE, 1.5)])
def test_the_layer_the_cell_and_python_control_agree(plant, limit, conversions):
    loop, d = youla(plant, input_limit=limit), normal(1, 30, 1)
    randomize(loop.cell.parameter, 0.5)
    expected = closed_loop(plant, kr.to_control(loop), d[0])
    conversions.clear()
    assert_close(loop(d)[0], expected, 1e-3)
    assert conversions == [loop.cell.parameter]
    assert limit is None or abs(numpy(loop(d))[..., -1]).max() == pytest.approx(limit)
    x, state = np.zeros(plant.nstates), loop.cell.get_initial_state(1)
    for t in range(12):
        u, state = loop.cell(np.float32([plant.C @ x]), state)
        x = plant.A @ x + plant.B @ (numpy(u)[0] + d[0, t])
        assert_close(u[0], expected[t, -1:], 1e-3)


@once
def test_sensor_noise_reaches_the_controller_and_not_the_reported_output():
    loop, inputs = youla(STABLE), normal(1, 30, 2)
    y, u = np.split(numpy(loop(inputs)), 2, -1)
    assert_close(
        control.forced_response(STABLE, U=(u + inputs[..., :1]).ravel()).outputs, y.ravel(), 1e-4
    )
    assert_close(keras.layers.RNN(loop.cell, return_sequences=True)(y + inputs[..., 1:]), u, 1e-4)


@once
@pytest.mark.parametrize(("plant", "limit"), [(STABLE, 0.5), (UNSTABLE, None)])
@pytest.mark.parametrize("scale", [0.1, 3, 1e3])
def test_stable_at_random_weights(plant, limit, scale):
    parameter = kr.R2DNCell(2, 3, [3], 1, contraction_rate=0.9) if scale == 3 else None
    loop = youla(plant, parameter, input_limit=limit)
    randomize(loop.cell.parameter, scale)
    assert forgets_its_start(plant, kr.to_control(loop))


@pytest.mark.long
def test_stable_after_training_to_destabilise_it_and_after_saving(tmp_path):
    model, d = sequential((None, 1), youla(UNSTABLE)), normal(8, 40, 1)
    model.compile(
        keras.optimizers.Adam(0.1), lambda _, y: -keras.ops.log(keras.ops.mean(y[:, -5:] ** 2))
    )
    losses = model.fit(d, d, epochs=40, verbose=0).history["loss"]
    assert losses[-1] < losses[0] - 3 and kr.verify(model)
    assert forgets_its_start(UNSTABLE, kr.to_control(model.layers[0]))
    kr.to_explicit(model).save(tmp_path / "served.keras")
    model.save(tmp_path / "loop.keras")
    for name in ("loop", "served"):
        again, scale = (
            keras.saving.load_model(tmp_path / f"{name}.keras", compile=False),
            abs(numpy(model(d))).max(),
        )
        assert_close(again(d) / scale, model(d) / scale, 1e-4)
    assert not kr.to_explicit(model.layers[0].cell).trainable_weights


@once
def test_the_same_check_fails_with_a_gru():
    gru = keras.layers.GRUCell(1, reset_after=False)
    gru.build((None, 1))
    gru.set_weights([np.float32(w) for w in ([[0, 0, 0.1]], [[0, 0, 5]], [0, 9, 0])])

    def update(t, x, y, params):  # Internal model control, around a GRU that has two stable states.
        u, [h] = numpy(gru(np.float32([y - STABLE.C @ x[:2]]), [np.float32([x[2:]])]))
        return np.r_[STABLE.A @ x[:2] + STABLE.B @ x[2:], h[0]]

    assert not forgets_its_start(
        STABLE,
        control.nlsys(update, lambda t, x, y, p: x[2:], inputs=1, outputs=1, states=3, dt=True),
    )
    with pytest.raises(ValueError, match="only a contracting one"):
        kr.Youla(STABLE, gru)


@once
@pytest.mark.parametrize("plant", [STABLE, control.ss(1.05, 1, 1, 0, True)])
def test_a_model_error_within_its_bound_is_survived_and_one_beyond_is_not(plant):
    gamma = kr.Youla(plant, model_error=0.2).gamma
    assert gamma == pytest.approx(0.99 / 0.2) if plant is STABLE else 0 < gamma < 5
    radii = {0.2: [], 0.6: []}
    for sign in (1, -1):
        strongest = kr.RENCell.from_state_space(
            0, 0.01, 0.01, 0.99 * sign * gamma, 1, guarantee=kr.Lipschitz(gamma)
        )
        loop = kr.Youla(plant, strongest, model_error=0.2)
        controller = control.ss(*kr.linearize(loop, 0, 0), True)
        assert "model error" in str(kr.verify(loop)) and kr.verify(loop)
        for size, found in radii.items():
            for error in (control.ss(0, 1, size, 0, True), control.ss(0, 1, -size, 0, True)):
                found.append(max(abs(control.feedback(plant + error, controller, sign=1).poles())))
    assert max(radii[0.2]) < 1 < max(radii[0.6])


@pytest.mark.sweep
@once
@needs_compiler
@pytest.mark.parametrize(("plant", "limit"), [(STABLE, 0.3), (UNSTABLE, None)])
def test_the_controller_in_c(plant, limit, tmp_path):
    loop, y = (
        youla(plant, kr.RENCell(2, 4, 1, kr.Lipschitz(0.1)), input_limit=limit),
        9 * normal(1, 200, plant.noutputs),
    )
    expected = keras.layers.RNN(loop.cell, return_sequences=True)(y)[0]
    assert_close(run_in_c(kr.to_explicit(loop.cell), y[0], tmp_path), expected, 1e-4)
    assert "a stable loop" in (tmp_path / "model.h").read_text()


@once
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"plant": (np.diag([1.1, 0.5]), [[0], [1]], [[1, 1]], 0)}, "stabilisable"),
        ({"plant": (np.diag([1.1, 0.5]), [[1], [1]], [[0, 1]], 0)}, "detectable"),
        ({"plant": (0.5, 1, 1, 1)}, "algebraic loop"),
        ({"plant": control.tf([1], [1, 1])}, "discrete time"),
        ({"state_feedback": [[0, 0]]}, "A − BK stable"),
        ({"observer_gain": [[1.0]]}, "observer_gain.shape"),
        ({"input_limit": -1}, "input_limit=-1"),
        ({"model_error": 100}, "model_error=100"),
        ({"parameter": kr.RENCell(2, 2, 3)}, "output_units=3"),
        (
            {"parameter": kr.RENCell(2, 2, 1, kr.Lipschitz(1e3)), "model_error": 0.01},
            "parameter.guarantee",
        ),
    ],
)
def test_refuses(arguments, message):
    with pytest.raises(ValueError, match=message):
        kr.Youla(**{"plant": UNSTABLE} | arguments)
