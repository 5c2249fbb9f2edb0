"""What a fit keeps of how it was made, in order to predict, to be refitted and to be compacted."""

from typing import NamedTuple

from keras_robust.families.recurrent._ren_arrays import ProvenREN
from keras_robust.identification._options import Options
from keras_robust.identification.prediction._evidence import Evidence
from keras_robust.identification.prediction._predictor import Predictor


class Basis(NamedTuple):
    """All is scaled. Saved fits hold these fields by name."""

    options: Options
    feedthrough: bool
    members: list[ProvenREN]  # The fits that were averaged, best first.
    linear: ProvenREN
    evidence: Evidence
    predictor: Predictor
