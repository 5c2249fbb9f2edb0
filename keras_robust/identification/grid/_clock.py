"""Chooses a grid for a log's times, and says where on it each time lies."""

import contextlib
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import scipy.ndimage

from keras_robust.identification.grid._gaps import LONGEST_FILL

if TYPE_CHECKING:
    import pandas as pd

# A longer outage is kept at this many samples, so that a year's pause takes no memory.
_LONGEST_OUTAGE = 2000
# Steps of up to so many samples must land on the grid. A logger may restart anywhere after more.
_SHORT_STEP = 5
# A step may be off by the first share of a sample, and the second share of steps by more.
_JITTER, _STRAY_SHARE = 0.2, 0.05
_RATE_WINDOW, _RATE_CHANGE = 50, 0.06
_NEIGHBOURS = 11  # The rate at one place is the median of this many steps.


def as_times(index: "pd.Index | None") -> "pd.Index | None":
    """Returns the index as dates, durations or floats, or `None` if it does not tell the time."""
    if index is None:
        return None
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


def is_counter(index: "pd.Index") -> bool:
    """Returns whether the index numbers the samples. Then any that it skips were dropped."""
    return index.dtype.kind in "iu" and index.is_monotonic_increasing and index.is_unique


def spelt(label: Any, sample_time: float | None) -> str:
    """Spells a row's label, with no more digits than tell one sample from the next."""
    step = sample_time or 1.0
    digits = max(int(np.ceil(-np.log10(step) - 0.05)), 0)
    if isinstance(label, float):
        return f"{round(label, digits) + 0.0:.{digits}f}"
    if not hasattr(label, "isoformat") or not hasattr(label, "round"):
        return str(label)
    if getattr(label, "tz", None) is not None:
        label = label.tz_localize(None)
    unit = "min" if step >= 60 else f"{10 ** max(9 - digits, 0)}ns"
    text = str(label.round(unit))
    return text.rstrip("0") if "." in text else text


def is_same_rate(one: float, other: float) -> bool:
    return abs(one / other - 1) <= _RATE_CHANGE


def local_steps(steps: np.ndarray) -> np.ndarray:
    """Returns the usual step around each one, which follows a rate that changes."""
    if len(steps) < _NEIGHBOURS:
        return np.full(len(steps), np.quantile(steps, 0.5, method="lower") if len(steps) else 0.0)
    return scipy.ndimage.median_filter(steps, _NEIGHBOURS, mode="mirror")


def _shortest_common(steps: np.ndarray, share: float) -> float:
    least = np.quantile(steps, share, method="lower")
    return float(f"{steps[(steps > 0.7 * least) & (steps < 1.5 * least)].mean():.12g}")


def _is_regular(steps: np.ndarray) -> bool:
    """Says whether steps, in samples, are whole numbers but for jitter."""
    counts = np.round(steps)
    misses = np.where(counts <= _SHORT_STEP, steps - counts, 0)
    if (counts == 0).any() or np.mean(abs(misses) > _JITTER) > _STRAY_SHARE:
        return False
    # Jitter averages out, and a change of rate does not.
    drift = scipy.ndimage.uniform_filter1d(misses, _RATE_WINDOW, mode="constant")
    return len(misses) < _RATE_WINDOW or bool(abs(drift).max() <= _RATE_CHANGE)


def _round_number(step: float) -> float:
    """Rounds a step to one that someone may have chosen, if one is near."""
    unit = 60.0 if step > 55 else 1.0
    near = (unit * float(f"{step / unit:.{digits}g}") for digits in (1, 2))
    return next((one for one in near if abs(one / step - 1) < 0.02), float(f"{step:.2g}"))


def sample_time_of(seconds: np.ndarray) -> float:
    """Finds the sample time of a signal on a clock. Lost rows only make its steps longer."""
    steps = np.diff(seconds)
    shortest, local = _shortest_common(steps, 0.1), np.sort(local_steps(steps))
    # This rate holds for most of the time, so a short burst of fast rows does not change it.
    prevailing = local[np.searchsorted(np.cumsum(local), local.sum() / 2)]
    if prevailing > LONGEST_FILL * shortest:
        return _round_number(prevailing)
    if _is_regular(steps / shortest):
        return shortest
    usual = np.median(steps)
    return _round_number(steps[abs(steps / usual - 1) < 0.75].mean() if len(steps) > 2 else usual)


def scan_time_of(seconds: np.ndarray) -> float:
    """Finds how often a signal that is stored only on change was looked at, if that shows."""
    steps = np.diff(seconds)
    for scan in _shortest_common(steps, 0.0) / np.arange(1, 5):
        counts = steps / scan
        is_whole = abs(counts - np.round(counts)) < _JITTER / 2
        if np.mean(is_whole[counts < 30]) > 0.9 and np.quantile(counts, 0.25) < 20:
            return _round_number(scan) if np.ptp(counts - np.round(counts)) > 1e-3 else scan
    return _round_number(np.quantile(steps, 0.25) / 2)


class Grid(NamedTuple):
    """Some times and their samples. Other times lie on straight lines between those."""

    sample_time: float
    seconds: np.ndarray
    samples: np.ndarray

    def positions(self, seconds: np.ndarray) -> np.ndarray:
        beyond = seconds - np.clip(seconds, self.seconds[0], self.seconds[-1])
        found = np.interp(seconds, self.seconds, self.samples) + beyond / self.sample_time
        return snapped(found, 0.02)


def snapped(positions: np.ndarray, reach: float) -> np.ndarray:
    """Moves each position within reach of a sample onto it, unless another would land there."""
    whole = np.round(positions)
    moved = np.where(abs(positions - whole) <= reach, whole, positions)
    is_shared = (np.diff(moved) == 0) & (np.diff(positions) != 0)
    return np.where(np.r_[is_shared, False] | np.r_[False, is_shared], positions, moved)


def counted_grid(seconds: np.ndarray, sample_time: float) -> Grid | None:
    """Puts each of these rising times on a sample of its own, if they are regular at that rate.

    Each step is rounded by itself, so a clock that drifts or restarts stays on the grid.
    """
    steps = np.diff(seconds) / sample_time
    if len(steps) and not _is_regular(steps):
        return None
    return Grid(sample_time, seconds, np.r_[0, np.cumsum(np.round(steps))])


def even_grid(seconds: np.ndarray, sample_time: float) -> Grid:
    """Returns the grid that lies nearest to these times, or that starts at the first if none is
    near.
    """
    turns = np.exp(2j * np.pi * (seconds - seconds[0]) / sample_time).mean()
    phase = np.angle(turns) / (2 * np.pi) if abs(turns) > 0.5 else 0.0
    return Grid(sample_time, seconds[:1] + phase * sample_time, np.zeros(1))


def with_short_outages(grid: Grid, seconds: np.ndarray) -> Grid:
    """Shortens each long wait between these rising times, by whole samples."""
    positions = grid.positions(seconds)
    steps = np.diff(positions)
    if not (steps > _LONGEST_OUTAGE).any():
        return grid
    longest = np.maximum(_LONGEST_OUTAGE, (LONGEST_FILL + 1) * local_steps(steps))
    cuts = np.r_[0, np.cumsum(np.floor(np.maximum(steps - longest, 0)))]
    return Grid(grid.sample_time, seconds, positions - cuts)
