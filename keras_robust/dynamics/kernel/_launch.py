"""Chooses the kernel's layout, packs the weights for it, and starts it."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from keras_robust.dynamics._program import Kind, Program
from keras_robust.dynamics.kernel import _loops, _threads

# Less work than this, in processor cycles, is done before another thread could wake.
_WORTH_A_THREAD = 500_000


def _aligned(size: int, dtype: Any, make: Any = np.empty) -> np.ndarray:
    """An array that starts on a cache line, so that no load straddles two."""
    spare = make(size + 16, dtype)
    offset = -spare.__array_interface__["data"][0] % 64 // spare.itemsize
    return spare[offset : offset + size]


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


@functools.lru_cache(maxsize=256)
def _cycles(program: Program, dtype: str, activation: str, is_wide: bool) -> float:
    """An estimate for one step of one block of samples."""
    _, size = _loops.block_shape(dtype, is_wide)
    weights = _table(program, size)[1]
    chained = sum(stage.rows for stage in program.stages if stage.kind >= Kind.LOWER)
    latency = 9 if program.is_adjoint or "relu" in activation else 70
    # A narrow block uses each weight once, and so waits for any that are not in the first cache.
    products = 0.7 * weights if is_wide else weights / size * (1.5 if weights < 8000 else 3)
    return products + latency * chained + (300 + 8 * program.width if is_wide else 100)


class Packed:
    """A program with its weights, which are packed once for each layout that is used."""

    def __init__(self, program: Program, matrices: Sequence[np.ndarray], activation: Any) -> None:
        self._program, self._matrices, self._activation = program, matrices, activation
        self._weights: dict[tuple[str, int], np.ndarray] = {}

    def _arguments(
        self, dtype: str, is_wide: bool, sizes: Sequence[int], saved_width: int
    ) -> tuple:
        """The loop's plan, stages and weights, for `sizes` steps, samples and features."""
        program, size = self._program, _loops.block_shape(dtype, is_wide)[1]
        stages, count = _table(program, size)
        if (dtype, size) not in self._weights:
            weights, pack = _aligned(count, dtype), _loops.packer(dtype)
            for matrix, stage in zip(self._matrices, stages, strict=True):
                pack(matrix, stage, size, weights)
            self._weights[dtype, size] = weights
        places = program.drive_at, program.state_at, program.width, saved_width, program.period
        return np.array([*sizes, *places], "int64"), stages, self._weights[dtype, size]

    def _scratch(self, dtype: str, samples: int, saved_width: int) -> np.ndarray:
        *_, to_state, to_output = self._program.stages
        signals = self._program.width + 3 * to_state.rows + to_output.rows + 1 + saved_width
        scratch = _aligned(signals * samples, dtype, np.zeros)
        for one in self._program.ones:
            scratch[one * samples : (one + 1) * samples] = 1
        return scratch

    def stepper(self, drive: np.ndarray, state: np.ndarray, output: np.ndarray) -> Callable:
        """A function that takes one step from `drive` to `output`, and updates `state` in place."""
        dtype, nothing = drive.dtype.name, drive[:0]
        arguments = self._arguments(dtype, False, (1, 1, len(drive)), 0)
        arrays = drive, state, nothing, nothing, output, state, nothing, self._scratch(dtype, 1, 0)
        loop = _loops.loop(dtype, self._activation, False, False)
        # The compiled entry itself skips the check of every argument's type.
        entry = loop.get_overload(loop.signatures[0])  # type: ignore[attr-defined]
        return functools.partial(entry, *arguments, *arrays, 0, 1)

    def run(
        self,
        drive: np.ndarray,
        start: np.ndarray,
        keep: Sequence[np.ndarray],
        saved: np.ndarray | None,
        outputs: Sequence[np.ndarray],
    ) -> None:
        program, activation = self._program, self._activation
        (steps, batch, driven), dtype, threads = drive.shape, drive.dtype.name, _threads.count()
        # The compiled code checks no index, and a graph's shapes may have been unknown until now.
        expected = [(batch, program.stages[-2].rows), *[(steps, batch, 1)] * len(keep)]
        found = [x.shape for x in (start, *keep)]
        if found != expected or driven != program.state_at - program.drive_at:
            raise ValueError(
                f"Expected a state and a mask of shapes {expected}, for inputs of shape "
                f"{drive.shape} with {program.state_at - program.drive_at} features. "
                f"Received: shapes={found}"
            )

        def plan(is_wide: bool) -> tuple[float, bool, int]:
            blocks = math.ceil(batch / _loops.block_shape(dtype, is_wide)[0])
            each = steps * _cycles(program, dtype, activation, is_wide)
            parts = max(min(threads, blocks, int(each * blocks / _WORTH_A_THREAD)), 1)
            return each * math.ceil(blocks / parts), is_wide, parts

        _, is_wide, parts = min(plan(False), plan(True))
        samples = _loops.block_shape(dtype, is_wide)[0]
        saved_width, nothing = 0 if saved is None else saved.shape[-1], np.empty(0, dtype)
        read = drive, start, keep[0] if keep else nothing, nothing if saved is None else saved
        arrays = [x.ravel() for x in (*read, *outputs, *[nothing] * (3 - len(outputs)))]
        arguments = *self._arguments(dtype, is_wide, drive.shape, saved_width), *arrays
        loop = _loops.loop(dtype, activation, is_wide, program.is_adjoint)

        def task(begin: int, end: int) -> None:
            loop(*arguments, self._scratch(dtype, samples, saved_width), begin, end)

        if parts == 1:
            return task(0, batch)
        blocks = math.ceil(batch / samples)
        edges = [min(blocks * k // parts * samples, batch) for k in range(parts + 1)]
        _threads.run_all(task, edges)
