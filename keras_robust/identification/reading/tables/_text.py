"""Splits a text file into cells, a few megabytes at a time."""

import codecs
import csv
import io
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.csv

from keras_robust.identification.reading._names import DataError
from keras_robust.identification.reading._sources import Source
from keras_robust.identification.reading.tables._column import Column
from keras_robust.identification.reading.tables._header import numbers_in

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PIECE = 1 << 22  # A piece has about this many characters.
_MOST_BREAKS = 50  # One quoted cell may hold this many line breaks.


class Row(NamedTuple):
    line: int
    cells: list[str]


def _as_windows_text(error: UnicodeError) -> tuple[str, int]:
    """Decodes bytes that are not UTF-8 by the commonest code page. Digits are the same in all."""
    assert isinstance(error, UnicodeDecodeError)
    return error.object[error.start : error.end].decode("cp1252", errors="replace"), error.end


codecs.register_error("keras_robust.cp1252", _as_windows_text)


def pieces_of(source: Source) -> Iterator[str]:
    """Yields whole lines, without the last line break. No piece ends within a quoted cell."""
    with source.open() as raw:
        start = raw.read(4)
        raw.seek(0)
        encoding = next((name for mark, name in _MARKS.items() if start.startswith(mark)), None)
        stream = io.TextIOWrapper(raw, encoding or "utf-8-sig", "keras_robust.cp1252")
        while piece := stream.read(_PIECE):
            piece += (rest := stream.readline(_PIECE))
            if "\0" in piece or len(rest) == _PIECE:
                raise DataError("it is not a text file; save it as CSV in UTF-8, or as .xlsx")
            quotes, more = piece.count('"'), list[str]()
            while quotes % 2 and len(more) < _MOST_BREAKS:
                more.append(stream.readline(_PIECE))
                quotes += more[-1].count('"')
            yield (piece + "".join(more)).rstrip("\x1a").removesuffix("\n")


def _single_spaced(text: str) -> str:
    return re.sub("[ \t]+", " ", text).replace(" \n", "\n").replace("\n ", "\n").strip(" ")


def _cells(line: str, separator: str) -> list[str]:
    if line.startswith(("#", "%")):  # A comment mark may lead the header, as NumPy writes it.
        line = re.sub(r"^[#%]+ +", "#", line)
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error as error:
        raise DataError(f"it cannot be parsed: {error}") from error
    return [cell.strip() for cell in cells]


def _continuation(lines: list[str], separator: str) -> list[str]:
    """Returns the lines that close a quoted cell.

    A stray quote must not swallow rows, so it gets none.
    """
    for count, line in enumerate(lines, 1):
        if numbers_in(_cells(line.partition('"')[0], separator)) > 1:
            break
        if line.count('"') % 2:
            return lines[:count]
    return []


def rows_of(text: str, separator: str, first_line: int = 1) -> list[Row]:
    """Parses text in Python, which is slow, but takes ragged rows and line breaks in cells."""
    lines = (_single_spaced(text) if separator == " " else text).split("\n")
    rows, at = [], 0
    while at < len(lines):
        parts = [lines[at]]
        if lines[at].count('"') % 2 and f'{separator}"' in separator + lines[at]:
            parts += _continuation(lines[at + 1 : at + _MOST_BREAKS], separator)
        rows.append(Row(first_line + at, _cells(" ".join(parts), separator)))
        at += len(parts)
    return rows


def as_columns(rows: Sequence[Row]) -> list[Column]:
    lines = np.array([row.line for row in rows], "int32")
    width = max([1, *(len(row.cells) for row in rows)])
    padded = (row.cells + [""] * (width - len(row.cells)) for row in rows)
    each = zip(*padded, strict=True) if rows else [()]
    return [Column.of(pa.array(cells, pa.string()), lines) for cells in each]


def columns_of(text: str, separator: str, lines: np.ndarray) -> list[Column]:
    """Parses a piece with Arrow if all its rows have one length, and otherwise by `rows_of`."""
    regular = _single_spaced(text) if separator == " " else text
    names = [str(k) for k in range(len(_cells(regular.partition("\n")[0], separator)))]
    # Arrow would keep the quotes of a cell that starts with a space.
    if names and (separator == " " or '"' not in text or f'{separator} "' not in text):
        try:
            table = pyarrow.csv.read_csv(
                pa.py_buffer(regular.encode()),
                pyarrow.csv.ReadOptions(column_names=names),
                pyarrow.csv.ParseOptions(delimiter=separator, ignore_empty_lines=False),
                pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            )
        except pa.ArrowInvalid:
            table = ()
        if len(table) == len(lines):
            return [Column.of(cells.combine_chunks(), lines) for cells in table.columns]
    return as_columns(rows_of(text, separator, int(lines[0])))
