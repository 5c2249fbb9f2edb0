"""Scales measurements, and splits them into folds."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

FOLDS = 5
RACE_SAMPLES = 12_000  # Sizes are compared on at most this many of a log's first samples.
_LONGEST_BLOCK = 1000
_LEAD = 50  # A record's first samples set its state, so they are never held out.


class Scaling(NamedTuple):
    """An offset and a scale for each channel. A signal is `offset + scale * scaled`."""

    offset: np.ndarray
    scale: np.ndarray

    def remove(self, signal: np.ndarray) -> np.ndarray:
        return (signal - self.offset) / self.scale

    def restore(self, scaled: np.ndarray) -> np.ndarray:
        return self.offset + self.scale * scaled


def spread_of(inputs: np.ndarray) -> np.ndarray:
    """Returns each column's deviation, or a tenth of its range if that is larger.

    After one early step, the deviation says little of the range.
    """
    spread = np.maximum(inputs.std(axis=0), np.ptp(inputs, axis=0) / 10)
    return np.where(spread > 0, spread, 1.0)


def scaling_of(signal: np.ndarray, deviation: np.ndarray, is_shared: bool) -> Scaling:
    """Returns the scaling to zero mean and unit deviation.

    A shared scale keeps the geometry that a guarantee needs.
    """
    if is_shared:
        deviation = np.full_like(deviation, np.exp(np.mean(np.log(deviation))))
    return Scaling(np.nanmean(signal, axis=0), deviation)


def lead_of(length: int) -> int:
    """Returns how many of a record's leading samples go to finding its first state."""
    return min(_LEAD, length // 10)


class Record(NamedTuple):
    u: np.ndarray
    y: np.ndarray  # It is zero where it is missing.
    # An output's weight is 0 if it is missing, and below 1 after a guessed input.
    trust: np.ndarray
    folds: np.ndarray  # Each sample is held out by this fold, or by none if it is −1.
    # If so, it starts at its first input's equilibrium, and otherwise at a free state.
    at_rest: bool

    @property
    def known(self) -> np.ndarray:
        return self.trust > 0


@dataclasses.dataclass(frozen=True)
class Data:
    """Scaled records. A spread is a channel's deviation, which is 1 unless scales are shared."""

    records: list[Record]
    input_spread: np.ndarray
    output_spread: np.ndarray

    @classmethod
    def of(
        cls, inputs: list[np.ndarray], outputs: list[np.ndarray], at_rest: Sequence[bool] = ()
    ) -> "Data":
        leads = [lead_of(len(u)) for u in inputs]
        # Blocks are counted in measured samples, so that no fold falls wholly in a gap.
        counted = [
            ~np.isnan(y).all(axis=1) & (np.arange(len(y)) >= n)
            for y, n in zip(outputs, leads, strict=True)
        ]
        total, before, records = sum(map(np.sum, counted)), 0, []
        block = min(-(-total // (2 * FOLDS)), _LONGEST_BLOCK)
        rests = at_rest or [False] * len(inputs)
        for u, y, counts, rest in zip(inputs, outputs, counted, rests, strict=True):
            folds = np.where(counts, (before + np.cumsum(counts) - 1) // block % FOLDS, -1)
            trust = np.where(np.isnan(y), 0.0, 1.0)
            records.append(Record(np.ascontiguousarray(u), np.nan_to_num(y), trust, folds, rest))
            before += counts.sum()
        return cls(records, spread_of(np.vstack(inputs)), np.nanstd(np.vstack(outputs), axis=0))

    def __len__(self) -> int:
        return sum(len(record.u) for record in self.records)

    def first(self, count: int) -> "Data":
        """Returns the leading samples, up to the `count`th that has a measurement."""
        records = []
        for record in self.records:
            if count > 0:
                measured = np.cumsum(record.known.any(axis=1))
                end = np.searchsorted(measured, count) + 1
                u, y, trust, folds = (part[:end] for part in record[:4])
                records.append(Record(u, y, trust, folds, record.at_rest))
                count -= measured[-1]
        return dataclasses.replace(self, records=records)

    def weights(self, fold: int, held_out: bool = False) -> list[np.ndarray]:
        """Returns the factors on each record's errors. Samples that don't count get zero."""
        chosen = [(record.folds == fold) == held_out for record in self.records]
        pairs = zip(self.records, chosen, strict=True)
        return [record.trust * rows[:, None] / self.output_spread for record, rows in pairs]
