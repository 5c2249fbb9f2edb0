import signal
import threading

import joblib
import keras
import numpy as np
import pytest
import scipy.signal

import keras_robust as kr
from keras_robust.identification.fitting import _refinement
from tests.helpers import normal, once

SMALL = {"state_units": 2, "neurons": 3, "verbose": False}


def record(length, seed=0, noise=0.01):
    """A saturating input and a resonance, whose linear gain peaks near 1.3."""
    rng = np.random.default_rng(seed)
    u = np.repeat(rng.uniform(-2, 2, length // 5), 5)
    return u, scipy.signal.lfilter([0, 0.2], [1, -1.4, 0.6], np.tanh(u)) + noise * rng.normal(
        size=length
    )


def rmse(a, b):
    return np.sqrt(np.mean((a - b) ** 2, axis=0))


@pytest.mark.long
def test_an_ordinary_model_in_the_users_units(tmp_path, capsys):
    (u, y), (new_u, new_y) = (
        (1e3 * u + 5e3, 1e-4 * y + 0.01) for u, y in (record(500), record(300, 1))
    )
    fit = kr.identify(u, y, **SMALL | {"verbose": True})
    assert "held-out error" in capsys.readouterr().out
    assert rmse(fit.simulate(new_u[100:], new_y[100:110]), new_y[100:]) < 2e-6
    assert rmse(fit.simulate(new_u[100:]), new_y[100:]) > 3e-6
    assert fit.held_out_rmse < 2e-6 < 5e-6 < fit.linear_rmse and not fit.notes
    assert abs(fit.poles) == pytest.approx(0.6**0.5, abs=0.03) and "Poles" in str(fit)

    fit.model.save(tmp_path / "model.keras")
    batch = new_u[None, :, None]
    for model in (keras.saving.load_model(tmp_path / "model.keras"), kr.to_explicit(fit.model)):
        assert kr.verify(model)
        assert abs(model.predict(batch, verbose=0).ravel() - fit.simulate(new_u)).max() < 1e-8
    fit.model.compile(keras.optimizers.Adam(0.01), lambda a, b: 1e8 * (a - b) ** 2)
    fit.model.train_on_batch(batch, new_y[None, :, None] + 1e-4)
    assert abs(fit.model.predict(batch, verbose=0).ravel() - fit.simulate(new_u)).max() < 1e-8
    assert kr.verify(fit.model) and rmse(fit.simulate(new_u), new_y) > 2e-6


@pytest.mark.long
@once
def test_sizes_several_records_channels_and_missing_outputs():
    def both(length, seed):
        (a, first), (b, second) = record(length, seed), record(length, seed + 10)
        return np.stack([a, 100 * b], 1), np.stack([first + second, 0.01 * second], 1)

    (u, y), (new_u, new_y) = zip(both(500, 0), both(250, 1), strict=True), both(200, 2)
    y[0][np.random.default_rng(0).random(y[0].shape) < 0.2], y[1][100:150] = np.nan, np.nan
    fit = kr.identify(list(u), list(y), max_seconds=25, verbose=False)
    [run] = fit.simulate([new_u], [new_y[:20]])
    assert np.all(rmse(run, new_y) < [0.05, 4e-4]) and kr.verify(fit.model)


@pytest.mark.long
@pytest.mark.sweep
@once
@pytest.mark.parametrize(
    ("guarantee", "fits"),
    [
        (kr.Lipschitz(0.02), True),
        (kr.Lipschitz(0.002), False),
        (kr.Passive(), False),
        (kr.IQC(-1, 0.005, 4e-4), True),
    ],
)
def test_a_guarantee_holds_in_the_users_units(guarantee, fits):
    u, y = record(400)
    fit = kr.identify(
        100 * u + 7, y - 3, guarantee=guarantee, max_seconds=600 if fits else 6, **SMALL
    )
    assert kr.verify(fit.model) and (fit.held_out_rmse < 0.02) == fits
    A, B, C, D = kr.linearize(fit.model, 7.0)
    z = np.exp(1j * np.linspace(0, np.pi, 500))[:, None, None]
    response = (C @ np.linalg.solve(z * np.eye(2) - A, B[None]) + D).ravel()
    Q, S, R = (matrix.item() for matrix in guarantee._matrices(1, 1))
    assert np.all(Q * abs(response) ** 2 + 2 * S * response.real + R >= 0)
    if isinstance(guarantee, kr.Lipschitz):
        assert 0.999 * guarantee.gamma < kr.lipschitz_bound(fit.model) <= guarantee.gamma
        assert ("No contracting model" in str(fit)) != fits


@pytest.mark.long
@once
def test_the_report_says_when_no_contracting_model_fits():
    u, y = 0.05 * normal(600, dtype="float64"), np.ones(600)
    for t in range(2, 600):  # It oscillates by itself.
        y[t] = (
            1.9 * y[t - 1] - y[t - 2] + 0.1 * (1 - y[t - 1] ** 2) * (y[t - 1] - y[t - 2]) + u[t - 1]
        )
    assert kr.identify(np.roll(u, 300), y, **SMALL).notes[0].startswith("No contracting model")


@once
@pytest.mark.parametrize(("steps", "guarantee"), [(8, None), (150, None), (20, kr.Lipschitz(2))])
def test_ctrl_c_returns_the_best_model_so_far(steps, guarantee, monkeypatch):
    count, original = iter(range(10**6)), _refinement.Refinement._iterate

    def interrupting(self):
        if next(count) == steps:
            raise KeyboardInterrupt
        return original(self)

    monkeypatch.setattr(_refinement.Refinement, "_iterate", interrupting)
    u, y = record(400)
    fit = kr.identify(u, y, guarantee=guarantee, **SMALL)
    assert guarantee is None or kr.lipschitz_bound(fit.model) <= 2
    assert (
        "interrupted" in str(fit)
        and kr.verify(fit.model)
        and rmse(fit.simulate(u), y) < 0.5 * y.std()
    )


@once
def test_with_no_time_it_still_returns_a_model():
    fit = kr.identify(*record(400), max_seconds=1e-3, verbose=False)
    assert "Time ran short" in str(fit) and kr.verify(fit.model)


U, Y = record(200)


@once
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"y": Y[:-1]}, r"lengths of u=\[200\], lengths of y=\[199\]"),
        ({"u": [U, U]}, "same length"),
        ({"u": np.stack([U, 0 * U + 3], 1)}, "channel 1 is always 3"),
        ({"u": U[:20], "y": Y[:20]}, "Too few samples"),
        ({"y": Y * np.nan}, "Too few samples"),
        ({"u": np.r_[U[:-1], np.inf]}, r"u\[199\]=inf"),
        (
            {
                "u": np.where(np.arange(200) % 40 < 25, U, np.nan),
                "y": np.where(np.arange(200) < 110, Y, np.nan),
            },
            "once gaps",
        ),
        ({"n_jobs": 0}, "n_jobs=0"),
        ({"delay": -1}, "delay=-1"),
        ({"delay": [1, 2]}, r"delay=\[1, 2\]"),
        ({"delay": 200}, "shorter than the longest record"),
        ({"delay": {"valve": 2}}, "keyed by the inputs' names"),
        ({"delay": 3, "guarantee": kr.Passive()}, "dead time does not keep"),
        ({"feedthrough": False, "guarantee": kr.Passive()}, "feedthrough=False"),
        ({"feedback": "yes"}, "feedback='yes'"),
        ({"sample_time": 0}, "sample_time=0"),
        ({"y": np.r_[np.inf, Y[1:]]}, r"y\[0\]=inf"),
        ({"u": U[None, :, None]}, "u.shape"),
        ({"u": "abc"}, "real numbers"),
        ({"state_units": 0}, "state_units=0"),
        ({"max_seconds": -1}, "max_seconds=-1"),
        ({"guarantee": 2.0}, "guarantee=2.0"),
        ({"guarantee": kr.Lipschitz(1, trainable=True)}, "a fixed bound"),
        ({"guarantee": kr.Passive(), "u": np.stack([U, Y], 1)}, "as many outputs"),
    ],
)
def test_bad_input(change, message):
    with pytest.raises(ValueError, match=message):
        kr.identify(**{"u": U, "y": Y} | change)


@pytest.mark.long
@once
def test_the_result_does_not_depend_on_the_workers():
    u, y = record(300)
    alone, *others = (kr.identify(u, y, 2, 2, verbose=False, n_jobs=n) for n in (1, 2, 3))
    assert all(np.array_equal(fit.simulate(u), alone.simulate(u)) for fit in others)


@once
@pytest.mark.long
def test_a_users_joblib_backend_does_the_work():
    distributed = pytest.importorskip("distributed")
    u, y = record(300)
    alone = kr.identify(u, y, 2, 2, verbose=False, n_jobs=1).simulate(u)
    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with (
        distributed.Client(**options),
        joblib.parallel_config(backend="dask"),
        distributed.get_task_stream() as stream,
    ):
        fit = kr.identify(u, y, 2, 2, verbose=False)
    assert len({task["worker"] for task in stream.data}) == 2
    assert np.array_equal(fit.simulate(u), alone)
    with joblib.parallel_config(backend="loky", n_jobs=2):
        assert np.array_equal(kr.identify(u, y, 2, 2, verbose=False).simulate(u), alone)


@pytest.mark.long
@once
def test_a_real_ctrl_c_stops_the_workers_too():
    def interrupt(text, **_):
        if "best of" in text:
            threading.Timer(0.05, signal.raise_signal, [signal.SIGINT]).start()
            monkeypatch.undo()

    # A job in the background starts with the signal ignored.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr("builtins.print", interrupt)
        fit = kr.identify(*record(600), n_jobs=2)
    assert "interrupted" in str(fit) and kr.verify(fit.model)
