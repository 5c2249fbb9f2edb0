import ctypes
import subprocess
import warnings

import keras
import numpy as np
import pandas as pd
import pytest
import scipy.signal
from benchmarks.identification import logs
from benchmarks.identification.logs import steps

import keras_robust as kr
from tests.helpers import assert_close, once


def identify(u, y, **options):
    return kr.identify(u, y, **{"state_units": 1, "neurons": 4, "verbose": False} | options)


def plant(u, delay=0):
    return scipy.signal.lfilter([0] * delay + [0, 0.2], [1, -0.8], np.tanh(1.5 * u))


def record(length=1000, seed=0, delay=0):
    rng = np.random.default_rng(seed)
    u = steps(rng, length, 10)
    return u, plant(u, delay) + 0.01 * rng.normal(size=length)


def error(fit, delay=0, lead=50):
    """Of a run that begins in the middle of a record."""
    u = record(1500, 9)[0]
    u, y = u[300:], plant(u, delay)[300:]
    return np.sqrt(np.mean((fit.simulate(u, y[:lead]) - y)[lead:] ** 2)) / y.std()


def one_note(fit):
    [note] = fit.notes
    return note


@pytest.fixture(scope="module")
def named():
    (a, y), b, idle = record(), record(seed=1)[0], record(seed=2)[0]
    index = pd.date_range("2026-01-05", periods=1000, freq="2s")
    u = pd.DataFrame({"valve": a, "feed": 100 * b + 500, "idle": idle}, index)
    y = pd.Series(y + 0.3 * plant(b), index, name="level")
    return identify(u, y, neurons=6), u, y


@once
def test_columns_are_matched_by_name(named):
    fit, u, y = named
    run = fit.simulate(u, y[:20])
    assert type(run) is np.ndarray and np.std(run - y) < 0.03 and not fit.notes
    assert np.array_equal(fit.simulate(u.iloc[:, ::-1].assign(text="x"), y[:20]), run)
    assert np.array_equal(fit.simulate(u.to_numpy(), y[:20].to_numpy()), run)
    with pytest.raises(ValueError, match="no column 'feed'"):
        fit.simulate(u.drop(columns="feed"))
    with pytest.warns(UserWarning, match="sample time of 4 s, and the fit has one of 2 s"):
        assert len(fit.simulate(u[::2])) == len(u[::2])


@once
def test_the_report_has_names_times_and_effects(named):
    fit, *_ = named
    assert (fit.input_names, fit.output_names) == (("valve", "feed", "idle"), ("level",))
    assert fit.sample_time == 2 and all(x in str(fit) for x in ("valve", "level", "time: 2 s"))
    assert fit.input_effects[0] == pytest.approx([0.96, 0.29, 0], abs=0.07)


@once
def test_simulate_warns_outside_the_range_and_at_gaps(named):
    fit, u, _ = named
    with warnings.catch_warnings(action="error", category=UserWarning):
        whole = fit.simulate(u)
    with pytest.warns(UserWarning, match=r"'feed' ranges from 80\d") as seen:
        fit.simulate(u.assign(feed=2 * u.feed))
    assert f"{u.feed.min():.4g} to {u.feed.max():.4g}" in str(seen[0].message)
    assert seen[0].filename == __file__
    kept = np.delete(np.arange(1000), [13, 15, 17, 24, 26])  # The inputs are held there.
    with pytest.warns(UserWarning, match="miss 5 of their samples"):
        assert_close(fit.simulate(u.iloc[kept]), whole[kept], 1e-12)


@pytest.mark.long
@once
def test_outages_split_and_lost_rows_are_missing():
    u, y = (pd.Series(x, pd.date_range("2026-01-05", periods=1000, freq="s")) for x in record())
    kept = np.delete(np.arange(1000), [*range(305, 425), *range(600, 800, 2)])
    fit = identify(u.iloc[kept], y.iloc[kept])
    assert error(fit) < 0.01 and "outage" in fit.notes[0] and "100 missing" in fit.notes[1]


@pytest.mark.long
@once
def test_gaps_in_an_input():
    u, y = record()
    u[[15, 500]], u[700:760] = np.nan, np.nan
    fit = identify(u, y)
    assert error(fit) < 0.01 and "700 to 759" in fit.notes[0] and "at 15, 500" in fit.notes[1]


@pytest.mark.long
@pytest.mark.sweep
@once
@pytest.mark.parametrize("height", [-50, 1e30, 0.4])
def test_spikes_are_counted_and_left_out(height):
    u, y = record()
    y[[100, 333, 334, 801]] += height
    fit = identify(u, y)
    assert error(fit) < 0.01 and "4 spikes in output 0, at 100, 333 to 334, 801" in one_note(fit)


@once
def test_spikes_stay_if_asked():
    u, y = record()
    y[[100, 333, 801]] = -50
    assert error(identify(u, y, drop_faults=False)) > 0.1


@pytest.mark.sweep
@once
@pytest.mark.parametrize("is_real", [False, True])
def test_a_pulse_in_an_input_is_a_fault_only_if_nothing_answers(is_real):
    u = record()[0]
    logged = np.where(np.isin(np.arange(1000), [204, 655]), 12, u)
    y = scipy.signal.lfilter([0, 0.2], [1, -0.8], logged if is_real else u)
    fit = identify(logged, y + 0.01 * np.random.default_rng(0).normal(size=1000), neurons=0)
    assert fit.held_out_rmse < 0.012
    assert not fit.notes if is_real else "2 spikes in input 0, at 204, 655" in one_note(fit)


@pytest.mark.long
@pytest.mark.sweep
@once
@pytest.mark.parametrize("kind", ["input", "output"])
def test_a_stuck_sensor(kind):
    u, y = record()
    (u if kind == "input" else y)[400:520] = 0.25
    fit = identify(u, y)
    assert error(fit) < 0.01 and f"{kind} 0 seems stuck for 120 samples, at 400" in one_note(fit)


@once
@pytest.mark.long
def test_a_limit_and_a_long_hold_are_no_faults():
    u = record()[0]
    u[400:520] = 0.25
    assert not identify(u, np.minimum(plant(u), 0.6).round(2), neurons=6).notes


@pytest.fixture(scope="module")
def late():
    return identify(*record(1200, delay=120))


def test_a_dead_time_is_found_and_served(late, tmp_path):
    assert late.delays == (120,) and "delay of 120 samples" in str(late) and not late.notes
    assert late.model.get_layer("ren").cell.state_units == 1 and len(late.poles) == 1
    assert error(late, 120, lead=150) < 0.02
    u = record(300, 1)[0]
    late.model.save(tmp_path / "model.keras")
    for model in (keras.saving.load_model(tmp_path / "model.keras"), kr.to_explicit(late.model)):
        assert kr.verify(model)
        assert_close(model.predict(u[None, :, None], verbose=0).ravel(), late.simulate(u), 1e-4)
    assert_close(late.model(u[None, :7, None])[0, :, 0], late.simulate(u[:7]), 1e-4)


@once
def test_a_dead_time_reaches_c_and_the_linear_models(late, tmp_path):
    for A, B, C, D in (late.linear, kr.linearize(late.model, 0.0)):
        response = scipy.signal.dimpulse((A, B, C, D, 1), n=130)[1][0][:, 0]
        assert not response[:120].any() and np.argmax(response) == 121
    source, _ = kr.export_c(late.model, tmp_path)
    subprocess.run(["cc", "-shared", "-fPIC", source, "-o", tmp_path / "m.so", "-lm"], check=True)
    library, state = ctypes.CDLL(tmp_path / "m.so"), ctypes.create_string_buffer(10_000)
    u, found, y = record(300, 1)[0], [], ctypes.c_float()
    library.model_reset(state)
    for value in u:
        library.model_step(state, ctypes.byref(ctypes.c_float(value)), ctypes.byref(y))
        found.append(y.value)
    assert_close(np.array(found), late.simulate(u), 1e-4)


@once
@pytest.mark.long
def test_each_input_and_output_has_its_own_dead_time():
    (a, early), (b, other) = record(delay=8), record(seed=1, delay=30)
    fit = identify(np.c_[a, b], np.c_[early + other, plant(a, 70)], state_units=2, neurons=0)
    assert fit.delays == (8, 30) and "delay of 70" in str(fit) and np.all(fit.held_out_rmse < 0.12)


@once
@pytest.mark.long
def test_a_dead_time_keeps_a_gain_and_can_be_given():
    fit = identify(*record(delay=20), guarantee=kr.Lipschitz(2), delay=20, feedthrough=False)
    assert 1.99 < kr.lipschitz_bound(fit.model) <= 2 and error(fit, 20) < 0.01
    u = record(60, 1)[0]
    changed = fit.simulate(np.where(np.arange(60) == 5, -u, u)) - fit.simulate(u)
    assert abs(changed[:26]).max() < 1e-6 < 1e-2 < abs(changed[26])


def closed_loop(lag, set_point=0.3):
    rng = np.random.default_rng(0)
    wanted, (u, y), x, d, total = set_point * steps(rng, 4000, 40), np.zeros((2, 4000)), 0, 0, 0
    for t in range(4000):
        y[t] = x + d
        total += wanted[t] - y[t - lag]
        u[t] = wanted[t] - y[t - lag] + 0.1 * total
        x, d = 0.9 * x + 0.1 * u[t], 0.97 * d + 0.1 * rng.normal()
    return u, y


@pytest.mark.long
@pytest.mark.sweep
@once
@pytest.mark.parametrize("lag", [0, 1])
def test_feedback_does_not_turn_the_gain_round(lag):
    def gain(fit):
        return (fit.simulate(np.full(300, 0.3)) - fit.simulate(np.full(300, -0.3)))[-1] / 0.6

    fit = identify(*closed_loop(lag), neurons=0)
    assert gain(fit) == pytest.approx(1, rel=0.25) and "under feedback" in str(fit)
    plain = identify(*closed_loop(lag), neurons=0, feedback=False, noise_model=False)
    assert gain(plain) < 0.5 and "under feedback" not in str(plain)


@once
@pytest.mark.long
def test_a_fixed_set_point_is_called_out():
    assert "fixed set point" in str(identify(*closed_loop(0, set_point=0), neurons=0))


@pytest.mark.long
@once
def test_a_drift_stays_out_of_the_dynamics():
    u, y = record(2000)
    y += np.cumsum(0.03 * np.random.default_rng(1).normal(size=2000))
    fit = identify(u, y)
    assert error(fit) < 0.05 and "drifts" in one_note(fit)
    assert error(identify(u, y, noise_model=False)) > 0.1


@pytest.mark.long
@once
def test_inputs_that_move_together():
    u, y = record()
    frame = pd.DataFrame({"a": u, "b": record(seed=1)[0], "c": 3 - 2 * u})
    assert "tell input 'a' and input 'c' apart" in one_note(identify(frame, y))


@pytest.mark.long
@once
def test_a_resonance_is_no_integrator_and_an_integrator_is_one():
    u = np.random.default_rng(0).normal(size=600)
    rings = scipy.signal.lfilter([0, 1], [1, -1.6, 0.9995], u)
    assert not identify(u, rings, state_units=2, neurons=0).notes
    assert "integrates" in str(identify(u, np.cumsum(np.r_[0, u[:-1]]), neurons=0))


@once
@pytest.mark.long
@pytest.mark.parametrize("seed", range(100, 110))
def test_generated_logs(seed):
    case = logs.generate(seed)
    (clean_error, clean_notes), (error, notes) = (logs.judge(case, x) for x in case[2:4])
    assert clean_error < 0.05 and not clean_notes
    assert notes if {"colour", "drift", "feedback"} & {*case.faults} else error < 0.05


@once
@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "most", "unsaid"),
    [
        ("buck", 0.167, "No contracting"),
        ("gas_furnace", 0.675, "No contracting"),
        ("ball_and_beam", 0.743, "No contracting"),
        ("robot_arm", 0.0297, "Note"),
    ],
)
def test_measured_records(data, name, most, unsaid):
    """The median of three seeds may be 10% worse than the release of format 2 was."""
    found, scores = np.load(data / "measured" / f"{name}.npz"), []
    y, lead = found["yVal"], min(50, len(found["yVal"]) // 10)
    for seed in range(3):
        fit = kr.identify(found["uEst"], found["yEst"], seed=seed, verbose=False)
        errors = (fit.simulate(found["uVal"], y[:lead]) - y)[lead:]
        scores.append(np.sqrt(np.mean(errors**2)) / y.std())
        assert unsaid not in str(fit)
    assert np.median(scores) < most
