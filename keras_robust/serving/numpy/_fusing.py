"""Folds one step of a program into a single call of the compiled kernel.

Between activations a step is affine. So each value is carried as its coefficients on the kernel's
signals, [1; u; x; 1; w₁; 1; w₂ …], and each activation becomes a stage that makes one more w.
"""

import math
from typing import Any

import numpy as np

from keras_robust.dynamics import kernel
from keras_robust.dynamics._schedule import Kind, Schedule, Stage
from keras_robust.program._program import Node, Program
from keras_robust.program.operations._base import Operation
from keras_robust.program.operations._elementwise import Map
from keras_robust.program.operations._products import Triangular

# Folding makes dense matrices. Past this many coefficients in one value, it no longer pays.
_MOST_COEFFICIENTS = 2**21


class _Unfoldable(Exception):
    pass


def _name(activation: Operation) -> str:
    if not isinstance(activation, Map) or activation.parameters:
        raise _Unfoldable
    if not kernel.serves(activation.name):
        raise _Unfoldable
    return activation.name


class _Folder:
    """Turns a step's nodes into the kernel's stages.

    A value's first axis runs over the signals that existed when it was made.
    """

    def __init__(self, known: int) -> None:
        self.width, self.ones = 1 + known, [0]
        self.activations: set[str] = set()
        self.stages: list[Stage] = []
        self.matrices: list[np.ndarray] = []

    def signals(self, first: int, shape: tuple) -> np.ndarray:
        size = math.prod(shape)
        self._require_small(size)
        return np.eye(self.width, size, -first).reshape(self.width, *shape)

    def _require_small(self, size: int) -> None:
        if self.width * size > _MOST_COEFFICIENTS:
            raise _Unfoldable

    def widened(self, value: np.ndarray) -> np.ndarray:
        self._require_small(value[0].size)
        return np.pad(value, [(0, self.width - len(value))] + [(0, 0)] * (value.ndim - 1))

    def add_stage(
        self, value: np.ndarray, target: int, kind: Kind, own: np.ndarray | None = None
    ) -> None:
        """Adds a stage. It reads from the 1 before its first needed signal to the last."""
        matrix = value.reshape(len(value), value[0].size).T
        used = 1 + np.flatnonzero(matrix[:, 1:].any(axis=0))
        first = max(one for one in self.ones if one < used.min(initial=self.width + 1))
        read = matrix[:, first : used.max(initial=first) + 1]
        read = np.hstack([matrix[:, :1], read[:, 1:]])
        self.stages.append(Stage(first, read.shape[1], target, len(matrix), kind))
        self.matrices.append(read if own is None else np.hstack([read, own]))

    def apply(self, node: Node, *sources: np.ndarray) -> np.ndarray:
        operation, sources = node.operation, tuple(map(self.widened, sources))
        assert operation is not None
        if operation.is_affine:
            result = np.array(operation(*sources))
            result[1:] -= operation(*(np.zeros_like(x[:1]) for x in sources))
            return result
        value, activation = sources[0], operation
        kind, own = Kind.LAYER, None
        if isinstance(operation, Triangular) and value.ndim == 2:
            activation, kind, own = operation.activation, Kind.LOWER, operation.matrix
        self.activations.add(_name(activation))
        first = self.width + 1
        self.add_stage(value, first, kind, own)
        self.ones.append(self.width)
        self.width = first + value[0].size
        return self.signals(first, value.shape[1:])


def fused(step: Program, dtype: str) -> Any:
    """Folds the step into the kernel's `Packed`. Returns `None` if it cannot, or without Numba."""
    if not kernel.is_on() or any(None in one.shape for one in step.inputs):
        return None
    shapes = step.given_shapes
    edges = np.cumsum([1, *map(math.prod, shapes)]).tolist()
    folder = _Folder(edges[-1] - 1)
    try:
        results = step.evaluate([*map(folder.signals, edges, shapes)], folder.apply)
        rows = [folder.widened(y).reshape(folder.width, y[0].size) for y in results]
    except _Unfoldable:
        return None
    if len(folder.activations) > 1:
        return None
    count, width = len(step.outputs), folder.width
    folder.add_stage(np.hstack([np.zeros((width, 0)), *rows[count:]]), width, Kind.LINEAR)
    folder.add_stage(np.hstack(rows[:count]), width + step.state_size, Kind.LINEAR)
    stages = Schedule(
        tuple(folder.stages), 1, 1 + step.input_size, width, tuple(folder.ones), 1, False
    )
    matrices = [matrix.astype(dtype) for matrix in folder.matrices]
    return kernel.packed(stages, matrices, min(folder.activations, default="relu"))
