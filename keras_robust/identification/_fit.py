"""What `identify` returns: a Keras model, its free run, and a report."""

import dataclasses
import warnings
from typing import Any

import keras
import numpy as np

from keras_robust import _arguments
from keras_robust.families.recurrent._ren_arrays import ProvenREN
from keras_robust.identification import _report
from keras_robust.identification._model import current_ren, taps_of
from keras_robust.identification._start import Beginning, Priors
from keras_robust.identification.cleaning._dead_time import delayed
from keras_robust.identification.cleaning._gaps import interpolated, long_gaps
from keras_robust.identification.cleaning._log import Names, Run, as_tables, channel_labels, on_grid
from keras_robust.identification.fitting._first_state import StatePrior
from keras_robust.identification.fitting._records import Scaling
from keras_robust.identification.fitting._refinement import simulator_of

# In widths of the training range: how far any input may stray, and how far more than a few may.
_FAR, _BEYOND, _FEW = 0.5, 0.1, 0.01


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Fit:
    """An identified model. Print it for a report. All figures are in the data's own units.

    Attributes:
        model: A Keras model from inputs of shape `(batch, time, channels)` to outputs.
        held_out_rmse: For each output, the free-run error on samples that were not fitted.
        linear_rmse: The same, for the linear model that the fit started from.
        linear: That model's `(A, B, C, D)`, between deviations from the means. Its last states
            hold any dead time.
        notes: What was done to the log, and reasons to distrust the fit. A clean log has none.
        input_names, output_names: The channels' names, if they came as pandas objects.
        sample_time: In seconds for an index of dates or durations, and otherwise as it was given.
        input_effects: Of shape (outputs, inputs): how much each output moves in the log because of
            each input, as a share of its deviation.
    """

    model: keras.Model
    held_out_rmse: np.ndarray
    linear_rmse: np.ndarray
    linear: tuple[np.ndarray, ...]
    notes: tuple[str, ...]
    _summary: str
    _scalings: tuple[Scaling, Scaling]
    _states: StatePrior
    _is_flat: bool
    # A fit that an earlier release pickled has none of these, and gets the defaults.
    input_names: Names = None
    output_names: Names = None
    sample_time: float | None = None
    input_effects: np.ndarray | None = None
    _input_range: np.ndarray | None = None  # The least values, and the largest.
    _priors: Priors | None = None

    @property
    def delays(self) -> tuple[int, ...]:
        """Each input's dead time in samples, or its shortest if the outputs differ in that."""
        taps, count = taps_of(self.model), len(self._scalings[0].scale)
        return tuple(min(tap.delay for tap in taps if tap.channel == k) for k in range(count))

    @property
    def poles(self) -> np.ndarray:
        """The linear model's poles, slowest first, without those of its dead time."""
        order = len(self.linear[0]) - sum(tap.delay for tap in taps_of(self.model))
        poles = np.linalg.eigvals(self.linear[0][:order, :order])
        return poles[np.argsort(-abs(poles), kind="stable")]

    def simulate(self, u: Any, y_start: Any = None) -> Any:
        """Returns the free run of `model`, with one output for each row of `u`.

        It warns if an input is missing, or far outside the range that was fitted.

        Args:
            u: Inputs, as for `identify`: one record, or a list of them. A DataFrame's columns are
                matched by name, and a time index must have the fit's sample time.
            y_start: The first few measured outputs of each record. They set its first state, the
                inputs still under way in a dead time, and the level of an output that drifts. NaN
                marks a missing one. By default the run starts from zero, as in `model`.
        """
        runs, several = self._read(u, y_start, "y_start")
        current, found = current_ren(self.model), []
        for run in runs:
            y = self._free_run(current, run)
            y[long_gaps(run.u)] = np.nan
            found.append(y[run.rows, 0] if self._is_flat else y[run.rows])
        return found if several else found[0]

    def _read(self, u: Any, y: Any, y_name: str) -> tuple[list[Run], bool]:
        """Each record on its grid, with NaN for the outputs that were not given."""
        (inputs, several), counts = as_tables("u", u, self.input_names), self.linear[3].shape
        outputs: list[Any] = [None] * len(inputs)
        if y is not None:
            outputs = as_tables(y_name, y, self.output_names)[0]
            if len(outputs) != len(inputs):
                raise _arguments.refuse(
                    f"len({y_name})", len(outputs), f"{len(inputs)}, as for `u`"
                )
        runs = []
        for of_u, of_y in zip(inputs, outputs, strict=True):
            rows = len(of_u.values)
            if of_u.values.shape[1] != counts[1]:
                raise _arguments.refuse("u.shape", of_u.values.shape, f"(samples, {counts[1]})")
            if of_y and (of_y.values.shape[1] != counts[0] or len(of_y.values) > rows):
                expected = f"(at most {rows}, {counts[0]})"
                raise _arguments.refuse(f"{y_name}.shape", of_y.values.shape, expected)
            runs.append(on_grid(of_u, of_y, self.sample_time, only_at_inputs=True))
            self._check_inputs(runs[-1])
        return runs, several

    def _check_inputs(self, run: Run) -> None:
        labels = channel_labels("input", self.input_names, run.u.shape[1])
        if (empty := np.isnan(run.u).all(axis=0)).any():
            raise ValueError(
                f"Expected `u` to have values. Received: only NaN in {labels[empty.argmax()]}"
            )
        if (missing := np.isnan(run.u).any(axis=1)).any():
            warnings.warn(
                f"The inputs miss {missing.sum():,} of their samples, first at "
                f"{run.place(int(missing.argmax()))}. They were filled with straight lines, so the "
                "outputs just after a gap may be off. Within a long gap they are NaN.",
                stacklevel=4,
            )
        if self._input_range is None:
            return
        for label, values, (low, high) in zip(labels, run.u.T, self._input_range.T, strict=True):
            values = values[~np.isnan(values)]
            excess = np.maximum(low - values, values - high) / (high - low)
            if excess.max() > _FAR or np.mean(excess > _BEYOND) > _FEW:
                warnings.warn(
                    f"The {label} ranges from {values.min():.4g} to {values.max():.4g}, far "
                    f"outside the range that was fitted, {low:.4g} to {high:.4g}. The model knows "
                    "nothing of the plant there.",
                    stacklevel=4,
                )

    def _beginning(self, current: ProvenREN, run: Run, count: int) -> Beginning:
        """As the first `count` samples' outputs tell it."""
        (of_u, of_y), taps = self._scalings, taps_of(self.model)
        tapped = delayed(of_u.remove(interpolated(run.u)), taps)
        if not count:
            return Beginning(np.zeros(len(current.P)), tapped, np.zeros(len(of_y.scale)))
        noise, none = np.maximum(self.held_out_rmse / of_y.scale, 1e-6), np.zeros(0)
        priors = self._priors or Priors(self._states, noise, none, none, none)
        return priors.likeliest(current, taps, tapped, of_y.remove(run.y[:count]))

    def _free_run(self, current: ProvenREN, run: Run) -> np.ndarray:
        measured = np.flatnonzero(~np.isnan(run.y).all(axis=1))
        state, tapped, level = self._beginning(current, run, measured.max(initial=-1) + 1)
        scaled = simulator_of(current).run(current.G, tapped, state)[0]
        return self._scalings[1].restore(scaled + level)

    def __repr__(self) -> str:
        return _report.as_text(self)
