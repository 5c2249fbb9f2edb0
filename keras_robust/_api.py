"""Gathers every public name. Importing it loads Keras, and registers the layers."""

from keras_robust import _moved
from keras_robust.bounds._bound import lipschitz_bound
from keras_robust.bounds._empirical import empirical_lipschitz
from keras_robust.bounds._radius import certified_radius
from keras_robust.bounds._verify import verify
from keras_robust.control._analysis import linearize, to_control
from keras_robust.control._youla import Youla
from keras_robust.families._guarantees import IQC, Lipschitz, Passive
from keras_robust.identification._identify import identify, load_fit
from keras_robust.identification.reading._read_log import read_log
from keras_robust.julia._load import load_julia
from keras_robust.layers._base import freeze_explicit
from keras_robust.layers.feedforward._convolution import SandwichConv1D, SandwichConv2D
from keras_robust.layers.feedforward._dense import LBDNLayer, SandwichDense
from keras_robust.layers.feedforward._invertible import (
    BiLipschitzLayer,
    MonotoneLayer,
    OrthogonalDense,
    PLLayer,
)
from keras_robust.layers.feedforward._weightless import GroupSort, SpaceToDepth
from keras_robust.layers.recurrent._continuous import ContinuousREN, ContinuousRENCell
from keras_robust.layers.recurrent._r2dn import R2DN, R2DNCell
from keras_robust.layers.recurrent._ren import REN, RENCell
from keras_robust.losses import CertifiedCrossentropy, PairwiseCrossentropy
from keras_robust.metrics import CertifiedAccuracy, PairwiseAccuracy
from keras_robust.serving import export_c, export_fmu, to_casadi, to_explicit, to_numpy

__all__ = [
    "IQC",
    "R2DN",
    "REN",
    "BiLipschitzLayer",
    "CertifiedAccuracy",
    "CertifiedCrossentropy",
    "ContinuousREN",
    "ContinuousRENCell",
    "GroupSort",
    "LBDNLayer",
    "Lipschitz",
    "MonotoneLayer",
    "OrthogonalDense",
    "PLLayer",
    "PairwiseAccuracy",
    "PairwiseCrossentropy",
    "Passive",
    "R2DNCell",
    "RENCell",
    "SandwichConv1D",
    "SandwichConv2D",
    "SandwichDense",
    "SpaceToDepth",
    "Youla",
    "certified_radius",
    "empirical_lipschitz",
    "export_c",
    "export_fmu",
    "freeze_explicit",
    "identify",
    "linearize",
    "lipschitz_bound",
    "load_fit",
    "load_julia",
    "read_log",
    "to_casadi",
    "to_control",
    "to_explicit",
    "to_numpy",
    "verify",
]

_moved.keep_old_names()
