"""Predicts from recent measurements, by a finite filter beside the model's free run.

With g the free run, and u the inputs after their dead times,

    ŷ_t = c + Σ_{k≥1} A_k y_{t−k} + Σ_{k≥0} (B_k u_{t−k} + D_k g_{t−k})

A forecast of the free run's error is one such filter, and an ARX model is another, which can follow
an integrator. An output that is missing, or not yet measured, is replaced by its prediction. The
model contracts and that recursion is stable, so no error can grow without bound.
"""

from typing import NamedTuple

import numpy as np

from keras_robust.certificates._linear import recursion_radius
from keras_robust.certificates._result import Certificate
from keras_robust.numerics._linalg import rounded

_ROWS_AT_ONCE = 20_000


class Predictor(NamedTuple):
    """A ladder of filters. Until enough outputs have been measured, a shorter one is used."""

    needs: np.ndarray  # Each filter needs this many measured samples. They rise from 0.
    # Its shape is (filters, lags + 1, channels, outputs), and the channels are [y, g, u].
    weights: np.ndarray
    constants: np.ndarray  # Its shape is (filters, outputs).
    errors: np.ndarray  # These are the errors one step ahead, as (filters, outputs).

    @property
    def lags(self) -> int:
        return self.weights.shape[1] - 1

    def rung(self, measured: np.ndarray | int) -> np.ndarray:
        return np.searchsorted(self.needs, measured, "right") - 1

    def certificate(self, dtype: str | None = None) -> Certificate:
        """Checks the predictor's stability, on its weights as any `dtype` rounds them."""
        outputs, weights = self.constants.shape[1], rounded(self.weights, dtype)
        radius = np.max([recursion_radius(one[1:, :outputs]) for one in weights])
        is_sound = np.isfinite(self.weights).all() and not self.weights[:, 0, :outputs].any()
        claim = "a finite filter of past outputs, stable when fed its own predictions"
        return Certificate(claim, "rate", radius if is_sound else np.nan, 1 - 1e-9, 0.0, None)

    def predict(
        self, tapped: np.ndarray, y: np.ndarray, free: np.ndarray, steps: int
    ) -> np.ndarray:
        """Predicts each output, where entry t reads `y` up to t − `steps`."""
        (length, outputs), lags = y.shape, self.lags
        steps = min(steps, length)
        signals = np.pad(np.hstack([y, free, tapped]), [(lags, 0), (0, 0)])
        # Each is the filter in use before that sample.
        rungs = self.rung(np.cumsum(np.r_[0, ~np.isnan(y).all(axis=1)]))
        for t in np.flatnonzero(np.isnan(y).any(axis=1)):
            window, is_missing = signals[t : t + lags + 1][::-1], np.isnan(y[t])
            window[0, :outputs][is_missing] = 0
            guess = np.tensordot(window, self.weights[rungs[t]]) + self.constants[rungs[t]]
            window[0, :outputs][is_missing] = guess[is_missing]
        result, origins = np.empty_like(y), np.arange(length - steps + 1)
        result[:steps] = self.forecasts(signals, origins[:1], 0, steps)[0]
        for rung in np.unique(rungs[origins]):
            own = origins[rungs[origins] == rung]
            for part in np.array_split(own, len(own) // _ROWS_AT_ONCE + 1):
                ahead = self.forecasts(signals, part, rung, steps, last=True)
                result[part + steps - 1] = ahead[:, 0]
        return result

    def forecasts(
        self, signals: np.ndarray, origins: np.ndarray, rung: int, steps: int, last: bool = False
    ) -> np.ndarray:
        """Forecasts from each origin, with no more outputs. `signals` starts `lags` early."""
        weights, lags, outputs = self.weights[rung], self.lags, self.constants.shape[1]
        first, end = origins.min(), origins.max() + steps
        # What the inputs and the free run add at each sample is the same for every origin.
        driven = self.constants[rung] + sum(
            signals[first + lags - k : end + lags - k, outputs:] @ weights[k, outputs:]
            for k in range(lags + 1)
        )
        recent = signals[origins[:, None] + lags - np.arange(1, lags + 1), :outputs]
        recent = recent.reshape(len(origins), lags * outputs)
        own, found = weights[1:, :outputs].reshape(lags * outputs, outputs), list[np.ndarray]()
        for step in range(steps):
            guess = recent @ own + driven[origins - first + step]
            recent = np.hstack([guess, recent])[:, : lags * outputs]
            found = [guess] if last else [*found, guess]
        return np.stack(found, axis=1)
