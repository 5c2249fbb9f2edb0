"""The ways in from python-control and SciPy, and out to python-control."""

import sys

import control
import keras
import numpy as np
import pytest
import scipy.signal

import keras_robust as kr
from tests.helpers import assert_close, built, normal, once, randomize, sequential
from tests.recurrent import both_families

pytestmark = once
TRANSFER = [0.3, 0.1], [1, -1.2, 0.5]


@pytest.mark.parametrize(
    "system",
    [
        control.tf(*TRANSFER, 0.1),
        control.ss(control.tf(*TRANSFER, True)),
        scipy.signal.dlti(*TRANSFER).to_zpk(),
    ],
)
def test_a_layer_starts_as_a_system(system):
    u, whole = normal(1, 30, 1), {"return_sequences": True}
    expected = scipy.signal.lfilter([0, *TRANSFER[0]], TRANSFER[1], u, axis=1)
    assert_close(kr.REN.from_state_space(system, neurons=4, **whole)(u), expected, 1e-3)
    assert_close(kr.R2DN.from_state_space(system, 4, [3], **whole)(u), expected, 1e-3)


@pytest.mark.parametrize("system", [control.tf([1], [1, 1, 2]), scipy.signal.lti([1], [1, 1, 2])])
def test_a_continuous_system_needs_the_continuous_layer(system):
    with pytest.raises(ValueError, match="ContinuousREN"):
        kr.REN.from_state_space(system, neurons=4)
    with pytest.raises(ValueError, match="continuous time"):
        kr.ContinuousREN.from_state_space(control.tf(*TRANSFER, 0.1), neurons=4, step=0.1)
    with pytest.raises(ValueError, match="Raise `substeps`"):
        kr.ContinuousREN.from_state_space(system, neurons=4, max_step=1.0)
    layer = kr.ContinuousREN.from_state_space(system, neurons=4, max_step=1.0, substeps=4)
    assert_close(
        control.ss(*kr.linearize(layer, 1.0))(0.7j).real, np.real(1 / (2 - 0.49 + 0.7j)), 1e-3
    )
    times = np.linspace(0, 5, 51)
    found = control.input_output_response(kr.to_control(layer), times, 1).outputs
    assert_close(found, control.step_response(control.tf([1], [1, 1, 2]), times).outputs, 3e-3)


def scaled(layer):
    model = sequential(
        (None, 2), keras.layers.Rescaling([2.0, -1.0], 0.5), layer, kr.LBDNLayer([3], 2)
    )
    randomize(layer, 0.5)
    return model


@pytest.mark.sweep
@both_families
@pytest.mark.parametrize("activation", ["tanh", "relu", "softsign"])
def test_responses_and_jacobians_match_python_controls(family, activation):
    model, u = (
        scaled(family.layer(3, 6, 2, activation=activation, return_sequences=True)),
        normal(1, 40, 2),
    )
    for form in (model, kr.to_explicit(model)):
        system = kr.to_control(form, 0.5, name="plant")
        assert (system.dt, system.name) == (0.5, "plant")
        assert_close(
            control.input_output_response(system, 0.5 * np.arange(40), u[0].T).outputs.T,
            model(u)[0],
            1e-4,
        )
    state, at = normal(3), normal(2, seed=1)
    numeric = system.linearize(state, at, eps=1e-3 if activation == "softsign" else 1e-7)
    assert_close(kr.linearize(model, at, state), (numeric.A, numeric.B, numeric.C, numeric.D), 3e-3)
    settled = control.input_output_response(
        system, 0.5 * np.arange(300), np.outer(at, np.ones(300))
    )
    assert_close(kr.linearize(model, at), kr.linearize(model, at, settled.states[:, -1]), 1e-4)


@both_families
def test_a_lipschitz_layers_linearisations_have_a_norm_below_gamma(family):
    layer, norms = built(family.layer(3, 6, 2, kr.Lipschitz(2.0), activation="tanh"), None, 2), []
    for seed in range(12):
        system = control.ss(
            *kr.linearize(randomize(layer, 0.5 + seed, seed), normal(2, seed=seed)), True
        )
        norms.append(
            np.linalg.norm(system(np.exp(1j * np.linspace(0, np.pi, 400))), 2, (0, 1)).max()
        )
    assert 0.2 < max(norms) <= 2


def test_bad_arguments(monkeypatch):
    layer = built(kr.REN(2, 2, 1), None, 2)
    for use, message in [
        (lambda: kr.linearize(layer, [1, 2, 3]), r"inputs.shape=\(3,\)"),
        (lambda: kr.linearize(layer, [1, 2], [1.0]), "state.shape"),
        (lambda: kr.linearize(built(kr.SandwichDense(2), 2), [1, 2]), "a recurrent layer"),
        (lambda: kr.linearize(sequential((None, 2), keras.layers.GRU(2, name="g")), 0), "'g'"),
        (lambda: kr.to_control(kr.REN(2, 2)), "to be built"),
        (lambda: kr.to_control(layer, dt=0), "dt=0"),
        (lambda: kr.REN.from_state_space(np.eye(2), neurons=1), "`B`"),
    ]:
        with pytest.raises(ValueError, match=message):
            use()
    monkeypatch.setitem(sys.modules, "control", None)
    with pytest.raises(ImportError, match=r"keras_robust\[control\]"):
        kr.to_control(layer)
