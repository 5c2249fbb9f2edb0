"""Reads the records that a fit is run on, and warns of inputs that it cannot be trusted with."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from keras_robust import _arguments
from keras_robust.identification.grid._between import ON_CHANGE
from keras_robust.identification.grid._gaps import long_gaps
from keras_robust.identification.grid._log import Between, channel_labels
from keras_robust.identification.grid._record import record_of
from keras_robust.identification.grid._run import Run, on_grid
from keras_robust.identification.grid._tables import Names, Records, as_tables

# An input may stray from the fitted range by the first share of its width. Only a few may stray by
# the second.
_FAR, _BEYOND, _FEW = 0.5, 0.1, 0.01
_SLOWER = 1.4
_USER = 4  # The user's call is this far up the stack.


class Channels(NamedTuple):
    """What a fit knows of the signals that it was fitted to."""

    input_names: Names
    output_names: Names
    inputs: int
    outputs: int
    sample_time: float | None
    input_range: np.ndarray | None
    is_flat: bool
    between: Between

    def read(
        self, u: Records, y: Records | None, y_name: str, is_whole: bool = False
    ) -> tuple[list[Run], bool]:
        """Returns each record on its grid, and whether they came as a list.

        Unless `is_whole`, the outputs may end early. NaN marks where none was given.
        """
        inputs, several = as_tables("u", u, self.input_names)
        outputs: list[Any] = [None] * len(inputs)
        if y is not None or is_whole:
            outputs = as_tables(y_name, y, self.output_names)[0]
            if len(outputs) != len(inputs):
                expected = f"{len(inputs)}, as for `u`"
                raise _arguments.refuse(f"len({y_name})", len(outputs), expected)
        runs = []
        for of_u, of_y in zip(inputs, outputs, strict=True):
            rows = len(of_u.values)
            if of_u.values.shape[1] != self.inputs:
                raise _arguments.refuse("u.shape", of_u.values.shape, f"(samples, {self.inputs})")
            if of_y is not None:
                least = rows if is_whole and of_y.labels is None else 0
                is_paired = least <= len(of_y.values) <= rows or (of_u.has_time and of_y.has_time)
                if of_y.values.shape[1] != self.outputs or not is_paired:
                    expected = f"({'' if is_whole else 'at most '}{rows}, {self.outputs})"
                    raise _arguments.refuse(f"{y_name}.shape", of_y.values.shape, expected)
            record = record_of(of_u, of_y, self.between, self.sample_time)
            runs.append(on_grid(record, self.sample_time, at_outputs=is_whole))
            self._check_inputs(runs[-1])
        return runs, several

    def _check_inputs(self, run: Run) -> None:
        labels = channel_labels("input", self.input_names, self.inputs)
        if (empty := np.isnan(run.u).all(axis=0)).any():
            raise ValueError(
                f"Expected `u` to have values. Received: only NaN in {labels[empty.argmax()]}"
            )
        own, is_sampled = run.own_sample_time, ON_CHANGE not in run.kinds[: self.inputs]
        if own and self.sample_time and own > _SLOWER * self.sample_time and is_sampled:
            warnings.warn(
                f"The log has a sample time of {own:.6g} s, and the fit has one of "
                f"{self.sample_time:.6g} s. The inputs were filled in between their rows.",
                stacklevel=_USER,
            )
        if (missing := np.isnan(run.u).any(axis=1)).any():
            warnings.warn(
                f"The inputs miss {missing.sum():,} of their samples, first at "
                f"{run.place(int(missing.argmax()))}. They were filled in, so the outputs just "
                "after a gap may be off. Within a long gap there are none.",
                stacklevel=_USER,
            )
        if self.input_range is None:
            return
        for label, values, (low, high) in zip(labels, run.u.T, self.input_range.T, strict=True):
            values = values[~np.isnan(values)]
            excess = np.maximum(low - values, values - high) / (high - low)
            if excess.max() > _FAR or np.mean(excess > _BEYOND) > _FEW:
                warnings.warn(
                    f"The {label} ranges from {values.min():.4g} to {values.max():.4g}, far "
                    f"outside the range that was fitted, {low:.4g} to {high:.4g}. The model knows "
                    "nothing of the plant there.",
                    stacklevel=_USER,
                )

    def shaped(self, runs: list[Run], outputs: list[np.ndarray], several: bool) -> Any:
        """Takes the outputs from each record's grid back to the rows that were given."""
        found = []
        for run, y in zip(runs, outputs, strict=True):
            y = run.at_rows(np.where(long_gaps(run.u)[:, None], np.nan, y))
            found.append(y[:, 0] if self.is_flat else y)
        return found if several else found[0]
