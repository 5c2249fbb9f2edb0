"""Finds spikes and stuck sensors: first suspects from a signal alone, then verdicts from a model.

Every function takes one channel of one record, with NaN where it is missing, and returns a mask.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from keras_robust.identification.grid._gaps import stretches

_FAR = 1.5  # A far value lies this many widths beyond the middle 80% of the values.
_SHORTEST_FREEZE = 8
LONGEST_BURST = 5
_WINDOW = 2 * LONGEST_BURST + 1  # A burst of spikes does not move a running median of this length.
# Beyond these shares of its samples, or this many freezes, it is how the signal behaves and no
# fault.
_MOST_SPIKES, _MOST_FROZEN, _MOST_FREEZES = 0.08, 0.5, 10
_LEAST_SPIKE, _LEAST_MISS = 0.15, 0.1  # These are shares of the output's deviation.


class Bulk(NamedTuple):
    """Where most of a channel's values lie, over all the records."""

    low: float
    middle: float
    high: float
    least: float
    most: float

    @classmethod
    def of(cls, values: np.ndarray) -> "Bulk":
        return cls(*np.nanquantile(values, [0.1, 0.5, 0.9, 0, 1]))

    def is_far(self, values: np.ndarray) -> np.ndarray:
        reach = _FAR * (self.high - self.low) or np.inf
        return (values < self.low - reach) | (values > self.high + reach)


def far_jumps(values: np.ndarray, bulk: Bulk) -> np.ndarray:
    """Marks the far values that the signal jumps to and back from. A real event would ramp."""
    found, known = np.zeros(len(values), bool), np.flatnonzero(~np.isnan(values))
    x = np.pad(values[known] - bulk.middle, 1)
    for first, end in stretches(bulk.is_far(values[known])):
        edges = (x[first + 1], x[first]), (x[end], x[end + 1])
        found[known[first:end]] = all(abs(inner - outer) > abs(inner) / 2 for inner, outer in edges)
    return found


def freezes(values: np.ndarray, bulk: Bulk) -> np.ndarray:
    """Marks the repeats of one value that last far longer than is usual for the signal."""
    found, known = np.zeros(len(values), bool), np.flatnonzero(~np.isnan(values))
    x = values[known]
    firsts = np.flatnonzero(np.diff(x, prepend=np.nan))
    lengths = np.diff(firsts, append=len(x))
    if len(firsts) < 2:
        return found
    is_long = lengths >= max(_SHORTEST_FREEZE, 2.5 * np.quantile(lengths, 0.9))
    is_long[0] = False  # A record often starts at rest.
    usual_step = np.quantile(abs(np.diff(x[firsts])), 0.98)
    levels, suspects = x[firsts[is_long]], []
    for first, length in zip(firsts[is_long], lengths[is_long], strict=True):
        is_limit = x[first] in (bulk.least, bulk.most) or np.sum(levels == x[first]) > 2
        # A limit or a dead zone is part of the plant, unless the signal drops onto it.
        if not is_limit or abs(x[first] - x[first - 1]) > 1.5 * usual_step:
            suspects.append(slice(known[first], known[first + length - 1] + 1))
    for part in suspects:
        found[part] = True
    return found & (len(suspects) <= _MOST_FREEZES and found.mean() <= _MOST_FROZEN)


def _off_median(x: np.ndarray) -> np.ndarray:
    return abs(x - scipy.ndimage.median_filter(x, _WINDOW, mode="mirror"))


def spikes(
    values: np.ndarray, errors: np.ndarray, suspects: np.ndarray, bulk: Bulk, deviation: float
) -> np.ndarray:
    """Marks the suspects that a model does not explain, and errors that leap from their neighbours.

    What a model misses of a real event, such as an overflow, lasts and grows, so it stays.
    """
    confirmed = suspects & ~(abs(errors) < abs(values - bulk.middle) / 2)
    known = np.flatnonzero(~np.isnan(errors) & ~confirmed)
    if not len(known):
        return confirmed
    leap = _off_median(errors[known])
    nearby = scipy.ndimage.percentile_filter(leap, 75, 31, mode="mirror")
    is_spike = leap > np.maximum(7 * nearby, max(13 * np.median(leap), _LEAST_SPIKE * deviation))
    # A small one counts only if it is the measurement that leaps, and not the model.
    # So does any at the very start, where the model may still be settling.
    is_large = (leap > deviation / 2) & (np.arange(len(leap)) > _WINDOW // 2)
    is_spike &= (_off_median(values[known]) > leap / 2) | is_large
    confirmed[known] = is_spike & (is_spike.mean() <= _MOST_SPIKES)
    return confirmed


def _size(errors: np.ndarray) -> float:
    known = errors[~np.isnan(errors)]
    return float(np.sqrt(np.mean(known**2))) if len(known) else 0.0


def is_missed(errors: np.ndarray, usual: float, deviation: float) -> bool:
    """Says whether a model does far worse on these samples than it usually does."""
    return _size(errors) > max(4 * usual, _LEAST_MISS * deviation)


def stuck(
    values: np.ndarray, errors: np.ndarray, suspects: np.ndarray, usual: float, deviation: float
) -> np.ndarray:
    """Marks the freezes of an output during which a model says that it should have moved."""
    found, others = np.zeros(len(values), bool), values[~suspects & ~np.isnan(values)]
    never_repeats = np.sum(np.diff(others) == 0) < 0.02 * len(others)
    for first, end in stretches(suspects):
        part = errors[first:end]
        moves = np.ptp(part[~np.isnan(part)]) if not np.isnan(part).all() else np.inf
        is_plain = never_repeats and moves > 2 * _LEAST_MISS * deviation
        found[first:end] = is_plain or is_missed(part, usual, deviation)
    return found
