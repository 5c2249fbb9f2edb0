"""What the judged stages hand on: the winning model, and how sure its static gains are."""

from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.stats

from keras_robust.families.recurrent._ren_arrays import ProvenREN
from keras_robust.identification.fitting._equilibrium import static_gain_slopes, static_gains
from keras_robust.identification.fitting._noise import correlation_time
from keras_robust.identification.fitting._refinement import Iterate, Refinement
from keras_robust.identification.fitting.classical._lags import Lags
from keras_robust.identification.judging._setup import Setup

_LEVELS = 9
_LEAST_FREEDOM = 4


class GainErrors(NamedTuple):
    """Half the 95% interval of each static gain, as its input moves and the others stay."""

    mean: np.ndarray  # These are the inputs' means. Every field is in the log's units.
    levels: np.ndarray  # Each input's levels run from its least value in the log to its largest.
    half_widths: np.ndarray  # Its shape is (outputs, inputs, levels).


class Outcome(NamedTuple):
    """The winning model, with its held-out errors and the linear model's. All are scaled."""

    setup: Setup
    members: list[Iterate]  # These are the models to average, best first.
    held_out: np.ndarray  # It has each fold's mean squared errors, as (folds, outputs).
    # For each fold, these are the errors of models that have not seen it.
    unseen: dict[int, list[np.ndarray]]
    linear: ProvenREN
    linear_held_out: np.ndarray
    gain_errors: GainErrors
    is_classical: bool  # If so, it is a model of lags.


def _levels(setup: Setup) -> tuple[np.ndarray, np.ndarray]:
    inputs = np.vstack([piece.u for piece in setup.pieces])
    return inputs.mean(axis=0), np.linspace(inputs.min(axis=0), inputs.max(axis=0), _LEVELS).T


def _variances(information: np.ndarray, gradients: np.ndarray) -> np.ndarray:
    """Returns ∇gᵀ I⁺ ∇g along the last axis, which is vast if ∇g has a part in the null space."""
    sizes = np.sqrt(np.diag(information))
    sizes = np.maximum(sizes, 1e-9 * sizes.max()) + 1e-150
    values, vectors = np.linalg.eigh(information / np.outer(sizes, sizes))
    gradients = np.pad(gradients, [(0, 0), (0, len(sizes) - gradients.shape[1])])
    return np.sum((gradients / sizes @ vectors) ** 2 / np.maximum(values, 1e-13), axis=1)


def _rounding_variance(measured: np.ndarray, errors: np.ndarray) -> float:
    """Returns the variance of a steady level that a coarse sensor reads.

    No average removes it, but noise dithers it.
    """
    step = np.diff(np.unique(measured[~np.isnan(measured)])).min()
    noise = max(np.mean(errors**2) - step**2 / 12, 0)
    return step**2 / 12 * np.exp(-((2 * np.pi) ** 2) * noise / max(step**2, 1e-300))


def _as_errors(
    setup: Setup, variances: np.ndarray, errors: np.ndarray, parameters: float
) -> GainErrors:
    """Turns scaled variances into errors. Student's quantile allows for having few samples."""
    (mean, levels), known = _levels(setup), [column[~np.isnan(column)] for column in errors.T]
    measured = np.vstack([piece.y for piece in setup.pieces]).T
    rounding = np.array([*map(_rounding_variance, measured, known)])
    # A gain is the difference of two levels, over that of the inputs.
    floor = 2 * rounding[:, None] / np.ptp(levels, axis=1) ** 2
    units = setup.of_y.scale[:, None] / setup.of_u.scale
    counts = np.array([len(e) / correlation_time(e) for e in known])
    freedom = np.maximum(counts - parameters / len(known), np.maximum(counts / 2, _LEAST_FREEDOM))
    factors = scipy.stats.t.ppf(0.975, freedom) * np.sqrt(np.maximum(counts / freedom, 1))
    deviations = np.sqrt(variances * units[..., None] ** 2 + floor[..., None])
    return GainErrors(mean, levels, factors[:, None, None] * deviations)


def gain_errors_of_lags(setup: Setup, lags: Lags) -> GainErrors:
    levels = setup.of_u.remove(_levels(setup)[1].T).T
    slopes = [curve.slopes(own) for curve, own in zip(lags.curves, levels, strict=True)]
    gradients = scipy.linalg.block_diag(*slopes)
    variances = [_variances(lags.information(k), gradients) for k in range(len(lags.gains))]
    shaped = np.reshape(variances, (len(variances), *levels.shape))
    return _as_errors(setup, shaped, setup.on_the_log(lags.errors), lags.parameters)


def gain_errors_of_rens(setup: Setup, members: list[Refinement]) -> GainErrors:
    """Adds the variance of the best member's gain to the variance among the members."""
    (mean, levels), best = _levels(setup), members[0]
    channels = np.array([tap.channel for tap in setup.taps])
    gradients, disagreements = [], []
    for channel, level in np.ndindex(levels.shape):
        at = np.where(np.arange(len(mean)) == channel, levels[:, level], mean)
        u, direction = setup.of_u.remove(at)[channels], 1.0 * (channels == channel)
        gradients.append(static_gain_slopes(best.best.model, u, direction)[:, best.free])
        gains = [static_gains(fit.best.model, u) @ direction for fit in members]
        disagreements.append(np.var(gains, axis=0))
    variances = _variances(best.information(), np.vstack(gradients)) + np.ravel(disagreements)
    shaped = np.moveaxis(variances.reshape(*levels.shape, -1), 2, 0)
    return _as_errors(setup, shaped, setup.on_the_log(best.best.errors), best.parameters)
