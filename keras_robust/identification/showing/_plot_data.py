"""Runs a fit to get all that its plot shows."""

import dataclasses

import numpy as np

from keras_robust._fits import with_units
from keras_robust.identification.fitting._equilibrium import from_rest, linearized
from keras_robust.identification.fitting._records import lead_of
from keras_robust.identification.fitting._refinement import run_from_zero
from keras_robust.identification.grid import _clock
from keras_robust.identification.grid._gaps import long_gaps, stretches
from keras_robust.identification.grid._run import Run
from keras_robust.identification.proposing._dead_time import delayed
from keras_robust.identification.result._findings import Findings, TrainingState
from keras_robust.identification.result._model import current_ren, taps_of
from keras_robust.identification.result._runner import FitRunner
from keras_robust.identification.showing._plot import PlotData
from keras_robust.identification.showing._units import time_unit

_STEP_SIZE = 0.5  # This is a share of an input's deviation.
_LONGEST_STEP = 5000


def _step_responses(fit: Findings, sizes: np.ndarray) -> np.ndarray:
    """Returns the step responses from rest at the mean input, until they have settled."""
    taps, (of_u, of_y) = taps_of(fit.model), fit._scalings
    mean = of_u.remove(fit._mean_input)[[tap.channel for tap in taps]]
    ren, length = from_rest(current_ren(fit.model), mean)[0], _LONGEST_STEP + max(fit.delays)
    rest, *runs = (
        run_from_zero(ren, mean + delayed(np.tile(step, (length, 1)), taps))
        for step in [0 * sizes, *np.diag(sizes / of_u.scale)]
    )
    found = np.array(runs) - rest
    moving = abs(found - found[:, -1:]).max(axis=(0, 2))
    end = np.flatnonzero(moving > 0.03 * abs(found).max()).max(initial=0)
    return found[:, : max(int(1.5 * end), 10)] * of_y.scale


def _free_run(fit: Findings, training: TrainingState, run: Run) -> np.ndarray:
    """Returns the band's lower edge, the run and the upper edge. An outage resets the state."""
    runner, (middle, half) = FitRunner(fit), np.full((2, *run.y.shape), np.nan)
    for first, end in stretches(~long_gaps(run.u)):
        part = slice(first, end)
        piece = dataclasses.replace(
            run, u=run.u[part], y=run.y[part], rows=np.arange(end - first), labels=None
        )
        count = lead_of(len(run.u)) + max(tap.delay for tap in taps_of(fit.model))
        count = min(count, len(piece.u) // 2) + int(np.argmax(~np.isnan(piece.y).all(axis=1)))
        middle[part] = runner.free_run(piece, count)
        half[part] = runner.free_run_widths(training, piece, 0.95, count)
    return fit._scalings[1].restore(np.array([middle - half, middle, middle + half]))


def _axis(run: Run, sample_time: float | None) -> tuple[np.ndarray, str]:
    """Returns the time of each sample on the grid, and its label."""
    samples, order, times = np.arange(len(run.u)), np.argsort(run.rows), _clock.as_times(run.labels)
    rows, times = run.rows[order], None if times is None else times[order]
    if times is not None and times.dtype.kind == "M":
        local = np.asarray(times.tz_localize(None), "datetime64[us]").astype("int64")
        return np.interp(samples, rows, local).astype("int64").astype("datetime64[us]"), "Time"
    if times is not None:
        given = times.total_seconds() if times.dtype.kind == "m" else times
        seconds = np.interp(samples, rows, np.asarray(given))
    elif sample_time:
        seconds = samples * sample_time
    else:
        return samples, "Sample"
    name, size = time_unit(np.ptp(seconds))
    return seconds / size, f"Time ({name})"


def shown(fit: Findings, training: TrainingState, run: Run) -> PlotData:
    assert fit._priors is not None
    taps, (of_u, of_y) = taps_of(fit.model), fit._scalings
    sources, to_y = [tap.channel for tap in taps], of_y.scale[:, None]
    A, B, C, D = linearized(current_ren(fit.model), of_u.remove(fit._mean_input)[sources])
    low, middle, high = _free_run(fit, training, run)
    sizes = _STEP_SIZE * fit._priors.input_spread * of_u.scale
    return PlotData(
        with_units(fit.input_names, fit.input_units) or [f"Input {k}" for k in range(len(sizes))],
        with_units(fit.output_names, fit.output_units) or [f"Output {k}" for k in range(len(to_y))],
        *_axis(run, fit.sample_time),
        fit.sample_time,
        run.u,
        run.y,
        middle,
        (low, high),
        _step_responses(fit, sizes),
        sizes,
        (A, B / of_u.scale[sources], to_y * C, to_y * D / of_u.scale[sources]),
        sources,
        [tap.delay for tap in taps],
    )
