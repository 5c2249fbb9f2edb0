"""Finds columns by name, and says what is wrong with a file."""

import re
import unicodedata


class DataError(ValueError):
    """What is wrong with a file, in words for its owner."""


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
