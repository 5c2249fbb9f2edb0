"""Finds a table's time, and reads it in the common spellings."""

import contextlib
import re
import warnings
from typing import Any

import numpy as np
import pandas as pd

from keras_robust.identification.reading._names import DataError, loose, unitless

_MONTH = "(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*"
_NUMERIC_DATE = r"(\d{1,4})(?P<mark>[-/.])(\d{1,2})(?P=mark)(\d{1,4})"
_DATE = rf"{_NUMERIC_DATE}|\d{{1,2}}[- ]?{_MONTH}[- ]?\d{{2,4}}|{_MONTH} \d{{1,2}},? \d{{4}}"
_CLOCK = r"\d+:\d\d(:\d\d([.,]\d+)?)?( ?[ap]m)?"
_ZONE = r"z|utc|gmt|[-+]\d\d(:?\d\d)?"
TIMESTAMP = re.compile(
    rf"(?i)([a-z]+,? )?({_DATE})(([,t]| ?-)? *{_CLOCK} ?({_ZONE}|[a-z]{{3,4}})?)?|{_CLOCK}"
)
_NAMES = re.compile(
    r"(t|time|timestamp|time stamp|date|date ?_?time|zeit|datum|elapsed|epoch|seconds)([ _/]\w+)?"
)
_UNITS = {"ms": 1e-3, "us": 1e-6, "μs": 1e-6, "ns": 1e-9, "min": 60.0, "minutes": 60.0}
_UNITS |= dict.fromkeys(("s", "sec", "secs", "seconds"), 1.0)
_UNITS |= dict.fromkeys(("h", "hr", "hours"), 3600.0) | dict.fromkeys(("d", "days"), 86400.0)
_EPOCH_SECONDS = 3e8, 4e9  # Since 1970: from 1979 to 2096.
_SPREADSHEET_DAYS = 29_000, 73_000  # Since 1899.


def time_columns(header: list[str], first_row: list[str], taken: list[int]) -> list[int]:
    """The place of the time, or those of a date and a time of day. Empty if there is none."""
    free = [k for k in range(len(first_row)) if k not in taken]
    stamps = [k for k in free if TIMESTAMP.fullmatch(first_row[k])]
    clocks = [k for k in stamps if re.fullmatch(f"(?i){_CLOCK}", first_row[k])]
    if stamps and ":" not in first_row[stamps[0]]:
        return stamps[:1] + clocks[:1]
    if stamps[:1] == clocks[:1] and (dates := [k for k in stamps if ":" not in first_row[k]]):
        return dates[:1] + clocks[:1]

    def is_named(k: int) -> bool:
        found = _NAMES.fullmatch(unitless(header[k])) if k < len(header) else None
        if not found or found[1] != "t":
            return bool(found) and (not found[2] or found[2][1:] in {*_UNITS, "utc", "local"})  # type: ignore[index]
        # A bare T is as often a temperature.
        return _unit(header[k]) is not None or header[k] == "t"

    return stamps[:1] or [k for k in free if is_named(k)][:1]


def _unit(name: str) -> float | None:
    return (
        _UNITS.get(re.split(r"[\s_/(\[]", loose(name).rstrip(")]"))[-1]) if len(name) > 1 else None
    )


def from_numbers(name: str, values: np.ndarray) -> pd.Index:
    """Seconds, unless the name gives another unit or the numbers are plainly dates."""
    unit, middle = _unit(name), float(np.nanmedian(values))
    for scale in [unit] if unit else (1.0, 1e-3, 1e-6, 1e-9):
        if _EPOCH_SECONDS[0] < middle * scale < _EPOCH_SECONDS[1]:
            return pd.to_datetime(np.round(values * scale * 1e6), unit="us", utc=True)
    step = float(np.nanmedian(abs(np.diff(values)))) if len(values) > 1 else np.inf
    # A step of whole seconds is no round number of days.
    is_odd = (
        abs(step * 1e4 - round(min(step, 1) * 1e4)) > 1e-3 and abs(step * 86_400 % 1 - 0.5) > 0.45
    )
    is_in_days = step <= 1 and ("dat" in loose(name) or is_odd)
    if unit is None and is_in_days and _SPREADSHEET_DAYS[0] < middle < _SPREADSHEET_DAYS[1]:
        return pd.to_datetime(values, unit="D", origin="1899-12-30").round("ms")
    return pd.Index(values * (unit or 1.0))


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
            "--day-first or --month-first"
        )
    return False


def _dates(cells: pd.Series, day_first: bool | None) -> pd.DatetimeIndex:
    codes, distinct = pd.factorize(cells)
    dates = pd.Series(distinct).str.replace(
        r"^[A-Za-z]+,? (?=\d+[-/. ]\w|[A-Za-z])", "", regex=True
    )
    is_day_first = _is_day_first(dates, day_first)
    found = pd.to_datetime(dates, format="mixed", dayfirst=is_day_first, errors="coerce")
    # pandas would swap day and month in just those dates that do not fit.
    parts = dates.str.extract(r"^(\d{1,2})[-/.](\d{1,2})[-/.]\d+$").astype(float)
    found = found.mask(parts[0].notna() & (found.dt.month != parts[int(is_day_first)]))
    return pd.DatetimeIndex(found)[codes]


def _clocks(cells: pd.Series) -> tuple[np.ndarray, bool]:
    """Seconds since midnight, less any offset from UTC. Also whether there are offsets."""
    codes, distinct = pd.factorize(cells)
    pattern = r"(?i)^(\d+):([0-5]\d)(?::([0-6]\d(?:[.,]\d+)?))? ?([ap]m)?"
    pattern += r" ?(?:([-+])(\d\d):?(\d\d)?|[a-z]{1,4})?$"
    parts = pd.Series(distinct).replace("", "0:00").str.extract(pattern)
    hours, half = parts[0].astype(float), parts[3].str.lower()
    hours = hours.where(half.isna(), hours % 12 + 12 * (half == "pm").fillna(False))
    seconds = parts[2].str.replace(",", ".").astype(float).fillna(0)
    offsets = 3600 * parts[5].astype(float).fillna(0) + 60 * parts[6].astype(float).fillna(0)
    offsets = offsets.where((parts[4] == "+").fillna(False), -offsets)
    total = 3600 * hours + 60 * parts[1].astype(float) + seconds - offsets
    return total.to_numpy("float64")[codes], bool(parts[4].notna().any())


def _as_iso(cells: pd.Series) -> Any:
    """`None` unless nearly all are in ISO 8601."""
    if not re.match(r"\d{4}-\d\d-\d\d", cells.iloc[0]):
        return None
    for utc in (False, True):  # Mixed offsets parse only as UTC.
        with (
            contextlib.suppress(ValueError, FutureWarning),
            warnings.catch_warnings(action="error", category=FutureWarning),
        ):
            found = pd.DatetimeIndex(
                pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=utc)
            )
            return found if found.isna().sum() <= len(found) // 2 else None
    return None


def from_text(cells: pd.Series, day_first: bool | None) -> pd.Index:
    """NaT marks a cell that is no time."""
    if (found := _as_iso(cells)) is not None:
        return found
    if re.fullmatch(f"(?i){_CLOCK}", cells.iloc[0]):
        seconds = _clocks(cells.replace("", "none"))[0]
        days = np.cumsum(np.diff(seconds, prepend=np.nan) < -43_200)  # It passed midnight.
        return pd.to_timedelta(seconds + 86_400 * days, unit="s")
    dates = cells.str.replace(r"(,|T| -)? *\d+:\d\d.*$", "", regex=True)
    clocks = cells.str.replace(r"^[^:]*?(\d\d?:\d\d.*)?$", r"\1", regex=True)
    seconds, has_offsets = _clocks(clocks)
    found = _dates(dates, day_first) + pd.to_timedelta(np.round(seconds * 1e6), unit="us")
    return found.tz_localize("UTC") if has_offsets else found
