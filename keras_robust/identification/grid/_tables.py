"""Reads arrays and pandas objects as tables of numbers, with their names, units and notes."""

import sys
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import keras
import numpy as np

from keras_robust import _arguments
from keras_robust.identification.grid._clock import as_times

if TYPE_CHECKING:
    import pandas as pd

Names = tuple[str, ...] | None
# A user gives an array, a tensor or a pandas object for one record, or a list of them for several.
Records: TypeAlias = Any


class Table(NamedTuple):
    """One record of one argument, row for row as it was given."""

    label: str
    values: np.ndarray  # Its shape is (rows, channels), and NaN marks a missing value.
    names: Names
    labels: "pd.Index | None"  # This is the pandas index, if there is one.
    is_flat: bool
    attrs: dict[str, Any]  # `read_log` leaves these on a DataFrame.

    @property
    def has_time(self) -> bool:
        return as_times(self.labels) is not None

    def each(self, key: str) -> list[Any]:
        """Returns what `attrs` holds under this key for each channel, or `None`."""
        by_name = self.attrs.get(key)
        if not self.names or not isinstance(by_name, dict):
            return [None] * self.values.shape[1]
        return [by_name.get(name) for name in self.names]


def _is_pandas(value: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def _named_columns(
    label: str, frame: "pd.DataFrame", expected: Names
) -> tuple["pd.DataFrame", Names]:
    names = tuple(map(str, frame.columns))
    for name in expected or names:
        if names.count(name) != 1:
            problem = "has no column" if name not in names else "has several columns named"
            raise ValueError(
                f"`{label}` {problem} {name!r}. Columns are matched by name. "
                f"Received: columns={list(names)}"
            )
    return frame.iloc[:, [names.index(name) for name in expected or names]], expected or names


def _numbers(item: Records) -> np.ndarray:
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


def _table(label: str, item: Records, expected: Names) -> Table:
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
    return Table(
        label, values, names, labels, array.ndim == 1, {} if labels is None else item.attrs
    )


def as_tables(name: str, value: Records, expected: Names = None) -> tuple[list[Table], bool]:
    """Returns each record, and whether a list of them was given.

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
