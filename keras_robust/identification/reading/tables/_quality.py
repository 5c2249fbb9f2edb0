"""Finds the columns that mark values as bad, and which signal each of them is for."""

import re
from collections.abc import Collection

import numpy as np

from keras_robust.identification.reading._blocks import NONE, Request
from keras_robust.identification.reading.tables._clocks import stem_of
from keras_robust.identification.reading.tables._column import Column
from keras_robust.identification.reading.tables._opening import Table

_QUALITY = "quality|qual|qualität|qualite|qualité|calidad|validity|valid|status ?code"
_QUESTIONABLE = "questionable|invalid"  # Under these names, 1 is bad.
_STATUS = "status|flags?|q|qc"  # These may as well be a signal, such as a pump's.
_GOOD = re.compile(r"(?i)(good|ok|valid|gut|normal|pass)([^a-z].*|(?-i:[A-Z]).*)?")
_BAD = re.compile(
    r"(?i)(bad|uncertain|questionable|doubtful|suspect|invalid|schlecht|not good|fail|fault|error"
    r"|stale|comm\w* fail|i/o timeout).*"
)
_MOST_CODES = 12
_DA_GOOD = range(192, 220)  # OPC DA's codes have the form QQSSSSLL, and QQ is 11 for good.
_UA_UNCERTAIN = 2**30  # OPC UA's codes have their severity in the top two of 32 bits.


def _has_word(name: str, words: str) -> bool:
    return stem_of(name, words) != stem_of(name, "$")


def _code(text: str) -> int | None:
    found = re.fullmatch(r"(?i)0x([\da-f]+)|(\d+)(\.0*)?|(true|yes)|(false|no)", text)
    if not found:
        return None
    return int(found[1], 16) if found[1] else int(found[2] or bool(found[4]))


def _is_quality(column: Column) -> bool:
    """Returns whether a column marks bad values.

    One of that name with many values is a measurement, such as the quality of steam.
    """
    texts = column.first_texts
    if not 0 < len(texts) <= _MOST_CODES:
        return False
    good, bad = (sum(bool(kind.fullmatch(text)) for text in texts) for kind in (_GOOD, _BAD))
    codes = [*map(_code, texts)]
    if _has_word(column.name, f"{_QUALITY}|{_QUESTIONABLE}"):
        return bool(good or bad) or None not in codes
    if re.search(rf"(?i)(^|[\W_])({_STATUS})$", column.name):
        is_opc = _DA_GOOD[0] in codes or any((code or 0) >= _UA_UNCERTAIN for code in codes)
        return bool(good or bad) or (is_opc and None not in codes)
    return good > 0 and bad > 0 and 2 * (good + bad) > len(texts)


def find_quality(table: Table, request: Request, taken: Collection[int]) -> list[int]:
    if request.quality is not None:
        return [] if request.quality == NONE else [table.place(request.quality)]
    return [k for k, column in enumerate(table.columns) if k not in taken and _is_quality(column)]


def marks_of(column: Column) -> np.ndarray:
    """Marks the rows that are bad. An empty cell says nothing."""
    rows, texts = column.distinct()
    codes = {text: _code(text) for text in texts if text}
    counts = dict(zip(texts, np.bincount(rows, minlength=len(texts)), strict=True))
    known = [code for code in codes.values() if code is not None]
    if any(_GOOD.fullmatch(text) for text in codes):
        good = [text for text in codes if _GOOD.fullmatch(text)]
    elif len(known) < len(codes):
        good = [text for text in codes if not _BAD.fullmatch(text)]
    elif any(code >= _UA_UNCERTAIN for code in known):
        good = [text for text, code in codes.items() if (code or 0) < _UA_UNCERTAIN]
    elif any(code in _DA_GOOD for code in known):
        good = [text for text, code in codes.items() if code in _DA_GOOD]
    elif _has_word(column.name, _QUESTIONABLE):
        good = [text for text, code in codes.items() if not code]
    elif 100 in known or _has_word(column.name, "valid|validity"):
        good = [text for text, code in codes.items() if code == max(known)]
    else:  # Some historians write 0 for good, and others for bad.
        good = [max(counts, key=counts.__getitem__)]
    is_bad = np.array([bool(text) and text not in good for text in texts], bool)
    return is_bad[rows]


def went_on(values: np.ndarray, is_marked: np.ndarray) -> bool:
    """Says whether a signal was plainly still measured in these rows.

    A bad value is most often zero, out of range, or frozen at the last good one.
    """
    good, is_marked = values[~is_marked & ~np.isnan(values)], is_marked & ~np.isnan(values)
    if len(good) < 2 or not is_marked.any():
        return False
    is_odd = (values == 0) | (abs(values - (good.min() + good.max()) / 2) > 0.6 * np.ptp(good))
    if np.mean(np.diff(good) == 0) < 0.5:
        is_odd |= np.diff(values, prepend=np.nan) == 0
    return bool(is_odd[is_marked].mean() < 0.25)


def owner_of(table: Table, place: int, signals: list[int]) -> tuple[int | None, bool]:
    """Returns the signal that a quality column is for, and whether it names it.

    Otherwise it is the nearest signal on its left.
    """
    stem = stem_of(table.columns[place].name, f"{_QUALITY}|{_QUESTIONABLE}|{_STATUS}")
    for k in signals:
        if stem and stem == stem_of(table.columns[k].name, "value ?y?"):
            return k, True
    return max((k for k in signals if k < place), default=None), False
