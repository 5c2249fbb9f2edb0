"""Finds columns by name, and says what is wrong with a file."""

import contextlib
import re
import unicodedata
from collections.abc import Iterator


class DataError(ValueError):
    """What is wrong with a file, in words for its owner."""


@contextlib.contextmanager
def opening(kind: str) -> Iterator[None]:
    """Around another library's reader. A damaged file can make that raise almost anything."""
    try:
        yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        raise DataError(f"it is not {kind} ({error})") from error


def loose(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().strip("#%\"' ")


def unitless(text: str) -> str:
    return re.sub(r"\s*(\[.*\]|\(.*\))$", "", loose(text))


def matching(name: str, names: list[str]) -> list[int]:
    """The places of a name: spelt exactly, or else in any case, or else with a unit after it."""
    for wanted, form in ((name, str), (loose(name), loose), (loose(name), unitless)):
        if found := [k for k, other in enumerate(names) if form(other) == wanted]:
            return found
    return []
