"""Finds the names and the units among a table's first rows."""

import itertools
import re
import statistics
from typing import NamedTuple

from keras_robust.identification.reading._names import loose, matching, unit_in, unitless
from keras_robust.identification.reading.tables._numbers import (
    CELL_ERROR,
    MISSING,
    NUMBER,
    QUANTITY,
)
from keras_robust.identification.reading.tables._times import TIMESTAMP, is_time_name

Rows = list[list[str]]
# Exports give a column of values these names when its tag is named elsewhere.
VALUE_NAMES = {"value", "_value", "values", "val", "state", "reading", "result", "wert", "messwert"}
VALUE_NAMES |= {"valeur", "valor", "valore", "waarde", "varvalue", "tagvalue", "tag_value"}
_COMMON_UNIT = re.compile(
    r"[\[(].*[\])]|.*[%°].*|\w{1,4}/\w{1,3}|[-1]|[mkMµμ]?(s|m|g|V|A|W|N|l|L|Pa|Hz|bar|Nm|Wh)"
    r"|(?i:sec|min|h|deg ?[CFK]?|rad|rpm|ppm|psi|cm|volts?|units?)|[CFK]"
)
_RUN = 3  # So many rows of values, one after another, end the lines of titles and settings.
_MOST_UNIT_ROWS = 2


class Header(NamedTuple):
    names: list[str]  # Each column has one. All are empty if there is no header.
    units: list[str]
    first_row: int  # The values start in this row.
    has_row_labels: bool = False  # If so, the first column has no name, and holds R's row labels.

    @classmethod
    def of(cls, names: list[str]) -> "Header":
        return cls(names, [*map(unit_in, names)], 0)


class Fitness(NamedTuple):
    """How well a separator or a sheet reads. The first field counts for most."""

    names: int  # This many of the wanted names stand in one row.
    timed_rows: int
    wholly_numeric_rows: int
    numeric_rows: int
    width: int


def numbers_in(row: list[str]) -> int:
    return sum(bool(NUMBER.fullmatch(cell) or TIMESTAMP.fullmatch(cell)) for cell in row)


def is_comment(row: list[str]) -> bool:
    if not row or not row[0].startswith(("#", "%", "//")):
        return False
    is_overflow = not row[0].strip("#") and numbers_in(row) > 0  # A narrow column shows ####.
    return not (CELL_ERROR.fullmatch(row[0]) or is_overflow)


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _trimmed(row: list[str]) -> list[str]:
    return row[: max((k + 1 for k, cell in enumerate(row) if cell), default=0)]


def _holds_values(row: list[str]) -> bool:
    """Returns whether a row holds values.

    A row of the long layout is mostly words, but has a time and a value among them.
    """
    count = sum(bool(QUANTITY.fullmatch(cell)) for cell in row) + numbers_in(row)
    has_time = any(TIMESTAMP.fullmatch(cell) for cell in row)
    return 2 * count > _filled(row) or numbers_in(row) > 1 or (has_time and _filled(row) > 2)


def _names_in(row: list[str], wanted: list[str]) -> int:
    if any(TIMESTAMP.fullmatch(cell) or NUMBER.fullmatch(cell) for cell in row):
        # In the long layout, each row of values names its tag. A header names several columns.
        found = [name for name in wanted if not name.isdigit() and matching(name, row)]
        return len(found) if len(found) > 1 else 0
    return sum(bool(matching(name, row)) for name in wanted)


def fitness(rows: Rows, wanted: list[str], separator: str = "") -> Fitness:
    """Scores how well some rows read as a table.

    Spaces split any text, and separate a date from its time, so they earn nothing by that.
    """
    headers = [row for row in rows if separator != " " or not re.search("[,;|]", "".join(row))]
    return Fitness(
        max((_names_in(row, wanted) for row in headers), default=0),
        sum(any(TIMESTAMP.fullmatch(cell) for cell in row) and len(row) > 1 for row in rows)
        * (separator != " "),
        sum(numbers_in(row) == _filled(row) > 1 for row in rows),
        sum(numbers_in(row) > 1 for row in rows),
        max(map(len, rows), default=0) * (separator != " "),
    )


def _form(row: list[str]) -> tuple[bool, ...]:
    return tuple(bool(numbers_in([cell])) for cell in _trimmed(row))


def _first_values(head: Rows) -> int:
    """Returns the first row that has the usual form of values, or that starts a run of rows of
    values.
    """
    places = [k for k, row in enumerate(head) if any(row) and not is_comment(row)]
    if not (found := [k for k in places if _holds_values(head[k])]):
        return len(head)
    usual = statistics.mode(_form(head[k]) for k in reversed(found))

    def is_start(k: int) -> bool:
        run = [head[j] for j in places[places.index(k) :][:_RUN]]
        is_full = _filled(head[k]) >= len(usual) or all(_form(head[k]))
        return _form(head[k]) == usual or (is_full and all(map(_holds_values, run)))

    return next(filter(is_start, found))


def _are_units(row: list[str]) -> bool:
    return 2 * sum(bool(_COMMON_UNIT.fullmatch(cell)) for cell in row) > _filled(row)


def _place_of_names(head: Rows, wanted: list[str], first: int) -> int | None:
    width = max((len(_trimmed(row)) for row in head[first : first + _RUN]), default=0)

    def score(k: int) -> tuple[int, ...]:
        row = head[k]
        # R leaves one column unnamed. A single cell is a title.
        is_wide = len(_trimmed(row)) >= width - (width > 2) and _filled(row) >= min(width, 2) - 1
        is_wide &= k < first and any(row) and 2 * numbers_in(row) < _filled(row)
        is_wide &= not any(TIMESTAMP.fullmatch(cell) for cell in row)
        names_time = is_wide and any(map(is_time_name, row)) and k >= first - 2 - _MOST_UNIT_ROWS
        is_plain = not is_comment(row), not _are_units(row), min(_filled(row), width - 1)
        return _names_in(row, wanted), is_wide, names_time, *is_plain, k if k < first else -k

    best = max(range(len(head)), key=score, default=None)
    # A header may come again further down.
    return head.index(head[best]) if best is not None and any(score(best)[:2]) else None


def _under_tags(above: list[str], row: list[str]) -> list[str] | None:
    """Returns the names, if a row of "Time, Value, Time, Value" has each pair's tag above it."""
    places = [k for k, cell in enumerate(row) if unitless(cell) in VALUE_NAMES]
    tags = [*dict.fromkeys(cell for cell in above if cell)]
    if len(places) < 2 or len(tags) != len(places) or len({row[k] for k in places}) > 1:
        return None
    named = dict(zip(places, tags, strict=True))
    return [named.get(k, cell) for k, cell in enumerate(row)]


def _rise(cells: list[str]) -> bool:
    try:
        steps = [float(b) - float(a) for a, b in itertools.pairwise(cells)]
    except ValueError:
        return False
    return sum(step > 0 for step in steps) > 0.9 * len(steps)


def _has_row_labels(names: list[str], rows: Rows) -> bool:
    """Returns whether the first column holds R's row labels, which have no name above them.

    Such labels rise, or are words.
    """
    rows = [_trimmed(row) for row in rows if any(row) and not is_comment(row)]
    if len(rows) < 2 or max(map(len, rows)) != len(names) + 1 or not names[0]:
        return False
    labels = [row[0] for row in rows]
    if sum(len(row) > len(names) for row in rows) <= len(rows) / 2 or len({*labels}) < len(labels):
        return False
    if not all(label.isdigit() for label in labels):
        return not numbers_in(labels)
    numbers = [*map(int, labels)]
    # Under the name of a time, the labels could be the time, unless the next column is.
    following = [row[1] for row in rows if len(row) > 1]
    is_clock = TIMESTAMP.fullmatch(following[0]) or _rise(following)
    could_be_time = is_time_name(names[0]) and not is_clock
    return numbers == sorted(numbers) and numbers[0] > 0 and not could_be_time


def _is_row_of_units(row: list[str]) -> bool:
    words = [cell for cell in row if cell.casefold() not in MISSING]
    is_faulty = any("inf" in word.lower() or CELL_ERROR.fullmatch(word) for word in words)
    return bool(words) and not (is_faulty or numbers_in(words) or _holds_values(row))


def header_of(head: Rows, wanted: list[str]) -> Header:
    """Finds the header. The names that are wanted help to tell it from titles and settings."""
    first = _first_values(head)
    if (at := _place_of_names(head, wanted, first)) is None:
        width = max((len(_trimmed(row)) for row in head[first:] if not is_comment(row)), default=0)
        return Header([""] * width, [""] * width, first)
    names, count = _trimmed(head[at]), at + 1
    for k in (at, at + 1):
        if 0 < k < len(head) and (tagged := _under_tags(head[k - 1], _trimmed(head[k]))):
            names, count = tagged, k + 1
    below = [k for k in range(count, len(head)) if any(head[k]) and not is_comment(head[k])]
    of_units: list[str] = []
    for k in below[:_MOST_UNIT_ROWS]:
        if not _is_row_of_units(head[k]):
            break
        count = k + 1
        if not of_units and not any(loose(cell).startswith("bad") for cell in head[k]):
            of_units = [cell.strip("[]()") if cell != "-" else "" for cell in head[k]]
    of_units += [""] * len(names)
    units = [unit_in(name) or unit for name, unit in zip(names, of_units, strict=False)]
    if _has_row_labels(names, head[count:]):
        return Header(["", *names], ["", *units], count, has_row_labels=True)
    return Header(names, units, count)
