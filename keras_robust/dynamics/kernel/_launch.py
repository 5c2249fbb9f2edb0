"""Chooses the kernel's layout, packs the weights for it, and starts it."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numba
import numpy as np

from keras_robust.dynamics._schedule import Kind, Schedule
from keras_robust.dynamics.kernel import _loops, _threads

# Less work than this, in processor cycles, is done before another thread could wake.
_WORTH_A_THREAD = 500_000


@functools.lru_cache(maxsize=256)
def _table(schedule: Schedule, size: int) -> tuple[np.ndarray, int]:
    """Returns a row for each stage, ending in its packed weights' place, and the weights' count."""
    rows, at = [], 0
    for stage in schedule.stages:
        rows.append([*stage, at])
        blocks = math.ceil(stage.rows / size)
        triangle = size * blocks * (blocks + 1) // 2 if stage.kind >= Kind.LOWER else 0
        at += size * (blocks * stage.columns + triangle)
    return np.array(rows, "int64"), at


def _cycles(schedule: Schedule, dtype: str, activation: str, is_wide: bool) -> float:
    """Estimates the processor cycles for one step of one block of samples."""
    _, size = _loops.block_shape(dtype, is_wide)
    weights = _table(schedule, size)[1]
    chained = sum(stage.rows for stage in schedule.stages if stage.kind >= Kind.LOWER)
    latency = 9 if schedule.is_adjoint or "relu" in activation else 70
    # A narrow block uses each weight once, and so waits for any that are not in the first cache.
    products = 0.7 * weights if is_wide else weights / size * (1.5 if weights < 8000 else 3)
    return products + latency * chained + (300 + 8 * schedule.width if is_wide else 100)


class _Launch(NamedTuple):
    """All that a run needs and that its numbers do not change. Runs of one shape share it."""

    loop: numba.core.registry.CPUDispatcher
    pack: Callable
    size: int  # A block has this many rows.
    plan: np.ndarray
    stages: np.ndarray
    weight_count: int
    scratch: np.ndarray  # Each thread starts with its own copy of this.
    parts: list[tuple[int, int]]  # Each thread takes one of these ranges of the batch.


@functools.lru_cache(maxsize=256)
def _launch(
    schedule: Schedule,
    activation: str,
    kind: np.dtype,
    shape: tuple,
    saved_width: int,
    threads: int,
) -> _Launch:
    """Plans a run for a drive of this shape, in the layout that is likely to be quicker."""
    (steps, batch, _), dtype = shape, kind.name

    def cost(is_wide: bool) -> tuple[float, bool, int, int]:
        blocks = math.ceil(batch / _loops.block_shape(dtype, is_wide)[0])
        each = steps * _cycles(schedule, dtype, activation, is_wide)
        count = max(min(threads, blocks, int(each * blocks / _WORTH_A_THREAD)), 1)
        return each * math.ceil(blocks / count), is_wide, blocks, count

    _, is_wide, blocks, count = cost(False) if batch == 1 else min(cost(False), cost(True))
    samples, size = _loops.block_shape(dtype, is_wide)
    edges = [min(blocks * k // count * samples, batch) for k in range(count + 1)]
    *_, to_state, to_output = schedule.stages
    signals = schedule.width + 3 * to_state.rows + to_output.rows + 1 + saved_width
    scratch = np.zeros((signals, samples), dtype)
    scratch[[*schedule.ones]] = 1
    places = schedule.drive_at, schedule.state_at, schedule.width, saved_width, schedule.period
    return _Launch(
        _loops.loop(dtype, activation, is_wide, schedule.is_adjoint),
        _loops.packer(dtype),
        size,
        np.array([*shape, *places], "int64"),
        *_table(schedule, size),
        scratch.ravel(),
        [*zip(edges, edges[1:], strict=False)],
    )


def _new_scratch(launch: _Launch) -> np.ndarray:
    scratch = _loops.aligned(len(launch.scratch), launch.scratch.dtype)
    scratch[:] = launch.scratch
    return scratch


class Packed:
    """A schedule with its weights, which are packed once for each layout that is used."""

    def __init__(self, schedule: Schedule, matrices: Sequence[np.ndarray], activation: str) -> None:
        self._schedule, self._matrices, self._activation = schedule, matrices, activation
        self._weights: dict[tuple[np.dtype, int], np.ndarray] = {}

    def _arguments(self, launch: _Launch) -> tuple:
        """Returns the loop's plan, stages and weights."""
        dtype, size = key = launch.scratch.dtype, launch.size
        if key not in self._weights:
            weights = _loops.aligned(launch.weight_count, dtype)
            for k, matrix in enumerate(self._matrices):
                launch.pack(matrix, launch.stages[k], size, weights)
            self._weights[key] = weights
        return launch.plan, launch.stages, self._weights[key]

    def stepper(self, drive: np.ndarray, state: np.ndarray, output: np.ndarray) -> Callable:
        """Returns a function that takes one step from `drive` to `output`, and updates `state` in
        place.
        """
        launch = _launch(self._schedule, self._activation, drive.dtype, (1, 1, len(drive)), 0, 1)
        nothing = drive[:0]
        arrays = drive, state, nothing, nothing, output, state, nothing, _new_scratch(launch)
        # The compiled entry itself skips the check of every argument's type.
        entry = launch.loop.get_overload(launch.loop.signatures[0])
        return functools.partial(entry, *self._arguments(launch), *arrays, 0, 1)

    def run(
        self,
        drive: np.ndarray,
        start: np.ndarray,
        keep: Sequence[np.ndarray],
        saved: np.ndarray | None,
        outputs: Sequence[np.ndarray],
        on_other_threads: Callable[[list], bool] = lambda tasks: False,
    ) -> None:
        schedule, (steps, batch, driven) = self._schedule, drive.shape
        # The compiled code checks no index, and a graph's shapes may have been unknown until now.
        expected = [(batch, schedule.stages[-2].rows), *[(steps, batch, 1)] * len(keep)]
        found = [x.shape for x in (start, *keep)]
        if found != expected or driven != schedule.state_at - schedule.drive_at:
            raise ValueError(
                f"Expected a state and a mask of shapes {expected}, for inputs of shape "
                f"{drive.shape} with {schedule.state_at - schedule.drive_at} features. "
                f"Received: shapes={found}"
            )
        saved_width, nothing = 0 if saved is None else saved.shape[-1], np.empty(0, drive.dtype)
        launch = _launch(
            schedule, self._activation, drive.dtype, drive.shape, saved_width, _threads.count()
        )
        read = drive, start, keep[0] if keep else nothing, nothing if saved is None else saved
        arrays = [x.ravel() for x in (*read, *outputs, *[nothing] * (3 - len(outputs)))]
        arguments = *self._arguments(launch), *arrays
        tasks = [
            functools.partial(launch.loop, *arguments, _new_scratch(launch), *part)
            for part in launch.parts
        ]
        if len(tasks) == 1:
            tasks[0]()
        elif not on_other_threads(tasks):
            _threads.run_all(tasks)
