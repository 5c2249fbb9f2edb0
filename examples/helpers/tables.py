"""Reads numbers from a table in a text file or a spreadsheet, as people and programs save them."""

import codecs
import csv
import re
import unicodedata
import zipfile
from pathlib import Path

import numpy as np
import pandas as pd

Rows = list[list[str]]
_SEPARATORS = ",;\t| "
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none"}
_NUMBER = re.compile(r"[-+−]?[.,]?\d[\d.,]*([eEdD][-+−]?\d+)?")
_CELL_ERROR = re.compile(r"#([A-Z/0_]+[!?]|N/A|NV)")  # A spreadsheet's, such as #DIV/0!
_HEAD = 200  # How many lines may come before the values.


class DataError(Exception):
    """What is wrong with a file, in words for its owner."""


def matching(name: str, names: list[str]) -> list[int]:
    """The places of a name: spelt exactly, or else in any case, or else with a unit after it."""

    def loose(text: str) -> str:
        return unicodedata.normalize("NFKC", text).casefold().strip("#%\"' ")

    def unitless(text: str) -> str:
        return re.sub(r"\s*(\[.*\]|\(.*\))$", "", loose(text))

    for wanted, form in ((name, str), (loose(name), loose), (loose(name), unitless)):
        if found := [k for k, other in enumerate(names) if form(other) == wanted]:
            return found
    return []


def read_table(
    path: Path, names: list[str], decimal: str | None, may_be_missing: tuple
) -> pd.DataFrame:
    """The wanted columns as numbers, with NaN for gaps, indexed by line number."""
    if path.suffix.lower() in (".xlsx", ".xlsm"):
        rows, separator = _best_sheet(path, names), None
    else:
        lines = re.split("\r\n|\r|\n", _read_text(path))
        separator = max(
            _SEPARATORS, key=lambda mark: _fitness(_split(lines[:_HEAD], mark), names, mark)
        )
        rows = _split(lines, separator)
    table = _wanted_cells(rows, names)
    if table.empty:
        raise DataError(f"column {names[0]!r} holds no values")
    if separator == " " and len({len(rows[line - 1]) for line in table.index}) > 1:
        line = min(table.index, key=lambda line: len(rows[line - 1]))
        raise DataError(
            f"line {line} has fewer values than others, and spaces don't show which are missing"
        )
    mark = "." if separator is None else decimal or _decimal_mark(table, separator)
    return _to_numbers(table, mark, may_be_missing)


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
    return text.rstrip("\x1a")


def _split(lines: list[str], separator: str) -> Rows:
    if separator == " ":
        lines = [" ".join(line.split()) for line in lines]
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


def _numbers_in(row: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(cell)) for cell in row)


def _is_comment(row: list[str]) -> bool:
    is_overflow = not row[0].strip("#") and _numbers_in(row) > 0  # A narrow column shows ####.
    return row[0].startswith(("#", "%", "//")) and not (
        _CELL_ERROR.fullmatch(row[0]) or is_overflow
    )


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
        sheets = pd.read_excel(
            path, None, header=None, dtype=str, na_filter=False, engine="openpyxl"
        )
    except (OSError, ValueError, KeyError, zipfile.BadZipFile) as error:
        raise DataError(f"it is not a readable workbook ({error})") from error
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


def _wanted_cells(rows: Rows, names: list[str]) -> pd.DataFrame:
    head = rows[:_HEAD]
    header: list[str] = []
    first = next(
        (k for k, row in enumerate(head) if 2 * _numbers_in(row) > sum(map(bool, row))), len(head)
    )
    if not all(name.isdigit() for name in names):
        at = max(
            range(len(head)),
            key=lambda k: (_names_in(head[k], names), k < first and sum(map(bool, head[k]))),
        )
        header, first = head[at], at + 1
    while header and not header[-1]:
        header = header[:-1]
    lines = {number: row for number, row in enumerate(rows[first:], first + 1) if any(row)}
    lines = {n: row for n, row in lines.items() if not _is_comment(row)}
    width = len(header) or max(map(len, lines.values()), default=0)
    places = [_place(name, header, width) for name in names]
    for number, row in lines.items():
        if header and any(row[width:]):
            raise DataError(f"line {number} has more values than the header has names")
    cells = {n: [row[k] if k < len(row) else "" for k in places] for n, row in lines.items()}
    table = pd.DataFrame.from_dict(cells, "index", dtype=object, columns=names)
    # Up to two lines under the header may give units, such as "V" or "1/s", in place of numbers.
    for _ in range(2 * bool(header)):
        words = [cell for cell in table.to_numpy()[:1].ravel() if cell.casefold() not in _MISSING]
        is_faulty = any("inf" in word.lower() or _CELL_ERROR.fullmatch(word) for word in words)
        if words and not _numbers_in(words) and not is_faulty:
            table = table.iloc[1:]
    return table


def _place(name: str, header: list[str], width: int) -> int:
    if name.isdigit():
        if not 1 <= int(name) <= width:
            raise DataError(f"column {name} is missing; they are numbered from 1 to {width}")
        return int(name) - 1
    found = matching(name, header)
    if len(found) != 1:
        fault, named = "appears twice" if found else "is missing", [x for x in header if x]
        if named and _numbers_in(named) == len(named):
            raise DataError(f"column {name!r} {fault}; there is no header, so give numbers, from 1")
        raise DataError(f"column {name!r} {fault}; the header has {named}")
    return found[0]


def _decimal_mark(table: pd.DataFrame, separator: str) -> str:
    cells = table.stack().astype(str)
    with_mark = {mark: cells[cells.str.contains(mark, regex=False)] for mark in ".,"}
    mark = max(with_mark, key=lambda m: len(with_mark[m]))
    marked, usual = with_mark[mark], "," if separator == ";" else "."
    if mark != usual and len(marked) and marked.str.fullmatch(r"-?[1-9]\d{0,2}[.,]\d{3}").all():
        raise DataError(
            f"in {marked.iloc[0]!r}, {mark!r} could mark decimals or thousands; "
            f"pass --decimal {mark!r} if it marks decimals, and otherwise remove it"
        )
    return mark


def _to_numbers(table: pd.DataFrame, decimal: str, may_be_missing: tuple) -> pd.DataFrame:
    """Empty cells become NaN, as does "NaN" where values may be missing. Other text is refused."""
    swap = str.maketrans(".,−dD", ",.-ee") if decimal == "," else str.maketrans("−dD", "-ee")
    table = table.copy()
    for name in {*may_be_missing} & {*table}:
        table[name] = table[name].map(lambda cell: "" if cell.casefold() in _MISSING else cell)
    numbers = table.map(lambda cell: cell.translate(swap)).apply(pd.to_numeric, errors="coerce")
    numbers = numbers.astype("float64")
    wrong = (~np.isfinite(numbers) & (table != "")).stack()
    if wrong.any():
        line, name = wrong.idxmax()
        raise DataError(
            f"column {name!r} has {table.at[line, name]!r} on line {line}, not a number"
        )
    return numbers
