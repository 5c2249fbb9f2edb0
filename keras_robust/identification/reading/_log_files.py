"""Reads the files of one log, checks that they hold what was asked for, and joins them."""

import contextlib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from keras_robust.identification.reading import _joining
from keras_robust.identification.reading._arrays import ARRAY_SUFFIXES, read_arrays
from keras_robust.identification.reading._blocks import Block, Contents, Request
from keras_robust.identification.reading._names import DataError, listed
from keras_robust.identification.reading._sources import sources_of
from keras_robust.identification.reading.tables._layouts import read_signals

_NO_TABLES = ".md", ".pdf", ".png", ".json"  # An archive often holds such files beside its log.


class File(NamedTuple):
    label: str
    contents: Contents

    @property
    def name(self) -> str:
        return Path(self.label).name


@contextlib.contextmanager
def _blaming(labels: Sequence[object]) -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(f"Cannot use {listed(labels, str)}: {error}.") from None


def columns_for(name: str, names: Sequence[str]) -> list[str]:
    """Returns the columns that a name selects. An array's are `NAME:1`, `NAME:2` and so on."""
    if name in names:
        return [name]
    return [one for one in names if one.rpartition(":")[0] == name and one[-1].isdigit()]


def read_files(paths: Sequence[Path], request: Request) -> list[File]:
    sources, files = [], []
    for path in paths:
        with _blaming([path]):
            sources += sources_of(path)
    for source in sources:
        with _blaming([source.label]):
            if source.name.suffix.lower() in ARRAY_SUFFIXES:
                contents = read_arrays(source, request)
            elif source.is_member and source.name.suffix.lower() in _NO_TABLES:
                contents = Contents([], [], "it is no table")
            else:
                contents = read_signals(source, request, len(sources) > 1)
            if not contents.blocks and source.is_member:
                contents.notes[:] = ["It was left out, since it holds none of the columns."]
            elif not contents.blocks:
                _require_columns([File(source.label, contents)], request.columns)
        files.append(File(source.label, contents))
    return files


def missing_from(files: Sequence[File], wanted: list[str] | None) -> list[str]:
    names = [name for file in files for name in file.contents.names]
    return [name for name in wanted or () if not columns_for(name, names)]


def _require_columns(files: Sequence[File], wanted: list[str] | None) -> None:
    offers = files[0].contents.offer
    if len(files) > 1:
        offers = listed(files, lambda file: f"in {file.name}, {file.contents.offer}")
    if missing := missing_from(files, wanted):
        raise DataError(f"column {missing[0]!r} is missing; {offers}")
    if not any(file.contents.blocks for file in files):
        raise DataError(f"no column holds numbers; {offers}")


def ordered_blocks(
    files: Sequence[File], wanted: list[str] | None, keeps_rows: bool = False
) -> tuple[list[Block], list[str]]:
    """Returns the files' blocks, and the notes, each under the name of its file."""
    parts = [
        _joining.Part(file.name if len(files) > 1 else "", block)
        for file in files
        for block in file.contents.blocks
    ]
    with _blaming([file.label for file in files]):
        _require_columns(files, wanted)
        blocks, of_order = _joining.in_order(parts, keeps_rows)
    notes = [f"{file.name}: {note}" for file in files for note in file.contents.notes]
    notes += [f"{files[0].name}: {note}" if len(files) == 1 else note for note in of_order]
    return blocks, [*dict.fromkeys(notes)]


def as_frame(
    files: Sequence[File], wanted: list[str] | None, keeps_rows: bool = False
) -> pd.DataFrame:
    blocks, notes = ordered_blocks(files, wanted, keeps_rows)
    names = [*dict.fromkeys(name for block in blocks for name in block.names)]
    if wanted is not None:
        names = [*dict.fromkeys(one for name in wanted for one in columns_for(name, names))]
    with _blaming([file.label for file in files]):
        frame = _joining.joined(blocks, names)
    frame.attrs["notes"] = notes
    for role in ("inputs", "outputs"):
        given = [name for file in files for name in getattr(file.contents, role) if name in names]
        if given:
            frame.attrs[role] = [*dict.fromkeys(given)]
    return frame
