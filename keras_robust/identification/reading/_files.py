"""Reads columns of measurements from the files that people have: tables, or named arrays."""

import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from keras_robust.identification.reading import _times
from keras_robust.identification.reading._arrays import ARRAY_READERS, Arrays, column_of
from keras_robust.identification.reading._names import DataError
from keras_robust.identification.reading._numbers import NUMBER, decimal_mark, to_numbers
from keras_robust.identification.reading._tables import Table, read_table

_SUMMARY = re.compile(
    r"(?i)\W*((grand |sub)?totals?|sum|summe|somme|suma|gesamt|totaal|totale|average|avg|mean"
    r"|mittelwert|moyenne|median|min(imum)?|max(imum)?|count|std\.? ?dev\w*|[合总總]计?計?)\W*"
)
_MOST_SUMMARIES = 8
NO_TIME = "none"


class Spelling(NamedTuple):
    """What a user may have to say of a file. `None` leaves it to be found."""

    decimal: str | None = None
    day_first: bool | None = None
    time: str | None = None  # Its column, or `NO_TIME`.


class Columns(NamedTuple):
    frame: pd.DataFrame  # Indexed by time, if the file has that.
    names: dict[str, list[str]]  # For each name that was asked for, its columns in the frame.
    notes: list[str]

    def of(self, names: list[str]) -> pd.DataFrame:
        return self.frame[[column for name in names for column in self.names[name]]]


def _require_file(path: Path) -> None:
    if not path.is_file():
        raise DataError("it is a folder" if path.is_dir() else "there is no such file")


def _numbers(
    table: Table, places: dict[str, int], decimal: str | None, may_be_missing: Collection[str]
) -> tuple[pd.DataFrame, list[str]]:
    """The columns, indexed by line number, without any last lines of totals. Then notes."""
    cells, notes = table.cells, []
    if cells.empty:
        raise DataError(f"column {next(iter(places))!r} holds no values")
    kept = len(cells)
    while len(cells) - _MOST_SUMMARIES < kept > 1 and _is_labelled(cells, kept - 1):
        kept -= 1
    wanted = cells.iloc[:kept][[*{*places.values()}]]
    mark = "." if table.separator is None else decimal or decimal_mark(wanted, table.separator)
    columns = {}
    for name, place in places.items():
        columns[name], words = to_numbers(name, wanted[place], mark, name in may_be_missing)
        if words:
            said = ", ".join(f"{word[:30]!r} ({count:,})" for word, count in words.most_common(5))
            notes.append(
                f"Column {name!r} has {words.total():,} status words, read as missing: {said}."
            )
    numbers = pd.DataFrame(columns, wanted.index)
    numbers = numbers.iloc[:-1] if _is_sum(numbers.to_numpy()) else numbers
    if len(numbers) < len(cells):
        line = cells.index[len(numbers)]
        notes.append(f"From line {line} on, the table holds totals, so that was left out.")
    return numbers, notes


def _is_labelled(cells: pd.DataFrame, row: int) -> bool:
    """Whether a cell calls the row a total. A column that always says "Average" does not."""
    return any(
        _SUMMARY.fullmatch(a) and a != b
        for a, b in zip(cells.iloc[row], cells.iloc[0], strict=True)
    )


def _is_sum(values: np.ndarray) -> bool:
    """Whether the last row is the sum of the others, to within its rounding."""
    given = ~np.isnan(values[-1])
    last, rest = values[-1, given], np.nan_to_num(values[:-1, given])
    if len(rest) < 10 or not given.any():
        return False
    total = rest.sum(axis=0)
    is_near = abs(last - total) <= 1e-3 * (abs(total) + rest.std(axis=0) * np.sqrt(len(rest)))
    # A column of times has no sum, so one column that stands out will do.
    stands_out = is_near & (abs(last) > 2 * abs(rest).max(axis=0))
    return bool(stands_out.any() or (is_near.all() and len(last) > 1 and np.all(last != 0)))


def read_log(path: Path, names: list[str], spelling: Spelling) -> Columns:
    """The named columns, in which any value may be missing."""
    _require_file(path)
    if path.suffix.lower() in ARRAY_READERS:
        return _from_arrays(ARRAY_READERS[path.suffix.lower()](path), names, spelling)
    is_named = spelling.time not in (None, NO_TIME)
    table = read_table(path, names + [spelling.time or ""] * is_named)
    places = {name: table.place(name) for name in names}
    if len({*places.values()}) < len(names):
        raise DataError(f"the names {names} give one column twice")
    frame, notes = _numbers(table, places, spelling.decimal, names)
    for name, column in frame.items():
        if column.isna().all():
            raise DataError(f"column {name!r} holds no numbers")
    cells, clock = table.cells.loc[frame.index], list[int]()
    if is_named:
        clock = [table.place(spelling.time or "")]
    elif spelling.time is None:
        clock = _times.time_columns(table.header, [*cells.iloc[0]], [*places.values()])
    if clock:
        frame = _by_time(frame, _time_of(table, cells, clock, spelling), notes)
    else:
        frame = frame.reset_index(drop=True)
    return Columns(frame, {name: [name] for name in names}, notes)


def _time_of(table: Table, cells: pd.DataFrame, clock: list[int], spelling: Spelling) -> pd.Index:
    name = table.header[clock[0]] if table.header else str(clock[0] + 1)
    texts = cells[clock[0]] if len(clock) == 1 else cells[clock[0]] + " " + cells[clock[1]]
    if NUMBER.fullmatch(texts.iloc[0]) and not _times.TIMESTAMP.fullmatch(texts.iloc[0]):
        mark = "." if table.separator is None else spelling.decimal
        mark = mark or decimal_mark(cells, table.separator or ",")
        times = _times.from_numbers(name, to_numbers(name, texts, mark, True)[0])
    else:
        times = _times.from_text(texts, spelling.day_first)
    wrong = np.flatnonzero(times.isna())
    # A few last lines with no time are a footer.
    if len(wrong) and (
        wrong[0] + len(wrong) < len(times) or len(wrong) > min(_MOST_SUMMARIES, len(times) - 1)
    ):
        raise DataError(
            f"column {name!r} has {texts.iloc[wrong[0]][:60]!r} on line "
            f"{texts.index[wrong[0]]}, not a time; name the right column with --time, or pass "
            f"--time {NO_TIME}"
        )
    return times.rename(name)


def _by_time(frame: pd.DataFrame, times: pd.Index, notes: list[str]) -> pd.DataFrame:
    if times.hasnans:
        line = frame.index[times.isna()][0]
        notes.append(f"From line {line} on, the table has no times, so that was left out.")
    frame = frame.set_axis(times)[times.notna()]
    is_newest_first = np.mean(frame.index[1:] < frame.index[:-1]) > 0.9 if len(frame) > 1 else False
    return frame.iloc[::-1] if is_newest_first else frame


def _from_arrays(arrays: Arrays, names: list[str], spelling: Spelling) -> Columns:
    found = {name: column_of(arrays, name) for name in names}
    _require_alike(found, names)
    labels = {
        name: [f"{name}:{k + 1}" for k in range(x.shape[1])] if x.shape[1] > 1 else [name]
        for name, x in found.items()
    }
    frame = pd.DataFrame(
        np.hstack([*found.values()]), columns=[c for x in labels.values() for c in x]
    )
    if spelling.time is not None and spelling.time != NO_TIME:
        _require_alike(found | {spelling.time: (times := column_of(arrays, spelling.time))}, names)
        frame.index = _times.from_numbers(spelling.time, times[:, 0])
    return Columns(frame, labels, [])


def _require_alike(columns: dict[str, np.ndarray], may_be_missing: Collection[str]) -> None:
    lengths = {name: len(values) for name, values in columns.items()}
    if len({*lengths.values()}) > 1:
        raise DataError(f"the columns of one record differ in length: {lengths}")
    for name, values in columns.items():
        wrong = np.argwhere(np.isinf(values) if name in may_be_missing else ~np.isfinite(values))
        if len(wrong):
            raise DataError(f"{name!r} has {values[tuple(wrong[0])]} at sample {wrong[0, 0]}")


def read_records(
    path: Path, records: list[list[str]], decimal: str | None, may_be_missing: tuple[str, ...] = ()
) -> list[np.ndarray]:
    """For each record, a list of column names or numbers, an array of shape (samples, columns).

    Records may differ in length, and rows are taken in order. Only the columns in `may_be_missing`
    may have gaps, which become NaN.
    """
    names = list(dict.fromkeys(name for record in records for name in record))
    _require_file(path)
    if path.suffix.lower() in ARRAY_READERS:
        arrays = ARRAY_READERS[path.suffix.lower()](path)
        found = [{name: column_of(arrays, name) for name in record} for record in records]
        for columns in found:
            _require_alike(columns, may_be_missing)
        return [np.hstack([x[name] for name in r]) for x, r in zip(found, records, strict=True)]
    table = read_table(path, names)
    numbers, _ = _numbers(
        table, {name: table.place(name) for name in names}, decimal, may_be_missing
    )
    return [_record(numbers, record, may_be_missing) for record in records]


def _record(
    numbers: pd.DataFrame, record: list[str], may_be_missing: Collection[str]
) -> np.ndarray:
    if (last := numbers[record].last_valid_index()) is None:
        raise DataError(f"column {record[0]!r} holds no values")
    needed = [name for name in dict.fromkeys(record) if name not in may_be_missing]
    if (gaps := numbers.loc[:last, needed].isna().stack()).any():
        line, name = gaps.idxmax()
        raise DataError(f"column {name!r} has a gap on line {line}; fill it in or cut the data")
    return numbers.loc[:last, record].to_numpy("float64")
