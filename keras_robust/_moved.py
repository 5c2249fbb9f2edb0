"""Keeps old pickles loading. A pickle names each class or function by the module that held it."""

import importlib
import sys

_MOVED = {
    "control._first_state": "identification.fitting._first_state",
    "control._fit": "identification._fit",
    "control._identify": "identification._identify",
    "control._records": "identification.fitting._records",
    "layers._convolution": "layers.feedforward._convolution",
    "layers._dense": "layers.feedforward._dense",
    "layers._explicit_cell": "layers.recurrent._served",
    "layers._r2dn": "layers.recurrent._r2dn",
    "layers._ren": "layers.recurrent._ren",
    "parameterizations": "families",
    "parameterizations._guarantees": "families._guarantees",
    "parameterizations._r2dn": "families._r2dn",
    "parameterizations._ren": "families._ren",
    "parameterizations._sandwich": "families._sandwich",
}


def keep_old_names() -> None:
    for old, new in _MOVED.items():
        sys.modules[f"keras_robust.{old}"] = importlib.import_module(f"keras_robust.{new}")
