"""Chooses the kernel's layout, packs the weights for it, and starts it."""

import functools
import math
from collections.abc import Sequence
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


def run(
    program: Program,
    matrices: Sequence[np.ndarray],
    activation: Any,
    drive: np.ndarray,
    start: np.ndarray,
    keep: Sequence[np.ndarray],
    saved: np.ndarray | None,
    outputs: Sequence[np.ndarray],
) -> None:
    (steps, batch, driven), dtype, threads = drive.shape, drive.dtype.name, _threads.count()
    # The compiled code checks no index, and a graph's shapes may have been unknown until now.
    expected = [(batch, program.stages[-2].rows), *[(steps, batch, 1)] * len(keep)]
    found = [x.shape for x in (start, *keep)]
    if found != expected or driven != program.state_at - program.drive_at:
        raise ValueError(
            f"Expected a state and a mask of shapes {expected}, for inputs of shape {drive.shape} "
            f"with {program.state_at - program.drive_at} features. Received: shapes={found}"
        )

    def plan(is_wide: bool) -> tuple[float, bool, int]:
        blocks = math.ceil(batch / _loops.block_shape(dtype, is_wide)[0])
        each = steps * _cycles(program, dtype, activation, is_wide)
        parts = max(min(threads, blocks, int(each * blocks / _WORTH_A_THREAD)), 1)
        return each * math.ceil(blocks / parts), is_wide, parts

    _, is_wide, parts = min(plan(False), plan(True))
    samples, size = _loops.block_shape(dtype, is_wide)
    stages, count = _table(program, size)
    weights, pack = _aligned(count, dtype), _loops.packer(dtype)
    for matrix, stage in zip(matrices, stages, strict=True):
        pack(matrix, stage, size, weights)

    saved_width, nothing = 0 if saved is None else saved.shape[-1], np.empty(0, dtype)
    places = program.drive_at, program.state_at, program.width, saved_width, program.period
    read = drive, start, keep[0] if keep else nothing, nothing if saved is None else saved
    arrays = [x.ravel() for x in (*read, *outputs, *[nothing] * (3 - len(outputs)))]
    arguments = np.array([steps, batch, driven, *places], "int64"), stages, weights, *arrays
    loop = _loops.loop(dtype, activation, is_wide, program.is_adjoint)
    signals = program.width + 3 * start.shape[1] + program.stages[-1].rows + 1 + saved_width

    def task(begin: int, end: int) -> None:
        scratch = _aligned(signals * samples, dtype, np.zeros)
        for one in program.ones:
            scratch[one * samples : (one + 1) * samples] = 1
        loop(*arguments, scratch, begin, end)

    if parts == 1:
        return task(0, batch)
    blocks = math.ceil(batch / samples)
    _threads.run_all(task, [min(blocks * k // parts * samples, batch) for k in range(parts + 1)])
