"""Tests whether the inputs were moved in answer to the outputs."""

import numpy as np
import scipy.stats

from keras_robust.identification.grid._gaps import held
from keras_robust.identification.proposing._regression import (
    Signals,
    flat,
    lagged,
    span_of,
    unexplained,
)

_FALSE_ALARMS = 1e-4
# Outputs always say a little about an input that its own past predicts almost exactly.
_LEAST_EXPLAINED = 1e-5
_OUTPUT_LAGS = 3


def under_feedback(signals: Signals) -> list[int]:
    """Returns the inputs that answer to an output, whether a sample later or within the same
    sample.
    """
    return sorted({*_after_a_delay(signals), *_at_once(signals)})


def _after_a_delay(signals: Signals) -> list[int]:
    """Returns the inputs that past outputs predict, beyond their own past, by Granger's test."""
    count = signals.u[0].shape[1]
    lags = int(np.clip(len(signals.known) // (10 * count), 2, 30))
    lags = min(lags, max(map(len, signals.u)) // 2 + 1)
    rows = signals.rows(lags)
    if rows.sum() < 3 * (lags * count + _OUTPUT_LAGS * signals.known.shape[1]):
        return []
    # A straight line across a gap would bring the future into the past.
    pairs = zip(signals.y, _split(signals), strict=True)
    past = [np.nan_to_num(held(np.where(known, y, np.nan))) for y, known in pairs]
    own_past = span_of(lagged(signals.u, range(1, lags + 1))[rows])
    outputs = unexplained(flat(lagged(past, range(1, _OUTPUT_LAGS + 1)))[rows], own_past)
    found = []
    for channel, news in enumerate(unexplained(np.vstack(signals.u)[rows], own_past).T):
        # A score test whose variance is measured, since steps come in bursts.
        scores = outputs * news[:, None]
        total = scores.sum(axis=0)
        statistic = total @ np.linalg.pinv(scores.T @ scores, hermitian=True) @ total
        is_significant = scipy.stats.chi2.sf(statistic, len(total)) < _FALSE_ALARMS / count
        explained = np.var(news) - np.var(unexplained(news, span_of(outputs)))
        if is_significant and explained > _LEAST_EXPLAINED:
            found.append(channel)
    return found


def _split(signals: Signals) -> list[np.ndarray]:
    return np.split(signals.known, np.cumsum([len(y) for y in signals.y])[:-1])


def _negentropy(x: np.ndarray) -> float:
    """Returns how far from Gaussian the values are. The blur keeps ties from making it infinite."""
    blurred = x / (x.std() + 1e-300) + 0.02 * np.random.default_rng(0).normal(size=len(x))
    return float(scipy.stats.norm.entropy() - scipy.stats.differential_entropy(blurred))


def _at_once(signals: Signals) -> list[int]:
    """Returns the inputs that follow an output within one sample.

    Correlations cannot tell a quick controller from feedthrough. But the right order splits their
    innovations into independent parts, such as a disturbance and the set point's steps, and those
    are further from Gaussian than any mix of them (Hyvärinen and Smith, JMLR 2013).
    """
    both = [np.hstack(pair) for pair in zip(signals.u, signals.y, strict=True)]
    count, width = signals.u[0].shape[1], both[0].shape[1]
    lags = int(np.clip(len(signals.known) // (15 * width), 2, 12))
    is_known = signals.known.all(axis=1)
    rows = signals.rows(lags) & is_known & np.roll(is_known, 1)
    if rows.sum() < max(3 * lags * width, 100):
        return []
    past = span_of(lagged(both, range(1, lags + 1))[rows])
    news = unexplained(np.vstack(both)[rows], past)
    news /= news.std(axis=0) + 1e-300
    error, found = 1 / np.sqrt(len(news)), []
    for channel, of_input in enumerate(news.T[:count]):
        for of_output in news.T[count:]:
            if abs(correlation := np.mean(of_input * of_output)) < 4 * error:
                continue
            disturbance, set_point = map(
                _negentropy, (of_output, of_input - correlation * of_output)
            )
            input_first = _negentropy(of_input) + _negentropy(of_output - correlation * of_input)
            # A curve between input and output also bends the outputs' innovations away from
            # Gaussian.
            if (
                disturbance + set_point > input_first + 3 * error
                and set_point > 4 * disturbance + 0.05
            ):
                found.append(channel)
    return found
