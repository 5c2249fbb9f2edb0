"""Reads a table's signals as blocks, whether each has a column or each value has a row."""

import collections

import numpy as np
import pandas as pd
import pyarrow as pa

from keras_robust.identification.reading._blocks import Block, Contents, Request
from keras_robust.identification.reading._names import (
    DataError,
    counted,
    listed,
    loose,
    matching,
    unitless,
)
from keras_robust.identification.reading._sources import Source
from keras_robust.identification.reading.tables import _clocks, _quality, _totals
from keras_robust.identification.reading.tables._clocks import Clock
from keras_robust.identification.reading.tables._column import Column
from keras_robust.identification.reading.tables._header import VALUE_NAMES
from keras_robust.identification.reading.tables._long import Long, find_long
from keras_robust.identification.reading.tables._numbers import (
    Numbers,
    decimal_mark,
    holds_numbers,
    to_numbers,
)
from keras_robust.identification.reading.tables._opening import Table, read_table


class _TableReader:
    """Reads one table, and collects the notes on it."""

    def __init__(self, table: Table, request: Request) -> None:
        self.request, self.notes = request, [*table.notes]
        self.table = _totals.without_labelled(table, self.notes)
        places = {name: self.table.find(name) for name in request.columns or ()}
        self.wanted = {name: place for name, place in places.items() if place is not None}
        if len({*self.wanted.values()}) < len(self.wanted):
            raise DataError(f"the names {request.columns} give one column twice")
        self.clocks = _clocks.find_clocks(self.table, request, self.wanted.values())
        of_clocks = [k for clock in self.clocks for k in clock]
        self.quality = _quality.find_quality(
            self.table, request, [*self.wanted.values(), *of_clocks]
        )
        self.taken = {*of_clocks, *self.quality}

    def decimal(self, places: list[int]) -> str:
        if self.table.separator is None:
            return "."
        columns = [self.table.columns[k] for k in places]
        return self.request.decimal or decimal_mark(columns, self.table.separator)

    def numbers(self, column: Column, decimal: str) -> Numbers | None:
        """Reads a column as numbers.

        It gives `None` for one that is no signal and not asked for.
        """
        try:
            found = to_numbers(column, decimal)
        except DataError as error:
            if not self.request.lists_faults:
                raise
            self.notes.append(f"Cannot be read: {error}.")
            return None
        if np.isnan(found.values).all():
            if self.request.columns is None:
                return None
            raise DataError(f"column {column.name!r} holds no numbers")
        if found.words:
            said = listed(found.words.most_common(), lambda one: f"{one[0][:30]!r} ({one[1]:,})")
            count = counted(found.words.total(), "status word")
            self.notes.append(f"Column {column.name!r} has {count}, read as missing: {said}.")
        return found

    def drop_marked(
        self, found: Numbers, column: Column, place: int, is_marked: np.ndarray
    ) -> None:
        if (is_dropped := is_marked & ~np.isnan(found.values)).any():
            self.notes.append(
                f"Column {self.table.label(place)!r} marks {counted(is_dropped.sum(), 'value')} of "
                f"{column.name!r} as bad, at {listed(column.lines[is_dropped], 'line {}'.format)}. "
                "Those were left out. To keep them, pass `quality='none'`."
            )
        found.values[is_marked], found.is_bad[is_marked] = np.nan, True

    def as_long(self, times: pd.Index) -> Contents | None:
        """Reads the table as a row for each value, or returns `None` if that is not its layout."""
        timed, known = self.table, times
        if times.hasnans:
            timed, known = timed.take(np.asarray(times.notna())), times.dropna()
        long = find_long(timed, known, self.taken, self.request.columns or [])
        if long is None or (len(long.rows) == 1 and self.wanted):
            return None
        _clocks.timed_rows(self.table, self.clocks[0], times, np.ones(len(times), bool), self.notes)
        self.table = timed
        for k in self.clocks[0]:  # The times' text is most of the table's memory.
            timed.columns[k] = timed.columns[k].take(slice(0))
        pa.default_memory_pool().release_unused()
        return self.long_contents(long, known)

    def long_contents(self, long: Long, times: pd.Index) -> Contents:
        table, is_single = self.table, len(long.values) == 1
        offered = {
            tag if is_single else f"{tag}.{table.label(k)}": (rows, k)
            for tag, rows in long.rows.items()
            for k in long.values
        }
        names, chosen = [*offered], offered
        if self.request.columns is not None:
            chosen = {}
            for name in self.request.columns:
                # The part after the last dot will do, as in Home Assistant's "sensor.level".
                found = matching(name, names) or [
                    k for k, one in enumerate(names) if one.endswith(f".{name}")
                ]
                if len(found) > 1:
                    raise DataError(f"{name!r} could be any of {[names[k] for k in found][:40]}")
                if found:
                    chosen[name] = offered[names[found[0]]]
        spellings = collections.defaultdict(list)
        for name in names:
            spellings[loose(name).rstrip(".")].append(name)
        for alike in (each for each in spellings.values() if len(each) > 1):
            self.notes.append(
                f"The tags {listed(alike, repr)} are spelt alike, and were kept apart."
            )
        marks = {k: _quality.marks_of(table.columns[k]) for k in self.quality}
        decimal, blocks = self.decimal(long.values), []
        for name, (rows, k) in chosen.items():
            column = table.columns[k].take(rows)._replace(name=name)
            if self.request.columns is None and not holds_numbers(column):
                continue
            if long.unit is not None:
                column = column._replace(unit=_one_unit(name, table.columns[long.unit].take(rows)))
            if (numbers := self.numbers(column, decimal)) is not None:
                for place, is_marked in marks.items():
                    self.drop_marked(numbers, column, place, is_marked[rows])
                blocks.append(_block({name: numbers}, times[rows], column.lines))
        offer = f"it has a row for each value, and its tags are {names[:40]}"
        return Contents(blocks, self.notes, offer)

    def signals(self) -> list[int]:
        return [
            k
            for k, column in enumerate(self.table.columns)
            if k in self.wanted.values()
            or (
                k not in self.taken
                and holds_numbers(column)
                and not _clocks.holds_timestamps(column)
            )
        ]

    def wide_blocks(
        self, stem: str, is_one_of_several: bool, first_times: pd.Index | None
    ) -> list[Block]:
        """Reads the table as a column for each signal, with a block for each clock."""
        table, signals, wanted = self.table, self.signals(), self.wanted
        has_header = any(table.header)
        if self.request.columns is None:
            # An unnamed first column under a header holds the rows' labels.
            named = [k for k in signals if k or table.header[0] or not has_header]
            labels = [table.label(k) for k in named]
            wanted = {
                label if labels.count(label) == 1 else f"{label} ({k + 1})": k
                for label, k in zip(labels, named, strict=True)
            }
        if len(signals) == 1:  # A file for each tag often has the tag only in its name.
            is_generic = unitless(table.header[signals[0]]) in {"", *VALUE_NAMES}
            if self.request.columns is None and is_generic and is_one_of_several:
                wanted = {stem: signals[0]}
            asked = [name for name in self.request.columns or () if matching(name, [stem])]
            wanted = wanted or dict.fromkeys(asked[:1], signals[0])
        decimal = self.decimal([*wanted.values()])
        found = {}
        for name, k in wanted.items():
            column = table.columns[k]._replace(name=name)
            if (numbers := self.numbers(column, decimal)) is not None:
                self.drop_marked_in_row(numbers, column, k, signals)
                found[name] = numbers
        if not self.clocks:
            return [self.timed(found, (), None)] if found else []
        clock_of, blocks = _clocks.clocks_by_signal(table, self.clocks, signals), []
        for clock in dict.fromkeys(clock_of[wanted[name]] for name in found):
            own = {name: one for name, one in found.items() if clock_of[wanted[name]] == clock}
            is_first = clock == self.clocks[0]
            times = first_times if is_first else _clocks.read_clock(table, clock, self.request)
            blocks.append(self.timed(own, clock, times))
        if len(blocks) > 1:
            pairs = listed(blocks, lambda block: f"{block.times.name!r} for {block.names[0]!r}")
            self.notes.append(
                f"The table has several columns of times, which were read as {pairs}."
            )
        return blocks

    def drop_marked_in_row(
        self, found: Numbers, column: Column, k: int, signals: list[int]
    ) -> None:
        """Drops the values that a column of quality marks as bad.

        One such column with no signal's name may be for the whole row, or for its neighbour alone.
        """
        for place in self.quality:
            owner, is_named = _quality.owner_of(self.table, place, signals)
            is_marked = _quality.marks_of(self.table.columns[place])
            may_be_shared = not is_named and (len(self.quality) == 1 or owner is None)
            is_spared = owner is not None and _quality.went_on(found.values, is_marked)
            if k == owner or (may_be_shared and not is_spared):
                self.drop_marked(found, column, place, is_marked)

    def timed(self, found: dict[str, Numbers], clock: Clock, times: pd.Index | None) -> Block:
        block = _block(found, times, self.table.columns[0].lines)
        if _totals.ends_in_a_sum(block.values):
            self.notes.append(_totals.note_on(block.lines[-1]))
            block = block.take(slice(-1))
        if times is None:
            return block
        # Where each tag has its own times, the shorter ones end in empty cells.
        is_used = ~np.isnan(block.values).all(axis=1)
        if len(self.clocks) == 1:
            is_used |= ~self.table.columns[clock[0]].equals("")[: len(is_used)]
        has_time = _clocks.timed_rows(self.table, clock, block.times, is_used, self.notes)
        return block if has_time.all() else block.take(has_time)


def _one_unit(tag: str, column: Column) -> str:
    units = [text for text in column.distinct()[1] if text]
    if len(units) > 1:
        line = column.lines[column.equals(units[1]).argmax()]
        raise DataError(
            f"{tag!r} changes its unit on line {line}, from {units[0]!r} to {units[1]!r}"
        )
    return units[0] if units else ""


def _block(found: dict[str, Numbers], times: pd.Index | None, lines: np.ndarray) -> Block:
    return Block(
        [*found],
        [one.unit for one in found.values()],
        np.column_stack([one.values for one in found.values()]),
        np.column_stack([one.is_bad for one in found.values()]),
        times,
        lines,
    )


def read_signals(source: Source, request: Request, is_one_of_several: bool) -> Contents:
    table = read_table(source, [*(request.columns or ()), *filter(None, [request.time])])
    if not table.columns or not len(table.columns[0].codes):
        return Contents([], [], "it holds no values")
    reader = _TableReader(table, request)
    del table  # The reader frees what it has read.
    times = _clocks.read_clock(reader.table, reader.clocks[0], request) if reader.clocks else None
    if times is not None and (found := reader.as_long(times)):
        return found
    blocks = reader.wide_blocks(source.name.stem, is_one_of_several, times)
    return Contents(blocks, reader.notes, reader.table.offer)
