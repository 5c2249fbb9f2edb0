"""Whatever a log's layout and clock, its grid holds the clean log's values."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import keras_robust as kr
from keras_robust.identification.grid._log import Log
from tests.helpers import once
from tests.identification.exports import CLOCKS, LAYOUTS, NAMES, clean_log, step_of, with_deadband

pytestmark = once


def on_grid(frame, **options):
    log = Log.read(frame[["Valve"]], frame[["Level"]], **options)
    return np.hstack([log.runs[0].filled_u, log.runs[0].y]), log


def check(folder, layout, clock, seed):
    clean, _ = clean_log(seed)
    paths = LAYOUTS[layout](CLOCKS[clock](clean, np.random.default_rng(seed)), folder)
    found, log = on_grid(kr.read_log(paths, NAMES))
    assert log.sample_time == pytest.approx(step_of(clean), rel=1e-3)
    np.testing.assert_allclose(found, clean, atol=1e-6)


@pytest.mark.long
@settings(max_examples=50)
@given(st.sampled_from([*LAYOUTS]), st.sampled_from([*CLOCKS]), st.integers(0, 10_000))
def test_any_layout_and_clock_gives_the_clean_values(tmp_path_factory, layout, clock, seed):
    check(tmp_path_factory.mktemp("log"), layout, clock, seed)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_clock_that_runs_backward_for_good_names_its_line(layout, tmp_path):
    log, _ = clean_log(0)
    log.index = log.index[np.r_[:400, 100:300]]
    with pytest.raises(ValueError, match=r"runs backward for good on line \d+") as caught:
        kr.read_log(LAYOUTS[layout](log, tmp_path), NAMES)
    assert layout != "wide" or "line 402" in str(caught.value)


@pytest.mark.parametrize("rate", [2, 3, 5, 10, 12.5])
def test_times_that_were_rounded_are_spread_evenly(rate, tmp_path):
    clean, _ = clean_log(1)
    seconds = np.floor(0.3 + np.arange(len(clean)) / rate)
    clean.index = (clean.index[0] + pd.to_timedelta(seconds, "s")).rename("Time")
    frame = kr.read_log(LAYOUTS["wide"](clean, tmp_path))
    assert "spread evenly" in frame.attrs["notes"][0]
    for given_log in (frame, clean):
        found, log = on_grid(given_log)
        assert log.sample_time == pytest.approx(1 / rate, rel=2e-3)
        np.testing.assert_allclose(found, clean, atol=1e-6)


def test_a_rate_that_changes():
    clean, _ = clean_log(2, 900)
    found, log = on_grid(clean.iloc[np.r_[:600, 600:900:2, 899]])
    assert log.sample_time == step_of(clean)
    np.testing.assert_allclose(found[:601], clean[:601])
    np.testing.assert_allclose(found[600::2], clean[600::2])


def test_a_command_is_held_and_a_measurement_is_interpolated_unless_overruled():
    for is_smooth, kind, other in ((False, "held", "interpolated"), (True, "interpolated", "held")):
        clean, _ = clean_log(3, is_smooth=is_smooth)
        k = int(np.argmax(abs(np.diff(clean.Valve))))
        lost = clean.drop(clean.index[k])
        before, after = clean.Valve.iloc[[k - 1, k + 1]]
        expected = {"held": before, "interpolated": (before + after) / 2}
        assert on_grid(lost)[0][k, 0] == pytest.approx(expected[kind])
        assert on_grid(lost, between={"Valve": other})[0][k, 0] == pytest.approx(expected[other])
    with pytest.raises(ValueError, match="between='ramped'"):
        on_grid(lost, between="ramped")


def test_a_bad_value_ends_a_wait_for_change(tmp_path):
    clean, _ = clean_log(4)
    table = CLOCKS["valve on change"](clean, None).astype(object)
    changes = np.flatnonzero(table.Valve.notna())
    table.iloc[changes[5] + 2, 0] = "I/O Timeout"
    u = on_grid(kr.read_log(LAYOUTS["long"](table, tmp_path)))[1].runs[0].u[:, 0]
    assert np.flatnonzero(np.isnan(u)).tolist() == [*range(changes[5] + 2, changes[6])]


def test_a_slower_rate_does_not_alias():
    """Every tenth sample of this tone would look like a slow one of full size."""
    seconds = np.arange(6000.0)
    slow = np.sin(seconds / 300)
    signal = pd.Series(slow + np.sin(2 * np.pi * 0.099 * seconds), seconds)
    log = Log.read(signal, signal, 10.0)
    assert log.sample_time == 10
    np.testing.assert_allclose(log.runs[0].y[2:598, 0], slow[20:5980:10], atol=0.02)


def test_one_stray_date_is_refused_and_so_is_a_vast_grid(tmp_path):
    log, _ = clean_log(5)
    log.index = log.index.where(np.arange(len(log)) != 70, pd.Timestamp("1970-01-01"))
    with pytest.raises(ValueError, match="1970-01-01 00:00:00 on line 72 .* 10,000,000 samples"):
        kr.read_log(LAYOUTS["wide"](log, tmp_path))
    log.index = np.r_[:300, 300 + 1e6 * np.arange(300)]
    with pytest.raises(ValueError, match="the limit is 10,000,000"):
        on_grid(log, between="on_change", sample_time=1.0)


def deadband_errors(seed):
    """The free run's error on the clean inputs, for the clean fit and that to a stored log."""
    clean, _ = clean_log(seed, 1500, is_smooth=seed % 2)
    stored = pd.concat(
        [with_deadband(clean[name][:1000], 0.01) for name in clean], axis=1, sort=True
    )
    errors = []
    for log in (clean[:1000], stored):
        fit = kr.identify(log[["Valve"]], log["Level"], 2, 0, verbose=False, n_jobs=1)
        run = fit.simulate(clean[["Valve"]][1000:], clean.Level[1000:1050])
        errors.append(np.sqrt(np.mean((run - clean.Level[1000:])[50:] ** 2)))
    return errors, fit


@pytest.mark.long
@pytest.mark.parametrize("seed", range(5))
def test_a_deadband_of_one_percent_at_most_doubles_the_error(seed):
    (clean, stored), fit = deadband_errors(seed)
    assert stored <= 2 * clean
    assert any("only on change" in note for note in fit.notes)


@pytest.mark.long
def test_a_fit_returns_a_row_for_each_row_of_any_log():
    clean, _ = clean_log(6)
    fit = kr.identify(clean[["Valve"]], clean.Level, 1, 0, verbose=False, n_jobs=1)
    expected = pd.Series(fit.simulate(clean), clean.index)
    for name, clock in CLOCKS.items():
        log = clock(clean, np.random.default_rng(0))
        at = log.index.floor(f"{step_of(clean):.0f}s") if name != "jittered" else clean.index
        np.testing.assert_allclose(fit.simulate(log), expected[at], atol=1e-6, err_msg=name)
        for found in (fit.predict(log, log.Level), *fit.interval(log, log.Level, 2)):
            assert found.shape == (len(log),) and np.median(abs(found - log.Level)) < 20
