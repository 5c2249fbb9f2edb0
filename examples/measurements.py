"""Reads columns of measurements from a CSV file, as people and spreadsheets save them."""

import codecs
import csv
import io
from pathlib import Path

import numpy as np
import pandas as pd

_SEPARATORS = ",;\t|"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class DataError(Exception):
    """What is wrong with a file, in words for its owner."""


def read_records(path: Path, records: list[list[str]], decimal: str | None) -> list[np.ndarray]:
    """For each record, a list of column names, an array of shape (samples, columns).

    Records may differ in length. Lines with no values are skipped, as are any above the header.
    """
    names = list(dict.fromkeys(name for record in records for name in record))
    table, separator = _read_table(_read_text(path), names)
    numbers = _to_numbers(table, decimal or _decimal_mark(table, separator))
    arrays = []
    for record in records:
        last = numbers[record].last_valid_index()
        if last is None:
            raise DataError(f"column {record[0]!r} holds no values")
        gaps = numbers.loc[:last, record].isna().stack()
        if gaps.any():
            line, name = gaps.idxmax()
            raise DataError(f"column {name!r} has a gap on line {line}; fill it in or cut the data")
        arrays.append(numbers.loc[:last, record].to_numpy("float64"))
    return arrays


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
        raise DataError("it is not a text file; save it as CSV in UTF-8")
    return text


def _read_table(text: str, names: list[str]) -> tuple[pd.DataFrame, str]:
    """The named columns as text, indexed by line number, and the separator."""
    lines = text.splitlines() or [""]
    candidates = [
        (number, separator, [cell.strip() for cell in cells])
        for number, line in enumerate(lines[:50], start=1)
        for separator in _SEPARATORS
        for cells in csv.reader([line], delimiter=separator, skipinitialspace=True)
    ]
    number, separator, header = max(candidates, key=lambda c: (len({*names} & {*c[2]}), len(c[2])))
    for name in names:
        if header.count(name) != 1:
            fault = "appears twice" if name in header else "is missing"
            raise DataError(f"column {name!r} {fault}; the header has {[h for h in header if h]}")
    width = max(line.count(separator) for line in lines) + 1
    try:
        table = pd.read_csv(
            io.StringIO("\n".join(lines[number - 1 :])),
            sep=separator,
            names=range(width),
            dtype=str,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except pd.errors.ParserError as error:
        raise DataError(f"it cannot be parsed: {error}") from error
    table = table.set_axis(table.index + number).iloc[1:].fillna("").map(str.strip)
    named = max(k for k, name in enumerate(header) if name) + 1
    surplus = (table.iloc[:, named:] != "").any(axis=1)
    if surplus.any():
        raise DataError(f"line {surplus.idxmax()} has more values than the header has names")
    table = table[(table != "").any(axis=1)]
    return table[[header.index(name) for name in names]].set_axis(names, axis=1), separator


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


def _to_numbers(table: pd.DataFrame, decimal: str) -> pd.DataFrame:
    """Empty cells become NaN. Anything else that is not a finite number is refused."""
    swap = str.maketrans(".,−", ",.-") if decimal == "," else str.maketrans("−", "-")
    numbers = table.map(lambda cell: cell.translate(swap)).apply(pd.to_numeric, errors="coerce")
    numbers = numbers.astype("float64")
    wrong = (~np.isfinite(numbers) & (table != "")).stack()
    if wrong.any():
        line, name = wrong.idxmax()
        raise DataError(
            f"column {name!r} has {table.at[line, name]!r} on line {line}, not a number"
        )
    return numbers
