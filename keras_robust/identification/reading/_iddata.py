"""Reads MATLAB's `iddata`, saved as a struct: its channels, roles, units and times."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from keras_robust.identification.reading._names import DataError, matching
from keras_robust.identification.reading.tables._times import seconds_in

Struct = dict[str, Any]
# Each property has a short name too, and Octave has names of its own.
_FIELDS = {
    "u": ("InputData", "u"),
    "y": ("OutputData", "y"),
    "u names": ("InputName", "uname", "inname"),
    "y names": ("OutputName", "yname", "outname"),
    "u units": ("InputUnit", "uunit", "inunit"),
    "y units": ("OutputUnit", "yunit", "outunit"),
    "step": ("Ts", "tsam"),
    "start": ("Tstart",),
    "instants": ("SamplingInstants",),
    "time unit": ("TimeUnit",),
    "domain": ("Domain",),
}
# Experiments are put this many samples apart, which is an outage that separates them again.
_PAUSE = 1000


class Iddata(NamedTuple):
    channels: dict[str, np.ndarray]
    units: dict[str, str]
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    times: pd.Index | None  # These are in seconds.
    notes: list[str]

    def unit_of(self, name: str) -> str:
        return next((unit for one, unit in self.units.items() if matching(name, [one])), "")


def _field(struct: Struct, key: str) -> Any:
    names = [*struct]
    found = (struct[names[k]] for name in _FIELDS[key] for k in matching(name, names))
    return next(found, None)


def _cells(value: Any) -> list[Any]:
    """Returns a cell array's items. Anything else is a single item."""
    is_cell = isinstance(value, np.ndarray) and value.dtype.kind in "OU"
    return [*np.ravel(value)] if is_cell else value if isinstance(value, list) else [value]


def _texts(value: Any, count: int) -> list[str]:
    found = [item.strip() if isinstance(item, str) else "" for item in _cells(value)]
    return (found + [""] * count)[:count]


def _numbers(value: Any) -> np.ndarray:
    array = np.asarray([] if value is None else value)
    return array.astype("float64") if array.dtype.kind in "biuf" else np.zeros(0)


def _structs(path: str, value: Any) -> Iterator[tuple[str, Struct]]:
    if isinstance(value, dict):
        has_time = _field(value, "step") is not None or _field(value, "instants") is not None
        if has_time and _field(value, "u") is not None and _field(value, "y") is not None:
            yield path, value
        for key, item in value.items():
            yield from _structs(key, item)


def _seconds(struct: Struct, experiment: int, count: int) -> np.ndarray | None:
    def of_experiment(key: str) -> np.ndarray:
        cells = _cells(_field(struct, key))
        return _numbers(cells[min(experiment, len(cells) - 1)] if cells else None).ravel()

    unit = _texts(_field(struct, "time unit"), 1)[0] or "s"
    if (scale := seconds_in(unit)) is None:
        raise DataError(f"its TimeUnit is {unit!r}, which is no known unit")
    instants, step, start = map(of_experiment, ("instants", "step", "start"))
    if len(instants) == count:
        return scale * instants
    if not len(step) or not step[0] > 0:
        return None
    return scale * (step[0] * np.arange(count) + (start[0] if len(start) else 0.0))


def find_iddata(root: Struct, wanted: list[str] | None) -> Iddata | None:
    """Finds the file's only `iddata`, or else the one that holds the first name that is wanted."""
    structs = dict(_structs("", root))
    if len(structs) > 1:
        first = (wanted or [""])[0].replace("/", ".")
        structs = {path: one for path, one in structs.items() if first.startswith(f"{path}.")}
    if len(structs) != 1:
        return None
    [struct] = structs.values()
    if _texts(_field(struct, "domain"), 1)[0].lower().startswith("freq"):
        raise DataError("it holds data in the frequency domain, and not in time")
    channels: dict[str, np.ndarray] = {}
    units: dict[str, str] = {}
    roles, lengths = [], []
    for role in ("u", "y"):
        parts = [_numbers(part) for part in _cells(_field(struct, role))]
        if not parts or not all(part.size > 1 and part.ndim <= 2 for part in parts):
            return None
        parts = [part.reshape(len(part), -1) for part in parts]
        values, lengths = np.vstack(parts), [len(part) for part in parts]
        given = _texts(_field(struct, f"{role} names"), values.shape[1])
        names = [name or f"{role}{k + 1}" for k, name in enumerate(given)]
        channels |= dict(zip(names, values.T, strict=True))
        units |= dict(zip(names, _texts(_field(struct, f"{role} units"), len(names)), strict=True))
        roles.append(tuple(names))
    if len(channels) < len(roles[0]) + len(roles[1]):
        raise DataError(f"two of its channels have one name: {[*roles[0], *roles[1]]}")
    seconds = np.zeros(0)
    for experiment, count in enumerate(lengths):
        if (own := _seconds(struct, experiment, count)) is None:
            if len(lengths) > 1:
                raise DataError("it holds several experiments, and gives no sample time")
            return Iddata(channels, units, roles[0], roles[1], None, [])
        shift = seconds[-1] + _PAUSE * (own[1] - own[0]) - own[0] if experiment else 0.0
        seconds = np.r_[seconds, own + shift]
    note = f"Its {len(lengths)} experiments were put one after another, with outages between them."
    times = pd.Index(seconds, name="Time")
    return Iddata(channels, units, roles[0], roles[1], times, [note] if len(lengths) > 1 else [])
