"""Reads arrays and pandas objects as records with named channels, on a regular grid."""

import dataclasses
import sys
from collections.abc import Sequence
from typing import Any, NamedTuple

import keras
import numpy as np

from keras_robust import _arguments
from keras_robust.identification.grid import _clock

Names = tuple[str, ...] | None


class Table(NamedTuple):
    """One record of one argument, row for row as it was given."""

    label: str
    values: np.ndarray  # (rows, channels), with NaN where one is missing.
    names: Names
    labels: Any  # The pandas index, if there is one.
    is_flat: bool


def _is_pandas(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def _named_columns(label: str, frame: Any, expected: Names) -> tuple[Any, Names]:
    names = tuple(map(str, frame.columns))
    for name in expected or names:
        if names.count(name) != 1:
            problem = "has no column" if name not in names else "has several columns named"
            raise ValueError(
                f"`{label}` {problem} {name!r}. Columns are matched by name. "
                f"Received: columns={list(names)}"
            )
    return frame.iloc[:, [names.index(name) for name in expected or names]], expected or names


def _numbers(item: Any) -> np.ndarray:
    if _is_pandas(item):
        dtypes = [item.dtype] if item.ndim == 1 else item.dtypes
        if any(dtype.kind in "cMm" for dtype in dtypes):
            raise TypeError(dtypes)
        return item.to_numpy("float64", copy=True, na_value=np.nan)
    if np.ma.isMaskedArray(item):
        return np.where(np.ma.getmaskarray(item), np.nan, _numbers(item.data))
    array = np.asarray(keras.ops.convert_to_numpy(item) if keras.ops.is_tensor(item) else item)
    if array.dtype.kind in "cUSMm":
        raise TypeError(array.dtype)
    return array.astype("float64")


def _table(label: str, item: Any, expected: Names) -> Table:
    names, labels = None, item.index if _is_pandas(item) else None
    if labels is not None and item.ndim == 2:
        item, names = _named_columns(label, item, expected)
    elif labels is not None and item.name is not None:
        names = (str(item.name),)
    try:
        array = _numbers(item)
    except (TypeError, ValueError) as error:
        wanted = "an array of real numbers, or a list of NumPy arrays for several records"
        if labels is not None:
            wanted = "real numbers in every column, with any time as the index"
        raise _arguments.refuse(label, item, wanted) from error
    if array.ndim not in (1, 2) or not array.size:
        wanted = "(samples,) or (samples, channels); pass several records as a list"
        raise _arguments.refuse(f"{label}.shape", array.shape, wanted)
    if len(wrong := np.argwhere(np.isinf(array))):
        place = f"{label}[{', '.join(map(str, wrong[0]))}]"
        raise _arguments.refuse(
            place, array[tuple(wrong[0])].item(), "finite, or NaN if it is missing"
        )
    values = np.ascontiguousarray(array.reshape(len(array), -1))
    return Table(label, values, names, labels, array.ndim == 1)


def as_tables(name: str, value: Any, expected: Names = None) -> tuple[list[Table], bool]:
    """Each record, and whether a list of them was given.

    A DataFrame's columns are picked by the `expected` names, or else by the first DataFrame's.
    """
    is_list = isinstance(value, list | tuple) and len(value) > 0
    # A list of lists of numbers is one record, written row by row.
    several = is_list and all(len(getattr(item, "shape", ())) > 0 for item in value)
    tables: list[Table] = []
    for k, item in enumerate(value if several else [value]):
        tables.append(_table(f"{name}[{k}]" if several else name, item, expected))
        if expected is None and not tables[-1].is_flat:
            expected = tables[-1].names
    if len({table.values.shape[1] for table in tables}) > 1:
        shapes = [table.values.shape for table in tables]
        raise _arguments.refuse(name, shapes, "records with equally many channels")
    return tables, several


@dataclasses.dataclass(frozen=True)
class Run:
    """One record on its grid. NaN marks what was not measured."""

    u: np.ndarray
    y: np.ndarray
    rows: np.ndarray  # The sample of each row that was given.
    labels: Any = None  # Of those rows.
    sample_time: float | None = None
    is_shuffled: bool = False  # Whether its index numbers the rows in another order.

    def place(self, sample: int, is_end: bool = False) -> str:
        """Where a sample is, in the user's own terms. A lost one is named by a row beside it."""
        row = int(np.searchsorted(self.rows, sample))
        row -= int(not is_end and self.rows[row] != sample)
        return str(row if self.labels is None else self.labels[row])


def _times(table: Table | None) -> Any:
    return None if table is None or table.labels is None else _clock.as_times(table.labels)


def _joined(u: Table, y: Table, only_at_inputs: bool) -> tuple[Table, Table]:
    """Two tables whose times differ, with the same rows."""
    indexes = [_times(u), _times(y)]
    for table, times in zip((u, y), indexes, strict=True):
        _clock.require_order(table.label, times)
    kinds = {(times.dtype.kind, getattr(times, "tz", None) is None) for times in indexes}
    shared = len(indexes[0].intersection(indexes[1])) if len(kinds) == 1 else 0
    if 2 * shared < min(map(len, indexes)) or (only_at_inputs and shared < len(indexes[1])):
        raise ValueError(
            f"Expected `{u.label}` and `{y.label}` to be sampled at the same times. Resample them, "
            "or pass `.to_numpy()` to pair their rows as they come. Received: indexes that start "
            f"at {indexes[0][0]} and {indexes[1][0]}, and share {shared} times"
        )
    union, tables = indexes[0].union(indexes[1]), []
    for table, times in zip((u, y), indexes, strict=True):
        values = np.full((len(union), table.values.shape[1]), np.nan)
        values[union.get_indexer(times)] = table.values
        tables.append(table._replace(values=values, labels=union))
    return tables[0], tables[1]


def on_grid(
    u: Table, y: Table | None, sample_time: float | None = None, only_at_inputs: bool = False
) -> Run:
    """Rows are paired by time if both tables tell it, and otherwise in order. `y` may end early.

    Args:
        u, y: The inputs and the outputs.
        sample_time: What a time index must have, if that is known.
        only_at_inputs: Whether to refuse an output at a time for which `u` has no row.
    """
    of_u, of_y = _times(u), _times(y)
    if y and of_u is not None and of_y is not None and not of_u[: len(of_y)].equals(of_y):
        u, y = _joined(u, y, only_at_inputs)
    clock = u
    if y and len(y.values) == len(u.values) and of_u is None:
        clock = y if of_y is not None or u.labels is None else u
    times, labels, is_shuffled = _times(clock), clock.labels, False
    grid = _clock.Grid(np.arange(len(u.values)), None)
    if times is not None:
        grid = _clock.grid_of(clock.label, times, sample_time)
    elif labels is not None and _clock.is_counter(labels):
        grid = _clock.grid_of(clock.label, labels)._replace(sample_time=None)
    elif labels is not None and labels.dtype.kind in "iu":
        is_shuffled = not labels.is_monotonic_decreasing

    def spread(values: np.ndarray) -> np.ndarray:
        result = np.full((grid.rows[-1] + 1, values.shape[1]), np.nan)
        result[grid.rows[: len(values)]] = values[: len(grid.rows)]
        return result

    outputs = np.zeros((0, 0)) if y is None else y.values
    return Run(spread(u.values), spread(outputs), grid.rows, labels, grid.sample_time, is_shuffled)


def channel_labels(kind: str, names: Names, count: int) -> list[str]:
    """What messages call each "input" or "output"."""
    return [f"{kind} {names[k]!r}" if names else f"{kind} {k}" for k in range(count)]


@dataclasses.dataclass(frozen=True)
class Log:
    runs: list[Run]
    input_names: Names
    output_names: Names
    sample_time: float | None
    is_flat: bool
    rests_before: bool = False  # Whether each record's first sample is the user's `u_before`.

    @classmethod
    def read(
        cls,
        u: Any,
        y: Any,
        sample_time: float | None = None,
        names: tuple[Names, Names] = (None, None),
    ) -> "Log":
        (inputs, _), (outputs, _) = as_tables("u", u, names[0]), as_tables("y", y, names[1])
        if len(inputs) != len(outputs) or any(
            len(a.values) != len(b.values) and (_times(a) is None or _times(b) is None)
            for a, b in zip(inputs, outputs, strict=True)
        ):
            of_u, of_y = ([len(table.values) for table in both] for both in (inputs, outputs))
            raise ValueError(
                "Expected `u` and `y` to have the same length, in each record, with samples along "
                f"axis 0. Received: lengths of u={of_u}, lengths of y={of_y}"
            )
        runs = []
        for pair in zip(inputs, outputs, strict=True):
            runs.append(on_grid(*pair, sample_time))
            sample_time = sample_time or runs[-1].sample_time
        found = (next((t.names for t in both if t.names), None) for both in (inputs, outputs))
        return cls(runs, next(found), next(found), sample_time, outputs[0].is_flat)

    def after_rest(self, before: np.ndarray) -> "Log":
        """Each record gains a first sample, with its row of these inputs and no output."""
        runs = [
            dataclasses.replace(
                run,
                u=np.vstack([u, run.u]),
                y=np.vstack([np.full(run.y.shape[1], np.nan), run.y]),
                rows=run.rows + 1,
            )
            for run, u in zip(self.runs, before, strict=True)
        ]
        return dataclasses.replace(self, runs=runs, rests_before=True)

    @property
    def inputs(self) -> list[str]:
        return channel_labels("input", self.input_names, self.runs[0].u.shape[1])

    @property
    def outputs(self) -> list[str]:
        return channel_labels("output", self.output_names, self.runs[0].y.shape[1])

    def places(self, stretches: Sequence[tuple[int, int, int]], most: int = 12) -> str:
        """Lists stretches, each given by its record, its first sample and its end."""
        texts = []
        for k, first, end in stretches[:most]:
            ends = dict.fromkeys(
                [self.runs[k].place(first), self.runs[k].place(end - 1, is_end=True)]
            )
            texts.append(" to ".join(ends) + f" in record {k}" * (len(self.runs) > 1))
        rest = len(stretches) - most
        return ", ".join(texts) + f" and {rest} more" * (rest > 0)
