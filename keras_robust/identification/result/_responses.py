"""What an engineer asks first of each input and output: the gain, time constant and dead time."""

from typing import NamedTuple

import numpy as np
import scipy.optimize

from keras_robust.families.recurrent._ren_arrays import ProvenREN
from keras_robust.identification.fitting._equilibrium import linearized, static_gains
from keras_robust.identification.fitting._refinement import run_from_zero
from keras_robust.identification.fitting.classical._lags import EQUAL_LAGS, ONE_LAG, step_response
from keras_robust.identification.proposing._dead_time import delayed
from keras_robust.identification.result._findings import Findings
from keras_robust.identification.result._model import current_ren, taps_of

_LONGEST_STEP, _MOST_POINTS = 50_000, 300
_SETTLED = 0.03  # A response has settled within this share of its final value.
_LEAST_FINAL = 0.05  # A response that ends below this share of its peak is nothing like a lag.


class Responses(NamedTuple):
    """The step responses. Each field has the shape (outputs, inputs), and is in the log's units.

    Attributes:
        gain: How far the output settles for each unit of a small step in the input.
        gain_low, gain_high: Its 95% interval. That is statistical, and is no certificate.
        time_constant, dead_time: Those of one lag that answers alike, by Skogestad's half rule.
            They are in seconds if the sample time is known, and otherwise in samples. They are
            NaN if the output returns to where it was.
    """

    gain: np.ndarray
    gain_low: np.ndarray
    gain_high: np.ndarray
    time_constant: np.ndarray
    dead_time: np.ndarray


def gains_at(fit: Findings, points: np.ndarray) -> np.ndarray:
    """Returns the static gains at each row of inputs, of shape (points, outputs, inputs)."""
    ren, (of_u, of_y) = current_ren(fit.model), fit._scalings
    channels = [tap.channel for tap in taps_of(fit.model)]
    by_tap = np.array([static_gains(ren, u[channels]) for u in of_u.remove(points)])
    return by_tap @ np.eye(len(of_u.scale))[channels] * of_y.scale[:, None] / of_u.scale


def _half_rule(response: np.ndarray) -> tuple[float, float]:
    """Fits two lags and a dead time to a step response that ends at 1, and merges the lags."""
    low, high = (int(np.argmax(response >= share)) for share in (0.28, 0.63))
    end = np.flatnonzero(abs(response - 1) > _SETTLED).max(initial=0)
    first = max(low - 3 * (high - low) - 3, 0)
    times = np.unique(np.linspace(first, min(end + 5, len(response) - 1), _MOST_POINTS).astype(int))
    time = max(1.5 * (high - low), 0.5)
    found = scipy.optimize.least_squares(
        lambda x: step_response([x[0], x[1], 0, x[2]], times) - response[times],
        [np.log(time), 0.25, max(high - time - 1, -0.5)],
        bounds=([-4, ONE_LAG, -1], [np.inf, EQUAL_LAGS, np.inf]),
        x_scale=[1, 1, time],
    )
    total, balance, dead_time = np.exp(found.x[0]), found.x[1], found.x[2]
    shorter = total * (1 - np.sqrt(max(1 - 4 * balance**2, 0))) / 2
    return total - shorter / 2, max(dead_time + shorter / 2, 0)


def _times(fit: Findings, at: np.ndarray) -> np.ndarray:
    """Returns the time constants and the dead times, in samples."""
    taps, u = taps_of(fit.model), fit._scalings[0].remove(at)
    A, B, C, D = linearized(current_ren(fit.model), u[[tap.channel for tap in taps]])
    G = np.pad(np.block([[D, C], [B, A]]), [(0, 0), (1, 0)])
    linear = ProvenREN(G, np.eye(len(A)), np.zeros(0))
    length = min(int(12 / max(1 - max(abs(np.linalg.eigvals(A))), 1e-9)), _LONGEST_STEP)
    length += max(tap.delay for tap in taps) + 10
    found = np.full((2, len(C), len(at)), np.nan)
    for channel, step in enumerate(np.eye(len(at))):
        responses = run_from_zero(linear, delayed(np.tile(step, (length, 1)), taps))
        for output, response in enumerate(responses.T):
            if abs(response[-1]) > _LEAST_FINAL * abs(response).max():
                found[:, output, channel] = _half_rule(response / response[-1])
    return found


def half_widths(fit: Findings, at: np.ndarray) -> np.ndarray:
    """Returns the half width of each gain's interval. A fit from an earlier release has none."""
    if fit._judgement is None:
        return np.full(fit.linear[3].shape, np.nan)
    _, levels, widths = fit._judgement.gain_errors
    return np.array([[*map(np.interp, at, levels, of_output)] for of_output in widths])


def responses(fit: Findings, at: np.ndarray) -> Responses:
    [gain], half = gains_at(fit, at[None]), half_widths(fit, at)
    return Responses(gain, gain - half, gain + half, *_times(fit, at) * (fit.sample_time or 1))
