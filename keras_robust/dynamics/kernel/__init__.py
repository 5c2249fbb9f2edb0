"""The compiled CPU kernel. Numba is imported only when a loop first needs it."""

import functools
import importlib
import importlib.util
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from keras_robust import _arguments
from keras_robust.dynamics._program import Program

SWITCH = "KERAS_ROBUST_KERNEL"
ACTIVATIONS = ("elu", "leaky_relu", "relu", "sigmoid", "softplus", "tanh")


@functools.cache
def is_installed() -> bool:
    try:
        return not importlib.import_module("numba").config.DISABLE_JIT
    except ImportError:
        return False


def is_on() -> bool:
    setting = os.environ.get(SWITCH) or "auto"
    if setting not in ("auto", "off"):
        raise _arguments.refuse(SWITCH, setting, "'auto' or 'off'")
    return setting == "auto" and is_installed()


def serves(activation: str | None) -> bool:
    return activation in ACTIVATIONS and is_on()


def run(
    program: Program,
    matrices: Sequence[np.ndarray],
    activation: str | None,
    drive: np.ndarray,
    start: np.ndarray,
    keep: Sequence[np.ndarray],
    saved: np.ndarray | None,
    outputs: Sequence[np.ndarray],
) -> None:
    """Fills `outputs` with what the portable `run` returns. An adjoint reads `saved` history."""
    packed(program, matrices, activation).run(drive, start, keep, saved, outputs)


def packed(program: Program, matrices: Sequence[np.ndarray], activation: str | None) -> Any:
    """A `_launch.Packed`, for running the same weights many times."""
    from keras_robust.dynamics.kernel import _launch

    return _launch.Packed(program, matrices, activation)
