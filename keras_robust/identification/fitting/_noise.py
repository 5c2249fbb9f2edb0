"""Weighs a free run's errors: each by itself, or whitened by a model of the disturbance.

The model is an autoregression for each output. An error is whitened by taking off its forecast from
the latest errors that count, wherever those lie, so missing and held-out samples cost nothing more.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.signal
import scipy.sparse

MOST_LAGS = 8
_REACH = 250  # Errors further back are forgotten, so few rows of the Jacobian are held at a time.
_SLOWEST = 0.9995
_FEWEST_WINDOWS = 20
_PREDICTABLE = 0.75  # Errors are coloured if their own past leaves less than this much of them.


class Disturbance(NamedTuple):
    """An autoregression for one output's errors. `filter` leaves white noise of this deviation."""

    filter: np.ndarray
    deviation: float

    @classmethod
    def of(cls, errors: Sequence[np.ndarray], counted: Sequence[np.ndarray]) -> "Disturbance":
        """Fits an autoregression by least squares, with its order by Schwarz's criterion."""
        gap = np.full(MOST_LAGS, np.nan)
        masked = [np.where(c, e, np.nan) for e, c in zip(errors, counted, strict=True)]
        series = np.concatenate([part for e in masked for part in (gap, e)])
        windows = np.lib.stride_tricks.sliding_window_view(series, MOST_LAGS + 1)[:, ::-1]
        is_whole = np.logical_and.accumulate(~np.isnan(windows), axis=1)
        counts = is_whole.sum(axis=0)
        if not counts[0]:
            return cls(np.ones(1), 1.0)
        # Longer windows are rarer where samples are missing.
        most = int(np.sum(counts[1:] >= max(counts[0] / 4, _FEWEST_WINDOWS)))
        windows = windows[is_whole[:, most], : most + 1]
        gram = windows.T @ windows / len(windows)
        gram += (1e-10 * gram[0, 0] + 1e-30) * np.eye(len(gram))
        price, found = np.log(len(windows)) / len(windows), []
        for order in range(most + 1):
            taps = np.linalg.solve(gram[: order + 1, : order + 1], np.eye(order + 1)[0])
            found.append((price * order - np.log(taps[0]), taps / taps[0], taps[0] ** -0.5))
        _, taps, deviation = min(found, key=lambda item: item[0])
        shrink = min(_SLOWEST / max(abs(np.roots(taps)), default=_SLOWEST), 1)
        return cls(taps * shrink ** np.arange(len(taps)), float(deviation))

    @property
    def roots(self) -> np.ndarray:
        return np.roots(self.filter)

    def covariances(self, count: int) -> np.ndarray:
        """Solves the Yule–Walker equations for the covariances at lags 0 to `count`.

        They are relative to the white noise's variance.
        """
        lags = np.arange(len(self.filter))
        equations = np.zeros((len(lags),) * 2)
        np.add.at(equations, (lags[:, None], abs(lags[:, None] - lags)), self.filter)
        first = np.linalg.solve(equations, lags == 0)
        drive = np.pad(np.convolve(first, self.filter)[: len(lags)], (0, count))
        return scipy.signal.lfilter([1.0], self.filter, drive)[: count + 1]

    def taps(self, lags: np.ndarray) -> np.ndarray:
        """Returns the factors that leave unit white noise, for each row of lags from 0 on."""
        lags = lags[:, : len(self.filter)]
        is_near, covariances = lags <= _REACH, self.covariances(_REACH)
        apart = np.minimum(abs(lags[:, :, None] - lags[:, None]), _REACH)
        matrices = covariances[apart] * (is_near[:, :, None] & is_near[:, None])
        diagonal = np.arange(lags.shape[1])
        matrices[:, diagonal, diagonal] = covariances[0] * (1 + 1e-11)
        taps = np.linalg.inv(matrices)[:, 0]
        return taps / np.sqrt(abs(taps[:, :1])) / self.deviation


class _Channel(NamedTuple):
    """One output's samples that count, and how far back the ones before each lie."""

    steps: np.ndarray
    patterns: np.ndarray  # Each row here is a distinct pattern of lags.
    pattern_of: np.ndarray

    @classmethod
    def of(cls, counted: np.ndarray) -> "_Channel":
        steps = np.flatnonzero(counted)
        padded = np.pad(steps, (MOST_LAGS + 1, 0), constant_values=-_REACH - 1)
        before = np.lib.stride_tricks.sliding_window_view(padded, MOST_LAGS + 1)[1:, ::-1]
        lags = np.minimum(steps[:, None] - before, _REACH + 1)
        patterns, pattern_of = np.unique(lags, axis=0, return_inverse=True)
        return cls(steps, patterns, pattern_of.ravel())


class Weighting:
    """A linear map from one record's errors to the terms whose squares are summed."""

    def __init__(self, weights: np.ndarray) -> None:
        self.weights, self.count = weights, int(np.count_nonzero(weights))

    def __call__(self, errors: np.ndarray) -> np.ndarray:
        return errors * self.weights

    def there_and_back(self, errors: np.ndarray) -> np.ndarray:
        """Applies the map, and then its transpose."""
        return errors * self.weights**2

    def of_jacobian(self, chunks: Iterator[tuple[slice, np.ndarray]]) -> Iterator[np.ndarray]:
        """Yields the terms' derivatives, from consecutive chunks of the outputs' derivatives."""
        for steps, S in chunks:
            weights, S = self.weights[steps].reshape(-1, 1), S.reshape(-1, S.shape[-1])
            if not weights.all():
                rows = np.flatnonzero(weights)
                weights, S = weights[rows], S[rows]
            S *= weights
            yield S

    def whitened(self, disturbances: Sequence[Disturbance], spread: np.ndarray) -> "Weighting":
        channels = [_Channel.of(column > 0) for column in self.weights.T]
        return _Whitening(self.weights, channels, disturbances, spread)


class _Whitening(Weighting):
    """A weighting that also whitens the errors.

    Its terms are as large, in geometric mean, as the outputs' relative errors one step ahead.
    """

    def __init__(
        self,
        weights: np.ndarray,
        channels: list[_Channel],
        disturbances: Sequence[Disturbance],
        spread: np.ndarray,
    ) -> None:
        super().__init__(weights)
        self._channels, count = channels, weights.shape[1]
        size = np.exp(np.mean(np.log([d.deviation for d in disturbances] / spread)))
        entries = []
        for k, (channel, disturbance) in enumerate(zip(channels, disturbances, strict=True)):
            taps = disturbance.taps(channel.patterns)[channel.pattern_of]
            taps *= size * spread[k] * weights[channel.steps, k, None]
            lags = channel.patterns[channel.pattern_of, : taps.shape[1]]
            is_near = lags <= _REACH
            rows = np.broadcast_to(count * channel.steps[:, None] + k, lags.shape)
            entries.append((taps[is_near], rows[is_near], (rows - count * lags)[is_near]))
        values, *places = map(np.concatenate, zip(*entries, strict=True))
        self._matrix = scipy.sparse.csr_array((values, tuple(places)), (weights.size,) * 2)

    def __call__(self, errors: np.ndarray) -> np.ndarray:
        return (self._matrix @ errors.reshape(self.weights.size, -1)).reshape(errors.shape)

    def there_and_back(self, errors: np.ndarray) -> np.ndarray:
        return (self._matrix.T @ self(errors).ravel()).reshape(errors.shape)

    def of_jacobian(self, chunks: Iterator[tuple[slice, np.ndarray]]) -> Iterator[np.ndarray]:
        count, recent = self.weights.shape[1], None
        for steps, S in chunks:
            S = S.reshape(-1, S.shape[-1])
            first, end = count * steps.start, count * steps.start + len(S)
            recent = S if recent is None else np.vstack([recent[-count * _REACH :], S])
            rows = first + np.flatnonzero(self.weights[steps])
            yield self._matrix[rows][:, end - len(recent) : end] @ recent

    def whitened(self, disturbances: Sequence[Disturbance], spread: np.ndarray) -> "Weighting":
        return _Whitening(self.weights, self._channels, disturbances, spread)


def disturbances_of(
    errors: Sequence[np.ndarray], weights: Sequence[np.ndarray]
) -> list[Disturbance]:
    """Fits one model of the disturbance for each output, from all the records."""
    return [
        Disturbance.of([e[:, k] for e in errors], [w[:, k] > 0 for w in weights])
        for k in range(errors[0].shape[1])
    ]


def is_coloured(errors: list[np.ndarray], weights: list[np.ndarray], least: np.ndarray) -> bool:
    """Says whether some output's errors exceed `least`, and follow from their own past."""
    sizes = np.ma.array(np.vstack(errors), mask=np.vstack(weights) == 0).std(axis=0)
    surprises = np.array([found.deviation for found in disturbances_of(errors, weights)])
    return bool(np.any((sizes > least) & (surprises < _PREDICTABLE * sizes)))


def correlation_time(errors: np.ndarray) -> float:
    """Returns how many of these errors count as one independent sample, in finding their mean."""
    if not np.any(errors):
        return 1.0
    found = Disturbance.of([errors], [np.ones(len(errors), bool)])
    time = (found.deviation / found.filter.sum()) ** 2 / np.mean(errors**2)
    return float(np.clip(time, 1, len(errors)))


def long_run_variance(errors: np.ndarray) -> float:
    """Returns the variance of white noise that leaves a mean as uncertain as these errors do."""
    return float(errors @ errors / max(len(errors), 1) * correlation_time(errors)) + 1e-20
