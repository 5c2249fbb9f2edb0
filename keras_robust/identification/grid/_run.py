"""Puts one record on a grid."""

import dataclasses
from typing import TYPE_CHECKING

import numpy as np

from keras_robust.identification.grid import _clock
from keras_robust.identification.grid._between import INTERPOLATED, ON_CHANGE
from keras_robust.identification.grid._gaps import filled
from keras_robust.identification.grid._record import RawRecord
from keras_robust.identification.grid._resampling import on_samples
from keras_robust.identification.reading._order import MOST_SAMPLES

if TYPE_CHECKING:
    import pandas as pd

_FASTER = 1.4  # A log with so many rows for each sample is filtered.


@dataclasses.dataclass(frozen=True)
class Run:
    """One record on its grid. NaN marks what was not measured."""

    u: np.ndarray
    y: np.ndarray
    rows: np.ndarray  # Each row that was given lies here, in samples. It may be between two.
    labels: "pd.Index | None"  # This is the index of those rows.
    sample_time: float | None
    # They say what each input, and then each output, did between its values.
    kinds: tuple[str, ...]
    own_sample_time: float | None  # The record had this before any resampling.
    is_resampled: bool  # If so, values were moved in time, or made up for samples with no row.
    notes: tuple[str, ...]

    @property
    def is_held(self) -> np.ndarray:
        return np.array([kind != INTERPOLATED for kind in self.kinds[: self.u.shape[1]]])

    @property
    def filled_u(self) -> np.ndarray:
        return filled(self.u, self.is_held)

    def at_rows(self, signal: np.ndarray) -> np.ndarray:
        """Takes a signal from the grid back to the rows that were given."""
        rows = np.clip(self.rows, 0, len(signal) - 1)
        before, after = signal[np.floor(rows).astype(int)], signal[np.ceil(rows).astype(int)]
        return before + (rows % 1)[:, None] * (after - before)

    def place(self, sample: int, is_end: bool = False) -> str:
        """Names a sample in the user's own terms. A lost one is named by a row beside it."""
        beyond = (sample - self.rows) * (1 if is_end else -1)
        row = int(np.argmin(np.where(beyond > 0.5, len(self.u) + beyond, abs(beyond))))
        return str(row) if self.labels is None else _clock.spelt(self.labels[row], self.sample_time)


def _grid(record: RawRecord, rates: dict[int, float], sample_time: float) -> _clock.Grid:
    """Chooses a grid through every row if it can, and otherwise through one channel's values."""
    instants = record.instants
    # The inputs come first, since the model holds each from one sample to the next.
    alike = [k for k, rate in rates.items() if _clock.is_same_rate(rate, sample_time)]
    clocks = [record.signals[k].times for k in alike or rates] or [instants]
    fullest = max(map(len, clocks))
    clock = next(times for times in clocks if len(times) > fullest / 2)
    grid = _clock.counted_grid(instants, sample_time) or _clock.counted_grid(clock, sample_time)
    grid = grid or _clock.even_grid(clock, sample_time)
    if {*record.kinds[: record.inputs]} == {ON_CHANGE}:
        return grid  # However long they wait, the plant goes on.
    return _clock.with_short_outages(grid, instants)


def on_grid(record: RawRecord, sample_time: float | None, at_outputs: bool = False) -> Run:
    """Resamples each of a record's signals.

    Args:
        record: Its times are in seconds, or else they are sample numbers and keep their own rate.
        sample_time: The grid's. By default it is the record's own.
        at_outputs: Whether the run's rows are those of `y`, should it have any that `u` lacks.
    """
    rates, own = record.rates(), record.sample_time()
    if not record.has_time:
        instants, rates = record.instants, {}
        own = _clock.sample_time_of(instants) if len(instants) > 1 else None
    step = (sample_time if record.has_time else None) or own or 1.0
    grid = _grid(record, rates, step)
    is_filtered = record.has_time and own is not None and own * _FASTER < step

    first, last = grid.positions(record.instants[[0, -1]])
    # The filter reaches one sample further, and the first one must still be at rest.
    lead = 0 if record.before is None else 1 + is_filtered
    start = np.floor(first + 0.25) - lead
    count = int(np.ceil(last - 0.25) - start) + 1
    if count > max(MOST_SAMPLES, 2 * len(record.of_u.seconds)):
        raise ValueError(
            f"Cannot use `{record.label}`: at a sample time of {step:.6g} s, its grid would have "
            f"{count:,} samples, and the limit is {MOST_SAMPLES:,}. Check its first and last "
            "times, or pass a longer `sample_time`."
        )

    def placed(seconds: np.ndarray) -> np.ndarray:
        return grid.positions(seconds) - start if len(seconds) else seconds

    columns, is_resampled = [], is_filtered
    for k, (signal, kind) in enumerate(zip(record.signals, record.kinds, strict=True)):
        signal = signal._replace(times=placed(signal.times), faults=placed(signal.faults))
        is_input, is_whole = k < record.inputs, not np.any(signal.times % 1)
        if is_input and record.before is not None and len(signal.times):
            value = signal.values[0] if np.isnan(record.before[k]) else record.before[k]
            times, values = np.r_[:lead, signal.times], np.r_[[value] * lead, signal.values]
            signal = signal._replace(times=times, values=values)
        columns.append(on_samples(signal, kind, count, is_input, is_filtered))
        is_resampled |= not is_whole or np.sum(~np.isnan(columns[-1])) > len(signal.times)
    u, y = np.split(np.stack(columns, axis=1), [record.inputs], axis=1)
    if y.size:
        y[int(placed(np.array([record.output_end]))[0] + 1.5) :] = np.nan

    rows = record.of_u
    if at_outputs and not np.isin(record.of_y.seconds, rows.seconds).all():
        rows = record.of_y
    times = (step, own) if record.has_time else (None, None)
    return Run(
        np.ascontiguousarray(u),
        np.ascontiguousarray(y),
        placed(rows.seconds),
        rows.labels,
        times[0],
        tuple(record.kinds),
        times[1],
        bool(is_resampled),
        tuple(record.notes),
    )
