"""The first weights of a sandwich convolution with zero padding. `_lattice.py` has the formulas.

Random weights would pass on very little of the input. So a layer starts near one that passes its
input on unmoved.
"""

import math
import types
from collections.abc import Callable

import numpy as np

from keras_robust.families.feedforward import _sandwich as sandwich
from keras_robust.families.feedforward._lift import LatticeSpec, build_lift

_NOISE = 0.3  # This share of the initializer's draw is added to the start.
_LARGEST_BLOCK = 64
# With no padding all the taps fall on one, so `build_lift` gives the sum of Φ's taps.
_SUMMING_TAPS = types.SimpleNamespace(pad=lambda x, widths: x, concatenate=np.concatenate)


def _definite_inverse(matrix: np.ndarray) -> np.ndarray:
    """Inverts by Schur complements, since NumPy's own inverse takes as long as ten products."""
    if len(matrix) <= _LARGEST_BLOCK:
        return np.linalg.inv(matrix)
    half = len(matrix) // 2
    first, coupling = _definite_inverse(matrix[:half, :half]), matrix[:half, half:]
    solved = first @ coupling
    second = _definite_inverse(matrix[half:, half:] - coupling.T @ solved)
    corner = -solved @ second
    return np.block([[first - corner @ solved.T, corner], [corner.T, second]])


def _signal(lift: np.ndarray, width: int, draw: Callable) -> np.ndarray:
    """Returns orthonormal directions: first those that a constant input takes, then other ones."""
    constant = lift.sum(axis=tuple(range(lift.ndim - 2)))
    if width <= len(constant):  # Φ is lossless, so these rows are orthogonal already.
        return constant[:width].T / np.linalg.norm(constant[:width], axis=1)
    rows = lift.reshape(-1, lift.shape[-1])
    others = rows.T @ draw((len(rows), width))[:, : width - len(constant)]
    Q, R = np.linalg.qr(np.hstack([constant.T, others]))
    Q = Q * np.where(np.diag(R) < 0, -1, 1)
    # With fewer channels than are wanted, each direction is shared by several, in both signs.
    copies = np.arange(width) // Q.shape[1]
    shared = Q[:, np.arange(width) % Q.shape[1]] * (-1) ** copies
    return shared / math.sqrt(copies[-1] + 1)


def _shapes(spec: LatticeSpec) -> tuple[dict[str, tuple[int, int]], int]:
    """Finds each stage's shape of Y and Φ's number of channels, from a lift with no rows."""
    shapes = {}

    def split(name: str, stage: tuple, lift: np.ndarray, width: int) -> tuple:
        shapes[name] = lift.shape[-1], width
        return lift, np.empty((*lift.shape[:-1], width))

    return shapes, build_lift(spec, np, np.empty((0, spec.channels)), split).shape[-1]


def start(
    spec: LatticeSpec, draw: Callable, b: np.ndarray | None, activated: bool, is_causal: bool
) -> dict[str, np.ndarray]:
    # All the noise is drawn first, since the framework's threads and NumPy's slow each other
    # down when they take turns.
    shapes, lifted = _shapes(spec)
    direct = {name: _NOISE * draw(shape) for name, shape in shapes.items()}
    XY = _NOISE / 3 * draw((spec.filters + lifted, spec.filters))

    def split(name: str, stage: tuple, lift: np.ndarray, width: int) -> tuple:
        # The signal goes to the middle tap, or in a causal layer to the last, which is the present.
        if is_causal or stage[0] < stage[1] // 2:
            direct[name] += _signal(lift, width, draw)
        rows, Y = lift.reshape(-1, lift.shape[-1]), direct[name].astype(lift.dtype)
        move = rows @ Y @ _definite_inverse((np.eye(width, dtype=Y.dtype) + Y.T @ Y) / 2)
        return (rows - move @ Y.T).reshape(lift.shape), move.reshape(*lift.shape[:-1], width)

    if spec.filters > spec.channels or max(spec.strides) > 1:
        lift = build_lift(spec, np, np.eye(spec.channels), split)
    else:  # No stage is wider than the input, so the response to a constant is all that is needed.
        lift = build_lift(spec, _SUMMING_TAPS, np.eye(spec.channels, dtype=spec.dtype), split)
    XY[spec.filters :] -= (math.sqrt(2) - 1 if activated else 1) * _signal(lift, spec.filters, draw)
    return sandwich.start(XY, b, activated) | direct
