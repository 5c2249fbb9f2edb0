"""Defines `Fit`, which is what `identify` returns."""

import dataclasses
import os
from typing import Any

import numpy as np

from keras_robust import _arguments, _fits
from keras_robust.certificates._result import Certificate
from keras_robust.identification._options import InputValues, checked_inputs
from keras_robust.identification.fitting._workers import Budget, single_threaded_algebra
from keras_robust.identification.grid._tables import Records
from keras_robust.identification.prediction import _intervals
from keras_robust.identification.prediction._tracker import Tracker, tracking_program
from keras_robust.identification.result import _proofs, _responses, _storage
from keras_robust.identification.result._channels import Channels
from keras_robust.identification.result._compaction import compacted
from keras_robust.identification.result._findings import Curve, Findings, Tight, TrainingState
from keras_robust.identification.result._pipeline import refitted, resources_of
from keras_robust.identification.result._runner import FitRunner, steps_on
from keras_robust.identification.result._tight import tightened
from keras_robust.identification.showing import _plot, _report
from keras_robust.identification.showing._plot_data import shown
from keras_robust.program._program import Program


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit(Findings):
    """An identified model. Print it for a report. All figures are in the data's own units.

    Attributes:
        model: A Keras model from inputs of shape `(batch, time, channels)` to outputs.
        forward_rmse: For each output, the free-run error on the log's last samples, of such a
            model fitted to the earlier ones alone. It is `None` if an earlier release made the fit.
        held_out_rmse: The error on blocks from throughout the log that were not fitted. That is
            kinder, since their neighbours were.
        linear_rmse: The same, for the linear model that the fit started from.
        linear: That model's `(A, B, C, D)`, between deviations from the means. Its last states
            hold any dead time.
        notes: What was done to the log, and reasons to distrust the fit. A clean log has none.
        input_names, output_names: The channels' names, if they came as pandas objects.
        input_units, output_units: Their units, if `read_log` found any. An unknown one is empty.
        sample_time: In seconds for an index of dates or durations, and otherwise as it was given.
        input_effects: Of shape (outputs, inputs): how much each output moves in the log because of
            each input, as a share of its deviation.
    """

    def responses(self, at: InputValues | None = None) -> _responses.Responses:
        """Returns each static gain with its 95% interval, time constant and dead time.

        The fields are `gain`, `gain_low`, `gain_high`, `time_constant` and `dead_time`, each of
        shape (outputs, inputs). Times are in seconds if the sample time is known, or else samples.

        Args:
            at: The inputs at which the plant rests: one number, one for each input, or a dict by
                name. By default they are the log's means. It warns far outside the log's range.
        """
        if at is None:
            return _responses.responses(self, self._mean_input)
        at = checked_inputs("at", at, self.input_names, self.linear[3].shape[1])
        self._channels.read(at[None], None, "y")
        return _responses.responses(self, at)

    def simulate(self, u: Records, y_start: Records | None = None, at_rest: bool = False) -> Any:
        """Returns the free run of `model`, with one output for each row of `u`.

        It warns if an input is missing, or far outside the range that was fitted.

        Args:
            u: Inputs, as for `identify`: one record, or a list of them. A DataFrame's columns are
                matched by name, and its times are put on a grid at the fit's sample time.
            y_start: The first few measured outputs of each record. They set its first state, the
                inputs still under way in a dead time, and the level of an output that drifts. NaN
                marks a missing one. By default the run starts from zero, as in `model`. If the
                log began at rest, zero is that same rest.
            at_rest: Whether to start at the equilibrium of each record's first inputs instead.
        """
        if _arguments.flag("at_rest", at_rest) and y_start is not None:
            raise _arguments.refuse(
                "at_rest", at_rest, "False, since `y_start` sets the first state"
            )
        (runs, several), runner = self._channels.read(u, y_start, "y_start"), FitRunner(self)
        simulated = runner.from_rest if at_rest else runner.free_run
        found = [self._scalings[1].restore(simulated(run)) for run in runs]
        return self._channels.shaped(runs, found, several)

    def predict(self, u: Records, y: Records, steps_ahead: int = 1) -> Any:
        """Returns predictions from recent measurements, shaped as `y`.

        Entry t reads `u` up to t, and `y` up to t − `steps_ahead`. The first few have little to go
        on. Unlike a free run, they follow a plant that drifts or integrates.

        Args:
            u, y: Inputs and measured outputs, as for `simulate`. An output that is NaN is skipped.
            steps_ahead: How far ahead each prediction is made, in samples.
        """
        training, steps = self._needed("predict"), _arguments.integer("steps_ahead", steps_ahead)
        (runs, several), runner = self._channels.read(u, y, "y", is_whole=True), FitRunner(self)
        found = [
            self._scalings[1].restore(runner.predictions(training, run, steps)) for run in runs
        ]
        return self._channels.shaped(runs, found, several)

    def interval(
        self,
        u: Records,
        y: Records | None = None,
        steps_ahead: int | None = None,
        level: float = 0.95,
    ) -> tuple[Any, Any]:
        """Returns `low, high`: a band that should hold this share of the measured outputs.

        It comes from errors on held-out samples. It is statistical, and is no certificate.

        Args:
            u: Inputs, as for `simulate`.
            y: For predictions, the measured outputs. For a free run, it is `y_start`.
            steps_ahead: As for `predict`, or `None` for the band of `simulate`.
            level: Between 0 and 1.
        """
        training, runner = self._needed("interval"), FitRunner(self)
        level = _arguments.number("level", level, "between 0 and 1", lambda x: 0 < x < 1)
        steps = None if steps_ahead is None else _arguments.integer("steps_ahead", steps_ahead)
        if steps is not None and y is None:
            raise _arguments.refuse("y", y, "the measured outputs, since `steps_ahead` is given")
        (runs, several), bands = self._channels.read(u, y, "y", steps is not None), []
        for run in runs:
            if steps is None:
                middle, half = runner.free_run(run), runner.free_run_widths(training, run, level)
            else:
                middle = runner.predictions(training, run, steps)
                half = _intervals.of_predictions(
                    training.kept_runs, training.predictor, level, run.y, steps_on(run, steps)
                )
            bands.append([self._scalings[1].restore(middle + side * half) for side in (-1, 1)])
        low, high = (
            self._channels.shaped(runs, [*side], several) for side in zip(*bands, strict=True)
        )
        return low, high

    def tracker(self) -> Tracker:
        """Returns `predict` online: `update(u, y)` for each sample, `forecast(u)` and `state`."""
        names = self.input_names, self.output_names
        return Tracker(
            self.model, self._scalings, self._needed("tracker").predictor, names, self._is_flat
        )

    def plot(self, u: Records, y: Records) -> Any:
        """Returns a matplotlib figure of the fit on one record, whose first outputs set the state.

        It shows the inputs, and for each output the free run and its band, the residuals and their
        correlations, and the step and frequency responses at the mean input.
        """
        training, (runs, _) = self._needed("plot"), self._channels.read(u, y, "y", is_whole=True)
        if len(runs) > 1:
            raise _arguments.refuse("len(u)", len(runs), "1: a figure shows one record")
        return _plot.draw(shown(self, training, runs[0]))

    def refit(
        self,
        u: Records,
        y: Records,
        max_seconds: float = 600,
        seed: int = 0,
        verbose: bool | int = True,
        n_jobs: int | None = None,
        u_before: InputValues | None = None,
    ) -> "Fit":
        """Returns a new fit to this log, which starts from this one and keeps its options.

        Only the given log is fitted, so pass the old records too if they still hold. The arguments
        are those of `identify`.
        """
        budget = Budget(_arguments.positive("max_seconds", max_seconds))
        return Fit(
            **vars(refitted(self, u, y, u_before, resources_of(budget, n_jobs, seed, verbose)))
        )

    def compact(
        self,
        state_units: int | None = None,
        neurons: int | None = None,
        max_seconds: float = 600,
        seed: int = 0,
        verbose: bool | int = False,
        n_jobs: int | None = None,
    ) -> "Fit":
        """Returns a fit with one small REN, trained to give the free runs of this one.

        By default it has at most a third of the states, and a fit that is already one REN stays as
        it is. The arguments are those of `identify`.
        """
        training = self._needed("compact")
        budget = Budget(_arguments.positive("max_seconds", max_seconds))
        states = None if state_units is None else _arguments.integer("state_units", state_units)
        neurons = None if neurons is None else _arguments.integer("neurons", neurons, 0)
        resources = resources_of(budget, n_jobs, seed, verbose)
        if len(training.members) == 1 and states is None and neurons is None:
            return dataclasses.replace(self)
        with single_threaded_algebra:
            return Fit(**vars(compacted(self, training, (states, neurons), resources)))

    def tighten(
        self,
        max_loss: float = 0.1,
        max_seconds: float = 600,
        seed: int = 0,
        verbose: bool | int = False,
        n_jobs: int | None = None,
    ) -> "Fit":
        """Returns a fit with one small REN, whose proven gain is near the gain that it shows.

        `lipschitz_bound` then gives that gain with no search, and `gain_bounds` gives one for each
        pair of input and output. They are about the model, and not about the plant.

        Args:
            max_loss: The share by which the error may rise, in return for a lower gain. Less is
                spent if more would buy little. A note says so if no small model came that close.
            max_seconds, seed, verbose, n_jobs: As for `identify`.
        """
        training, loss = self._needed("tighten"), _arguments.non_negative("max_loss", max_loss)
        budget = Budget(_arguments.positive("max_seconds", max_seconds))
        resources = resources_of(budget, n_jobs, seed, verbose)
        with single_threaded_algebra:
            return Fit(**vars(tightened(self, training, loss, resources)))

    @property
    def gain_bounds(self) -> np.ndarray:
        """The proven gain of each pair after `tighten`, in its own units, as (outputs, inputs).

        If one input is wrong by 1 in RMS, an output moves by at most this much in RMS.
        """
        self._tightened("gain_bounds")
        return _proofs.pair_gains(self)

    @property
    def gain_curve(self) -> Curve:
        """The `error`, `proven` gain and gain `found` of each model that `tighten` tried."""
        return self._tightened("gain_curve").curve

    def plot_gain_curve(self) -> Any:
        """Returns a matplotlib figure of the error against the proven gain. It needs `tighten`."""
        return _plot.draw_curve(self._tightened("plot_gain_curve").curve)

    def save(self, path: str | os.PathLike) -> None:
        """Writes the whole fit to a `.keras` file, for `load_fit`. Keras opens it as `model`.

        It holds up to 12,000 of the log's samples. An older file is replaced whole, or not at all.
        """
        _storage.save(self, path)

    @property
    def _channels(self) -> Channels:
        outputs, inputs = self.linear[3].shape
        known = self.sample_time, self._input_range, self._is_flat, self._between
        return Channels(self.input_names, self.output_names, inputs, outputs, *known)

    def _needed(self, method: str) -> TrainingState:
        if self._training is None:
            raise ValueError(
                f"`{method}` needs samples that this fit does not hold, since an earlier release "
                "made it. Call `refit(u, y)` first."
            )
        return self._training

    def _tightened(self, name: str) -> Tight:
        if self._tight is None:
            raise ValueError(f"`{name}` is for a fit that `tighten()` returned.")
        return self._tight

    # `verify`, `lipschitz_bound` and the exports take a fit in place of a model, through these.

    @property
    def _labels(self) -> _fits.Labels:
        sizes = [np.maximum(abs(scaling.offset), scaling.scale) for scaling in self._scalings]
        names, units = (self.input_names, self.output_names), (self.input_units, self.output_units)
        inputs = self._mean_input, self._input_range
        return _fits.Labels(*names, self.sample_time, *units, *inputs, np.concatenate(sizes))

    @property
    def _extras(self) -> _fits.Extras:
        def predictor_certificate(dtype: str | None) -> Certificate:
            return self._needed("tracker").predictor.certificate(dtype)

        def certificates() -> list[tuple[str, Certificate]]:
            own = [("predictor", predictor_certificate(None))] if self._training else []
            return own + _proofs.certificates(self)

        def tracking() -> Program | None:
            if self._training is None:
                return None
            return tracking_program(self.model, self._scalings, self._training.predictor)

        return _fits.Extras(
            certificates=certificates,
            proven_gain=lambda: _proofs.whole_gain(self),
            statements=lambda: _report.statements(self),
            predictor_certificate=predictor_certificate,
            tracking_program=tracking,
        )

    def __repr__(self) -> str:
        return _report.as_text(self)

    def _repr_html_(self) -> str:
        return _report.as_html(self)
