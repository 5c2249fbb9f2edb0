"""Finds the table in a text file, a workbook or a Parquet file, as people save them."""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from keras_robust.identification.reading._names import DataError, matching, opening
from keras_robust.identification.reading._sources import Source, require_small
from keras_robust.identification.reading.tables import _text
from keras_robust.identification.reading.tables._column import Column
from keras_robust.identification.reading.tables._header import (
    Header,
    Rows,
    fitness,
    header_of,
    is_comment,
)

_SEPARATORS = ",;\t| "
_WORKBOOKS = ".xlsx", ".xlsm", ".xlsb", ".xls", ".ods"
_HEAD = 200  # At most this many lines may come before the values.
_BATCH = 1 << 18  # A Parquet file is read this many rows at a time.


class Table(NamedTuple):
    columns: list[Column]
    separator: str | None  # It is `None` if the file holds numbers as such.
    notes: list[str]

    @property
    def header(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def offer(self) -> str:
        named = [name for name in self.header if name]
        numbers = f"from 1 to {len(self.columns)}"
        if not self.columns:
            return "it holds no table"
        return (
            f"the header has {named[:40]}"
            if named
            else f"it has no header, so give numbers, {numbers}"
        )

    def label(self, place: int) -> str:
        return self.columns[place].name or str(place + 1)

    def find(self, name: str) -> int | None:
        """Returns the place of a column, from its name or from its number."""
        if name.isdecimal() and name not in self.header:
            return int(name) - 1 if 1 <= int(name) <= len(self.columns) else None
        if len(found := matching(name, self.header)) > 1:
            raise DataError(f"column {name!r} appears twice; {self.offer}")
        return found[0] if found else None

    def place(self, name: str) -> int:
        if (found := self.find(name)) is None:
            raise DataError(f"column {name!r} is missing; {self.offer}")
        return found

    def take(self, rows: slice | np.ndarray) -> "Table":
        return self._replace(columns=[column.take(rows) for column in self.columns])


def read_table(source: Source, wanted: list[str]) -> Table:
    """Reads a table. The names that are wanted help to find its separator, sheet and header."""
    if (suffix := source.name.suffix.lower()) in (".parquet", ".pq"):
        return _from_parquet(source)
    if suffix in _WORKBOOKS:
        cells = _best_sheet(source, wanted)
        header = header_of(cells[:_HEAD], wanted)
        rows = [*map(_text.Row, itertools.count(1), cells)]
        return _table(header, [_text.as_columns(rows[header.first_row :])], None)
    pieces = _text.pieces_of(source)
    start = next(pieces, "").split("\n", _HEAD)
    readings = {mark: _text.rows_of("\n".join(start[:_HEAD]), mark) for mark in _SEPARATORS}
    heads = {mark: [row.cells for row in rows] for mark, rows in readings.items()}
    separator = max(_SEPARATORS, key=lambda mark: fitness(heads[mark], wanted, mark))
    header, rows = header_of(heads[separator], wanted), readings[separator]
    skipped = (
        rows[header.first_row].line - 1 if header.first_row < len(rows) else min(len(start), _HEAD)
    )

    def parts() -> Iterator[list[Column]]:
        line = skipped + 1
        for piece in itertools.chain(["\n".join(start[skipped:])], pieces):
            lines = np.arange(line, line + piece.count("\n") + 1, dtype="int32")
            yield _text.columns_of(piece, separator, lines)
            line += len(lines)

    return _table(header, parts(), separator)


def _spelt(cells: pa.Array) -> pa.Array:
    """Prepares cells to be read as text. Durations become seconds, and lists become empty."""
    if pa.types.is_dictionary(cells.type):
        return _spelt(cells.dictionary_decode())
    if pa.types.is_duration(cells.type):
        return pa.array(cells.to_pandas().dt.total_seconds())
    is_opaque = pa.types.is_nested(cells.type) or "binary" in str(cells.type)
    return (
        pa.nulls(len(cells), pa.string()) if is_opaque or cells.null_count == len(cells) else cells
    )


def _from_parquet(source: Source) -> Table:
    with source.whole() as stream, opening("a readable Parquet file"):
        file = pyarrow.parquet.ParquetFile(stream)
        schema, rows = file.schema_arrow, file.metadata.num_rows
        require_small(8 * rows * len(schema))
        # pandas stores its index last, where a CSV has it first. Mere row labels have no name.
        stored = (schema.pandas_metadata or {}).get("index_columns", [])
        index = [name for name in stored if isinstance(name, str)]
        places = [k for k, name in enumerate(schema.names) if name not in index]
        for k in map(schema.names.index, index[::-1]):
            if not schema[k].name.startswith("__index") or pa.types.is_temporal(schema[k].type):
                places.insert(0, k)
        names = [schema[k].name.replace("__index_level_0__", "Time") for k in places]

        def parts() -> Iterator[list[Column]]:
            line = 1
            for batch in file.iter_batches(_BATCH):
                lines = np.arange(line, line + len(batch), dtype="int32")
                yield [Column.of(_spelt(batch.column(k)), lines) for k in places]
                line += len(batch)

        return _table(Header.of(names), parts(), None)


def _best_sheet(source: Source, wanted: list[str]) -> Rows:
    try:
        with source.whole() as stream, opening("a readable workbook"):
            sheets = pd.read_excel(
                stream, None, header=None, dtype=str, na_filter=False, engine="calamine"
            )
    except ImportError as error:
        raise ImportError("Workbooks need python-calamine: install `keras_robust[cli]`.") from error
    tables = {
        title: [[cell.strip() for cell in row] for row in sheet.fillna("").to_numpy()]
        for title, sheet in sheets.items()
    }
    scores = {title: fitness(rows[:_HEAD], wanted) for title, rows in tables.items()}
    most_names = max(score.names for score in scores.values())
    equal = [title for title, one in scores.items() if one.names == most_names and one.numeric_rows]
    if len(equal) > 1:
        raise DataError(f"the sheets {equal} could each be the one; save that one in a file alone")
    return tables[equal[0] if equal else max(scores, key=scores.__getitem__)]


def _rows_of_values(columns: list[Column], header: Header, separator: str | None) -> list[Column]:
    """Drops blank lines, comments and repeated headers, and keeps the header's width."""
    width, lines = len(header.names), columns[0].lines
    empty = Column(np.zeros(len(lines), "uint8"), pa.array([""]), lines)
    columns = columns + [empty] * (width - len(columns))
    is_filled = np.array([~column.equals("") for column in columns])
    is_kept = np.array(is_filled.any(axis=0))
    for row in np.flatnonzero(columns[0].matches("(#|%|//).*")).tolist():
        is_kept[row] = not is_comment([column.cell(row) for column in columns])
    names = header.names[header.has_row_labels :]
    if any(names):
        for again in (names, header.units):
            is_kept &= ~np.all([*map(Column.equals, columns, again)], axis=0)
    if (is_long := is_filled[width:].any(axis=0) & is_kept).any():
        above = "the header has names" if any(names) else "the lines before it"
        raise DataError(f"line {lines[is_long][0]} has more values than {above}")
    counts = is_filled[:, is_kept].sum(axis=0)
    if separator == " " and len(counts) and np.ptp(counts):
        raise DataError(
            f"line {lines[is_kept][counts.argmin()]} has fewer values than others, and spaces "
            "don't show which are missing"
        )
    return [column if is_kept.all() else column.take(is_kept) for column in columns[:width]]


def _table(header: Header, parts: Iterable[list[Column]], separator: str | None) -> Table:
    if not header.names:
        return Table([], separator, [])
    kept = [_rows_of_values(part, header, separator) for part in parts]
    kept = kept or [_rows_of_values(_text.as_columns([]), header, separator)]
    lines, columns = np.concatenate([part[0].lines for part in kept]), []
    for name, unit in zip(header.names, header.units, strict=True):
        # Taking the parts out of the list frees them, a column at a time.
        stacked = Column.stacked([part.pop(0) for part in kept], lines)
        columns.append(stacked._replace(name=name, unit=unit))
        pa.default_memory_pool().release_unused()
    note = "The header has one name too few, so the first column was taken for the rows' labels."
    return Table(columns, separator, [note] if header.has_row_labels else [])
