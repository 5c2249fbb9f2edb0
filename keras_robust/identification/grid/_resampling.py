"""Finds a signal's value at each sample of a grid. Its times are in samples here."""

import numpy as np
import scipy.signal

from keras_robust.identification.grid._between import HELD, INTERPOLATED, ON_CHANGE, Signal
from keras_robust.identification.grid._clock import local_steps, snapped
from keras_robust.identification.grid._gaps import LONGEST_FILL

_UNBROKEN = 1.5  # A step of up to so many samples has lost no row.
_PARTS = 8  # The filter against aliasing cuts each sample into this many parts.


def _latest(signal: Signal, count: int) -> np.ndarray:
    """Returns the place of the last value at or before each sample, or else of the first value."""
    return np.maximum(np.searchsorted(signal.times, np.arange(count), "right") - 1, 0)


def _held_means(signal: Signal, count: int) -> np.ndarray:
    """Returns the mean of the held signal from each sample to the next, which keeps a switch's
    timing.
    """
    times, changes = signal.times[1:], np.diff(signal.values)
    is_between = (times % 1 != 0) & (times > 0) & (times < count)
    times, changes = times[is_between], changes[is_between]
    late = np.bincount(times.astype(int), changes * (1 - times % 1), count)
    return signal.values[_latest(signal, count)] + late


def _values(signal: Signal, kind: str, count: int, is_input: bool) -> np.ndarray:
    lines, latest = np.interp(np.arange(count), signal.times, signal.values), _latest(signal, count)
    if kind == INTERPOLATED:
        return lines
    held = _held_means(signal, count) if is_input else signal.values[latest]
    if kind == HELD:
        return held
    is_creeping = abs(np.diff(signal.values, append=np.inf)) <= signal.creep
    if not is_input:
        is_creeping |= np.diff(signal.times, append=np.inf) <= _UNBROKEN
    return np.where(is_creeping[latest], lines, held)


def _filtered(signal: Signal, kind: str, count: int, is_input: bool) -> np.ndarray:
    """Filters a signal against aliasing, and samples it.

    Inputs and outputs pass the same triangular filter, so a linear plant still relates them.

    An input is then averaged over its sample too, since the model holds it that long.
    """
    fine = signal._replace(times=signal.times * _PARTS + (0 if is_input else 0.5))
    if kind == INTERPOLATED and len(fine.times) > _PARTS * count:
        # Each value stands for the time that is nearest to it, so that every one of them counts.
        middles = np.r_[fine.times[0], (fine.times[1:] + fine.times[:-1]) / 2]
        parts = _held_means(fine._replace(times=middles), _PARTS * count)
    elif kind == INTERPOLATED:
        parts = np.interp(np.arange(_PARTS * count) + 0.5, fine.times, fine.values)
    else:
        parts = _values(fine, kind, _PARTS * count, True)
    box = np.full(_PARTS, 1 / _PARTS)
    kernel = np.convolve(np.convolve(box, box), box if is_input else [1.0])
    padded = np.pad(parts, (_PARTS - 1, len(kernel)), "edge")
    return scipy.signal.correlate(padded, kernel, "valid", "direct")[::_PARTS][:count]


def _is_known(signal: Signal, kind: str, count: int, is_input: bool) -> np.ndarray:
    samples, latest = np.arange(count), _latest(signal, count)
    since, steps = samples - signal.times[latest], np.diff(signal.times)
    if kind == ON_CHANGE:
        faults = np.r_[signal.faults, np.inf]
        ends = faults[np.searchsorted(faults, signal.times, "right")]
        return (since > -1) & (samples < ends[latest])
    is_bridged, reach = steps <= _UNBROKEN, 0.5
    if is_input and len(steps):
        # A signal's own slow rate is no gap. A stretch in which it slows down has short gaps, and
        # those are left to `_gaps.py`, which doubts what it fills in.
        local = local_steps(steps)
        is_long = (steps > LONGEST_FILL + 1) & (steps <= LONGEST_FILL * local)
        is_bridged |= steps <= 1.2 * np.minimum(local, np.median(steps))
        is_bridged |= is_long & (local > _UNBROKEN)
        reach = max(local[-1] - 0.5, 1.0 if signal.times[-1] % 1 else 0.5)
    until = np.r_[signal.times[1:], np.inf][latest] - samples
    is_last = (latest == len(steps)) & (since <= reach)
    is_known = np.r_[is_bridged, False][latest] | (since <= 0.5) | (until < 0.5) | is_last
    return is_known & (since > (-1 if is_input else -0.5))


def on_samples(
    signal: Signal, kind: str, count: int, is_input: bool, is_filtered: bool
) -> np.ndarray:
    """Returns the signal's value at each sample, or NaN where it says nothing of one."""
    if not len(signal.times):
        return np.full(count, np.nan)
    if kind != INTERPOLATED and not is_filtered:  # Jitter must not blur a switch.
        signal = signal._replace(times=snapped(signal.times, 0.25))
    is_rare = not is_input and kind == INTERPOLATED and len(signal.times) < count / _UNBROKEN
    find = _filtered if is_filtered and not is_rare else _values
    values = find(signal, kind, count, is_input)
    return np.where(_is_known(signal, kind, count, is_input), values, np.nan)
