"""The plain values that the readers of each format take and return."""

from typing import Any, NamedTuple

import numpy as np

NONE = "none"  # In place of a column's name, this says that there is no such column.


class Request(NamedTuple):
    """What a user asks of a log. The fields are those of `read_log`."""

    columns: list[str] | None = None
    time: str | None = None
    decimal: str | None = None
    day_first: bool | None = None
    quality: str | None = None
    lists_faults: bool = False  # If so, a faulty column gets a note in place of an error.


class Block(NamedTuple):
    """Columns that share their rows."""

    names: list[str]
    units: list[str]  # An unknown one is empty.
    values: np.ndarray  # Its shape is (rows, columns), and NaN marks a missing or bad value.
    is_bad: np.ndarray  # It marks the values that the file itself calls bad.
    times: Any  # This is a pandas index of dates, durations or seconds, or else `None`.
    lines: np.ndarray  # Each row is on this line of its file.

    def take(self, rows: slice | np.ndarray) -> "Block":
        times = None if self.times is None else self.times[rows]
        return self._replace(
            values=self.values[rows], is_bad=self.is_bad[rows], times=times, lines=self.lines[rows]
        )


class Contents(NamedTuple):
    """What one file holds of the columns that were asked for."""

    blocks: list[Block]
    notes: list[str]
    offer: str  # This tells someone who asked for a missing column what there is.
    inputs: tuple[str, ...] = ()  # This and `outputs` are set if the file gives its columns roles.
    outputs: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        return [name for block in self.blocks for name in block.names]
