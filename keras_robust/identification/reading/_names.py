"""Finds columns by name, and says what is wrong with a file."""

import contextlib
import re
import unicodedata
from collections.abc import Callable, Iterator
from typing import Any

_MOST_PLACES = 3


class DataError(ValueError):
    """What is wrong with a file, in words for its owner."""


@contextlib.contextmanager
def opening(kind: str) -> Iterator[None]:
    """Turns whatever another library's reader raises on a damaged file into a `DataError`."""
    try:
        yield
    except (DataError, ImportError, MemoryError, KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A panic in a library that is written in Rust is no Exception.
        raise DataError(f"it is not {kind} ({error})") from error


def loose(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().strip("#%\"' ")


def unitless(text: str) -> str:
    return re.sub(r"\s*(\[.*\]|\(.*\))$", "", loose(text))


def unit_in(name: str) -> str:
    """Returns the unit in brackets at the end of a name, or else an empty text."""
    found = re.search(r"\[([^\[\]]{1,15})\]$|\(([^()]{1,15})\)$", name)
    unit = (found[1] or found[2]).strip() if found else ""
    return "" if unit == "-" or unit.isdigit() else unit


def matching(name: str, names: list[str]) -> list[int]:
    """Returns the places of a name: spelt exactly, or else in any case, or else with a unit after
    it.
    """
    for wanted, form in ((name, str), (loose(name), loose), (loose(name), unitless)):
        if found := [k for k, other in enumerate(names) if form(other) == wanted]:
            return found
    return []


def counted(number: int, noun: str) -> str:
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"


def listed(places: Any, spelt: Callable[[Any], str]) -> str:
    """Spells the first few places of a note, and says how many more there are."""
    text, rest = ", ".join(map(spelt, places[:_MOST_PLACES])), len(places) - _MOST_PLACES
    return f"{text} and {rest:,} more" if rest > 0 else text
