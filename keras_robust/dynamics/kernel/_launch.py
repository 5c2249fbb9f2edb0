"""Chooses the kernel's layout, packs the weights for it, and starts it."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from keras_robust.dynamics._program import Kind, Program
from keras_robust.dynamics.kernel import _loops, _threads

# Less work than this, in processor cycles, is done before another thread could wake.
_WORTH_A_THREAD = 500_000


@functools.lru_cache(maxsize=256)
def _table(program: Program, size: int) -> tuple[np.ndarray, int]:
    """Each stage with the place of its packed weights, and how many of those there are."""
    rows, at = [], 0
    for stage in program.stages:
        rows.append([*stage, at])
        blocks = math.ceil(stage.rows / size)
        triangle = size * blocks * (blocks + 1) // 2 if stage.kind >= Kind.LOWER else 0
        at += size * (blocks * stage.columns + triangle)
    return np.array(rows, "int64"), at


def _cycles(program: Program, dtype: str, activation: str, is_wide: bool) -> float:
    """An estimate for one step of one block of samples."""
    _, size = _loops.block_shape(dtype, is_wide)
    weights = _table(program, size)[1]
    chained = sum(stage.rows for stage in program.stages if stage.kind >= Kind.LOWER)
    latency = 9 if program.is_adjoint or "relu" in activation else 70
    # A narrow block uses each weight once, and so waits for any that are not in the first cache.
    products = 0.7 * weights if is_wide else weights / size * (1.5 if weights < 8000 else 3)
    return products + latency * chained + (300 + 8 * program.width if is_wide else 100)


class _Launch(NamedTuple):
    """All that a run needs and that its numbers do not change. Runs of one shape share it."""

    loop: Any
    pack: Callable
    size: int  # The rows of a block.
    plan: np.ndarray
    stages: np.ndarray
    weight_count: int
    scratch: np.ndarray  # As each part's own starts.
    parts: list[tuple[int, int]]  # Of the batch, one for each thread.


@functools.lru_cache(maxsize=256)
def _launch(
    program: Program, activation: str, kind: np.dtype, shape: tuple, saved_width: int, threads: int
) -> _Launch:
    """For a drive of this shape, in the layout that is likely to be quicker."""
    (steps, batch, _), dtype = shape, kind.name

    def cost(is_wide: bool) -> tuple[float, bool, int, int]:
        blocks = math.ceil(batch / _loops.block_shape(dtype, is_wide)[0])
        each = steps * _cycles(program, dtype, activation, is_wide)
        count = max(min(threads, blocks, int(each * blocks / _WORTH_A_THREAD)), 1)
        return each * math.ceil(blocks / count), is_wide, blocks, count

    _, is_wide, blocks, count = cost(False) if batch == 1 else min(cost(False), cost(True))
    samples, size = _loops.block_shape(dtype, is_wide)
    edges = [min(blocks * k // count * samples, batch) for k in range(count + 1)]
    *_, to_state, to_output = program.stages
    signals = program.width + 3 * to_state.rows + to_output.rows + 1 + saved_width
    scratch = np.zeros((signals, samples), dtype)
    scratch[[*program.ones]] = 1
    places = program.drive_at, program.state_at, program.width, saved_width, program.period
    return _Launch(
        _loops.loop(dtype, activation, is_wide, program.is_adjoint),
        _loops.packer(dtype),
        size,
        np.array([*shape, *places], "int64"),
        *_table(program, size),
        scratch.ravel(),
        [*zip(edges, edges[1:], strict=False)],
    )


def _new_scratch(launch: _Launch) -> np.ndarray:
    scratch = _loops.aligned(len(launch.scratch), launch.scratch.dtype)
    scratch[:] = launch.scratch
    return scratch


class Packed:
    """A program with its weights, which are packed once for each layout that is used."""

    def __init__(self, program: Program, matrices: Sequence[np.ndarray], activation: Any) -> None:
        self._program, self._matrices, self._activation = program, matrices, activation
        self._weights: dict[tuple[np.dtype, int], np.ndarray] = {}

    def _arguments(self, launch: _Launch) -> tuple:
        """The loop's plan, stages and weights."""
        dtype, size = key = launch.scratch.dtype, launch.size
        if key not in self._weights:
            weights = _loops.aligned(launch.weight_count, dtype)
            for k, matrix in enumerate(self._matrices):
                launch.pack(matrix, launch.stages[k], size, weights)
            self._weights[key] = weights
        return launch.plan, launch.stages, self._weights[key]

    def stepper(self, drive: np.ndarray, state: np.ndarray, output: np.ndarray) -> Callable:
        """A function that takes one step from `drive` to `output`, and updates `state` in place."""
        launch = _launch(self._program, self._activation, drive.dtype, (1, 1, len(drive)), 0, 1)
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
        program, (steps, batch, driven) = self._program, drive.shape
        # The compiled code checks no index, and a graph's shapes may have been unknown until now.
        expected = [(batch, program.stages[-2].rows), *[(steps, batch, 1)] * len(keep)]
        found = [x.shape for x in (start, *keep)]
        if found != expected or driven != program.state_at - program.drive_at:
            raise ValueError(
                f"Expected a state and a mask of shapes {expected}, for inputs of shape "
                f"{drive.shape} with {program.state_at - program.drive_at} features. "
                f"Received: shapes={found}"
            )
        saved_width, nothing = 0 if saved is None else saved.shape[-1], np.empty(0, drive.dtype)
        launch = _launch(
            program, self._activation, drive.dtype, drive.shape, saved_width, _threads.count()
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
