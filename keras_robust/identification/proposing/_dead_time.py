"""Finds how long each input takes to reach the outputs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from keras_robust.identification.grid._log import Log
from keras_robust.identification.proposing._regression import Signals, lagged, span_of, unexplained

_WINDOW, _OWN_LAGS = 12, 8  # One regression has so many lags of an input, and of the output itself.
_LONGEST = 1000
_SHORTEST = 3  # States hold a shorter dead time well enough.
_SAME_TAP = 6  # Dead times of one input that are this close share the shorter.
# A window must lower the log of the squared error by this much, and by as much as so many samples.
_LEAST_DROP, _LEAST_EVIDENCE = 0.04, 60


class Tap(NamedTuple):
    """The model reads this input so many samples late."""

    channel: int
    delay: int


class _Scan:
    """The errors of one output's regressions on any lags of one input, beside fixed regressors."""

    def __init__(self, target: np.ndarray, lags: np.ndarray, fixed: list[np.ndarray]) -> None:
        span = span_of(*fixed)
        target, shared = unexplained(target, span), span.T @ lags
        self._gram = lags.T @ lags - shared.T @ shared + 1e-9 * len(lags) * np.eye(lags.shape[1])
        self._pull, self._total = lags.T @ target, target @ target
        self.samples = len(target)
        self.margin = max(_LEAST_DROP, _LEAST_EVIDENCE / self.samples)

    def drop(self, chosen: np.ndarray) -> np.ndarray:
        """Returns how far the log of the squared error falls with each row of lags."""
        pull = self._pull[chosen]
        gram = self._gram[chosen[..., None], chosen[..., None, :]]
        explained = np.sum(pull * np.linalg.solve(gram, pull[..., None])[..., 0], axis=-1)
        floor = 1e-10 * self.samples
        return np.log((self._total + floor) / (np.maximum(self._total - explained, 0) + floor))

    def windows(self, first: int) -> list[int]:
        """Returns the best window's first lag, after that of any earlier path, if any matters."""
        starts = np.arange(first, len(self._pull) - _WINDOW + 1)
        lags = starts[:, None] + np.arange(_WINDOW)
        drops = self.drop(lags)
        if drops.max() < self.margin:
            return []
        # A periodic input fits as well a period later, so the first good stretch wins.
        good = int(np.argmax(drops > drops.max() - max(self.margin, 0.1 * drops.max())))
        best = good + int(np.argmax(drops[good : good + _WINDOW])) if good else 0
        earlier = lags[: max(best - 2 * _WINDOW, 0)]
        if len(earlier):
            both = self.drop(np.hstack([earlier, np.broadcast_to(lags[best], earlier.shape)]))
            if both.max() > drops[best] + 2 * self.margin:
                return [int(starts[np.argmax(both)]), int(starts[best])]
        return [int(starts[best])]

    def onset(self, start: int, first: int, others: list[int]) -> int:
        """Returns the earliest lag near a window that pays for itself, as in Schwarz's criterion.

        An answer that rises slowly out of the noise may have begun sooner, and a model cannot
        make up for a dead time that is too long. So a blurred onset is moved earlier.
        """
        lags = np.arange(max(start - _WINDOW, first), start + _WINDOW)
        fixed = [lag for other in others for lag in range(other, other + _WINDOW)]
        drops = np.array([self.drop(np.array([*lags[k:], *fixed])) for k in range(len(lags))])
        best = int(np.argmax(drops + np.log(self.samples) / self.samples * lags))
        onset = int(lags[best])
        later = np.arange(onset, min(onset + _WINDOW, len(self._pull) - _WINDOW + 1))
        drops = np.array([self.drop(np.array([*range(s, s + _WINDOW), *fixed])) for s in later])
        blur = int(np.sum(drops[1:] > drops[:1] - self.margin))
        return 0 if onset <= 3 * blur else onset - blur // 2


def _onsets(signals: Signals, output: int, longest: int, first: int) -> tuple[list, float]:
    """Returns the lags at which this output starts to answer each input, and the log error."""
    count = signals.u[0].shape[1]
    rows = signals.known[:, output] & signals.rows(_OWN_LAGS)
    if rows.sum() < 3 * (count * _WINDOW + _OWN_LAGS):
        return [[0]] * count, 0.0
    y = [piece[:, [output]] for piece in signals.y]
    target, own = np.vstack(y)[rows, 0], lagged(y, range(1, _OWN_LAGS + 1))[rows]

    def read(channel: int, lags: range) -> np.ndarray:
        return lagged([u[:, [channel]] for u in signals.u], lags)[rows, 0]

    def regressors(without: int) -> list[np.ndarray]:
        pairs = [(j, s) for j in range(count) if j != without for s in windows[j]]
        return [own, *(read(j, range(s, s + _WINDOW)) for j, s in pairs)]

    windows, onsets = [[first]] * count, [list[int]()] * count
    # Each input is seen more clearly once the others' windows are in place.
    for channel in [*range(count)] * (2 if count > 1 else 1):
        scan = _Scan(target, read(channel, range(longest + _WINDOW)), regressors(channel))
        windows[channel] = found = scan.windows(first)
        onsets[channel] = [scan.onset(s, first, [o for o in found if o != s]) for s in found]
    return onsets, float(np.log(np.var(unexplained(target, span_of(*regressors(-1)))) + 1e-10))


def find_taps(signals: Signals, has_feedback: bool) -> tuple[list[Tap], float]:
    """Returns at least one tap for each input, and the log error of the regressions behind them.

    A tap is one sample short of the first answer, since a state takes that long by itself. Under
    feedback the present input is left out, as it answers to the output.
    """
    longest = int(np.clip(max(map(len, signals.u)) // 4, 1, _LONGEST))
    outputs = range(signals.known.shape[1])
    onsets, errors = zip(
        *(_onsets(signals, k, longest, int(has_feedback)) for k in outputs), strict=True
    )
    taps: list[Tap] = []
    for channel, found in enumerate(zip(*onsets, strict=True)):
        delays = [lag - 1 if lag > _SHORTEST else 0 for lags in found for lag in lags]
        for delay in sorted(delays) or [0]:
            if not taps or taps[-1].channel != channel or delay > taps[-1].delay + _SAME_TAP:
                taps.append(Tap(channel, delay))
    return taps, float(np.mean(errors))


def as_given(
    found: Sequence[Tap], delays: Sequence[int | None], only_one: bool = False
) -> tuple[Tap, ...]:
    """Takes the user's dead times, and elsewhere those found.

    `only_one` allows one tap for each input, since a second copy would raise a gain.
    """
    taps: list[Tap] = []
    for channel, delay in enumerate(delays):
        own = [tap for tap in found if tap.channel == channel and delay is None]
        taps += own[: 1 if only_one else None] or [Tap(channel, delay or 0)]
    return tuple(taps)


def cautious(taps: Sequence[Tap]) -> tuple[Tap, ...]:
    """Returns each input's shortest dead time, less a sample.

    A model cannot make up for too long a one.
    """
    channels = sorted({tap.channel for tap in taps})
    shortest = [min(tap.delay for tap in taps if tap.channel == k) for k in channels]
    return tuple(Tap(k, (n - 1) * (n > _SHORTEST)) for k, n in zip(channels, shortest, strict=True))


def without_delay(taps: Sequence[Tap], channel: int) -> tuple[Tap, ...]:
    return tuple(sorted({Tap(channel, 0) if tap.channel == channel else tap for tap in taps}))


def described(taps: Sequence[Tap], log: Log) -> str:
    late = [f"{tap.delay} samples in {log.inputs[tap.channel]}" for tap in taps if tap.delay]
    return " and ".join(late) or "none"


def delayed(u: np.ndarray, taps: Sequence[Tap], holds: bool = False) -> np.ndarray:
    """Returns a column for each tap.

    Before the record there was zero, or with `holds` its first value.
    """
    columns = [
        np.concatenate([np.full(tap.delay, u[0, tap.channel] if holds else 0.0), u[:, tap.channel]])
        for tap in taps
    ]
    return np.stack([column[: len(u)] for column in columns], axis=1)
