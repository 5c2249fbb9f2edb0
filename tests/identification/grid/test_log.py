import numpy as np
import pandas as pd
import pytest

from keras_robust.identification.grid._log import Log
from tests.helpers import once

pytestmark = once
REGULAR = pd.date_range("2026-01-05", periods=400, freq="10s")


def read(index, **options):
    signal = pd.Series(np.arange(len(index), dtype=float), index)
    return Log.read(signal, signal, **options)


def local(day, zone, step="5min"):
    return pd.date_range(day, periods=400, freq=step, tz=zone)


def jittered(size, index=REGULAR):
    return index + pd.to_timedelta(np.random.default_rng(0).uniform(-size, size, len(index)), "s")


@pytest.mark.parametrize(
    ("index", "sample_time"),
    [
        (REGULAR, 10),
        (REGULAR.as_unit("s"), 10),
        (jittered(0.5), 10),
        (REGULAR - REGULAR[0], 10),
        (REGULAR.astype(str), 10),
        (pd.period_range("2026-01-05", periods=400, freq="h"), 3600),
        (pd.Index(0.1 * np.arange(400)), 0.1),
        (pd.RangeIndex(400), None),
        (local("2026-10-24 12:00", "Europe/Berlin"), 300),
        (local("2026-10-24 12:00", "Europe/Berlin").astype(str), 300),
        (local("2026-10-24 12:00", "Europe/Berlin").tz_localize(None), 300),
        (local("2026-10-20", "Europe/London", "h").tz_localize(None), 3600),
        (local("2026-03-07 12:00", "America/Chicago").tz_localize(None), 300),
        (jittered(5, local("2026-10-31 12:00", "America/Chicago")).tz_localize(None), 300),
    ],
)
def test_lost_rows_keep_their_place(index, sample_time):
    kept = np.delete(np.arange(400), [*range(10, 50), *range(250, 390, 2)])
    log = read(index[kept])
    assert log.runs[0].rows.tolist() == kept.tolist()
    assert log.sample_time == (sample_time and pytest.approx(sample_time, rel=0.01))
    assert np.isnan(log.runs[0].u).sum() == 400 - len(kept)


@pytest.mark.parametrize(
    ("index", "message"),
    [
        (REGULAR[::-1], "out of order"),
        (REGULAR[[0, 2, 1, *range(3, 400)]], "out of order.*row 2"),
        (REGULAR.insert(5, REGULAR[5]), "duplicates.*row 6"),
        (REGULAR.insert(5, pd.NaT), "missing time, at row 5"),
        (jittered(4), "irregular"),
        (pd.Index(np.random.default_rng(0).exponential(size=400).cumsum()), "irregular"),
        (pd.Index(np.r_[np.ones(200), np.full(200, 1.15)].cumsum()), "irregular"),
    ],
)
def test_an_index_that_is_no_clock_is_refused(index, message):
    with pytest.raises(ValueError, match=message):
        read(index)


def test_records_must_share_a_sample_time():
    first, second = (pd.Series(1.0, index) for index in (REGULAR, REGULAR[::3]))
    with pytest.raises(ValueError, match=r"`u\[1\]` to have a sample time of 10.*of 30"):
        Log.read([first, second], [first, second])
    with pytest.raises(ValueError, match="sample time of 20"):
        read(REGULAR, sample_time=20)


def test_a_long_outage_takes_no_memory():
    assert len(read(REGULAR.append(REGULAR + pd.Timedelta(days=3000))).runs[0].u) < 3000


def test_outputs_are_paired_with_inputs_by_time():
    u = pd.Series(np.arange(400.0), REGULAR)
    [run] = Log.read(u, u.iloc[3::4]).runs
    assert np.array_equal(run.y[3::4], run.u[3::4]) and np.isnan(run.y).sum() == 300
    with pytest.raises(ValueError, match="at the same times"):
        Log.read(u, u.shift(freq="3s"))


def test_columns_are_matched_by_name_across_records():
    frame = pd.DataFrame({"a": [1, 2], "b": pd.array([3, None], "Int64")})
    log = Log.read([frame, frame[["b", "a"]]], [frame["a"]] * 2)
    assert log.input_names == ("a", "b") and log.output_names == ("a",)
    np.testing.assert_array_equal([run.u for run in log.runs], [[[1, 3], [2, np.nan]]] * 2)
    with pytest.raises(ValueError, match="several columns named 'a'"):
        Log.read(frame[["a", "a"]], frame)
    with pytest.raises(ValueError, match="any time as the index"):
        Log.read(frame.assign(time=REGULAR[:2]), frame)


def test_a_masked_value_is_missing():
    masked = np.ma.masked_equal([1, -999, 3], -999)
    np.testing.assert_array_equal(Log.read(masked, masked).runs[0].y[:, 0], [1, np.nan, 3])
