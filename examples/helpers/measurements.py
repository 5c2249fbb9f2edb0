"""Reads columns of measurements from the files that people have: text, sheets, or named arrays."""

from pathlib import Path

import numpy as np

from helpers.array_files import ARRAY_READERS, column_of
from helpers.tables import DataError, read_table

__all__ = ["DataError", "read_records"]


def read_records(
    path: Path, records: list[list[str]], decimal: str | None, may_be_missing: tuple[str, ...] = ()
) -> list[np.ndarray]:
    """For each record, a list of column names or numbers, an array of shape (samples, columns).

    Records may differ in length. The columns in `may_be_missing` get NaN where they have a gap.
    """
    names = list(dict.fromkeys(name for record in records for name in record))
    if not path.is_file():
        raise DataError("it is a folder" if path.is_dir() else "there is no such file")
    if path.suffix.lower() in ARRAY_READERS:
        arrays = ARRAY_READERS[path.suffix.lower()](path)
        return [_joined({n: column_of(arrays, n) for n in r}, r, may_be_missing) for r in records]
    numbers, found = read_table(path, names, decimal, may_be_missing), []
    for record in records:
        last = numbers[record].last_valid_index()
        if last is None:
            raise DataError(f"column {record[0]!r} holds no values")
        gaps = (
            numbers.loc[:last, [n for n in dict.fromkeys(record) if n not in may_be_missing]]
            .isna()
            .stack()
        )
        if gaps.any():
            line, name = gaps.idxmax()
            raise DataError(f"column {name!r} has a gap on line {line}; fill it in or cut the data")
        found.append(numbers.loc[:last, record].to_numpy("float64"))
    return found


def _joined(columns: dict[str, np.ndarray], record: list[str], may_be_missing: tuple) -> np.ndarray:
    lengths = {name: len(values) for name, values in columns.items()}
    if len({*lengths.values()}) > 1:
        raise DataError(f"the columns of one record differ in length: {lengths}")
    for name, values in columns.items():
        wrong = np.argwhere(np.isinf(values) if name in may_be_missing else ~np.isfinite(values))
        if len(wrong):
            raise DataError(f"{name!r} has {values[tuple(wrong[0])]} at sample {wrong[0, 0]}")
    return np.hstack([columns[name] for name in record])
