"""Finds the logits behind a classifier's output, and how far they can move without a new class.

A *head* is a run of last steps that keep the order of the classes, such as a softmax or a reshape.
Looking through it gives a larger radius. Its steps are run as they are, on a grid of values, so
that the places where rounding makes them flat are found too.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from keras_robust.backend import impl
from keras_robust.numerics._activations import builtin_name
from keras_robust.numerics._linalg import to_float64
from keras_robust.program._signal import Role, Signal, in_order

_FAR = 1e30  # It stands for infinity.
_TAIL = np.concatenate([np.geomspace(1e-3, 1e3, 480), np.geomspace(1e3, _FAR, 32)[1:]])
_GRID = np.concatenate([-_TAIL[::-1], [0.0], _TAIL])


def _size(signal: Signal) -> int:
    assert signal.shape is not None
    return math.prod(size for size in signal.shape if isinstance(size, int))


def _run(step: Signal, *levels: np.ndarray) -> np.ndarray:
    """Runs the step with every input element at one level. Each level gives one row."""
    tensors = []
    for source, level in zip(step.sources, levels, strict=True):
        dtype = source.float_dtype
        limit = 6e4 if dtype == "float16" else _FAR
        filled = np.repeat(np.clip(level, -limit, limit), _size(source))
        tensors.append(impl.constant(filled.reshape(len(level), *source.shape or ()), dtype))
    return to_float64(step.run(*tensors)).reshape(len(levels[0]), -1)


def _through(steps: Sequence[Signal], levels: np.ndarray) -> np.ndarray:
    return functools.reduce(lambda values, step: _run(step, values)[:, 0], steps, levels)


@dataclasses.dataclass(frozen=True)
class Head:
    """The logits, and what the head does to them once they are multiplied by `sign`.

    For several classes, it tells apart the logits between `low` and `high` that are more than
    `margin` apart. For a single logit, the class is 0 up to `low`, and 1 from `high` on, where the
    output passes `threshold`.
    """

    logits: Signal
    sign: float
    low: float
    high: float
    threshold: float = 0.0
    margin: float = 0.0

    @property
    def needs_only_gaps(self) -> bool:
        return self.low == -math.inf and self.high == math.inf and _size(self.logits) > 1

    def radii(
        self,
        logits: np.ndarray,
        bound: float,
        gap_bounds: np.ndarray | float,
        error: np.ndarray | float = 0.0,
    ) -> np.ndarray:
        """Returns each row's radius, from the bound of the logits and that of each pair's gap.

        Each row's `error` is taken off all of its margins.
        """

        def reach(margin: np.ndarray, gain: np.ndarray | float) -> np.ndarray:
            with np.errstate(all="ignore"):
                margin = margin - np.reshape(error, (-1, 1))
                return np.where(margin > 0, margin / gain, 0.0)

        logits = self.sign * logits
        top, winner, classes = logits.max(1, keepdims=True), logits.argmax(axis=1), logits.shape[1]
        if classes == 1:
            return reach(np.maximum(top - self.high, self.low - top), bound)[:, 0]
        gains = np.broadcast_to(gap_bounds, (classes, classes))[winner]
        each = np.minimum(
            reach(top - logits - self.margin, gains), reach(self.high - logits, bound)
        )
        each[np.arange(len(top)), winner] = reach(top - self.low, bound)[:, 0]
        return each.min(axis=1)


def _resolved(steps: Sequence[Signal]) -> tuple[float, float, float]:
    """Returns the direction of monotone steps, and the range outside which they are flat."""
    values = _through(steps, _GRID)
    sign = 1.0 if values[-1] >= values[0] else -1.0
    values = values[:: int(sign)]
    moving = np.flatnonzero((values > values[0]) & (values < values[-1]))
    if not moving.size:
        return sign, math.inf, -math.inf
    # One more point is given up at each end, where the last bit is all that still changes.
    first, last = min(moving[0] + 1, moving[-1]), max(moving[-1] - 1, moving[0])
    return (
        sign,
        -math.inf if moving[0] <= 1 else _GRID[first],
        math.inf if moving[-1] >= len(_GRID) - 2 else _GRID[last],
    )


def _keeps_the_winner(softmax: Signal, steps: Sequence[Signal]) -> bool:
    """Says whether the steps after a softmax rise all the way through the values of its largest."""
    sign, low, high = _resolved(steps)
    tied = _run(softmax, np.zeros(1))[0, 0]
    return sign > 0 and low <= tied and high >= (1.0 if tied > 0 else 0.0)


def find_head(output: Signal) -> Head:
    logits, classes = output, _size(output)
    steps: list[Signal] = []
    while len(logits.sources) == 1 and logits.sources[0].shape is not None:
        if _size(logits.sources[0]) != classes:
            break
        if logits.role is Role.MONOTONE:
            steps.insert(0, logits)
        elif logits.role is Role.SOFTMAX and classes > 1 and _keeps_the_winner(logits, steps):
            steps = []
        elif logits.role is not Role.MOVES:
            break
        logits = logits.sources[0]
    if classes > 1:
        return Head(logits, *_resolved(steps))
    threshold = _threshold(output, steps)
    if not steps:
        return Head(logits, 1.0, threshold, threshold, threshold)
    sign = _resolved(steps)[0]
    low = last_below(lambda z: _through(steps, sign * z), threshold)
    high = -last_below(lambda z: -_through(steps, -sign * z), -threshold)
    if low == -math.inf:  # It only reaches the threshold, as a ReLU does, or a softplus's rounding.
        return Head(output, 1.0, threshold, threshold, threshold)
    return Head(logits, sign, low, high, threshold)


def last_below(rising: Callable[[np.ndarray], np.ndarray], threshold: float) -> float:
    """Returns nearly the last point at which a rising function is still below the threshold."""
    grid, best = _GRID, -math.inf
    for _ in range(5):
        below = np.flatnonzero(rising(grid) < threshold)
        if not below.size or below[-1] == len(grid) - 1:
            return grid[-1] if below.size else best
        best = grid[below[-1]]
        grid = np.linspace(best, grid[below[-1] + 1], len(grid))
    return best


def _threshold(output: Signal, steps: Sequence[Signal]) -> float:
    """Returns the value that separates a single output's two classes, judged by its range."""
    if steps and builtin_name(steps[-1].run) == "log_sigmoid":
        return math.log(0.5)
    low, high = _range(output)
    if low >= 0 and high <= 1 + 1e-6:
        return 0.5
    if low < 0 < high or (low == 0 and high > 1e4):
        return 0.0
    raise ValueError(
        f"No radius is proven for {output.path}its single output lies in [{low:.3g}, {high:.3g}], "
        "so it is neither a logit nor a probability. End the model with one of those."
    )


def _range(output: Signal) -> tuple[float, float]:
    """Returns the least and the largest value that any element of a signal can have."""
    ranges: dict[Signal, tuple[float, float]] = {}
    for signal in in_order([output]):
        given = [ranges[source] for source in signal.sources]
        values: Sequence[float] | np.ndarray = (-_FAR, _FAR)
        if signal.role in (Role.MOVES, Role.SELECTS):
            values = np.ravel(given)
        elif signal.role in (Role.SOFTMAX, Role.PROBABILITY):
            is_log = signal.role is Role.SOFTMAX and _run(signal, np.zeros(1))[0, 0] <= 0
            values = (-_FAR, 0) if is_log else (0, 1)
        elif signal.role is not Role.MIXES and all(s.shape is not None for s in signal.sources):
            first, *rest = (np.clip([low, -1, 0, 1, high], low, high) for low, high in given)
            # A difference is at its extremes when its terms go opposite ways.
            values = _run(signal, np.tile(first, 2), *(np.r_[x, x[::-1]] for x in rest))
        ranges[signal] = float(np.nanmin(values)), float(np.nanmax(values))
    return ranges[output]
