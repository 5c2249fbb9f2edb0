"""Reads times in their common spellings, and knows the names that they go by."""

import datetime
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from keras_robust.identification.reading._names import DataError, loose, unitless
from keras_robust.identification.reading.tables._column import Column, as_array, matches

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_NUMERIC_DATE = r"(\d{1,4})(?P<mark>[-/.])(\d{1,2})(?P=mark)(\d{1,4})"
_DATE = rf"{_NUMERIC_DATE}|\d{{1,2}}[- ]?{_MONTH}[- ]?\d{{2,4}}|{_MONTH} \d{{1,2}},? \d{{4}}"
_CLOCK = r"\d+:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?"
_ZONE = r"z|utc|gmt|[-+]\d\d(:?\d\d)?"
TIMESTAMP = re.compile(
    rf"(?i)([a-z]+,? )?({_DATE})(([,t]| ?-)? *{_CLOCK} ?({_ZONE}|[a-z]{{3,4}})?)?|{_CLOCK}"
)
TIME_WORDS = (
    "time ?stamp|date ?_?time|uptime|time|date|zeitstempel|zeit|datum|elapsed|epoch|seconds|ts|t"
)
_TIME_NAME = re.compile(rf"_?(?P<word>{TIME_WORDS})[ _.]?\d*([ _/]+(?P<suffix>\w+))?")
_UNITS = dict.fromkeys(("s", "sec", "secs", "seconds"), 1.0)
_UNITS |= dict.fromkeys(("ms", "msec", "millis", "milliseconds"), 1e-3)
_UNITS |= dict.fromkeys(("us", "μs", "micros", "microseconds"), 1e-6)
_UNITS |= dict.fromkeys(("ns", "nanoseconds"), 1e-9) | dict.fromkeys(("min", "minutes"), 60.0)
_UNITS |= dict.fromkeys(("h", "hr", "hours"), 3600.0) | dict.fromkeys(("d", "days"), 86400.0)
# Arduino and the like name their counters so.
_COUNTERS = "millis", "micros", "milliseconds", "microseconds", "ms"
_WRAP = 2.0**32  # Arduino's counters start again there, which `micros` does after 72 minutes.
_SLICE = 1 << 18
# The empty one is for a date with no time.
_MINUTES = pa.array([*(f"{minute:02}" for minute in range(60)), ""])
_EPOCH_SECONDS = 3e8, 4e9  # Counted from 1970, these span 1979 to 2096.
_YEARS = 1900, 2190  # Nanoseconds in 64 bits span 292 years.
_SPREADSHEET_DAYS = 29_000, 73_000  # Spreadsheets count days from 1899.


def seconds_in(unit: str) -> float | None:
    return _UNITS.get(loose(unit))


def _unit(name: str) -> float | None:
    """Returns the seconds in the unit that ends a name."""
    words = re.sub("(?<=[a-z])(?=[A-Z][a-z])", " ", name.replace("()", "").rstrip(")] "))
    return seconds_in(re.split(r"[\s_/(\[]", words)[-1]) if len(name) > 1 else None


def is_time_name(name: str) -> bool:
    bare = unitless(re.sub("(?<=[a-z])(?=Millis|Micros|Ms)", " ", name))
    if bare in _COUNTERS or bare.endswith((" millis", "_millis", " micros", "_micros")):
        return True
    found = _TIME_NAME.fullmatch(bare)
    if not found or found["suffix"] not in {None, *_UNITS, "utc", "local"}:
        return False
    if found["word"] in ("t", "ts"):  # A bare T is as often a temperature, and Ts a sample time.
        return name in ("t", "ts") or (_unit(name) is not None and name[:2] != "Ts")
    return True


def is_time_of_day(text: str) -> bool:
    return bool(re.fullmatch(f"(?i){_CLOCK}", text))


def from_numbers(name: str, values: np.ndarray, given_unit: str = "") -> pd.Index:
    """Reads numbers as seconds, unless there is another unit or they are plainly dates."""
    unit, middle = _unit(name) or seconds_in(given_unit), float(np.nanmedian(values))
    if unit in (1e-3, 1e-6) and np.nanmax(values) < _WRAP:
        values = values + _WRAP * np.cumsum(np.diff(values, prepend=np.nan) < -0.99 * _WRAP)
    for scale in [unit] if unit else (1.0, 1e-3, 1e-6, 1e-9):
        if _EPOCH_SECONDS[0] < middle * scale < _EPOCH_SECONDS[1]:
            return _after_1970(values * scale * 1e6, "us").tz_localize("UTC")
    steps = abs(np.diff(values[~np.isnan(values)]))
    step = float(np.median(steps)) if len(steps) else np.inf
    # A step of whole seconds is no round number of days.
    is_odd = (
        abs(step * 1e4 - round(min(step, 1) * 1e4)) > 1e-3 and abs(step * 86_400 % 1 - 0.5) > 0.45
    )
    is_in_days = step <= 1 and ("dat" in loose(name) or is_odd)
    if unit is None and is_in_days and _SPREADSHEET_DAYS[0] < middle < _SPREADSHEET_DAYS[1]:
        return pd.to_datetime(values, unit="D", origin="1899-12-30").round("ms")
    return pd.Index(values * (unit or 1.0))


def _as_durations(seconds: np.ndarray) -> np.ndarray:
    return np.round(seconds * 1e9).astype("timedelta64[ns]")


def _after_1970(counts: np.ndarray, unit: str) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(np.round(counts).astype(f"datetime64[{unit}]"))


def _is_day_first(dates: pd.Series, day_first: bool | None) -> bool:
    parts = dates.str.extract(f"^{_NUMERIC_DATE}$").dropna()
    parts = parts[parts[0].str.len() < 3]
    first, second = parts[0].astype(int), parts[2].astype(int)
    if day_first is not None or parts.empty:
        return bool(day_first) and not parts.empty
    if (first > 12).any() or (second > 12).any() or (parts["mark"] == ".").all():
        return not (second > 12).any()
    if (first != second).any():
        raise DataError(
            f"in {dates[(first != second).idxmax()]!r}, day and month are ambiguous; pass "
            "`day_first=True` or `day_first=False`"
        )
    return False


def _dates(cells: pa.Array, day_first: bool | None) -> pd.DatetimeIndex:
    coded = cells.dictionary_encode()
    dates = pd.Series(coded.dictionary.to_pylist(), dtype=object).str.replace(
        r"^[A-Za-z]+,? (?=\d+[-/. ]\w|[A-Za-z])", "", regex=True
    )
    is_day_first = _is_day_first(dates, day_first)
    found = pd.to_datetime(dates, format="mixed", dayfirst=is_day_first, errors="coerce")
    # pandas would swap day and month in just those dates that do not fit.
    parts = dates.str.extract(r"^(\d{1,2})[-/.](\d{1,2})[-/.]\d+$").astype(float)
    found = found.mask(parts[0].notna() & (found.dt.month != parts[int(is_day_first)]))
    found = found.where(found.dt.year.between(*_YEARS))
    return pd.DatetimeIndex(found).as_unit("ns")[as_array(coded.indices)]


class Coded(NamedTuple):
    codes: np.ndarray
    texts: pa.Array


def _field(parts: pa.StructArray, name: str, otherwise: float = np.nan) -> np.ndarray:
    """Returns a number that a pattern extracted. It is NaN where the pattern did not match."""
    texts = pc.replace_substring(pc.struct_field(parts, name), ",", ".")
    is_empty = pc.equal(texts, "")
    return as_array(pc.if_else(is_empty, str(otherwise), texts).cast(pa.float64()))


def _parts(texts: pa.Array) -> tuple[Coded, np.ndarray, Coded]:
    """Returns what comes before each text's first colon, the minutes after it, and the rest.

    Millions of timestamps have few distinct parts, and only those need a pattern.
    """
    heads, minutes, tails = [], [], []
    for first in range(0, len(texts), _SLICE):
        closed = pc.binary_join_element_wise(texts[first : first + _SLICE], "", ":")
        parts = pc.split_pattern(closed, ":", max_splits=1)
        heads.append(pc.list_element(parts, 0).dictionary_encode())
        after = pc.list_element(parts, 1)
        tails.append(pc.utf8_slice_codeunits(after, 2).dictionary_encode())
        minutes.append(pc.index_in(pc.utf8_slice_codeunits(after, 0, 2), _MINUTES))
    coded = [pa.chunked_array(one).unify_dictionaries().combine_chunks() for one in (heads, tails)]
    head, tail = (Coded(as_array(one.indices), one.dictionary) for one in coded)
    return head, as_array(pa.concat_arrays(minutes).cast(pa.float32())) % 60, tail


def _as_iso(texts: pa.Array, first: str) -> pd.DatetimeIndex | None:
    """Parses texts that are all in ISO 8601, in the first one's zone. Otherwise it gives `None`."""
    try:
        zone = datetime.datetime.fromisoformat(first).tzinfo
        found = pd.DatetimeIndex(as_array(texts.cast(pa.timestamp("ns", zone and "UTC"))))
    except ValueError:
        return None
    return found if zone is None else found.tz_localize("UTC").tz_convert(zone)


class _Seconds(NamedTuple):
    """What follows the minutes. The numbers are NaN for a text that is no such thing."""

    seconds: np.ndarray
    half: np.ndarray  # It is 0 before noon, 12 after it, and NaN on a clock of 24 hours.
    offset: np.ndarray  # It is in seconds from UTC, or NaN if there is none.

    @classmethod
    def of(cls, texts: pa.Array) -> "_Seconds":
        pattern = r"(?i)^(?:(?::(?P<second>[0-6]\d(?:[.,]\d+)?))? ?(?:[ap]m)? ?"
        pattern += r"(?:(?:utc|gmt)?(?P<sign>[-+])(?P<h>\d\d):?(?P<m>\d\d)?|[a-z]{1,4})?:)?$"
        parts = pc.extract_regex(texts, pattern)
        offset = 3600 * _field(parts, "h") + 60 * _field(parts, "m", 0)
        offset = np.where(matches(texts, ".*-.*"), -offset, offset)
        return cls(
            _field(parts, "second", 0),
            np.select(
                [matches(texts, r"[^a-z]*am.*"), matches(texts, r"[^a-z]*pm.*")], [0, 12], np.nan
            ),
            np.where(matches(texts, r"([^a-z]*|.*m )(z|utc|gmt):"), 0, offset),
        )


def from_text(column: Column, day_first: bool | None) -> pd.Index:
    """Reads dates, or durations if there are only times of day. NaT marks any other cell."""
    if (found := _as_iso(column.texts, column.first_texts[0])) is not None:
        return found[column.codes]
    (of_head, heads), minutes, (of_tail, tails) = _parts(column.texts)
    pa.default_memory_pool().release_unused()
    has_hour, is_bare = np.zeros(len(heads), bool), as_array(pc.equal(tails, ""))
    has_hour[of_head[~is_bare[of_tail]]] = True
    is_dated = not is_time_of_day(column.first_texts[0])
    pattern = r"^(?P<date>.*?)(?:,|T| -)? *(?P<hour>\d\d?)$" if is_dated else r"^(?P<hour>\d+)$"
    parts, rest = pc.extract_regex(heads, pattern), _Seconds.of(tails)
    hours = np.where(has_hour, _field(parts, "hour"), 0 if is_dated else np.nan)
    of_tails = rest.seconds - np.nan_to_num(rest.offset)
    if not np.isnan(rest.half).all():  # Then a time of day with neither AM nor PM is none.
        hours, of_tails = hours % 12, of_tails + 3600 * np.where(is_bare, 0, rest.half)
    starts = _as_durations(3600 * hours)
    if is_dated:
        dates = pc.if_else(has_hour, pc.struct_field(parts, "date"), heads).fill_null("")
        starts = _dates(dates, day_first).to_numpy() + starts
    stamps = starts[of_head]
    stamps += _as_durations(of_tails)[of_tail]
    stamps += minutes.astype("timedelta64[m]")
    if not is_dated:
        stamps = stamps[column.codes]
        passes_midnight = np.r_[False, np.diff(stamps) < -np.timedelta64(12, "h")]
        return pd.TimedeltaIndex(stamps + np.cumsum(passes_midnight).astype("timedelta64[D]"))
    found = pd.DatetimeIndex(stamps[column.codes], copy=False)
    if not len(offsets := np.unique(rest.offset[~np.isnan(rest.offset)])):
        return found
    zone = datetime.timezone(datetime.timedelta(seconds=offsets[0] if len(offsets) == 1 else 0))
    return found.tz_localize("UTC").tz_convert(zone)
