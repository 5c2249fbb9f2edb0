"""All that a fit knows, as plain values. `Fit` adds the methods."""

import dataclasses
from typing import Any, NamedTuple

import keras
import numpy as np

from keras_robust.bounds._witnesses import GainWitness, RateWitness
from keras_robust.families.recurrent._ren_arrays import ProvenREN
from keras_robust.identification._options import Options
from keras_robust.identification.fitting._first_state import StatePrior
from keras_robust.identification.fitting._records import Scaling
from keras_robust.identification.grid._log import Between
from keras_robust.identification.grid._tables import Names
from keras_robust.identification.judging._outcome import GainErrors
from keras_robust.identification.prediction._kept_runs import KeptRuns
from keras_robust.identification.prediction._predictor import Predictor
from keras_robust.identification.prediction._start import Priors
from keras_robust.identification.result._model import taps_of


class TrainingState(NamedTuple):
    """What a fit keeps in order to predict, to be refitted and to be compacted. All is scaled."""

    options: Options
    feedthrough: bool
    members: list[ProvenREN]  # These fits were averaged. The best is first.
    linear: ProvenREN
    kept_runs: KeptRuns
    predictor: Predictor
    rest: np.ndarray | None = None  # If it is given, the REN's zero state rests at these inputs.
    is_classical: bool = False  # If so, it is a model of lags.


class Judgement(NamedTuple):
    """What the report says of how the model was chosen, and of how far to trust it."""

    rulings: tuple[str, ...]
    deviations: np.ndarray  # The log's outputs have these deviations.
    linear_forward_rmse: np.ndarray
    gain_errors: GainErrors


class Curve(NamedTuple):
    """The models that `tighten` passed through. Gains are between signals of unit deviation.

    Attributes:
        error: Each one's error, over that of the fit which was tightened.
        proven: Its proven gain.
        found: The largest gain that it showed, for small changes of the log's inputs.
        chosen: The place of the one that was kept.
    """

    error: np.ndarray
    proven: np.ndarray
    found: np.ndarray
    chosen: int


class Tight(NamedTuple):
    """What `tighten` proved."""

    whole: GainWitness  # This one is in the data's own units.
    scaled: GainWitness
    pairs: list[list[GainWitness]]  # They are listed by output, and then by input.
    forgetting: RateWitness
    curve: Curve


@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Findings:
    """All that a fit knows. Saved and pickled fits hold these fields by name.

    `Fit` describes the public ones.
    """

    model: keras.Model
    held_out_rmse: np.ndarray
    linear_rmse: np.ndarray
    linear: tuple[np.ndarray, ...]
    notes: tuple[str, ...]
    _summary: str
    _scalings: tuple[Scaling, Scaling]
    _states: StatePrior
    _is_flat: bool
    # A fit from an earlier release may lack these, and gets the defaults.
    input_names: Names = None
    output_names: Names = None
    sample_time: float | None = None
    input_effects: np.ndarray | None = None
    _input_range: np.ndarray | None = None  # Its rows are the least and the largest values.
    _priors: Priors | None = None
    _training: TrainingState | None = None
    forward_rmse: np.ndarray | None = None
    _judgement: Judgement | None = None
    input_units: Names = None
    output_units: Names = None
    _between: Between = ()
    _tight: Tight | None = None

    def __setstate__(self, saved: dict[str, Any]) -> None:
        """Restores a pickle. Older ones have `_basis` for `_training`."""
        for name, value in saved.items():
            vars(self)["_training" if name == "_basis" else name] = value

    @property
    def delays(self) -> tuple[int, ...]:
        """Each input's dead time in samples, or its shortest if the outputs differ in that."""
        taps, count = taps_of(self.model), len(self._scalings[0].scale)
        return tuple(min(tap.delay for tap in taps if tap.channel == k) for k in range(count))

    @property
    def poles(self) -> np.ndarray:
        """The linear model's poles, slowest first, without those of its dead time."""
        order = len(self.linear[0]) - sum(tap.delay for tap in taps_of(self.model))
        poles = np.linalg.eigvals(self.linear[0][:order, :order])
        return poles[np.argsort(-abs(poles), kind="stable")]

    @property
    def _mean_input(self) -> np.ndarray:
        return self._judgement.gain_errors.mean if self._judgement else self._scalings[0].offset
