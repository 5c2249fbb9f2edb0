"""Checks and scales measurements, and splits them into folds."""

import dataclasses
from typing import Any, NamedTuple

import keras
import numpy as np

from keras_robust import _arguments

LEAST_SAMPLES = 100
FOLDS = 5
_LONGEST_BLOCK = 1000
_LEAD = 50  # A record's first samples set its state, so they are never held out.


def as_records(name: str, value: Any, allow_missing: bool = False) -> tuple[list[np.ndarray], bool]:
    """Arrays of shape (samples, channels), and whether a list of records was given."""
    is_list = isinstance(value, list | tuple) and len(value) > 0
    # A list of lists of numbers is one record, written row by row.
    several = is_list and all(len(getattr(item, "shape", ())) > 0 for item in value)
    records = []
    for k, item in enumerate(value if several else [value]):
        label = f"{name}[{k}]" if several else name
        try:
            array = np.asarray(
                keras.ops.convert_to_numpy(item) if keras.ops.is_tensor(item) else item
            )
            if array.dtype.kind in "cUSMm":
                raise TypeError(array.dtype)
            array = array.astype("float64")
        except (TypeError, ValueError) as error:
            expected = "an array of real numbers, or a list of NumPy arrays for several records"
            raise _arguments.refuse(label, item, expected) from error
        if array.ndim not in (1, 2) or not array.size:
            expected = "(samples,) or (samples, channels); pass several records as a list"
            raise _arguments.refuse(f"{label}.shape", array.shape, expected)
        wrong = np.argwhere(np.isinf(array) if allow_missing else ~np.isfinite(array))
        if len(wrong):
            place = f"{label}[{', '.join(map(str, wrong[0]))}]"
            expected = "finite, or NaN if it is missing" if allow_missing else "finite"
            raise _arguments.refuse(place, array[tuple(wrong[0])].item(), expected)
        records.append(array.reshape(len(array), -1))
    if len({record.shape[1] for record in records}) > 1:
        shapes = [record.shape for record in records]
        raise _arguments.refuse(name, shapes, "records with equally many channels")
    return records, several


class Scaling(NamedTuple):
    """A signal is `offset + scale * scaled`."""

    offset: np.ndarray
    scale: np.ndarray

    def remove(self, signal: np.ndarray) -> np.ndarray:
        return (signal - self.offset) / self.scale

    def restore(self, scaled: np.ndarray) -> np.ndarray:
        return self.offset + self.scale * scaled


def scaling_of(name: str, records: list[np.ndarray], is_shared: bool) -> Scaling:
    """To zero mean and unit variance. A shared scale keeps the geometry that a guarantee needs."""
    joined = np.vstack(records)
    for channel, values in enumerate(joined.T):
        known = values[~np.isnan(values)]
        if len(known) < LEAST_SAMPLES:
            raise ValueError(
                f"Too few samples: expected at least {LEAST_SAMPLES} in each channel of `{name}`. "
                f"Received: {len(known)} in channel {channel}, with {name}.shape={joined.shape}"
            )
        if np.ptp(known) <= 1e-12 * abs(known).max():
            raise ValueError(
                f"Expected each channel of `{name}` to vary; nothing can be learned from a "
                f"constant one, so leave it out. Received: channel {channel} is always {known[0]}"
            )
    deviation = np.nanstd(joined, axis=0)
    if is_shared:
        deviation = np.full_like(deviation, np.exp(np.mean(np.log(deviation))))
    return Scaling(np.nanmean(joined, axis=0), deviation)


def lead_of(length: int) -> int:
    """How many of a record's leading samples go to finding its first state."""
    return min(_LEAD, length // 10)


class Record(NamedTuple):
    u: np.ndarray
    y: np.ndarray  # Zero where it is missing.
    known: np.ndarray
    folds: np.ndarray  # For each sample, the fold that holds it out, or −1.


@dataclasses.dataclass(frozen=True)
class Data:
    """Scaled records. A spread is a channel's deviation, which is 1 unless scales are shared."""

    records: list[Record]
    input_spread: np.ndarray
    output_spread: np.ndarray

    @classmethod
    def of(cls, inputs: list[np.ndarray], outputs: list[np.ndarray]) -> "Data":
        leads = [lead_of(len(u)) for u in inputs]
        # Blocks are counted in measured samples, so that no fold falls wholly in a gap.
        counted = [
            ~np.isnan(y).all(axis=1) & (np.arange(len(y)) >= n)
            for y, n in zip(outputs, leads, strict=True)
        ]
        total, before, records = sum(map(np.sum, counted)), 0, []
        block = min(-(-total // (2 * FOLDS)), _LONGEST_BLOCK)
        for u, y, counts in zip(inputs, outputs, counted, strict=True):
            folds = np.where(counts, (before + np.cumsum(counts) - 1) // block % FOLDS, -1)
            records.append(Record(np.ascontiguousarray(u), np.nan_to_num(y), ~np.isnan(y), folds))
            before += counts.sum()
        return cls(records, np.vstack(inputs).std(axis=0), np.nanstd(np.vstack(outputs), axis=0))

    def __len__(self) -> int:
        return sum(len(record.u) for record in self.records)

    def first(self, count: int) -> "Data":
        """The leading samples, up to the `count`th that has a measurement."""
        records = []
        for record in self.records:
            if count > 0:
                measured = np.cumsum(record.known.any(axis=1))
                end = np.searchsorted(measured, count) + 1
                records.append(Record(*(part[:end] for part in record)))
                count -= measured[-1]
        return dataclasses.replace(self, records=records)

    def weights(self, fold: int, held_out: bool = False) -> list[np.ndarray]:
        """For each record, the factors on its errors: zero for the samples that don't count."""
        chosen = [(record.folds == fold) == held_out for record in self.records]
        pairs = zip(self.records, chosen, strict=True)
        return [record.known * rows[:, None] / self.output_spread for record, rows in pairs]
