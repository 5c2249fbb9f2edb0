"""The compiled kernel agrees with the portable route, and is safe wherever it is taken."""

import concurrent.futures
import os
import shutil

import keras
import numpy as np
import pytest
from scipy.special import expit

import keras_robust as kr
from keras_robust.dynamics import kernel
from keras_robust.dynamics._schedule import Wiring
from keras_robust.dynamics._sequence import _Adjoint, _Forward, _Model
from keras_robust.dynamics.kernel import _launch, _threads
from keras_robust.layers.recurrent import _memo
from keras_robust.numerics._activations import as_function
from tests import reference
from tests.helpers import (
    BACKEND,
    ROOT,
    assert_close,
    built,
    gradients,
    normal,
    numpy,
    once,
    only_on,
    randomize,
    run_python,
    sequential,
    tensor,
)
from tests.recurrent import R2DN, REN, both_families


@pytest.fixture
def launches(monkeypatch):
    """Lists, for each run of the kernel, whether it was an adjoint."""
    seen, original = [], kernel.run
    monkeypatch.setattr(kernel, "run", lambda *a: (seen.append(a[0].is_adjoint), original(*a))[1])
    return seen


def generated_loop(seed, activation, dtype):
    """A model, and the inputs of its loop, at sizes on both sides of every block's edge."""
    rng = np.random.default_rng(seed)

    def size(low, high):
        return int(np.exp(rng.uniform(np.log(low + 1), np.log(high + 2)))) - 1

    nu, nx, ny, batch, period = (
        size(1, 20),
        size(0, 40),
        size(1, 20),
        size(1, 50),
        rng.choice([1, 1, 3]),
    )
    layers = tuple(size(1, 40) for _ in range(rng.integers(4))) if seed % 2 else ()
    wiring = Wiring(nu, nx, ny, layers or (size(0, 70),), not layers, int(period))
    known, steps = 1 + nu + nx, period * size(1, 6)
    columns = [known + wiring.layers[-1]] * 2 + [known + (not layers) * wiring.layers[0]]
    columns += [1 + n for n in wiring.layers[:-1]]
    rows = ny, nx, *wiring.layers
    matrices = [rng.normal(size=(m, n)) / n**0.5 for m, n in zip(rows, columns, strict=True)]
    if not layers:
        matrices[2] = np.tril(matrices[2], known - 1)
    keep = np.clip(rng.uniform(-0.5, 1.5, (steps, batch, 1)), 0, 1)
    keep = [keep] if period > 1 else [keep.round()] * (seed % 3 == 0)
    arrays = 3 * rng.normal(size=(steps, batch, nu)), rng.normal(size=(batch, nx)), *matrices, *keep
    model = _Model(wiring, as_function(keras.activations.get(activation)), activation)
    return model, [array.astype(dtype) for array in arrays]


def by_both_routes(loop, arrays):
    outputs = [np.full(s, 7, arrays[0].dtype) for s in loop.shapes(*(a.shape for a in arrays))]
    loop.kernel(outputs, *arrays)
    return outputs, numpy(list(loop.portable(*map(tensor, arrays))))


@once
@pytest.mark.parametrize("is_wide", [False, True])
@pytest.mark.parametrize(("activation", "dtype"), [("relu", "float32"), ("tanh", "float64")])
def test_loops_agree_on_generated_shapes(activation, dtype, is_wide, monkeypatch, x64):
    monkeypatch.setattr(_launch, "_cycles", lambda *a: 1e6 if a[-1] == is_wide else 1e12)
    monkeypatch.setattr(_launch, "_launch", _launch._launch.__wrapped__)
    monkeypatch.setattr(_threads, "count", lambda: 3)
    tolerance = 1e-4 if dtype == "float32" else 1e-12
    for seed in range(40 if BACKEND == "torch" else 4):
        model, arrays = generated_loop(seed, activation, dtype)
        (y, last, z), expected = by_both_routes(_Forward(model, True), arrays)
        assert_close([y, last, z], expected, tolerance)
        assert_close(*by_both_routes(_Forward(model, False), arrays), tolerance)
        assert_close(
            *by_both_routes(_Adjoint(model), [np.sin(y), np.cos(last), z, *arrays[2:]]), tolerance
        )


FORMULAS = {
    "elu": (lambda v: np.where(v > 0, v, np.expm1(v)), lambda v: np.exp(np.minimum(v, 0))),
    "leaky_relu": (lambda v: np.maximum(v, 0.2 * v), lambda v: np.where(v > 0, 1, 0.2)),
    "relu": (lambda v: np.maximum(v, 0), lambda v: v > 0),
    "sigmoid": (expit, lambda v: expit(v) * expit(-v)),
    "softplus": (lambda v: np.logaddexp(v, 0), expit),
    "tanh": (np.tanh, lambda v: 1 - np.tanh(v) ** 2),
}


@pytest.mark.long
@pytest.mark.sweep
@once
@pytest.mark.filterwarnings("ignore:overflow")
@pytest.mark.parametrize(
    ("name", "dtype"),
    [*((name, "float32") for name in kernel.ACTIVATIONS), ("softplus", "float64")],
)
def test_each_activation_and_its_slope_are_right_to_rounding(name, dtype):
    tail = np.geomspace(1e-20, 1e20, 2001)
    v = np.concatenate([-tail, np.linspace(-30, 30, 2000), tail]).astype(dtype)[None, :, None]
    model, state = _Model(Wiring(1, 0, 1, (1,), False), None, name), np.zeros((v.size, 0), dtype)
    matrices = [np.array(m, dtype) for m in ([[0, 0, 1]], np.zeros((0, 3)), [[0, 1]])]
    w, slope, z, g = (np.empty((1, v.size, width), dtype) for width in (1, 1, 3, 2))
    _Forward(model, True).kernel([w, state, z], v, state, *matrices)
    _Adjoint(model).kernel([slope, state, g], np.ones_like(v), state, z, *matrices)
    function, derivative, unit = *FORMULAS[name], 4 * np.finfo(dtype).eps
    np.testing.assert_allclose(w, function(v.astype("float64")), rtol=unit, atol=1e-30)
    np.testing.assert_allclose(slope, derivative(v.astype("float64")), rtol=0, atol=unit)


def assert_close_in_scale(found, right):
    """A gradient is a sum whose terms cancel, so its rounding follows its largest entry."""
    scale = abs(right).max(initial=1)
    assert_close(found / scale, right / scale, 5e-5)


def outputs_and_gradients(layer, u, start, mask=None):
    variables = [keras.Variable(x, dtype=x.dtype.name) for x in (u, start)]

    def run():
        return layer(variables[0].value + 0, initial_state=[variables[1].value + 0], mask=mask)

    found = gradients(lambda: sum(keras.ops.sum(y * y) for y in run()), variables + layer.weights)
    return [*numpy(list(run())), *found]


@pytest.mark.long
@pytest.mark.sweep
@pytest.mark.parametrize(
    ("family", "activation", "batch", "masked"),
    [
        (REN, "relu", 1, False),
        (REN, "tanh", 37, True),
        (R2DN, "tanh", 2, True),
        (R2DN, "relu", 20, False),
    ],
)
def test_layers_agree_and_the_switch_picks_the_route(
    family, activation, batch, masked, launches, monkeypatch
):
    options = {"activation": activation, "return_sequences": True, "return_state": True}
    layer = randomize(built(family.layer(3, 19, 2, **options), None, 2), 0.3)
    mask = tensor(normal(batch, 7) > -1) if masked else None
    arguments = layer, normal(batch, 7, 2), normal(batch, 3), mask
    compiled = outputs_and_gradients(*arguments)
    assert sorted(launches) == [False, False, True]
    monkeypatch.setenv("KERAS_ROBUST_KERNEL", "off")
    for found, right in zip(compiled, outputs_and_gradients(*arguments), strict=True):
        assert_close_in_scale(found, right)
    assert len(launches) == 3
    monkeypatch.setenv("KERAS_ROBUST_KERNEL", "yes")
    with pytest.raises(ValueError, match="KERAS_ROBUST_KERNEL='yes'"):
        layer(arguments[1])


@pytest.mark.long
@pytest.mark.sweep
@both_families
@pytest.mark.parametrize(("activation", "batch"), [("relu", 3), ("tanh", 37)])
def test_nan_and_infinity_spoil_the_same_numbers(family, activation, batch, monkeypatch):
    options = {"activation": activation, "return_sequences": True, "return_state": True}
    layer = randomize(built(family.layer(3, 19, 2, **options), None, 2), 0.3)
    u, start = normal(batch, 7, 2), normal(batch, 3)
    u[0, 3, 0], u[1, 5, 1] = np.nan, np.inf
    compiled = outputs_and_gradients(layer, u, start)
    monkeypatch.setenv("KERAS_ROBUST_KERNEL", "off")
    for found, right in zip(compiled, outputs_and_gradients(layer, u, start), strict=True):
        np.testing.assert_array_equal(np.isfinite(found), np.isfinite(right))
        assert_close_in_scale(found[np.isfinite(found)], right[np.isfinite(right)])
    assert np.isfinite(compiled[0][0, :3]).all() and np.isnan(compiled[0][0, 3:]).all()
    assert np.isfinite(compiled[2][2:]).all()


@pytest.mark.long
def test_keras_steps_take_it_for_served_and_stateful_layers(launches):
    model = keras.Sequential([keras.Input((None, 2), 3), kr.REN(2, 5, 2, stateful=True)])
    model.compile("sgd", "mse")
    model.fit(normal(3, 4, 2), normal(3, 2), verbose=0)
    assert launches[-2:] == [False, True]
    served = kr.to_explicit(model)
    launches.clear()
    assert_close(*(m.predict_on_batch(normal(3, 4, 2)) for m in (served, model)))
    assert launches == [False, False]


def test_a_custom_activation_takes_the_portable_route(launches):
    y = kr.REN(2, 5, 1, activation=lambda v: 0.5 * keras.ops.tanh(v))(normal(2, 3, 1))
    assert np.isfinite(numpy(y)).all() and not launches


@both_families
@pytest.mark.parametrize("setting", ["auto", "off"])
def test_an_empty_batch(family, setting, monkeypatch):
    monkeypatch.setenv("KERAS_ROBUST_KERNEL", setting)
    model = sequential((None, 2), family.layer(3, 4, 1, return_sequences=True))
    empty = np.zeros((0, 5, 2), "float32")
    assert model(empty).shape == model.predict_on_batch(empty).shape == (0, 5, 1)
    found = gradients(lambda: keras.ops.sum(model(empty)), model.weights[-1:])
    assert not found[0].any()


def test_many_threads_at_once(monkeypatch):
    monkeypatch.setattr(_threads, "count", lambda: 2)
    layer = built(kr.REN(3, 19, 2, return_sequences=True), None, 2)
    inputs = [tensor(normal(4, 2000, 2, seed=k)) for k in range(8)]
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda u: numpy(layer(u)), inputs))
    assert_close(found, [layer(u) for u in inputs], 0)


FORK = """
import os, numpy as np, keras_robust as kr, torch
from keras_robust.dynamics.kernel import _threads
_threads.count = lambda: 2
torch.set_num_threads(1)  # Its own pool does not survive a fork.
layer, u = kr.REN(3, 19, 2), np.ones((4, 2000, 2), "float32")
before = layer(u)
if os.fork() == 0:
    os._exit(0 if torch.equal(layer(u), before) else 1)
print(os.wait()[1], _threads._pool.cache_info().currsize)
"""


@only_on("torch", reason="the other frameworks do not survive a fork themselves")
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.long
def test_a_forked_child():
    assert run_python("-c", FORK).split() == ["0", "1"]


RUN = """
import numpy as np, keras, keras_robust as kr
from keras_robust.dynamics import kernel
y = kr.REN(3, 19, 1, seed=0)(np.ones((1, 4, 2)))
print(kernel.is_installed(), keras.ops.convert_to_numpy(y).item())
"""


@pytest.mark.long
@once
@pytest.mark.parametrize("has_numba", [False, True])
def test_with_no_numba_or_nowhere_to_write(has_numba, tmp_path):
    # A file in place of each folder stops even root from writing a cache there.
    package = shutil.copytree(
        ROOT / "keras_robust", tmp_path / "keras_robust", ignore=lambda *_: ["__pycache__"]
    )
    (blocked := package / "dynamics" / "kernel" / "__pycache__").touch()
    code = RUN if has_numba else "import sys; sys.modules['numba'] = None" + RUN
    places = dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME"], str(blocked / "cache"))
    installed, y = run_python("-c", code, cwd=tmp_path, **places).split()
    assert installed == str(has_numba) and not list(tmp_path.rglob("*.nbi"))
    assert_close(np.array([[float(y)]]), kr.REN(3, 19, 1, seed=0)(np.ones((1, 4, 2))))


@only_on("jax", reason="looks at the lowered program")
def test_inference_keeps_no_history_and_an_export_has_no_callback():
    import jax

    layer = built(kr.REN(3, 19, 2), None, 1)
    function, u = jax.jit(lambda u: layer(u)), normal(5, 53, 1)
    program = function.lower(u).as_text()
    assert "callback" in program and "53x5x24" not in program
    assert "custom_call" not in jax.export.export(function)(u).mlir_module()


@only_on("tensorflow", reason="looks at the graph")
def test_a_users_function_has_no_callback_since_it_may_be_saved(launches):
    import tensorflow as tf

    layer = built(kr.REN(3, 19, 2), None, 1)
    function = tf.function(lambda u: layer(u)).get_concrete_function(tf.TensorSpec((None, None, 1)))
    assert "PyFunc" not in str(function.graph.as_graph_def())
    assert function(normal(5, 3, 1)).shape == (5, 2) and not launches


@both_families
def test_inference_converts_once_and_follows_every_change_of_weights(family, monkeypatch):
    model, x = sequential((None, 2), family.layer(3, 4, 1)), normal(2, 5, 2)
    stores, original = [], _memo._Store.kernel
    monkeypatch.setattr(_memo._Store, "kernel", lambda *a: (stores.append(1), original(*a))[1])
    for count, variable in enumerate(model.weights, start=1):
        variable.assign(variable.numpy() + 0.1)
        for _ in range(2):
            assert_close(
                model.predict_on_batch(x),
                reference.simulate(numpy(model.layers[0].explicit()), x)[0][:, -1],
                1e-4,
            )
        assert len(stores) == count
