"""Keeps track of which samples of a log are left out as faults."""

import dataclasses
from collections.abc import Callable, Sequence

import numpy as np

from keras_robust.identification.grid._gaps import Piece, pieces_of, stretches
from keras_robust.identification.grid._log import Log
from keras_robust.identification.proposing import _faults
from keras_robust.identification.proposing._dead_time import Tap, find_taps
from keras_robust.identification.proposing._regression import Signals

Masks = list[np.ndarray]  # Each record has a mask of shape (samples, channels).
_SETTLING = 30  # A wrong input is taken to spoil the outputs for this many samples.
_LEAST_EVIDENCE = 30


def _bulks(signals: Sequence[np.ndarray]) -> list[_faults.Bulk]:
    return [_faults.Bulk.of(values) for values in np.vstack(signals).T]


def _by_channel(find: Callable, signals: Sequence[np.ndarray]) -> Masks:
    bulks = _bulks(signals)
    return [
        np.stack([find(*pair) for pair in zip(signal.T, bulks, strict=True)], axis=1)
        for signal in signals
    ]


def _blanked(signals: Sequence[np.ndarray], masks: Masks) -> list[np.ndarray]:
    return [np.where(mask, np.nan, signal) for signal, mask in zip(signals, masks, strict=True)]


def _spoiled(channel: int, first: int, end: int, taps: Sequence[Tap]) -> slice:
    """Returns the outputs that a stretch of one input reaches."""
    delays = [tap.delay for tap in taps if tap.channel == channel] or [0]
    return slice(first + min(delays), end + max(delays) + _SETTLING)


@dataclasses.dataclass(frozen=True)
class Screening:
    """A log, with masks of the samples that are left out for each kind of fault."""

    log: Log
    input_spikes: Masks
    stuck_inputs: Masks
    spikes: Masks
    stuck_outputs: Masks

    @classmethod
    def none(cls, log: Log) -> "Screening":
        of_u = [np.zeros(run.u.shape, bool) for run in log.runs]
        of_y = [np.zeros(run.y.shape, bool) for run in log.runs]
        return cls(log, of_u, of_u, of_y, of_y)

    @classmethod
    def suspects(cls, log: Log) -> "Screening":
        """Marks what looks wrong in the signals themselves, before any model is fitted."""
        u, y = [run.u for run in log.runs], [run.y for run in log.runs]
        spikes = _by_channel(_faults.far_jumps, y)
        stuck_outputs = _by_channel(_faults.freezes, _blanked(y, spikes))
        found = dataclasses.replace(cls.none(log), spikes=spikes, stuck_outputs=stuck_outputs)
        pulses = _by_channel(_faults.far_jumps, u)
        if log.rests_before:
            for mask in pulses:
                mask[0] = False  # The user gave that value.
        if any(map(np.any, pulses)):
            # A pulse is real if the outputs answer to it.
            without = dataclasses.replace(found, input_spikes=pulses)
            both = [one.pieces() for one in (found, without)]
            if all(both):
                before, after = (find_taps(Signals.of(pieces), False)[1] for pieces in both)
                found = without if after < before - _LEAST_EVIDENCE / sum(map(len, u)) else found
        stuck_inputs = _by_channel(_faults.freezes, _blanked(u, found.input_spikes))
        return dataclasses.replace(found, stuck_inputs=stuck_inputs)

    def only_bursts(self) -> "Screening":
        """Clears the long stretches, which may be the plant's own doing."""
        spikes = [mask.copy() for mask in self.spikes]
        for column in (column for mask in spikes for column in mask.T):
            for first, end in stretches(column):
                column[first:end] = end - first <= _faults.LONGEST_BURST
        return dataclasses.replace(
            self.none(self.log), input_spikes=self.input_spikes, spikes=spikes
        )

    def same_as(self, other: "Screening") -> bool:
        names = "input_spikes", "stuck_inputs", "spikes", "stuck_outputs"
        pairs = (zip(getattr(self, n), getattr(other, n), strict=True) for n in names)
        return all(np.array_equal(*masks) for both in pairs for masks in both)

    def pieces(self, taps: Sequence[Tap] = ()) -> list[Piece]:
        """Returns the log without its faults. The taps say which outputs a stuck input spoils."""
        found = []
        for k, run in enumerate(self.log.runs):
            y = np.where(self.spikes[k] | self.stuck_outputs[k], np.nan, run.y)
            for channel, mask in enumerate(self.stuck_inputs[k].T):
                for stretch in stretches(mask):
                    y[_spoiled(channel, *stretch, taps)] = np.nan
            u = np.where(self.input_spikes[k], np.nan, run.u)
            found += pieces_of(k, u, y, run.is_held)
        return [piece for piece in found if not np.isnan(piece.y).all()]

    def judged(
        self, joined: np.ndarray, deviations: np.ndarray, taps: Sequence[Tap]
    ) -> "Screening":
        """Confirms or clears the suspects, from a model's errors on the log's joined records."""
        runs, spikes, stuck_outputs, stuck_inputs = self.log.runs, [], [], []
        bulks = _bulks([run.y for run in runs])
        errors = np.split(joined, np.cumsum([len(run.y) for run in runs])[:-1])
        usual = 1.48 * np.ma.median(abs(np.ma.masked_invalid(joined)), axis=0).filled(0)
        for k, (run, e) in enumerate(zip(runs, errors, strict=True)):
            frozen, leaps = np.zeros((2, *e.shape), bool)
            for c, (y, deviation) in enumerate(zip(run.y.T, deviations, strict=True)):
                suspects = self.stuck_outputs[k][:, c]
                frozen[:, c] = _faults.stuck(y, e[:, c], suspects, usual[c], deviation)
                rest = np.where(frozen[:, c], np.nan, e[:, c])
                leaps[:, c] = _faults.spikes(y, rest, self.spikes[k][:, c], bulks[c], deviation)
            rest, held = np.where(frozen | leaps, np.nan, e), np.zeros(run.u.shape, bool)
            for channel, mask in enumerate(self.stuck_inputs[k].T):
                for first, end in stretches(mask):
                    reached = _spoiled(channel, first, end, taps)
                    if any(map(_faults.is_missed, rest[reached].T, usual, deviations)):
                        held[first:end, channel] = True
                        leaps[reached] &= self.spikes[k][reached]
            spikes.append(leaps)
            stuck_outputs.append(frozen)
            stuck_inputs.append(held)
        return Screening(self.log, self.input_spikes, stuck_inputs, spikes, stuck_outputs)
