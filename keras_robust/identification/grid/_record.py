"""Reads one record's inputs and outputs as signals on one time line, before there is a grid."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from keras_robust.identification.grid import _between, _clock
from keras_robust.identification.grid._between import HELD, ON_CHANGE, Signal
from keras_robust.identification.grid._tables import Table
from keras_robust.identification.reading import _order
from keras_robust.identification.reading._names import DataError, counted, listed

if TYPE_CHECKING:
    import pandas as pd


class Rows(NamedTuple):
    """The rows of one table, or of two that share them."""

    labels: "pd.Index | None"  # This is the pandas index, if there is one.
    # These are the rows' times as they were given, or sample numbers if there is no time.
    seconds: np.ndarray
    kept: np.ndarray  # These rows are not copies of others. The earliest comes first.


class RawRecord(NamedTuple):
    """One record's signals, each at its own times."""

    label: str
    signals: list[Signal]  # The inputs come first, and then the outputs.
    kinds: list[str]  # They say what each signal did between its values.
    inputs: int
    # If there is a step at the very first instant, the inputs had these values before it.
    before: np.ndarray | None
    of_u: Rows
    of_y: Rows
    output_end: float  # The table of outputs ends at this time.
    has_time: bool
    notes: list[str]

    @property
    def instants(self) -> np.ndarray:
        return np.union1d(self.of_u.seconds, self.of_y.seconds)

    def rates(self) -> dict[int, float]:
        """Returns the sample time of each channel that can set the grid's.

        A rare command cannot.
        """
        found, rare = dict[int, float](), dict[int, float]()
        for k, (signal, kind) in enumerate(zip(self.signals, self.kinds, strict=True)):
            if len(signal.times) > 1 and kind != ON_CHANGE:
                found[k] = _clock.sample_time_of(signal.times)
            elif len(signal.times) > 1:
                (rare if k < self.inputs else found)[k] = _clock.scan_time_of(signal.times)
        return found or rare

    def sample_time(self) -> float | None:
        """Returns the fastest channel's sample time, or that of the rows if it is much the same."""
        if len(instants := self.instants) < 2:
            return None
        of_rows = _clock.sample_time_of(instants)
        fastest = min(self.rates().values(), default=of_rows)
        is_regular = _clock.counted_grid(instants, of_rows) is not None
        is_on_change = all(kind == ON_CHANGE for kind in self.kinds)
        if is_regular and (_clock.is_same_rate(of_rows, fastest) or is_on_change):
            return min(of_rows, fastest) if is_on_change else of_rows
        return fastest


def _untimed(u: Table, y: Table | None) -> tuple[Rows, list[str]]:
    labels, rows = u.labels, np.arange(len(u.values))
    if labels is None and y is not None and len(y.values) == len(rows):
        labels = y.labels
    if labels is not None and _clock.is_counter(labels):
        return Rows(labels, np.asarray(labels - labels[0], "float64"), rows), []
    notes = []
    if labels is not None and labels.dtype.kind in "iu" and not labels.is_monotonic_decreasing:
        notes.append(
            "The index numbers the rows out of order, and they were taken as they come. If they "
            "were shuffled, sort them. If they join several runs, pass those as a list."
        )
    return Rows(labels, rows.astype("float64"), rows), notes


def _timed(
    tables: list[Table], indexes: list["pd.Index"], sample_time: float | None
) -> tuple[list[Rows], list[str]]:
    found, notes, indexes = [], [], _order.without_clock_changes(indexes)
    _order.require_one_kind(indexes, [f"`{table.label}`" for table in tables])
    for table, times in zip(tables, indexes, strict=True):
        order = _order.in_order(times, table.values, "row {}".format, sample_time)
        seconds = _order.seconds_of(times, indexes[0][0])
        seconds = seconds if order.shifts is None else seconds + order.shifts
        found.append(Rows(table.labels, seconds, order.kept))
        notes += order.notes
        if len(order.steps):
            step = float(np.median(np.diff(np.unique(seconds)))) if np.ptp(seconds) else None
            places = listed(times[order.steps], functools.partial(_clock.spelt, sample_time=step))
            notes.append(
                f"Read {counted(len(order.steps), 'repeated time')} as the values before and "
                f"after a step, at {places}."
            )
    if max(rows.seconds.min() for rows in found) > min(rows.seconds.max() for rows in found):
        spans = " and ".join(f"{times.min()} to {times.max()}" for times in indexes)
        raise DataError(f"the inputs and the outputs share no time: they span {spans}")
    return found, [*dict.fromkeys(notes)]


def _rows(u: Table, y: Table | None, sample_time: float | None) -> tuple[list[Rows], list[str]]:
    """Pairs rows by time if both tables tell it, and otherwise in order. `y` may end early."""
    of_u, of_y = _clock.as_times(u.labels), y and _clock.as_times(y.labels)
    if y and of_u is not None and of_y is not None and not of_u[: len(of_y)].equals(of_y):
        return _timed([u, y], [of_u, of_y], sample_time)
    if y and len(y.values) == len(u.values):
        u = u._replace(values=np.hstack([u.values, y.values]))
        if of_u is None and of_y is not None:
            u, of_u = u._replace(label=y.label, labels=y.labels), of_y
    if of_u is None:
        rows, notes = _untimed(u, y)
        return [rows], notes
    return _timed([u], [of_u], sample_time)


def _signals(table: Table, rows: Rows) -> list[Signal]:
    found, kept = [], rows.kept[rows.kept < len(table.values)]
    for values, faults in zip(table.values.T, table.each("faults"), strict=True):
        known = kept[~np.isnan(values[kept])]
        # Of two values at one instant, the later one holds from then on.
        known = known[np.diff(rows.seconds[known], append=np.inf) > 0]
        bad = np.zeros(0)
        if faults and (times := _clock.as_times(rows.labels)) is not None:
            bad = np.sort(rows.seconds[np.isin(_order.ticks_of(times), faults)])
        found.append(Signal(rows.seconds[known], values[known], bad))
    return found


def _before_a_first_step(u: Table, rows: Rows) -> np.ndarray | None:
    first = u.values[rows.kept[rows.seconds[rows.kept] == rows.seconds[rows.kept[0]]]]
    return first[0] if np.any(abs(first[0] - first[-1]) > 0) else None


def _kinds(
    inputs: list[Signal], outputs: list[Signal], rows: int, sample_time: float | None
) -> list[str]:
    everything = np.unique(np.hstack([signal.times for signal in inputs + outputs]))
    samples: float = max(len(signal.times) for signal in inputs + outputs)
    if not outputs:  # The rows and the fit's rate then show what an output would have shown.
        span = np.ptp(everything) if len(everything) else 0.0
        samples = max(rows, span / sample_time if sample_time and inputs[0].is_irregular else 0)
    of_outputs = [_between.of_an_output(signal) for signal in outputs]
    of_inputs = [_between.of_an_input(signal, samples, len(everything)) for signal in inputs]
    if {*of_outputs} == {ON_CHANGE}:
        # If rows are written only when something changes, an input in each of them waits too.
        for k, signal in enumerate(inputs):
            if np.array_equal(signal.times, everything):
                of_inputs[k] = ON_CHANGE
    return of_inputs + of_outputs


def record_of(
    u: Table, y: Table | None, given: Sequence[str | None], sample_time: float | None = None
) -> RawRecord:
    """Finds the times of the rows, and what each channel does between its values.

    Args:
        u, y: The inputs and the outputs. `y` may end early.
        given: For each input and then each output, what it does between values, if that is known.
        sample_time: That of the fit which will run on this record.
    """
    try:
        (of_u, *others), notes = _rows(u, y, sample_time)
    except DataError as error:
        raise DataError(f"Cannot use `{u.label}`: {error}.") from None
    of_y, has_time = others[0] if others else of_u, _clock.as_times(of_u.labels) is not None
    inputs, outputs = _signals(u, of_u), _signals(y, of_y) if y else []
    output_end = of_y.seconds[: len(y.values)].max() if y else -np.inf
    is_whole = output_end >= of_u.seconds.max() or bool(others)
    rate = sample_time if has_time else None
    kinds = _kinds(inputs, outputs if is_whole else [], len(u.values), rate)
    kinds += [] if is_whole else [_between.of_an_output(signal) for signal in outputs]
    for k, (signal, kind) in enumerate(zip(inputs + outputs, given, strict=False)):
        # A fit's input was stored on change. In a log at a steady rate, a gap is still an outage.
        is_steady = sample_time and kind == ON_CHANGE and not signal.is_irregular
        if kind and not is_steady:
            kinds[k] = _between.INTERPOLATED if kind == HELD and k >= len(inputs) else kind
    before = _before_a_first_step(u, of_u)
    signals = inputs + outputs
    return RawRecord(
        u.label, signals, kinds, len(inputs), before, of_u, of_y, output_end, has_time, notes
    )
