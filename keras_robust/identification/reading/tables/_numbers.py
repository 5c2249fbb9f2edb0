"""Turns cells into numbers, in whichever way their decimals, thousands and units are marked."""

import collections
import contextlib
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from keras_robust.identification.reading._names import DataError
from keras_robust.identification.reading.tables._column import Column, as_array, matches

# These patterns must suit both Python and RE2.
_GAP = " \u00a0\u202f\u2009'’"  # These only ever mark thousands.
_NUMBER = rf"[-+−]?[.,]?\d(?:[\d.,]|[{_GAP}]\d{{3}})*(?:[eEdD][-+−]?\d+)?"
_UNIT = r"[%‰°ºµμΩ℃℉A-Za-z][°ºµμΩA-Za-z]{0,7}[23²³]?(?:[/·][A-Za-z]{1,4}[23²³]?){0,2}"
NUMBER = re.compile(_NUMBER)
QUANTITY = re.compile(f"(?P<number>{_NUMBER})[{_GAP}]?(?P<unit>{_UNIT})")  # It matches "61.0 %".
CELL_ERROR = re.compile(r"#([A-Z/0_]+[!?]|N/A|NV)")  # It matches a spreadsheet's "#DIV/0!".
MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none"}
# A historian's word for a bad sample has no digits, but for a code in brackets.
_STATUS = re.compile(r"(\[-?\d+\])?\D+")
_STATES = dict.fromkeys(("true", "on", "open", "yes"), 1.0)
_STATES |= dict.fromkeys(("false", "off", "closed", "no"), 0.0)
_SAMPLE = 2000


class Numbers(NamedTuple):
    values: np.ndarray  # NaN stands for an empty cell or a status word.
    is_bad: np.ndarray  # It marks where a status word stands.
    unit: str
    words: collections.Counter  # It counts each status word.


def holds_numbers(column: Column) -> bool:
    """Says whether a column is a signal, as against labels or remarks."""
    if any(text.casefold() in _STATES for text in column.first_texts):
        return True
    return 2 * sum(
        bool(NUMBER.fullmatch(text) or QUANTITY.fullmatch(text)) for text in column.first_texts
    ) >= max(sum(not _STATUS.fullmatch(text) for text in column.first_texts), 1)


def _shown_mark(cell: str) -> str | None:
    """Returns the decimal mark that a number proves. It is "" if its mark could be either kind."""
    cell = found["number"] if (found := QUANTITY.fullmatch(cell)) else cell
    marks = re.findall("[.,]", cell)
    if not marks or not NUMBER.fullmatch(cell):
        return None
    if marks.count(marks[-1]) > 1:
        return ".,".replace(marks[-1], "")
    return "" if re.fullmatch(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}", cell) else marks[-1]


def decimal_mark(columns: Sequence[Column], separator: str) -> str:
    usual, doubtful = "," if separator == ";" else ".", list[str]()
    # Most files settle it within their first rows.
    for first in range(0, max((len(column.texts) for column in columns), default=0), _SAMPLE):
        parts = (column.texts[first : first + _SAMPLE] for column in columns)
        cells = [cell for one in parts for cell in one.filter(matches(one, ".*[.,].*")).to_pylist()]
        shown = [*map(_shown_mark, cells)]
        if votes := collections.Counter(filter(None, shown)):
            return votes.most_common(1)[0][0]
        odd = (cell for cell, mark in zip(cells, shown, strict=True) if mark == "")
        doubtful = doubtful or [cell for cell in odd if usual not in cell]
    if doubtful:
        mark = ".,".replace(usual, "")
        raise DataError(
            f"in {doubtful[0]!r}, {mark!r} could mark decimals or thousands; pass "
            f"`decimal={mark!r}` if it marks decimals, and otherwise `decimal={usual!r}`"
        )
    return usual


def _floats(texts: pa.Array, decimal: str) -> np.ndarray:
    """Parses texts as numbers, with NaN for any other text.

    A number may have its thousands marked, a typeset minus, or Fortran's exponent.
    """
    if decimal == ".":
        with contextlib.suppress(pa.ArrowInvalid):  # Most columns hold plain numbers only.
            values = as_array(texts.cast(pa.float64()))
            return np.where(np.isinf(values), np.nan, values)
    groups, point = ".,".replace(decimal, "") + _GAP, re.escape(decimal)
    plain = rf"(\d+{point}?\d*|{point}\d+)([ed][-+−]?\d+)?"
    grouped = rf"[1-9]\d{{0,2}}([{groups}]\d{{3}})+({point}\d*)?"
    is_number = matches(texts, f"[-+−]?({plain}|{grouped})")
    numbers = texts.filter(is_number)
    if matches(numbers, f".*[{groups}−d].*").any():
        for pattern, simple in ((f"[{groups}]", ""), ("−", "-"), ("[dD]", "e")):
            numbers = pc.replace_substring_regex(numbers, pattern, simple)
    values = np.full(len(texts), np.nan)
    values[is_number] = as_array(pc.replace_substring(numbers, ",", ".").cast(pa.float64()))
    return np.where(np.isinf(values), np.nan, values)


def _with_units(column: Column, values: np.ndarray, decimal: str) -> str:
    """Fills in the values of cells such as "61.0 %", and returns their unit.

    Cells with a unit must be the rule, and all of one unit. Any other is left as no number.
    """
    left = np.flatnonzero(np.isnan(values))
    left = left[matches(column.texts.take(left), QUANTITY.pattern)]
    if len(left) <= np.sum(abs(values) > 0) or not len(left):
        return ""
    parts = pc.extract_regex(column.texts.take(left), f"^{QUANTITY.pattern}$")
    unit = parts.field("unit")[0].as_py()
    is_alike = as_array(pc.equal(parts.field("unit"), unit))
    values[abs(values) > 0] = np.nan  # Only zero is the same in every unit.
    values[left[is_alike]] = _floats(parts.field("number"), decimal)[is_alike]
    return unit


def to_numbers(column: Column, decimal: str) -> Numbers:
    values = _floats(column.texts, decimal)
    unit = _with_units(column, values, decimal)
    left = np.flatnonzero(np.isnan(values))
    coded = column.texts.take(left).dictionary_encode()
    words, places = coded.dictionary.to_pylist(), as_array(coded.indices)
    is_switch = np.isin(values[~np.isnan(values)], (0, 1)).all()
    states, is_status = np.full(len(words), np.nan), np.zeros(len(words), bool)
    for k, word in enumerate(words):
        is_infinite = word.casefold().lstrip("+-−") in ("inf", "infinity", "∞")
        if is_switch and word.casefold() in _STATES:
            states[k] = _STATES[word.casefold()]
        elif (_STATUS.fullmatch(word) or CELL_ERROR.fullmatch(word)) and not is_infinite:
            is_status[k] = word.casefold() not in MISSING
        elif word:
            line = column.lines[column.equals(word).argmax()]
            expected = f"a number in {unit}, as the others are" if unit else "a number"
            raise DataError(
                f"column {column.name!r} has {word[:60]!r} on line {line}, not {expected}"
            )
    values[left] = states[places]
    is_bad = np.zeros(len(values), bool)
    is_bad[left] = is_status[places]
    counts = collections.Counter(column.texts.take(column.codes[is_bad[column.codes]]).to_pylist())
    return Numbers(values[column.codes], is_bad[column.codes], unit or column.unit, counts)
