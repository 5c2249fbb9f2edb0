"""Fills the short gaps in a record's inputs, and splits it at the long ones."""

from typing import NamedTuple

import numpy as np

LONGEST_FILL = 10
_SHORTEST_PIECE = 20  # Fewer samples would only set their own first state.


def stretches(mask: np.ndarray) -> list[tuple[int, int]]:
    """Returns the first sample and the end of each run of `True`."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return list(zip(edges[::2], edges[1::2], strict=True))


def interpolated(signal: np.ndarray) -> np.ndarray:
    """Replaces NaN by straight lines. A channel with no value at all becomes zero."""
    result, steps = np.zeros_like(signal), np.arange(len(signal))
    for channel, values in enumerate(signal.T):
        if (known := ~np.isnan(values)).any():
            result[:, channel] = np.interp(steps, steps[known], values[known])
    return result


def held(signal: np.ndarray) -> np.ndarray:
    """Replaces NaN by the latest value, wherever there has been one."""
    latest = np.maximum.accumulate(np.arange(len(signal))[:, None] * ~np.isnan(signal), axis=0)
    return np.take_along_axis(signal, latest, axis=0)


def filled(u: np.ndarray, is_held: np.ndarray) -> np.ndarray:
    """Fills the inputs' gaps. Commands are held, and measurements are interpolated."""
    return interpolated(np.where(is_held, held(u), u))


def long_gaps(u: np.ndarray) -> np.ndarray:
    """Returns the samples at which some input has been missing for too long to fill."""
    found = np.zeros(len(u), bool)
    for missing in np.isnan(u).T:
        for first, end in stretches(missing):
            found[first:end] |= end - first > LONGEST_FILL
    return found


def _doubt(u: np.ndarray) -> np.ndarray:
    """Returns how far each filled value may be off: half the step across its gap, and the usual
    jitter.
    """
    doubt = np.zeros_like(u)
    for channel, values in enumerate(u.T):
        if not (gaps := stretches(np.isnan(values))):
            continue
        bends = abs(np.diff(values[~np.isnan(values)], 2))
        jitter = np.median(bends) * 0.75 if len(bends) else 0.0
        for first, end in gaps:
            step = values[end] - values[first - 1] if first and end < len(values) else 0.0
            doubt[first:end, channel] = np.hypot(step / 2, jitter)
    return doubt


class Piece(NamedTuple):
    """A part of a record that has every input."""

    run: int
    first: int  # The piece begins at this sample of that record.
    u: np.ndarray
    y: np.ndarray
    doubt: np.ndarray  # Each input may be off by this much, which is zero unless it was filled.


def pieces_of(run: int, u: np.ndarray, y: np.ndarray, is_held: np.ndarray) -> list[Piece]:
    whole, doubt = filled(u, is_held), _doubt(u)
    usable = ~long_gaps(u) & ~np.isnan(u).all(axis=0).any()
    return [
        Piece(run, first, whole[first:end], y[first:end], doubt[first:end])
        for first, end in stretches(usable)
        if end - first >= min(_SHORTEST_PIECE, len(u))
    ]
