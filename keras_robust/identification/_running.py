"""Runs a fit on one record. Signals come in the data's units, and go out scaled."""

import dataclasses
import warnings
from typing import TYPE_CHECKING

import numpy as np

from keras_robust.families.recurrent._ren_arrays import ProvenREN
from keras_robust.identification._basis import Basis
from keras_robust.identification._model import current_ren, taps_of
from keras_robust.identification._start import Beginning, Priors
from keras_robust.identification.cleaning import _clock
from keras_robust.identification.cleaning._dead_time import delayed
from keras_robust.identification.cleaning._gaps import held, interpolated, long_gaps, stretches
from keras_robust.identification.cleaning._log import Run
from keras_robust.identification.fitting._records import lead_of
from keras_robust.identification.fitting._refinement import simulator_of
from keras_robust.identification.prediction import _intervals
from keras_robust.identification.showing import _plot

if TYPE_CHECKING:
    from keras_robust.identification._fit import Fit

_STEP_SIZE = 0.5  # Of an input's deviation.
_LONGEST_STEP = 5000
_WILD = 30


class Running:
    """It takes the model's weights as they are now."""

    def __init__(self, fit: "Fit") -> None:
        self._fit, self._ren, self._taps = fit, current_ren(fit.model), taps_of(fit.model)
        self._of_u, self._of_y = fit._scalings
        noise, none = np.maximum(fit.held_out_rmse / self._of_y.scale, 1e-6), np.zeros(0)
        self._priors = fit._priors or Priors(fit._states, noise, none, none, none)

    def _from(self, tapped: np.ndarray, state: np.ndarray | None = None) -> np.ndarray:
        state = np.zeros(len(self._ren.P)) if state is None else state
        return simulator_of(self._ren).run(self._ren.G, tapped, state)[0]

    def _beginning(self, run: Run, count: int) -> Beginning:
        """As the first `count` samples' outputs tell it."""
        tapped = delayed(self._of_u.remove(interpolated(run.u)), self._taps)
        if not count:
            return Beginning(np.zeros(len(self._ren.P)), tapped, np.zeros(len(self._of_y.scale)))
        y = self._of_y.remove(run.y[:count])
        if (is_wild := abs(y) > _WILD).any():
            place = run.place(int(is_wild.any(axis=1).argmax()))
            warnings.warn(
                f"The output at {place} is over {_WILD} deviations from those that were fitted, so "
                "it was left out in finding the first state.",
                stacklevel=4,
            )
            y[is_wild] = np.nan
        return self._priors.likeliest(self._ren, self._taps, tapped, y)

    def free_run(self, run: Run, count: int | None = None) -> np.ndarray:
        state, tapped, level = self._beginning(run, _measured(run) if count is None else count)
        return self._from(tapped, state) + level

    def free_run_widths(
        self, basis: Basis, run: Run, level: float, count: int | None = None
    ) -> np.ndarray:
        count = _measured(run) if count is None else count
        tapped = self._beginning(run, 0).tapped
        variance = _intervals.disagreement(basis.members, tapped)
        # The outputs that were given cannot show the inputs that were still under way.
        if (delay := max(tap.delay for tap in self._taps)) >= count:
            unknown = _intervals.unknown_start(self._ren, self._priors, self._taps, tapped)
            variance[count:] += unknown[count:] * (not count or delay > count)
        since = np.maximum(np.arange(len(tapped)) - count, 0)
        return _intervals.of_free_run(
            basis.evidence, level, variance, self._priors.drift > 0, since
        )

    def predictions(self, basis: Basis, run: Run, steps: int) -> np.ndarray:
        # A straight line across a gap would read a later input.
        tapped = delayed(np.nan_to_num(held(self._of_u.remove(run.u))), self._taps)
        return basis.predictor.predict(tapped, self._of_y.remove(run.y), self._from(tapped), steps)

    def _step_responses(self) -> np.ndarray:
        """From rest at the mean input, until they have settled."""
        count, late = len(self._of_u.scale), max(tap.delay for tap in self._taps)
        rest = self._from(np.zeros((2 * _LONGEST_STEP + late, len(self._taps))))
        responses = []
        for channel in range(count):
            u = np.zeros((len(rest), count))
            u[_LONGEST_STEP:, channel] = _STEP_SIZE * self._priors.input_spread[channel]
            change = (self._from(delayed(u, self._taps)) - rest)[_LONGEST_STEP:]
            responses.append(change)
        found = np.array(responses)
        moving = abs(found - found[:, -1:]).max(axis=(0, 2))
        end = np.flatnonzero(moving > 0.03 * abs(found).max()).max(initial=0)
        return found[:, : max(int(1.5 * end), 10)] * self._of_y.scale

    def shown(self, basis: Basis, run: Run) -> _plot.Shown:
        fit, (of_u, of_y) = self._fit, self._fit._scalings
        middle, half = np.full((2, *run.y.shape), np.nan)
        for first, end in stretches(
            ~long_gaps(run.u)
        ):  # After an outage, the state is found again.
            part = slice(first, end)
            piece = dataclasses.replace(
                run, u=run.u[part], y=run.y[part], rows=np.arange(end - first), labels=None
            )
            count = lead_of(len(run.u)) + max(tap.delay for tap in self._taps)
            count = min(count, len(piece.u) // 2) + int(np.argmax(~np.isnan(piece.y).all(axis=1)))
            middle[part] = self.free_run(piece, count)
            half[part] = self.free_run_widths(basis, piece, 0.95, count)
        low, middle, high = (of_y.restore(y) for y in (middle - half, middle, middle + half))
        m = _linearized(self._ren, self._from_rest())
        sources = [tap.channel for tap in self._taps]
        system = (
            m[0],
            m[1] / of_u.scale[sources],
            of_y.scale[:, None] * m[2],
            of_y.scale[:, None] * m[3] / of_u.scale[sources],
        )
        names = [
            list(given or (f"{kind} {k}" for k in range(len(scaling.scale))))
            for kind, given, scaling in (
                ("Input", fit.input_names, of_u),
                ("Output", fit.output_names, of_y),
            )
        ]
        return _plot.Shown(
            names[0],
            names[1],
            *_axis(run, fit.sample_time),
            fit.sample_time,
            run.u,
            run.y,
            middle,
            (low, high),
            self._step_responses(),
            _STEP_SIZE * self._priors.input_spread * of_u.scale,
            system,
            sources,
            [tap.delay for tap in self._taps],
        )

    def _from_rest(self) -> np.ndarray:
        """The neurons' outputs, after a long time at the mean input."""
        zeros = np.zeros((_LONGEST_STEP, len(self._taps)))
        signals = simulator_of(self._ren).run(self._ren.G, zeros, np.zeros(len(self._ren.P)))[1]
        return signals[-1, signals.shape[1] - len(self._ren.Lambda) :]


def _linearized(ren: ProvenREN, neurons: np.ndarray) -> tuple[np.ndarray, ...]:
    """(A, B, C, D), where its tanh neurons have these outputs."""
    m, slopes = ren.blocks(), np.diag(1 - neurons**2)
    K = np.linalg.solve(np.eye(len(slopes)) - slopes @ m["D11"], slopes)
    of_x, of_u = K @ m["C1"], K @ m["D12"]
    A, B = m["A"] + m["B1"] @ of_x, m["B2"] + m["B1"] @ of_u
    return A, B, m["C2"] + m["D21"] @ of_x, m["D22"] + m["D21"] @ of_u


def _measured(run: Run) -> int:
    """The samples up to the last that has an output."""
    return int(np.flatnonzero(~np.isnan(run.y).all(axis=1)).max(initial=-1)) + 1


def _axis(run: Run, sample_time: float | None) -> tuple[np.ndarray, str]:
    """The time of each sample on the grid, and its label."""
    samples = np.arange(len(run.u))
    times = None if run.labels is None else _clock.as_times(run.labels)
    if times is None:
        return (samples * sample_time, "Time (s)") if sample_time else (samples, "Sample")
    if times.dtype.kind != "M":
        seconds = times.total_seconds() if times.dtype.kind == "m" else times
        return np.interp(samples, run.rows, np.asarray(seconds)), "Time (s)"
    local = np.asarray(times.tz_localize(None), "datetime64[us]").astype("int64")
    return np.interp(samples, run.rows, local).astype("int64").astype("datetime64[us]"), "Time"
