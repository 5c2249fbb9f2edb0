"""Tells from a signal's values what it did between them."""

from typing import NamedTuple

import numpy as np

HELD, INTERPOLATED, ON_CHANGE = KINDS = "held", "interpolated", "on_change"
# Changes below this share of a signal's range are a measurement that creeps. Larger ones are steps.
_CREEP = 0.06
_SMALLEST = 20  # This many of a signal's smallest changes are searched for a deadband.


class Signal(NamedTuple):
    """The values that one channel has, at rising times."""

    times: np.ndarray
    values: np.ndarray
    faults: np.ndarray  # It was marked as bad at these times.

    @property
    def is_irregular(self) -> bool:
        steps = np.diff(self.times)
        return len(steps) < 3 or np.mean(abs(steps / np.median(steps) - 1) > 0.4) > 0.1

    def _prompted(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the steps and the sizes of the changes, without values that a historian forces
        out.

        It stores one at each end of an export, and one whenever a longest wait has passed.
        """
        steps, changes = np.diff(self.times)[1:-1], abs(np.diff(self.values))[1:-1]
        is_prompted = np.ones(len(steps), bool)
        if len(steps) and self.is_irregular:
            longest = np.quantile(steps, 0.98, method="lower")
            is_prompted = (steps < 0.98 * longest) | (longest < 3 * steps.min())
        return steps[is_prompted], changes[is_prompted]

    @property
    def deadband(self) -> float:
        """The least change that was stored, if smaller ones are plainly lacking. Otherwise 0."""
        changes = np.sort(self._prompted()[1])[:_SMALLEST]
        return float(changes[0]) if len(changes) >= 8 and changes[0] > 0.4 * changes[-1] else 0.0

    @property
    def creep(self) -> float:
        """The largest change that the signal makes by creeping out of its deadband."""
        return 2 * band if (band := self.deadband) < _CREEP * np.ptp(self.values) else 0.0

    def waits_for_change(self) -> bool:
        """Says whether the signal moved no further in its long steps than in its short ones.

        If rows were only lost, it would have moved further.
        """
        steps, changes = self._prompted()
        if len(steps) < 8:
            return False
        is_long = steps > 1.5 * np.quantile(steps, 0.1)
        if is_long.sum() < 3 or is_long.all():
            return False
        longest = steps >= np.quantile(steps[is_long], 0.5)
        after_long, after_short = np.median(changes[longest]), np.median(changes[~is_long])
        if self.deadband:
            return after_long <= 1.3 * after_short
        # Where all the tags share their rows, another's change brings small changes too.
        is_smooth = after_short < _CREEP * np.ptp(self.values) and np.mean(changes == 0) < 0.02
        is_common = longest.sum() >= _SMALLEST and self.is_irregular
        spans = np.median(steps[longest]) / np.median(steps[~is_long])
        return is_smooth and is_common and after_long < min(0.3 * spans, 1.1) * after_short

    def is_command(self, is_sparse: bool) -> bool:
        """Says whether it moves in steps.

        If it is sparse, the values between those may be left out.
        """
        changes, width = np.diff(self.values), np.ptp(self.values)
        if len(changes) < 3 or not width:
            return True
        size = np.sqrt(np.mean(changes**2))
        is_abrupt = np.mean(changes[1:] * changes[:-1]) < 0.3 * size**2
        rests = np.median(abs(changes)) < 0.15 * size and abs(changes).max() > 2 * _CREEP * width
        return is_abrupt and (rests or (is_sparse and size > 0.25 * self.values.std()))

    def never_repeats(self) -> bool:
        changes = self._prompted()[1]
        return np.sum(changes == 0) <= 0.05 * len(changes)


def of_an_output(signal: Signal) -> str:
    """Says what an output did between its values.

    A measurement that is merely rare, such as a laboratory's, says nothing of the rest.
    """
    return ON_CHANGE if signal.waits_for_change() else INTERPOLATED


def of_an_input(signal: Signal, samples: float, instants: int) -> str:
    """Says what an input did between its values.

    `samples` is about the grid's length, and `instants` counts the times that have any value.
    """
    count = len(signal.times)
    is_sparse = count < samples / 2 or (count < 2 / 3 * instants and signal.is_irregular)
    if not count:
        return INTERPOLATED
    is_command = signal.is_command(is_sparse)
    if (is_command and is_sparse and signal.never_repeats()) or signal.waits_for_change():
        return ON_CHANGE
    return HELD if is_command else INTERPOLATED
