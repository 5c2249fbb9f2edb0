"""Finds the columns of a table that tell the time, and which signal each of them is for."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from keras_robust.identification.reading._blocks import NONE, Request
from keras_robust.identification.reading._names import DataError, unitless
from keras_robust.identification.reading.tables import _times
from keras_robust.identification.reading.tables._column import Column
from keras_robust.identification.reading.tables._numbers import (
    NUMBER,
    QUANTITY,
    decimal_mark,
    to_numbers,
)
from keras_robust.identification.reading.tables._opening import Table

# A clock is the place of a time, or the places of a date and a time of day.
Clock = tuple[int, ...]
MOST_FOOTER_LINES = 8


def holds_timestamps(column: Column) -> bool:
    return any(_times.TIMESTAMP.fullmatch(text) for text in column.first_texts[:1])


def _of_timestamps(table: Table, free: list[int]) -> list[Clock]:
    firsts = {
        k: table.columns[k].first_texts[0] for k in free if holds_timestamps(table.columns[k])
    }
    of_day = [k for k, text in firsts.items() if _times.is_time_of_day(text)]
    found: list[Clock] = []
    for k in (k for k in firsts if k not in of_day.copy() and ":" not in firsts[k]):
        partner = min(of_day, key=lambda other: abs(other - k - 0.25), default=None)
        found.append((k,) if partner is None else (k, partner))
        of_day = [other for other in of_day if other != partner]
    paired = {k for clock in found for k in clock}
    return sorted(found + [(k,) for k in firsts if k not in paired], key=min)


def stem_of(name: str, words: str) -> str:
    """Returns what is left of a name without such words: "valve" of both "Valve Time" and
    "time_valve".
    """
    bare = re.sub(r"[\W_]+", " ", unitless(name)).strip()
    return re.sub(rf"^({words}) | ?({words})$", "", bare)


def _named_signal(table: Table, clock: Clock, signals: Collection[int]) -> int | None:
    stem = stem_of(table.columns[clock[-1]].name, _times.TIME_WORDS.removesuffix("|ts|t"))
    stem = stem.removeprefix("t ").removesuffix(" t")
    named = (k for k in signals if stem_of(table.columns[k].name, "value ?y?") == stem)
    return next((k for k in named if stem and k not in clock), None)


def _is_numeric_clock(table: Table, place: int) -> bool:
    column = table.columns[place]
    if _times.is_time_name(column.name):
        return True
    if re.fullmatch(r"t_?\d+", column.name):  # These are as often temperatures.
        steps = np.diff(pd.to_numeric(column.first_texts, errors="coerce"))
        return len(steps) > 2 and bool(np.all(abs(steps - steps.mean()) < 0.1 * steps.mean()))
    # "Valve Time" is one beside "Valve". "Dead time" is a signal.
    has_word = re.search(r"(?i)time|zeit|^t[ _]|[ _]t$", column.name)
    return bool(has_word) and _named_signal(table, (place,), range(len(table.columns))) is not None


def _variety(table: Table, clock: Clock) -> int:
    return max(len(table.columns[k].texts) for k in clock)


def find_clocks(table: Table, request: Request, taken: Collection[int]) -> list[Clock]:
    """Finds the table's own clock, and after it any that belong to single signals."""
    if request.time is not None:
        return [] if request.time == NONE else [(table.place(request.time),)]
    free = [k for k in range(len(table.columns)) if k not in taken]
    stamped = _of_timestamps(table, free)
    numeric: list[Clock] = [(k,) for k in free if _is_numeric_clock(table, k)]
    numeric = [k for k in numeric if not holds_timestamps(table.columns[k[0]])]
    most = max((_variety(table, clock) for clock in stamped + numeric), default=0)

    def runs(clock: Clock) -> bool:
        """Returns whether a clock advances.

        A date that seldom changes, as the export's, does not.
        """
        filled = np.sum(~table.columns[clock[0]].equals(""))
        return _variety(table, clock) > min(most, filled) / 2

    running = [*filter(runs, stamped)] or [*filter(runs, numeric)]
    # Timestamps to the second may stand beside a counter that has far more values.
    changing = [clock for clock in stamped if len(table.columns[clock[-1]].first_texts) > 2]
    return running if running[:1] != numeric[:1] else changing[:1] or running or stamped[:1]


def clocks_by_signal(table: Table, clocks: list[Clock], signals: list[int]) -> dict[int, Clock]:
    """Returns each signal's clock: the one that bears its name, or else the nearest on its left."""
    found = {_named_signal(table, clock, signals): clock for clock in clocks}
    # Clocks side by side, such as local time and UTC, tell the same time.
    leading = clocks[:1] + [
        clock
        for before, clock in zip(clocks, clocks[1:], strict=False)
        if any(max(before) < k < min(clock) for k in signals)
    ]
    if len(leading) == len(signals) > 1 and signals[0] < min(leading[0]):
        return {k: found.get(k, clock) for k, clock in zip(signals, leading, strict=True)}
    on_left = {k: [clocks[0], *(clock for clock in leading if min(clock) < k)] for k in signals}
    return {k: found.get(k, on_left[k][-1]) for k in signals}


def _texts(table: Table, clock: Clock) -> Column:
    first, *others = (table.columns[k] for k in clock)
    if not others:
        return first._replace(name=table.label(clock[0]))
    both = (column.texts.take(column.codes) for column in (first, *others))
    joined = Column.of(pc.binary_join_element_wise(*both, " "), first.lines)
    return joined._replace(name=table.label(clock[0]))


def read_clock(table: Table, clock: Clock, request: Request) -> pd.Index:
    """Returns the time of each row, or NaT or NaN for a row that has none."""
    column = _texts(table, clock)
    first = next(iter(column.first_texts), "")
    if not first:
        return pd.Index(np.full(len(column.codes), np.nan), name=column.name)
    if _times.TIMESTAMP.fullmatch(first) or not (
        NUMBER.fullmatch(first) or QUANTITY.fullmatch(first)
    ):
        return _times.from_text(column, request.day_first).rename(column.name)
    mark = "." if table.separator is None else request.decimal
    numbers = to_numbers(column, mark or decimal_mark(table.columns, table.separator or ","))
    return _times.from_numbers(column.name, numbers.values, numbers.unit).rename(column.name)


def timed_rows(
    table: Table, clock: Clock, times: pd.Index, is_used: np.ndarray, notes: list[str]
) -> np.ndarray:
    """Marks the rows that have a time. Of those in use, only a few last lines may lack it."""
    has_time = np.asarray(times.notna())
    if not (is_wrong := is_used & ~has_time).any():
        return has_time
    first, column = int(is_wrong.argmax()), _texts(table, clock)
    if has_time[first:].any() or is_wrong.sum() > MOST_FOOTER_LINES or not has_time.any():
        raise DataError(
            f"column {column.name!r} has {column.cell(first)[:60]!r} on line "
            f"{column.lines[first]}, not a time; name the right column with `time`, or pass "
            f"`time={NONE!r}`"
        )
    notes.append(
        f"From line {column.lines[first]} on, the table has no times, so that was left out."
    )
    return has_time
