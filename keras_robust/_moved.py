"""Keeps old pickles loading. A pickle names each class or function by the module that held it."""

import importlib
import sys

_MOVED = {
    "certify._bound": "bounds._bound",
    "certify._empirical": "bounds._empirical",
    "certify._pairs": "bounds._pairwise",
    "certify._radius": "bounds._radius",
    "certify._verify": "bounds._verify",
    "certify._witnesses": "bounds._witnesses",
    "control._first_state": "identification.fitting._first_state",
    "control._fit": "identification._fit",
    "control._identify": "identification._identify",
    "control._records": "identification.fitting._records",
    "families._circular": "families.feedforward._circular",
    "families._continuous": "families.recurrent._continuous",
    "families._family": "families.recurrent._family",
    "families._lattice": "families.feedforward._lattice",
    "families._linear_system": "families.recurrent._linear_system",
    "families._monotone": "families.feedforward._monotone",
    "families._peak": "families.recurrent._peak",
    "families._r2dn": "families.recurrent._r2dn",
    "families._recurrent": "families.recurrent._recurrent",
    "families._ren": "families.recurrent._ren",
    "families._ren_arrays": "families.recurrent._ren_arrays",
    "families._sandwich": "families.feedforward._sandwich",
    "families._starting_points": "families.recurrent._starting_points",
    "families._stepping": "families.recurrent._stepping",
    "families._youla": "families.recurrent._youla",
    "identification._basis": "identification.result._findings",
    "identification._start": "identification.prediction._start",
    "identification._storage": "identification._identify",
    "identification.prediction._evidence": "identification.prediction._kept_runs",
    "layers._convolution": "layers.feedforward._convolution",
    "layers._dense": "layers.feedforward._dense",
    "layers._explicit_cell": "layers.recurrent._served",
    "layers._r2dn": "layers.recurrent._r2dn",
    "layers._ren": "layers.recurrent._ren",
    "parameterizations": "families",
    "parameterizations._guarantees": "families._guarantees",
    "parameterizations._r2dn": "families.recurrent._r2dn",
    "parameterizations._ren": "families.recurrent._ren",
    "parameterizations._sandwich": "families.feedforward._sandwich",
    "serving._explicit": "serving.keras._explicit",
    "serving._export_c": "serving.c._export",
}
# Each entry holds a class's present module, its old name and its new one.
_RENAMED = [
    ("bounds._pairwise", "Pairs", "PairwiseBounds"),
    ("identification.prediction._kept_runs", "Evidence", "KeptRuns"),
    ("identification.result._findings", "Basis", "TrainingState"),
]


def keep_old_names() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"keras_robust.{old}"] = importlib.import_module(f"keras_robust.{new}")
    for name, old, new in _RENAMED:
        module = importlib.import_module(f"keras_robust.{name}")
        setattr(module, old, getattr(module, new))
