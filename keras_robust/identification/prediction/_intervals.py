"""Error bars: quantiles of held-out errors, widened where the averaged fits disagree."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.stats

from keras_robust.families.recurrent._ren_arrays import ProvenREN
from keras_robust.identification.fitting._refinement import run_from_zero, simulator_of
from keras_robust.identification.prediction._kept_runs import KeptRuns, Stretch
from keras_robust.identification.prediction._predictor import Predictor
from keras_robust.identification.prediction._start import InitialCondition, Priors
from keras_robust.identification.proposing._dead_time import Tap

_DRAWS = 32  # The first state is drawn this many times.
_DRIFT_LAG = 50
_MOST_DOUBT = 0.2


def _quantile(errors: Sequence[np.ndarray], level: float) -> np.ndarray:
    """Returns a quantile of the size of each output's errors.

    Beyond what the samples can show, the tail is taken as Gaussian.
    """
    found = []
    for column in abs(np.vstack(errors)).T:
        known = column[~np.isnan(column)]
        shown = min(level, max(1 - 5 / max(len(known), 1), 0.5))
        found.append(np.quantile(known, shown) * _z(level) / _z(shown) if len(known) else np.nan)
    return np.array(found)


def _z(level: float) -> float:
    return scipy.stats.norm.ppf((1 + level) / 2)


def _typical(kept_runs: KeptRuns, errors_of: Callable, level: float) -> np.ndarray:
    """Returns the held-out errors' quantile, raised by its own standard error."""
    by_part = [[*map(errors_of, part)] for part in kept_runs]
    errors = np.nan_to_num(np.vstack(by_part[0]))
    # Errors that persist are fewer independent samples.
    memory = np.sum(errors[1:] * errors[:-1], axis=0) / (np.sum(errors**2, axis=0) + 1e-300)
    independent = len(errors) * (1 - np.clip(memory, 0, 1)) / 2
    doubt = np.minimum(1 / np.sqrt(independent + 1), _MOST_DOUBT)
    return np.fmax(*(_quantile(part, level) for part in by_part)) * (1 + doubt)


def disagreement(members: Sequence[ProvenREN], tapped: np.ndarray) -> np.ndarray:
    """Returns the variance among the members' runs, each from its own zero state."""
    runs = [run_from_zero(m, tapped) for m in members]
    return np.var(runs, axis=0)


def unknown_start(
    model: ProvenREN, priors: Priors, taps: Sequence[Tap], tapped: np.ndarray
) -> np.ndarray:
    """Returns the mean square of what a beginning like those in the data would add to a run from
    zero.
    """
    simulator, rng = simulator_of(model), np.random.default_rng(0)
    plain, total = run_from_zero(model, tapped), 0.0
    for _ in range(_DRAWS):
        drawn: InitialCondition = priors.draw(taps, tapped, rng)
        total += (simulator.run(model.G, drawn.tapped, drawn.state)[0] - plain) ** 2
    return np.asarray(total) / _DRAWS


def of_free_run(
    kept_runs: KeptRuns, level: float, variance: np.ndarray, drifts: np.ndarray, since: np.ndarray
) -> np.ndarray:
    """Returns the half widths of a free run's band.

    They allow for any further `variance`, and for the samples `since` a drift was last seen.
    """

    def errors(one: Stretch) -> np.ndarray:
        return (one.free - one.y)[one.folds >= 0]

    whole = [one.free - one.y for one in kept_runs.fitted]
    moves = [e[_DRIFT_LAG:] - e[:-_DRIFT_LAG] for e in whole]
    rate = drifts * np.nan_to_num(_quantile(moves, level)) ** 2 / _DRIFT_LAG
    squares = _typical(kept_runs, errors, level) ** 2 + _z(level) ** 2 * variance
    return np.sqrt(squares + rate * since[:, None])


def of_predictions(
    kept_runs: KeptRuns, predictor: Predictor, level: float, y: np.ndarray, steps: int
) -> np.ndarray:
    """Returns the half widths of the predictions' band.

    They are wider after a gap in `y`, and before the filter has its full length.
    """
    samples = np.arange(len(y))
    latest = np.maximum.accumulate(np.where(np.isnan(y), -1, samples[:, None]), axis=0)
    latest = np.pad(latest, [(steps, 0), (0, 0)], constant_values=-1)[: len(y)]
    horizons = np.where(latest < 0, steps, samples[:, None] - latest)
    longest = min(horizons.max(), max(len(one.y) for one in kept_runs.fitted) // 2)
    grid = np.unique(np.geomspace(min(steps, longest), longest, 5).round().astype(int))

    def width(horizon: int) -> np.ndarray:
        def errors(one: Stretch) -> np.ndarray:
            found = predictor.predict(one.tapped, one.y, one.free, horizon) - one.y
            is_settled = np.arange(len(found)) >= horizon + predictor.lags
            return found[(one.folds >= 0) & is_settled]

        return _typical(kept_runs, errors, level)

    widths = np.transpose([width(horizon) for horizon in grid])
    half = np.transpose([np.interp(h, grid, w) for h, w in zip(horizons.T, widths, strict=True)])
    measured = np.pad(np.cumsum(~np.isnan(y).all(axis=1)), (steps, 0))[: len(y)]
    rungs = predictor.rung(measured)
    return np.fmax(half, _z(level) * predictor.errors[rungs] * (measured < predictor.lags)[:, None])
