"""The long layout, which has a row for each value: its tag, its time and the value itself."""

import re
from collections.abc import Collection
from typing import NamedTuple

import numpy as np
import pandas as pd

from keras_robust.identification.reading._names import matching, unitless
from keras_robust.identification.reading._order import ticks_of
from keras_robust.identification.reading.tables._clocks import holds_timestamps
from keras_robust.identification.reading.tables._header import VALUE_NAMES
from keras_robust.identification.reading.tables._numbers import holds_numbers
from keras_robust.identification.reading.tables._opening import Table

# Likelier names come first.
_TAG_NAMES = (
    *("field", "entity", "tag", "var", "variable", "signal", "parameter", "metric", "point"),
    *("datapoint", "item", "channel", "sensor", "topic", "key", "node", "measurement", ""),
)
_SOURCE_NAMES = "measurement", "host", "device", "location", "site", "station", "room"
_UNIT_NAME = re.compile(r"(eng\w*? ?)?(units?|uom|einheit|unité|unidad)([ _]of[ _]measure\w*)?")
_CLASHING = 0.2  # If this share of the times repeat or go back, they are those of several tags.
_MOST_TAGS = 100_000


class Long(NamedTuple):
    rows: dict[str, np.ndarray]  # Each tag has these rows.
    values: list[int]  # These columns hold the values. There is usually one.
    unit: int | None  # This column holds the units.


def _tag_rank(name: str) -> int | None:
    stem = re.sub(r"[ _]?(name|id|path)$", "", unitless(name).strip("_"))
    return _TAG_NAMES.index(stem) if name and stem in _TAG_NAMES else None


def _clashes(ticks: np.ndarray, tags: np.ndarray) -> float:
    """Returns the share of rows whose time is no later than an earlier one of the same tag."""
    if 2 * np.sum(ticks[1:] < ticks[:-1]) > len(ticks):
        ticks, tags = ticks[::-1], tags[::-1]
    latest = pd.Series(ticks).groupby(tags).cummax().groupby(tags).shift()
    return float(np.mean(ticks <= latest.to_numpy())) if len(ticks) else 0.0


def _split(tags: np.ndarray, names: list[str], by: tuple[np.ndarray, list[str]]) -> tuple:
    """Splits each tag into one for each label that it comes with, if there are several."""
    rows, labels = by
    codes, pairs = pd.factorize(tags.astype("int64") * len(labels) + rows)
    counts = np.bincount(pairs // len(labels), minlength=len(names))
    found = []
    for tag, label in (divmod(pair, len(labels)) for pair in pairs):
        found.append(f"{labels[label]}.{names[tag]}" if counts[tag] > 1 else names[tag])
    return codes, found


def find_long(
    table: Table, times: pd.Index, taken: Collection[int], wanted: list[str]
) -> Long | None:
    """Returns the long layout, or `None` unless some column's labels tell several signals apart.

    Args:
        table: Its rows all have a time.
        times: Those times.
        taken: The places of the times and of the quality.
        wanted: The names that were asked for.
    """
    columns = {k: one for k, one in enumerate(table.columns) if k not in taken and one.first_texts}
    generic = [k for k, one in columns.items() if unitless(one.name) in VALUE_NAMES]
    # InfluxDB has a column "result" beside "_value", and Home Assistant's "state" is mostly words.
    generic = sorted(generic, key=lambda k: "value" not in unitless(columns[k].name))[:1]
    unit = next((k for k, one in columns.items() if _UNIT_NAME.fullmatch(unitless(one.name))), None)
    ranks = {k: _tag_rank(one.name) for k, one in columns.items()}
    labels = {}
    for k, one in columns.items():
        is_label = not holds_numbers(one) or (ranks[k] is not None and bool(generic))
        is_label &= k not in (unit, *generic) and not holds_timestamps(one)
        if is_label and len(one.texts) <= _MOST_TAGS and not one.equals("").any():
            labels[k] = one.distinct()
    values = generic or [k for k, one in columns.items() if k not in labels and holds_numbers(one)]
    if not labels or not values:
        return None

    def names_in(k: int) -> int:
        return sum(
            bool(matching(name, labels[k][1])) for name in wanted if table.find(name) is None
        )

    def preference(k: int) -> tuple[int, bool, int]:
        return (
            -names_in(k),
            len(labels[k][1]) == 1,
            len(_TAG_NAMES) if ranks[k] is None else ranks[k] or 0,
        )

    first, *others = sorted(labels, key=preference)
    (tags, names), ticks = labels[first], ticks_of(times)
    # A wide table may have a column "Value" or "State" too, beside a mode or a batch's name.
    is_alone = sum(holds_numbers(one) for k, one in columns.items() if k not in labels) == 1
    is_named = generic and (ranks[first] is not None or (len(names) > 1 and is_alone))
    is_sure = names_in(first) or (is_named and all(table.find(name) is None for name in wanted))
    if not is_sure and not _parts_clocks(ticks, np.zeros_like(tags), tags):
        return None
    for k in others:
        if len(labels[k][1]) > 1:
            finer, finer_names = _split(tags, names, labels[k])
            is_source = unitless(columns[k].name).strip("_") in _SOURCE_NAMES
            if len(finer_names) > len(names) and (is_source or _parts_clocks(ticks, tags, finer)):
                tags, names = finer, finer_names
    order = np.argsort(tags, kind="stable").astype("int32")
    each = np.split(order, np.cumsum(np.bincount(tags, minlength=len(names)))[:-1])
    return Long(dict(zip(names, each, strict=True)), values, unit)


def _parts_clocks(ticks: np.ndarray, coarse: np.ndarray, fine: np.ndarray) -> bool:
    """Says whether finer tags explain why the times clash. A remark on each row would do so too."""
    if fine.max() > len(fine) / 4:
        return False
    before = _clashes(ticks, coarse)
    return before > _CLASHING and _clashes(ticks, fine) < before / 10
