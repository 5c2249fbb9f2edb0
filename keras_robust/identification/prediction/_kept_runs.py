"""The samples that a fit keeps, to learn its predictor from and to size its error bars."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from keras_robust.families.recurrent._ren_arrays import ProvenREN
from keras_robust.identification.fitting._records import Data
from keras_robust.identification.fitting._refinement import run_from_zero


class Stretch(NamedTuple):
    """Scaled signals, with a model's free run beside them."""

    tapped: np.ndarray  # These are the inputs after their dead times.
    y: np.ndarray  # It is NaN where it is missing.
    free: np.ndarray
    folds: np.ndarray  # It gives each sample's fold, or −1 if its error does not count.


class KeptRuns(NamedTuple):
    fitted: list[Stretch]  # Each record has one, with the final model's run.
    # These are the runs of the folds' models, and only each one's own fold counts.
    held_out: list[Stretch]

    @classmethod
    def of(
        cls, data: Data, errors: list[np.ndarray], by_fold: dict[int, list[np.ndarray]]
    ) -> "KeptRuns":
        """Pairs the data with each model's run. The errors may go on beyond the data."""

        def stretches(errors: list[np.ndarray], fold: int | None) -> Iterator[Stretch]:
            for record, e in zip(data.records, errors, strict=False):
                is_sound = (record.trust > 0.5).any(axis=1)
                counts = is_sound if fold is None else is_sound & (record.folds == fold)
                if counts.any():
                    y = np.where(record.known, record.y, np.nan)
                    free = record.y + e[: len(record.y)]
                    yield Stretch(record.u, y, free, np.where(counts, record.folds, -1))

        held_out = [one for fold, e in by_fold.items() for one in stretches(e, fold)]
        return cls([*stretches(errors, None)], held_out)

    def restarted(self, model: ProvenREN, count: int, length: int) -> list[Stretch]:
        """Runs the model from zero at places throughout the data, as a user's run would begin."""
        edges, found = np.cumsum([0, *(len(one.y) for one in self.fitted)]), []
        for place in np.arange(count) * edges[-1] // count:
            k = int(np.searchsorted(edges, place, "right")) - 1
            part = slice(place - edges[k], place - edges[k] + length)
            stretch = Stretch(*(signal[part] for signal in self.fitted[k]))
            free = run_from_zero(model, stretch.tapped)
            found.append(stretch._replace(free=free))
        return found


def rms_error(stretches: list[Stretch]) -> np.ndarray:
    errors = np.vstack([(one.free - one.y)[one.folds >= 0] for one in stretches])
    return np.sqrt((np.ma.masked_invalid(errors) ** 2).mean(axis=0).filled(0))
