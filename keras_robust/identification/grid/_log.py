"""Reads arrays and pandas objects as records with named channels, on one regular grid.

Each record goes from `_tables.py` to `_record.py`, which finds its times, and then to `_run.py`.
"""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from keras_robust import _arguments
from keras_robust.identification.grid import _clock
from keras_robust.identification.grid._between import KINDS, ON_CHANGE
from keras_robust.identification.grid._record import RawRecord, record_of
from keras_robust.identification.grid._run import Run, on_grid
from keras_robust.identification.grid._tables import Names, Records, Table, as_tables
from keras_robust.identification.reading._names import listed

# This has an entry for each input and then each output. `None` leaves it to the data.
Between = tuple[str | None, ...]


def channel_labels(kind: str, names: Names, count: int) -> list[str]:
    """Returns what messages call each "input" or "output"."""
    return [f"{kind} {names[k]!r}" if names else f"{kind} {k}" for k in range(count)]


def _checked_between(between: Any, u: Table, y: Table) -> Between:
    inputs, outputs = u.values.shape[1], y.values.shape[1]
    if isinstance(between, Mapping):
        names = [*(u.names or [None] * inputs), *(y.names or [None] * outputs)]
        given = {str(name): kind for name, kind in between.items()}
        if not {*given} <= {*names}:
            known = [name for name in names if name]
            raise _arguments.refuse("between", between, f"keyed by the channels' names, {known}")
        each = [given.get(name) if name else None for name in names]
    else:
        each = [*between] if isinstance(between, list | tuple) else [between] * inputs
        each += [None] * outputs if len(each) == inputs else []
    if len(each) != inputs + outputs or not all(kind in (*KINDS, None) for kind in each):
        expected = f"one of {list(KINDS)}, or that for each of the {inputs} inputs, or a dict"
        raise _arguments.refuse("between", between, expected)
    return tuple(each)


def _shared_sample_time(records: list[RawRecord], given: float | None) -> float | None:
    """Chooses the slowest record's sample time, since a faster one can be filtered down to it."""
    rates = [rate for one in records if one.has_time and (rate := one.sample_time())]
    if given is None:
        return next((rate for rate in rates if _clock.is_same_rate(rate, max(rates))), None)
    is_on_change = any(ON_CHANGE in one.kinds[one.inputs :] for one in records)
    if rates and given < 0.75 * min(rates) and not is_on_change:
        steps = np.hstack([np.diff(one.instants) for one in records if one.has_time])
        if not np.any(steps < 1.2 * given):
            expected = f"no shorter than the log's own, which is {min(rates):.6g} s"
            raise _arguments.refuse("sample_time", given, expected)
    return given


def _units(tables: list[Table]) -> Names:
    """Returns each channel's unit, or an empty text if it is unknown. Records must agree."""
    found = []
    for k, each in enumerate(zip(*(table.each("units") for table in tables), strict=True)):
        if len(known := [*dict.fromkeys(str(unit) for unit in each if unit)]) > 1:
            name = next(table.names[k] for table in tables if table.names)
            raise ValueError(
                f"Expected {name!r} to have one unit in all records. Received: {known}"
            )
        found.append(known[0] if known else "")
    return tuple(found) if any(found) else None


@dataclasses.dataclass(frozen=True)
class Log:
    """A user's records on one grid, with the names and units of their channels."""

    runs: list[Run]
    input_names: Names
    output_names: Names
    sample_time: float | None
    is_flat: bool
    input_units: Names
    output_units: Names
    given: Between
    file_notes: tuple[str, ...]  # `read_log` said this of the files.
    rests_before: bool = False  # If so, each record's first sample is the user's `u_before`.

    @classmethod
    def read(
        cls,
        u: Records,
        y: Records,
        sample_time: float | None = None,
        names: tuple[Names, Names] = (None, None),
        between: Any = None,
        is_refit: bool = False,
    ) -> "Log":
        """Reads a user's records.

        For a refit, the sample time and `between` are the fit's, and the log adapts to them.
        """
        (inputs, _), (outputs, _) = as_tables("u", u, names[0]), as_tables("y", y, names[1])
        if len(inputs) != len(outputs) or any(
            len(a.values) != len(b.values) and not (a.has_time and b.has_time)
            for a, b in zip(inputs, outputs, strict=True)
        ):
            of_u, of_y = ([len(table.values) for table in both] for both in (inputs, outputs))
            raise ValueError(
                "Expected `u` and `y` to have the same length, in each record, with samples along "
                f"axis 0. Received: lengths of u={of_u}, lengths of y={of_y}"
            )
        given = between if is_refit else _checked_between(between, inputs[0], outputs[0])
        records = [
            record_of(*pair, given, sample_time if is_refit else None)
            for pair in zip(inputs, outputs, strict=True)
        ]
        if not (is_refit and sample_time):
            sample_time = _shared_sample_time(records, sample_time)
        found = [next((t.names for t in both if t.names), None) for both in (inputs, outputs)]
        said = (table.attrs.get("notes") for table in inputs + outputs)
        notes = [str(note) for each in said if isinstance(each, list) for note in each]
        return cls(
            [on_grid(record, sample_time, at_outputs=True) for record in records],
            found[0],
            found[1],
            sample_time,
            outputs[0].is_flat,
            _units(inputs),
            _units(outputs),
            given,
            tuple(dict.fromkeys(notes)),
        )

    @property
    def between(self) -> Between:
        """What later logs are taken to share: the user's word, and storage on change."""
        found = zip(*(run.kinds for run in self.runs), strict=True)
        return tuple(
            given or (ON_CHANGE if ON_CHANGE in kinds else None)
            for given, kinds in zip(self.given, found, strict=True)
        )

    def after_rest(self, before: np.ndarray) -> "Log":
        """Gives each record a new first sample, with its row of these inputs and no output."""
        runs = [
            dataclasses.replace(
                run,
                u=np.vstack([u, run.u]),
                y=np.vstack([np.full(run.y.shape[1], np.nan), run.y]),
                rows=run.rows + 1,
            )
            for run, u in zip(self.runs, before, strict=True)
        ]
        return dataclasses.replace(self, runs=runs, rests_before=True)

    @property
    def inputs(self) -> list[str]:
        return channel_labels("input", self.input_names, self.runs[0].u.shape[1])

    @property
    def outputs(self) -> list[str]:
        return channel_labels("output", self.output_names, self.runs[0].y.shape[1])

    def places(self, stretches: Sequence[tuple[int, int, int]]) -> str:
        """Lists stretches, each given by its record, its first sample and its end."""

        def spelt(stretch: tuple[int, int, int]) -> str:
            k, first, end = stretch
            ends = [self.runs[k].place(first), self.runs[k].place(end - 1, is_end=True)]
            text = " to ".join(dict.fromkeys(ends))
            return f"{text} in record {k}" if len(self.runs) > 1 else text

        return listed(stretches, spelt)
