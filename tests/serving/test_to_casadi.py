import subprocess
import sys

import casadi
import keras
import numpy as np
import pytest

import keras_robust as kr
from tests.helpers import assert_close, built, normal, once, randomize, sequential
from tests.serving.test_export_c import COMPILER

pytestmark = once
L = keras.layers


def recurrent(kind):
    options = {"return_sequences": True}
    layers = {
        "ren": lambda: [kr.REN(3, 5, 2, activation="tanh", **options)],
        "linear": lambda: [kr.REN(3, 0, 2, **options)],
        "r2dn": lambda: [kr.R2DN(3, 4, [5, 4], 2, **options)],
        "series": lambda: [
            L.Conv1D(3, 3, padding="causal", activation="gelu"),
            kr.REN(2, 4, 3, kr.Lipschitz(2.0), **options),
            L.Dense(2),
        ],
    }[kind]()
    model = sequential((None, 2), *layers)
    for layer in layers:
        if hasattr(layer, "set_direct"):
            randomize(layer, 0.7)
    return model


@pytest.mark.sweep
@pytest.mark.parametrize("symbol", [casadi.SX, casadi.MX])
@pytest.mark.parametrize("kind", ["ren", "linear", "r2dn", "series"])
def test_values_and_jacobians(kind, symbol):
    model = recurrent(kind)
    f, inputs = kr.to_casadi(model), normal(12, 2, dtype="float64")
    assert (f.name_in(), f.name_out()) == (["x", "u"], ["x_next", "y"])
    x, u = symbol.sym("x", f.size1_in(0)), symbol.sym("u", 2)
    slopes = [casadi.jacobian(out, given) for out in f(x, u) for given in (x, u)]
    jacobians, state = casadi.Function("jacobians", [x, u], slopes), np.zeros(x.numel())
    for given, expected in zip(inputs, model.predict(inputs[None], verbose=0)[0], strict=True):
        found = [matrix.full() for matrix in jacobians(state, given)]
        assert_close(found, list(kr.linearize(model, given, state)), 1e-9)
        state, y = (column.full().ravel() for column in f(state, given))
        assert_close(y, expected, 1e-4)


@pytest.mark.parametrize("head", ["softmax", "log_softmax", "sparsemax"])
def test_a_feedforward_model_is_one_map_with_the_right_slopes(head):
    model = sequential(
        (5, 4, 2),
        kr.SandwichConv2D(3, 3),
        L.MaxPooling2D(2, padding="same"),
        L.AveragePooling2D(2, 1),
        L.Flatten(),
        L.Dense(4, head),
    )
    f, x = kr.to_casadi(model), normal(5, 4, 2)
    assert (f.name_in(), f.name_out()) == (["x"], ["y"])
    assert_close(f(x.ravel()).full().T, model(x[None]))
    way, symbol = normal(40, seed=1), casadi.MX.sym("x", 40)
    slope = casadi.Function("slope", [symbol], [casadi.jtimes(f(symbol), symbol, casadi.DM(way))])
    ahead, behind = (f(x.ravel().astype(float) + h * way.astype(float)) for h in (1e-6, -1e-6))
    assert_close(slope(x.ravel()).full(), ((ahead - behind) / 2e-6).full(), 1e-6)


def test_generated_code_runs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    f = kr.to_casadi(recurrent("series"), "plant")
    f.generate("plant.c")
    subprocess.run([COMPILER, "-shared", "-fPIC", "plant.c", "-o", "plant.so", "-lm"], check=True)
    given = normal(f.size1_in(0)), normal(2)
    compiled = casadi.external("plant", "./plant.so")
    assert_close([y.full() for y in compiled(*given)], [y.full() for y in f(*given)], 1e-12)


def test_a_fit_keeps_its_names_and_its_trackers_state(named_fit):
    f, tracker = kr.to_casadi(named_fit), named_fit.tracker()
    assert [symbol.name() for symbol in f.sx_in(1).elements()] == list(named_fit.input_names)
    assert (f.input_names, f.output_names) == (named_fit.input_names, named_fit.output_names)
    x, inputs = np.zeros(f.size1_in(0)), normal(30, 2).astype(float)
    for u, expected in zip(inputs, named_fit.simulate(inputs), strict=True):
        x, y = (column.full().ravel() for column in f(x, u))
        tracker.update(u)
        assert_close([x, y], [tracker.state, expected], 1e-4)


@pytest.mark.parametrize(
    ("options", "message"),
    [({"name": "a b"}, "name='a b'"), ({"input_names": ["a"]}, "2 strings")],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        kr.to_casadi(built(kr.RENCell(2, 2, 1), 2), **options)


def test_what_cannot_be_converted_is_named(monkeypatch):
    with pytest.raises(ValueError, match="Cannot convert to CasADi.*'gate'"):
        kr.to_casadi(sequential((None, 2), L.GRU(2, name="gate")))
    with pytest.raises(ValueError, match="input_shape"):
        kr.to_casadi(sequential((None, 2), kr.REN(2, 2, 1, go_backwards=True)))
    monkeypatch.setitem(sys.modules, "casadi", None)
    with pytest.raises(ImportError, match=r"keras_robust\[casadi\]"):
        kr.to_casadi(recurrent("ren"))
