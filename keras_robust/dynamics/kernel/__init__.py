"""The compiled CPU kernel, which runs a `Schedule` over a whole sequence.

NumPy arrays come in, and the results are written to arrays that the caller owns. Numba is imported
only when a loop first needs it, and without it the package takes the portable route.

This file is the interface. Below it, `_launch.py` packs the weights and starts the threads,
`_loops.py` loops over samples and time, and `_blocks.py` emits the innermost vector code.
"""

import functools
import importlib
import os
from collections.abc import Sequence
from types import ModuleType
from typing import Any

import numpy as np

from keras_robust import _arguments
from keras_robust.backend import Tensor, impl
from keras_robust.dynamics._schedule import Schedule

SWITCH = "KERAS_ROBUST_KERNEL"
ACTIVATIONS = ("elu", "leaky_relu", "relu", "sigmoid", "softplus", "tanh")
_MOST_WORK = 2**27  # Past this many multiplications, the framework's threads are quicker.


@functools.cache
def is_installed() -> bool:
    try:
        return not importlib.import_module("numba").config.DISABLE_JIT
    except ImportError:
        return False


@functools.cache
def _module(name: str) -> ModuleType:
    return importlib.import_module(f"{__name__}.{name}")


def is_on() -> bool:
    setting = os.environ.get(SWITCH) or "auto"
    if setting not in ("auto", "off"):
        raise _arguments.refuse(SWITCH, setting, "'auto' or 'off'")
    return setting == "auto" and is_installed()


def serves(activation: str | None) -> bool:
    return activation in ACTIVATIONS and is_on()


def run(
    schedule: Schedule,
    matrices: Sequence[np.ndarray],
    activation: str | None,
    drive: np.ndarray,
    start: np.ndarray,
    keep: Sequence[np.ndarray],
    saved: np.ndarray | None,
    outputs: Sequence[np.ndarray],
) -> None:
    """Fills `outputs` with what the portable `run` returns. An adjoint reads `saved` history."""
    weights = packed(schedule, matrices, activation)
    weights.run(drive, start, keep, saved, outputs, impl.run_on_own_threads)


def packed(schedule: Schedule, matrices: Sequence[np.ndarray], activation: str | None) -> Any:
    """Returns a `_launch.Packed`, which runs the same weights many times."""
    return _module("_launch").Packed(schedule, matrices, activation)


def algebra() -> ModuleType:
    """Returns the module with the compiled `product` and `inverse`."""
    return _module("_algebra")


def pays(work: int, *tensors: Tensor) -> bool:
    """Returns whether NumPy is the quicker route for a function of `work` multiplications.

    Those of its gradient count too.
    """
    return work <= _MOST_WORK and impl.prefers_numpy(*tensors) and is_on()
