"""Puts rows in the order of their times: late rows, copies, rounded times and summer time.

Both a file's rows and a DataFrame's pass through here. It imports pandas only when called.
"""

import contextlib
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from keras_robust.identification.reading._names import DataError, counted, listed

if TYPE_CHECKING:
    import pandas as pd

# A grid has at most this many samples, unless the log has about as many rows.
MOST_SAMPLES = 10_000_000
# There is one zone for each common rule of summer time, to read local times that name no zone.
_ZONES = (
    *("Europe/London", "Europe/Berlin", "Europe/Athens", "America/New_York", "America/Santiago"),
    *("Australia/Sydney", "Pacific/Auckland", "Asia/Jerusalem", "Africa/Cairo"),
)
_HOUR, _DECADE = 3600.0, 3.15e8
_FEW_LATE = 2  # So many rows in a row may be late for any reason.
_FEW_STRAYS = 20

Where = Callable[[int], str]  # It names a row in the user's terms, such as "line 12".


class Order(NamedTuple):
    kept: np.ndarray  # These rows are not copies of others. The earliest comes first.
    shifts: np.ndarray | None  # If the times were rounded, each row moves by so many seconds.
    notes: list[str]
    steps: np.ndarray  # These rows share their time with the one before, and differ from it.


def ticks_of(times: "pd.Index") -> np.ndarray:
    """Returns plain numbers in the order of the times: nanoseconds, for dates and durations."""
    return times.as_unit("ns").asi8 if times.dtype.kind in "Mm" else np.asarray(times, "float64")


def seconds_of(times: "pd.Index", origin: Any) -> np.ndarray:
    since = times - origin
    return np.asarray(since.total_seconds() if times.dtype.kind in "Mm" else since, "float64")


def _mostly_fall(steps: np.ndarray) -> bool:
    return bool(np.sum(steps < 0) > 9 * np.sum(steps > 0))


def is_newest_first(times: "pd.Index") -> bool:
    return _mostly_fall(np.diff(ticks_of(times)))


def _steps(times: "pd.Index") -> np.ndarray:
    steps = np.diff(seconds_of(times, times[0]))
    return -steps if _mostly_fall(steps) else steps


def _faults(indexes: list["pd.Index"]) -> tuple[int, int]:
    """Returns how often the clocks go back by up to an hour, and how often they jump by just an
    hour.
    """
    back = jumps = 0
    for steps in (_steps(times) for times in indexes if len(times) > 1):
        typical = np.median(steps)
        back += int(np.sum((steps < 0) & (steps >= -_HOUR)))
        jumps += int(np.sum(abs(abs(steps - typical) - _HOUR) <= 0.2 * min(typical, _HOUR)))
    return back, jumps


def _in_zone(times: "pd.Index", zone: str) -> "pd.Index":
    """Reads local times in a zone.

    In the repeated hour, summer time ends where the clock goes back.
    """
    steps = np.diff(seconds_of(times, times[0]))
    if _mostly_fall(steps):
        return _in_zone(times[::-1], zone)[::-1]
    is_twice = np.asarray(times.tz_localize(zone, ambiguous="NaT").isna())
    is_hourly = np.median(steps) > _HOUR / 2 if len(steps) else False
    goes_back = np.r_[False, steps <= 0 if is_hourly else steps < 0] & is_twice
    turns = np.cumsum(goes_back)
    before = np.maximum.accumulate(np.where(is_twice, 0, turns))
    return times.tz_localize(zone, ambiguous=turns == before)


def without_clock_changes(indexes: list["pd.Index"]) -> list["pd.Index"]:
    """Puts local times in the zone whose summer time explains their jumps, if one does."""
    if any(times.dtype.kind != "M" or times.tz is not None for times in indexes):
        return indexes
    best, least = indexes, _faults(indexes)
    if not any(least):
        return indexes
    for zone in _ZONES:
        with contextlib.suppress(Exception):  # pandas 2 raises pytz's errors for a skipped time.
            ends = [times[[times.argmin(), times.argmax()]] for times in indexes]
            if all(_has_one_offset(pair, zone) for pair in ends):
                continue
            reading = [_in_zone(times, zone) for times in indexes]
            if (faults := _faults(reading)) < least:
                best, least = reading, faults
    return best


def _has_one_offset(ends: "pd.Index", zone: str) -> bool:
    """Says whether no change of the clocks lies between two times.

    That spares a long log the trial.
    """
    first, last = ends.tz_localize(zone, ambiguous=np.array([True, False]))
    return (last - first).days < 100 and first.utcoffset() == last.utcoffset()


def require_one_kind(indexes: list["pd.Index"], names: list[str]) -> None:
    def kind_of(times: "pd.Index") -> str:
        if times.dtype.kind == "M":
            return "dates with no time zone" if times.tz is None else "dates with a time zone"
        return "durations" if times.dtype.kind == "m" else "plain numbers"

    kinds = dict(zip(map(kind_of, indexes), names, strict=True))
    if len(kinds) > 1:
        found = ", and ".join(f"{name} has {kind}" for kind, name in kinds.items())
        raise DataError(f"the times cannot be compared: {found}")


def _copies(seconds: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Returns the rows that repeat an earlier one, in its time and in every value."""
    import pandas as pd

    found = np.array(pd.Index(seconds).duplicated(keep=False))
    found[found] = pd.DataFrame(np.column_stack([seconds[found], values[found]])).duplicated()
    return found


def _is_late(seconds: np.ndarray) -> np.ndarray:
    return seconds < np.maximum.accumulate(seconds)


def _first_reset(seconds: np.ndarray) -> int | None:
    """Returns the first row from which the clock stays behind, and which no hole in the log
    explains.
    """
    steps, is_late = np.diff(seconds), _is_late(seconds)
    if np.mean(steps[1:] * steps[:-1] < 0) > 1 / 3 if len(steps) > 1 else True:
        return None  # The rows are shuffled, and no clock runs like that.
    on_time = seconds[~is_late]
    edges = np.flatnonzero(np.diff(is_late, prepend=False, append=False))
    for first, end in zip(edges[::2], edges[1::2], strict=True):
        if (count := end - first) <= _FEW_LATE:
            continue
        block = seconds[first:end]
        start, stop = np.searchsorted(on_time, [block.min(), block.max()], "right")
        # It covers a time that other rows cover about as densely, or it lies apart from them all.
        is_replay = _FEW_LATE < stop - start <= 3 * count
        is_apart = stop == 0 and on_time[0] - block.max() > 10 * abs(np.diff(block)).max()
        if is_replay or is_apart or np.mean(np.diff(block) < 0) > 0.9:
            return int(first)
    return None


def _first_stray(seconds: np.ndarray) -> int | None:
    """Finds one of a few rising times, at either end, that lie absurdly far from the rest."""
    steps = np.diff(seconds)
    if len(steps) < 10 or not (steps > 0).any():
        return None
    k = int(steps.argmax())
    is_absurd = steps[k] > min(MOST_SAMPLES * np.median(steps[steps > 0]), _DECADE)
    is_few = min(k + 1, len(steps) - k) <= min(_FEW_STRAYS, len(steps) // 5)
    if is_absurd and is_few and steps[k] > 10 * (steps.sum() - steps[k]):
        return k if 2 * k < len(steps) else k + 1
    return None


def _are_rounded(seconds: np.ndarray, changes: np.ndarray, sample_time: float | None) -> bool:
    """Says whether repeats come from a logger that is faster than its clock, and not from steps."""
    steps = np.diff(seconds)
    is_repeat = steps == 0
    if is_repeat.mean() < 0.04 or is_repeat.all():
        return False
    rows_per_tick = len(seconds) / (1 + np.sum(~is_repeat))
    tick = np.median(steps[~is_repeat])
    if sample_time and rows_per_tick > 1.4 and abs(tick / rows_per_tick / sample_time - 1) < 0.1:
        return True
    differs = changes[is_repeat].any(axis=1)
    if differs.sum() < 3:
        return False
    # A command that steps changes within the pairs, and hardly ever between them.
    inside, outside = changes[is_repeat][differs].mean(axis=0), changes[~is_repeat].mean(axis=0)
    within = changes[is_repeat].mean(axis=0)
    are_pairs = np.mean(is_repeat[1:] & is_repeat[:-1]) < 0.05 * is_repeat.mean()
    return not (are_pairs and np.any((inside > 0.3) & (within > 4 * outside)))


def _spread(seconds: np.ndarray) -> np.ndarray:
    """Spaces rounded, rising times evenly within each unbroken stretch."""
    instants, firsts, counts = np.unique(seconds, return_index=True, return_counts=True)
    tick = np.median(np.diff(instants))
    rank = np.arange(len(seconds)) - np.repeat(firsts, counts)
    found = seconds + np.diff(instants).min() * rank / np.repeat(counts, counts)
    for part in np.split(
        np.arange(len(instants)), np.flatnonzero(np.diff(instants) > 1.5 * tick) + 1
    ):
        if len(part) > 3:  # Its first tick may be incomplete.
            rows = np.arange(firsts[part[0]], firsts[part[-1]] + counts[part[-1]])
            line = np.polynomial.Polynomial.fit(firsts[part[1:]], instants[part[1:]], 1)(rows)
            if abs(line - seconds[rows] - tick / 2).max() < tick:
                found[rows] = line
    return np.maximum.accumulate(found)


def in_order(
    times: "pd.Index", values: np.ndarray, where: Where, sample_time: float | None = None
) -> Order:
    """Sorts rows by time, and drops their copies.

    Different rows at one instant remain, in the order given: they are the values around a step.

    Args:
        times: A pandas index of dates, durations or numbers.
        values: Of shape (rows, channels).
        where: Names a row.
        sample_time: The rate to expect, if one is known.
    """
    if times.hasnans or not np.isfinite(seconds := seconds_of(times, times[0])).all():
        row = int(np.argmax(times.isna() if times.hasnans else ~np.isfinite(times)))
        raise DataError(f"the time is missing on {where(row)}")
    rows, notes, shifts = np.arange(len(times)), [], None
    rows = rows[::-1] if _mostly_fall(np.diff(seconds)) else rows
    copies, steps = [rows[:0]], rows[:0]

    def without_copies(rows: np.ndarray, may_go: np.ndarray | bool = True) -> np.ndarray:
        is_copy = _copies(seconds[rows], values[rows]) & may_go
        copies.append(rows[is_copy])
        return rows[~is_copy]

    def note(text: str, found: np.ndarray) -> None:
        if len(found):
            notes.append(text.format(counted(len(found), "row"), listed(found, where)))

    if _is_late(seconds[rows]).any():
        rows = without_copies(rows, _is_late(seconds[rows]))
    ranks = np.argsort(seconds[rows], kind="stable")
    if (stray := _first_stray(seconds[rows[ranks]])) is not None:
        row = int(rows[ranks[stray]])
        raise DataError(
            f"the time {times[row]} on {where(row)} is so far from the rest that a grid would pass "
            f"{MOST_SAMPLES:,} samples or ten years. Correct that row, or delete it"
        )
    if (is_late := _is_late(seconds[rows])).any():
        if (reset := _first_reset(seconds[rows])) is not None:
            row, before = int(rows[reset]), int(rows[reset - 1])
            raise DataError(
                f"the clock runs backward for good on {where(row)}, from {times[before]} to "
                f"{times[row]}. Correct the times, or give each run as a log of its own"
            )
        note("Sorted {} that came out of order, at {}.", rows[is_late])
        rows = rows[ranks]
    if (is_repeat := np.diff(seconds[rows]) == 0).any():
        changes = abs(np.diff(values[rows], axis=0)) > 0
        if is_repeat.all() and changes.any() and len(rows) > 2:
            raise DataError(f"every row has the time {times[0]}, from {where(0)} on")
        if _are_rounded(seconds[rows], changes, sample_time):
            shifts = np.zeros(len(times))
            shifts[rows] = _spread(seconds[rows]) - seconds[rows]
            notes.append("The times are coarser than the rows' rate, so they were spread evenly.")
        else:
            rows = without_copies(rows)
            changes = abs(np.diff(values[rows], axis=0)) > 0
            steps = rows[1:][(np.diff(seconds[rows]) == 0) & changes.any(axis=1)]
    note("Dropped {} that copied an earlier one exactly, at {}.", np.sort(np.hstack(copies)))
    return Order(rows, shifts, notes, steps)
