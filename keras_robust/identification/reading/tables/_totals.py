"""Finds the lines of totals and averages with which a spreadsheet's table may end."""

import re

import numpy as np

from keras_robust.identification.reading.tables._clocks import MOST_FOOTER_LINES
from keras_robust.identification.reading.tables._opening import Table

_SUMMARY = re.compile(
    r"(?i)\W*((grand |sub)?totals?|sum|summe|somme|suma|gesamt|totaal|totale|average|avg|mean"
    r"|mittelwert|moyenne|median|min(imum)?|max(imum)?|count|std\.? ?dev\w*|[合总總]计?計?)\W*"
)


def note_on(line: int) -> str:
    return f"From line {line} on, the table holds totals, so that was left out."


def _is_labelled(table: Table, row: int) -> bool:
    """Says whether a cell calls the row a total. A column that often says "Average" does not."""
    for column in table.columns:
        if _SUMMARY.fullmatch(text := column.cell(row)):
            first = int(column.equals(text).argmax())
            if first >= max(len(column.codes) - MOST_FOOTER_LINES, 1):
                return True
    return False


def without_labelled(table: Table, notes: list[str]) -> Table:
    lines = table.columns[0].lines
    kept = len(lines)
    while len(lines) - MOST_FOOTER_LINES < kept > 1 and _is_labelled(table, kept - 1):
        kept -= 1
    if kept == len(lines):
        return table
    notes.append(note_on(lines[kept]))
    return table.take(slice(kept))


def ends_in_a_sum(values: np.ndarray) -> bool:
    """Says whether the last row is the sum of the others, to within its rounding."""
    given = ~np.isnan(values[-1])
    last, rest = values[-1, given], np.nan_to_num(values[:-1, given])
    if len(rest) < 10 or not given.any():
        return False
    total = rest.sum(axis=0)
    is_near = abs(last - total) <= 1e-3 * (abs(total) + rest.std(axis=0) * np.sqrt(len(rest)))
    # A column of times has no sum, so one column that stands out will do.
    stands_out = is_near & (abs(last) > 2 * abs(rest).max(axis=0))
    return bool(stands_out.any() or (is_near.all() and len(last) > 1 and np.all(last != 0)))
