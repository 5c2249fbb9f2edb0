"""Step tests, and what the judge makes of plain and rich hypotheses."""

import gzip
import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.signal
from benchmarks.identification import step_tests
from benchmarks.identification.step_tests import lags, rms

import keras_robust as kr
from keras_robust.identification.judging._judge import Judge, Trial
from tests.helpers import ROOT, assert_close, normal, once

STEP = np.r_[10.0, np.full(399, 60.0)]


def heated(u, seed=0):
    return 13 + 0.7 * lags(u, 40, 10, 6.5) + 0.3 * normal(len(u), seed=seed, dtype="float64")


def identify(u, y, **options):
    return kr.identify(u, y, verbose=False, **options)


@pytest.fixture(scope="module")
def stepped():
    index = pd.to_timedelta(30 * np.arange(400), "s")
    return identify(pd.Series(STEP, index, name="Q"), pd.Series(heated(STEP), index, name="T"))


@once
def test_a_step_at_the_second_sample_gives_the_gain_and_the_half_rules_times(stepped):
    table = stepped.responses()
    assert table.gain_low < 0.7 < table.gain_high < table.gain_low + 0.05 and not stepped.notes
    assert table.time_constant.item() == pytest.approx(30 * 45, rel=0.05)
    assert table.dead_time.item() == pytest.approx(30 * 11.5, rel=0.1)
    assert stepped.forward_rmse.item() == pytest.approx(0.3, rel=0.2) and kr.verify(stepped)
    assert all(x in str(stepped) for x in ("Start: at rest, over a free", " min", "a fit of 9"))


@once
def test_it_runs_from_its_own_rest_or_from_the_one_that_the_outputs_show(stepped):
    u = np.repeat([10.0, 50, 20, 60], 100)
    assert rms(stepped.simulate(u[100:]) - 13 - 0.7 * lags(u, 40, 10, 6.5)[100:]) < 0.3
    assert_close(stepped.model(u[None, :, None])[0, :, 0], stepped.simulate(u), 1e-4)
    u = u[::-1]
    assert rms(stepped.simulate(u, heated(u)[:20]) - 13 - 0.7 * lags(u, 40, 10, 6.5)) < 0.3


@once
def test_saving_refitting_and_the_plot(stepped, tmp_path):
    stepped.save(tmp_path / "fit.keras")
    loaded = kr.load_fit(tmp_path / "fit.keras")
    assert str(loaded) == str(stepped)
    assert_close(loaded.responses({"Q": 20}), stepped.responses(20), 1e-9)
    new = loaded.refit(STEP[1:], 2 * heated(STEP)[1:], verbose=False, u_before=10)
    assert new.responses().gain.item() == pytest.approx(1.4, rel=0.05)
    *_, of_input = (axes := stepped.plot(STEP, heated(STEP)).axes)
    assert (of_input.get_ylabel(), axes[1].get_xlabel()) == ("Q", "Time (min)")
    with pytest.warns(UserWarning, match="far outside"):
        stepped.responses(500)
    with pytest.raises(ValueError, match=r"at=\[1, 2\]"):
        stepped.responses([1, 2])


@once
def test_a_step_before_the_log_needs_the_earlier_input():
    u, y = STEP[1:], heated(STEP)[1:]
    with pytest.raises(ValueError, match="pass `u_before`"):
        identify(u, y)
    for before in ([1, 2], np.nan, {"Q": 1}, "cold"):
        with pytest.raises(ValueError, match="u_before="):
            identify(u, y, u_before=before)
    down = 13 + 0.7 * lags(np.r_[90, u], 40, 10, 6.5)[1:]
    fit = identify([u, u], [y, down], u_before=[10, 90])
    assert fit.responses().gain.item() == pytest.approx(0.7, rel=0.01)


@once
@pytest.mark.parametrize("guarantee", [None, kr.Lipschitz(1)])
@pytest.mark.long
def test_a_ren_of_a_given_size_starts_at_rest_too(guarantee):
    fit = identify(STEP, heated(STEP), state_units=2, neurons=0, guarantee=guarantee)
    assert fit.responses().gain.item() == pytest.approx(0.7, rel=0.1) and kr.verify(fit)


@once
def test_a_test_that_ends_too_soon_gets_a_note():
    u = np.r_[np.zeros(10), np.ones(140)]
    fit = identify(u, lags(u, 2000, 1, 0) + 0.001 * normal(150))
    assert any("does not determine the static gain" in note for note in fit.notes)


@once
def test_a_valves_curve_shows_in_the_gain():
    u = np.repeat([0, 0.5, 0.25, 1, 0.75, 0.4], 80)
    fit = identify(u, lags(u**2, 10, 3, 2) + 0.002 * normal(480))
    gains = [fit.responses(at).gain.item() for at in (0.3, 0.7)]
    assert gains == pytest.approx([0.6, 1.4], rel=0.07) and "gain along the range" in str(fit)


@pytest.mark.long
@once
def test_each_pair_has_its_own_response():
    u = np.c_[np.repeat([0.0, 1, 1, 0, 0], 100), np.repeat([5.0, 5, 3, 3, 5], 100)]
    first = 2 * lags(u[:, 0], 10, 0.01, 12) - lags(u[:, 1], 20, 0.01, 0)
    fit = identify(u, np.c_[first, 4 * lags(u[:, 0], 15, 0.01, 30)] + 0.01 * normal(500, 2))
    table = fit.responses()
    assert_close(table.gain, np.array([[2, -1], [4, 0]]), 0.01)
    assert table.dead_time.ravel()[:3] == pytest.approx([12, 0, 30], abs=0.3)
    assert table.time_constant.ravel()[:3] == pytest.approx([10, 20, 15], rel=0.03)


@once
def test_a_model_no_better_than_the_mean_says_so_first():
    fit = identify(np.repeat(normal(30), 10), normal(300, seed=1))
    assert "no better than the mean" in fit.notes[0] == str(fit).splitlines()[0]


@once
@pytest.mark.long
@pytest.mark.parametrize("seed", range(2))
def test_a_modulating_input_gets_no_dead_time(seed):
    a, b = scipy.signal.lfilter(*scipy.signal.butter(2, 0.02), normal(2, 1500, seed=seed))
    a, b = np.tanh(a / a.std()), np.tanh(b / b.std())
    y = scipy.signal.lfilter([0, 0.1], [1, -0.9], (1 + 0.35 * a) * np.tanh(2 * b))
    fit = identify(np.c_[a, b], y + 0.005 * normal(1500, seed=9), state_units=1, neurons=8)
    assert fit.delays == (0, 0) and fit.forward_rmse < 0.03


@once
@pytest.mark.long
def test_generated_step_tests():
    found = [step_tests.scores(step_tests.generate(seed))[1] for seed in range(500, 512)]
    ratios = [one["error over classical"] for one in found]
    assert np.median(ratios) < 1.3 and max(ratios) < 3
    assert not any(one["gain is silently off"] for one in found)


@once
@pytest.mark.long
def test_real_heaters(data):
    log = pd.read_csv(data / "logs" / "step_test.csv")
    assert identify(log.Q1, log.T1).responses().gain.item() == pytest.approx(0.7, abs=0.02)
    log = pd.read_csv(data / "logs" / "settled_loop.csv")
    assert "stuck for" not in str(identify(log[["Q1", "Q2"]], log[["T1", "T2"]], max_seconds=30))


@once
@pytest.mark.parametrize(
    ("fitted", "later", "parameters", "wins"),
    [(1, 1, 1, False), (0.5, 0.5, 1, True), (0.9, 3, 1, False), (0.95, 0.95, 50, False)],
)
def test_the_judge_wants_a_gain_that_pays_and_lasts(fitted, later, parameters, wins):
    errors = normal(400, 1, dtype="float64")
    plain = Trial("plain", errors, 0, lambda: errors)
    rich = Trial("rich", fitted * errors, parameters, lambda: later * errors)
    assert (Judge(np.ones(1), False).choose("Test", rich, plain) is rich) == wins


@once
def test_a_pickle_of_the_third_format_opens():
    found = pickle.loads(gzip.decompress((ROOT / "tests/saved/format_3.pickle.gz").read_bytes()))
    fit, u, y = found["fit"], found["u"], found["y"]
    assert str(fit) == found["report"] and fit.forward_rmse is None
    assert_close(
        (fit.simulate(u, y[:20]), fit.predict(u, y)), (found["run"], found["predicted"]), 1e-4
    )
    assert found["tracker"].update(u[1], y[1]) == pytest.approx(found["predicted"][1], abs=1e-4)
    assert fit.responses(0).gain.item() == pytest.approx(1, rel=0.1)
    assert np.isnan(fit.responses().gain_low).all()


@once
def test_a_coarse_sensor_widens_the_interval():
    u = np.r_[np.zeros(100), np.ones(400)]
    table = identify(u, np.round(20.4 + 20.3 * lags(u, 10, 2, 3))).responses()
    assert table.gain_low < 20.3 < table.gain - 0.4


def test_inputs_that_stepped_together_before_the_log_cannot_be_told_apart():
    y = 20 + 8 * (1 - 0.97 ** np.arange(300)) + 0.02 * np.random.default_rng(0).normal(size=300)
    fit = kr.identify(np.full((300, 2), 5.0), y, 1, 0, verbose=False, n_jobs=1, u_before=0)
    assert any("cannot tell input 0 and input 1 apart" in note for note in fit.notes)
