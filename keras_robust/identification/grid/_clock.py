"""Places a pandas index on a regular grid of samples."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

# A longer outage is kept at this many samples, so that a year's pause takes no memory.
_LONGEST_OUTAGE = 2000
# Steps of up to so many samples must land on the grid. A logger may restart anywhere after more.
_SHORT_STEP = 5
_JITTER, _STRAY_SHARE = 0.2, 0.05  # Of one sample, and the share of steps that may exceed it.
_RATE_WINDOW, _RATE_CHANGE = 50, 0.06
# One zone for each common rule of summer time, to read local times that name no zone.
_ZONES = (
    *("Europe/London", "Europe/Berlin", "Europe/Athens", "America/New_York", "America/Santiago"),
    *("Australia/Sydney", "Pacific/Auckland", "Asia/Jerusalem", "Africa/Cairo"),
)
_HOUR = 3600.0
_FIX = "Resample it, or pass `.to_numpy()` to take the rows as they come"


class Grid(NamedTuple):
    rows: np.ndarray  # The sample at which each row lies.
    sample_time: float | None  # In seconds for dates, and in the index's own unit for numbers.


def as_times(index: Any) -> Any:
    """The index as dates, durations or floats, or `None` if it does not tell the time."""
    import pandas as pd

    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex | pd.TimedeltaIndex) or index.dtype.kind == "f":
        return index
    if index.inferred_type in ("string", "datetime", "date"):
        # Four digits alone would pass for a year. Mixed offsets parse only as UTC.
        for utc in (False, True) if "-" in str(index[0]) else ():
            with contextlib.suppress(ValueError, TypeError):
                return pd.to_datetime(index, format="ISO8601", utc=utc)
    return None


def is_counter(index: Any) -> bool:
    """Rising integers number the samples, so those that are skipped were dropped."""
    return index.dtype.kind in "iu" and index.is_monotonic_increasing and index.is_unique


def _steps(times: Any) -> np.ndarray:
    steps = times[1:] - times[:-1]
    return np.asarray(steps.total_seconds() if times.dtype.kind in "Mm" else steps, "float64")


def _without_clock_changes(times: Any) -> Any:
    """Local times, in the zone that explains their jumps of an hour, if one does."""
    steps = _steps(times)
    typical = np.median(steps)

    def jumps(steps: np.ndarray) -> int:
        return int(np.sum(abs(abs(steps - typical) - _HOUR) <= _JITTER * min(typical, _HOUR)))

    def faults(times: Any) -> tuple[int, int]:
        return int(np.sum(_steps(times) <= 0)), jumps(_steps(times))

    readings = [times]
    for zone in _ZONES if any(faults(times)) else ():
        # pandas 2 raises pytz's own errors for a time that the zone skips or repeats.
        with contextlib.suppress(Exception):
            readings.append(times.tz_localize(zone, ambiguous="infer"))
    return min(readings, key=faults)


def require_order(name: str, times: Any) -> None:
    if times.hasnans:
        raise ValueError(
            f"The index of `{name}` has a missing time, at row {int(np.argmax(times.isna()))}."
        )
    steps = _steps(times)
    for fault, wrong, fix in (
        ("is out of order", steps < 0, "Sort it with `sort_index()`, or pass each run as a record"),
        ("has duplicates", steps == 0, "Drop or average the repeated rows"),
    ):
        if wrong.any():
            k = int(np.argmax(wrong))
            raise ValueError(
                f"The index of `{name}` {fault}. {fix}. "
                f"Received: {times[k + 1]} at row {k + 1}, after {times[k]}"
            )


def _sample_time(steps: np.ndarray) -> float:
    """The shortest step that is common, since lost rows only make steps longer."""
    least = np.quantile(steps, 0.1, method="lower")
    single = steps[(steps > 0.7 * least) & (steps < 1.5 * least)]
    return float(f"{single.mean():.12g}")


def grid_of(name: str, times: Any, sample_time: float | None = None) -> Grid:
    """Refuses times that are not samples at one rate. A `sample_time` is the rate to expect."""
    if len(times) < 2:
        return Grid(np.zeros(len(times), int), sample_time)
    if times.dtype.kind == "M" and times.tz is None:
        times = _without_clock_changes(times)
    require_order(name, times)
    steps = _steps(times)
    found = _sample_time(steps)
    if sample_time is not None and abs(found / sample_time - 1) > _JITTER:
        if not np.any(abs(steps / sample_time - 1) < _JITTER) or found < sample_time:
            raise _other_rate(name, found, sample_time)
        found = sample_time  # Most of its rows are lost.
    elif sample_time and len(steps) >= _RATE_WINDOW and abs(found / sample_time - 1) > _RATE_CHANGE:
        raise _other_rate(name, found, sample_time)
    counts = np.round(steps / found)
    _require_regular(name, times, steps / found - counts, counts, found)
    return Grid(np.r_[0, np.cumsum(np.minimum(counts, _LONGEST_OUTAGE))].astype(int), found)


def _other_rate(name: str, found: float, expected: float) -> ValueError:
    return ValueError(
        f"Expected the index of `{name}` to have a sample time of {expected:.6g}. {_FIX}. "
        f"Received: a sample time of {found:.6g}"
    )


def _require_regular(
    name: str, times: Any, misses: np.ndarray, counts: np.ndarray, sample_time: float
) -> None:
    misses = np.where(counts <= _SHORT_STEP, misses, 0)
    wrong = counts == 0
    if np.mean(abs(misses) > _JITTER) > _STRAY_SHARE:
        wrong |= abs(misses) > _JITTER
    if len(misses) >= _RATE_WINDOW:  # Jitter averages out, and a change of rate does not.
        wrong |= (
            abs(np.convolve(misses, np.ones(_RATE_WINDOW), "same")) > _RATE_CHANGE * _RATE_WINDOW
        )
    if wrong.any():
        k = int(np.argmax(wrong))
        raise ValueError(
            f"The index of `{name}` is irregular: its steps are not whole multiples of one sample "
            f"time, such as {sample_time:.6g}. {_FIX}. Received: {times[k + 1]} at row {k + 1}, "
            f"after {times[k]}"
        )
