"""Finds the table in a text file, a workbook or a Parquet file, as people save them."""

import codecs
import csv
import io
import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from keras_robust.identification.reading._names import DataError, matching, opening
from keras_robust.identification.reading._numbers import CELL_ERROR, MISSING, NUMBER
from keras_robust.identification.reading._times import TIMESTAMP

Rows = list[list[str]]
_SEPARATORS = ",;\t| "
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_HEAD = 200  # How many lines may come before the values.
_SPARE = 8  # Columns beyond the header's, for trailing separators.


class Table(NamedTuple):
    header: list[str]  # Empty if there is none.
    cells: pd.DataFrame  # Trimmed text, in columns numbered from 0, indexed by line number.
    separator: str | None  # `None` if the file holds numbers as such.

    def place(self, name: str) -> int:
        width = len(self.header) or self.cells.shape[1]
        if name.isdigit() and name not in self.header:
            if not 1 <= int(name) <= width:
                raise DataError(f"column {name} is missing; they are numbered from 1 to {width}")
            return int(name) - 1
        if len(found := matching(name, self.header)) != 1:
            fault, named = "appears twice" if found else "is missing", [x for x in self.header if x]
            if named and _numbers_in(named) == len(named):
                raise DataError(
                    f"column {name!r} {fault}; there is no header, so give numbers, from 1"
                )
            raise DataError(f"column {name!r} {fault}; the header has {named[:40]}")
        return found[0]


def read_table(path: Path, names: list[str]) -> Table:
    """The names that are wanted help to find the separator, the sheet and the header."""
    if path.suffix.lower() in (".parquet", ".pq"):
        return _from_parquet(path)
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        rows, separator = _best_sheet(path, names), None
        header, first = _header(rows[:_HEAD], names)
        cells = _frame(rows[first:], first)
    else:
        text = _read_text(path)
        head = text.split("\n", _HEAD)[:_HEAD]
        separator = max(_SEPARATORS, key=lambda mark: _fitness(_split(head, mark), names, mark))
        header, first = _header(rows := _split(head, separator), names)
        if 0 < first < len(head) and head[first - 1].count('"') % 2:
            header, first = _broken_header(head, first, separator) or (header, first)
        width = max([len(header), *map(len, rows[first:])]) + _SPARE
        cells = _parsed("".join(text.split("\n", first)[first:]), first, separator, width)
    return Table(header, _values(cells, header, separator), separator)


def _from_parquet(path: Path) -> Table:
    try:
        frame = pd.read_parquet(path)
    except ImportError as error:
        raise ImportError("Parquet needs pyarrow: install `keras_robust[cli]`.") from error
    except (OSError, ValueError) as error:
        raise DataError(f"it is not a readable Parquet file ({error})") from error
    if frame.index.name is not None or frame.index.dtype.kind in "Mm":
        frame = frame.reset_index(allow_duplicates=True)
    columns = {}
    for k, (_, column) in enumerate(frame.items()):
        column = column.dt.total_seconds() if column.dtype.kind == "m" else column
        columns[k] = column.astype(str).where(column.notna(), "").str.strip().to_numpy()
    cells = pd.DataFrame(columns, np.arange(1, len(frame) + 1), dtype=str)
    return Table([*map(str, frame.columns)], cells, None)


def _read_text(path: Path) -> str:
    try:
        raw = path.read_bytes()
    except OSError as error:
        raise DataError(error.strerror) from error
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")  # Digits are the same in every code page.
    if "\0" in text:
        raise DataError("it is not a text file; save it as CSV in UTF-8, or as .xlsx")
    return text.rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def _split(lines: list[str], separator: str) -> Rows:
    if separator == " ":
        lines = [re.sub("[ \t]+", " ", line).strip() for line in lines]
    # A comment mark may lead the header, as NumPy writes it. Each line is read alone, so that a
    # stray quote cannot swallow those after it.
    readers = (
        csv.reader([re.sub(r"^[#%]+ +", "#", line)], delimiter=separator, skipinitialspace=True)
        for line in lines
    )
    try:
        return [[cell.strip() for cell in next(reader, [])] for reader in readers]
    except csv.Error as error:
        raise DataError(f"it cannot be parsed: {error}") from error


def _broken_header(head: list[str], first: int, separator: str) -> tuple[list[str], int] | None:
    """A header in which a quoted name has a line break. Line `first − 1` is a part of it."""
    for start, end in ((first - 1, first + 1), (max(first - 2, 0), first)):
        if (joined := " ".join(head[start:end])).count('"') % 2 == 0:
            return _split([joined], separator)[0], end
    return None


def _frame(rows: Rows, first: int) -> pd.DataFrame:
    return pd.DataFrame(rows, np.arange(first + 1, first + 1 + len(rows))).fillna("").astype(str)


def _parsed(body: str, first: int, separator: str, width: int) -> pd.DataFrame:
    """By pandas where it can, and otherwise line by line."""
    body = body.rstrip("\n")
    options = {
        "dtype": str,
        "na_filter": False,
        "skip_blank_lines": False,
        "skipinitialspace": True,
    }
    try:
        mark = r"\s+" if separator == " " else separator
        cells = pd.read_csv(io.StringIO(body), sep=mark, names=range(width), **options).fillna("")
    except (pd.errors.ParserError, pd.errors.EmptyDataError):
        return _frame(_split(body.split("\n"), separator), first)
    lines = np.ones(len(cells), int)
    if len(cells) <= body.count("\n"):
        for _, column in cells.items():
            lines += column.str.count("\n").to_numpy(int)
            # A stray quote would swallow whole rows, which a remark does not look like.
            broken = column[column.str.contains("\n")].str.split("\n").str[1:].explode()
            if any(_numbers_in(row) > 1 for row in _split([*broken], separator)):
                return _frame(_split(body.split("\n"), separator), first)
    if not isinstance(cells.index, pd.RangeIndex):  # The first row was wider than all the names.
        return _frame(_split(body.split("\n"), separator), first)
    cells.index = first + 1 + np.cumsum(lines) - lines
    return pd.DataFrame({k: column.str.strip() for k, column in cells.items()})


def _numbers_in(row: list[str]) -> int:
    return sum(bool(NUMBER.fullmatch(cell) or TIMESTAMP.fullmatch(cell)) for cell in row)


def _is_comment(row: list[str]) -> bool:
    is_overflow = not row[0].strip("#") and _numbers_in(row) > 0  # A narrow column shows ####.
    return not (CELL_ERROR.fullmatch(row[0]) or is_overflow)


def _names_in(row: list[str], names: list[str]) -> int:
    return sum(bool(matching(name, row)) for name in names if not name.isdigit())


def _fitness(rows: Rows, names: list[str], separator: str = "") -> tuple:
    """How well a reading finds the names, and then how many lines it makes wholly of numbers."""
    whole = [row for row in rows if _numbers_in(row) == sum(map(bool, row)) > 1]
    found = max((_names_in(row, names) for row in rows), default=0)
    return (
        found,
        len(whole),
        sum(_numbers_in(row) > 1 for row in rows),
        max(map(len, rows), default=0) * (separator != " "),
    )


def _best_sheet(path: Path, names: list[str]) -> Rows:
    try:
        with opening("a readable workbook"):
            sheets = pd.read_excel(
                path, None, header=None, dtype=str, na_filter=False, engine="openpyxl"
            )
    except ImportError as error:
        raise ImportError("Workbooks need openpyxl: install `keras_robust[cli]`.") from error
    tables = {
        title: [[cell.strip() for cell in row] for row in sheet.to_numpy()]
        for title, sheet in sheets.items()
    }
    scores = {title: _fitness(rows[:_HEAD], names) for title, rows in tables.items()}
    best = max(scores.values())
    equal = [title for title, score in scores.items() if score[0] == best[0] and score[2]]
    if len(equal) > 1:
        raise DataError(f"the sheets {equal} could each be the one; save that one in a file alone")
    return tables[equal[0] if equal else max(scores, key=scores.__getitem__)]


def _header(head: Rows, names: list[str]) -> tuple[list[str], int]:
    """The names, and how many lines come before the values."""
    first = next(
        (k for k, row in enumerate(head) if 2 * _numbers_in(row) > sum(map(bool, row))), len(head)
    )
    if all(name.isdigit() for name in names) or not head:
        return [], first
    at = max(
        range(len(head)),
        key=lambda k: (_names_in(head[k], names), k < first and sum(map(bool, head[k]))),
    )
    header = head[at]
    while header and not header[-1]:
        header = header[:-1]
    return header, at + 1


def _values(cells: pd.DataFrame, header: list[str], separator: str | None) -> pd.DataFrame:
    """Without blank lines, comments, repeats of the header, and lines of units."""
    if cells.empty:
        return cells.reindex(columns=range(len(header)))
    is_filled = (cells != "").to_numpy()
    is_kept = is_filled.any(axis=1)
    for k in np.flatnonzero(cells[0].str.startswith(("#", "%", "//"))):
        is_kept[k] = not _is_comment([*cells.iloc[k]])
    for k in np.flatnonzero(cells[0] == header[0]) if header and header[0] else ():
        is_kept[k] &= [*cells.iloc[k, : len(header)]] != header
    # Up to two lines under the header may give units, such as "V" or "1/s", in place of numbers.
    for k in np.flatnonzero(is_kept)[: 2 * bool(header)]:
        words = [cell for cell in cells.iloc[k] if cell.casefold() not in MISSING]
        is_faulty = any("inf" in word.lower() or CELL_ERROR.fullmatch(word) for word in words)
        if not words or _numbers_in(words) or is_faulty:
            break
        is_kept[k] = False
    cells, is_filled = cells[is_kept], is_filled[is_kept]
    width = len(header) or int(np.flatnonzero(is_filled.any(axis=0)).max(initial=-1)) + 1
    if (is_long := is_filled[:, width:].any(axis=1)).any():
        raise DataError(f"line {cells.index[is_long][0]} has more values than the header has names")
    if separator == " " and np.ptp(counts := np.r_[is_filled.sum(axis=1), is_filled[:1].sum()]):
        raise DataError(
            f"line {cells.index[counts.argmin()]} has fewer values than others, and spaces don't "
            "show which are missing"
        )
    return cells.reindex(columns=range(width), fill_value="")
