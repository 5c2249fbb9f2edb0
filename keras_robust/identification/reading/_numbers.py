"""Turns cells into numbers, in whichever way their decimals and thousands are marked."""

import collections
import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from keras_robust.identification.reading._names import DataError

_GAP = " \u00a0\u202f\u2009'’"  # These only ever mark thousands.
NUMBER = re.compile(rf"[-+−]?[.,]?\d([\d.,]|[{_GAP}]\d{{3}}(?!\d))*([eEdD][-+−]?\d+)?")
CELL_ERROR = re.compile(r"#([A-Z/0_]+[!?]|N/A|NV)")  # A spreadsheet's, such as #DIV/0!
MISSING = {"", "nan", "na", "n/a", "#n/a", "null", "none"}
# A historian's word for a bad sample has no digits, but for a code in brackets.
_STATUS = re.compile(r"(\[-?\d+\])?\D+")
_STATES = {"true": 1.0, "on": 1.0, "false": 0.0, "off": 0.0}
_SAMPLE = 2000


def _shown_mark(cell: str) -> str | None:
    """The decimal mark that a number proves. It is "" if its mark could be either kind."""
    marks = re.findall("[.,]", cell)
    if not marks or not NUMBER.fullmatch(cell):
        return None
    if marks.count(marks[-1]) > 1:
        return ".,".replace(marks[-1], "")
    return "" if re.fullmatch(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}", cell) else marks[-1]


def decimal_mark(table: pd.DataFrame, separator: str) -> str:
    usual, doubtful = "," if separator == ";" else ".", list[str]()
    # Most files settle it within their first rows.
    for part in (table.iloc[:_SAMPLE], table.iloc[_SAMPLE:]):
        cells = pd.unique(part.to_numpy().ravel())
        shown = [*map(_shown_mark, cells)]
        if votes := collections.Counter(filter(None, shown)):
            return votes.most_common(1)[0][0]
        doubtful += [cell for cell, mark in zip(cells, shown, strict=True) if mark == ""]
    if odd := [cell for cell in doubtful if usual not in cell]:
        mark = ".,".replace(usual, "")
        raise DataError(
            f"in {odd[0]!r}, {mark!r} could mark decimals or thousands; pass --decimal {mark!r} if "
            f"it marks decimals, and otherwise --decimal {usual!r}"
        )
    return usual


def _floats(cells: pd.Series) -> np.ndarray:
    try:
        # Python would also accept 1_000.
        if "_" not in "".join(texts := cells.to_numpy(object)):
            return texts.astype("float64")
    except ValueError:
        pass
    return pd.to_numeric(cells, errors="coerce").to_numpy("float64", copy=True)


def _spelt_out(cells: pd.Series, decimal: str) -> np.ndarray:
    """Numbers that may have their thousands marked, a typeset minus, or Fortran's exponent."""
    group = ".,".replace(decimal, "") + _GAP
    plain = cells.str.replace("−", "-").str.replace("[dD]", "e", regex=True)
    grouped = rf"[-+]?[1-9]\d{{0,2}}([{group}]\d{{3}})+(\{decimal}\d*)?"
    is_valid = plain.str.fullmatch(grouped) | ~plain.str.contains(f"[{group}]")
    plain = plain.str.replace(f"[{group}]", "", regex=True).str.replace(",", ".")
    return np.where(is_valid, _floats(plain), np.nan)


def to_numbers(
    name: str, cells: pd.Series, decimal: str, may_be_missing: bool
) -> tuple[np.ndarray, collections.Counter]:
    """Also counts each status word. Those, and empty cells, become NaN if they may be missing.

    The cells are indexed by line number.
    """
    values = _floats(cells) if decimal == "." else np.full(len(cells), np.nan)
    left = np.flatnonzero(~np.isfinite(values))
    values[left] = _spelt_out(cells.iloc[left], decimal)
    left = left[~np.isfinite(values[left])]
    words, texts = collections.Counter[str](), cells.iloc[left]
    is_switch = _is_switch(texts.unique()) and len(left) == len(cells)
    for word, count in texts.value_counts(sort=False).items():
        is_word = bool(_STATUS.fullmatch(word) or CELL_ERROR.fullmatch(word))
        is_status = is_word and word.casefold().lstrip("+-−") not in ("inf", "infinity", "∞")
        if not word or (is_switch and word.casefold() in _STATES):
            continue
        if not (may_be_missing and is_status):
            line = texts.index[texts == word][0]
            raise DataError(f"column {name!r} has {word[:60]!r} on line {line}, not a number")
        words[word] += count * (word.casefold() not in MISSING)
    values[left] = texts.str.lower().map(_STATES).to_numpy("float64") if is_switch else np.nan
    return values, +words


def _is_switch(words: Collection[str]) -> bool:
    return any(word.casefold() in _STATES for word in words)
