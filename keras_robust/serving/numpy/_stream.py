"""Runs a step of a program again and again, on flat vectors."""

import math
from collections.abc import Callable

import numpy as np

from keras_robust.program._builder import Builder
from keras_robust.program._program import Node, Program, Scan
from keras_robust.program.operations._products import Triangular
from keras_robust.serving.numpy._fusing import fused


class Evaluator:
    """Calls a program, with the kernel for each loop that it can take over."""

    def __init__(self, program: Program, dtype: str) -> None:
        self._program, self._dtype = program, dtype
        self._loops: dict[int, Callable] = {}
        for node in program.nodes:
            if isinstance(node.operation, Scan):
                self._loops[id(node)] = _scanner(node.operation.step, dtype)
            elif isinstance(node.operation, Triangular) and len(program.nodes) > 2:
                self._loops[id(node)] = _solver(node.operation, dtype)

    def _apply(self, node: Node, *sources: np.ndarray) -> np.ndarray:
        return self._loops.get(id(node), node.operation)(*sources)  # type: ignore[misc]

    def __call__(self, *arrays: np.ndarray) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            return self._program.evaluate(arrays, self._apply)


def _scanner(step: Program, dtype: str) -> Callable[[np.ndarray], np.ndarray]:
    """Returns a function that runs a step along a sequence, in the kernel if the step folds."""
    packed, sizes = fused(step, dtype), (step.output_size, step.state_size)
    evaluator = None if packed else Evaluator(step, dtype)

    def scan(inputs: np.ndarray) -> np.ndarray:
        *leading, length, features = inputs.shape
        u = inputs.reshape(math.prod(leading), length, features).swapaxes(0, 1)
        y, x = np.empty((*u.shape[:2], sizes[0]), dtype), np.zeros((u.shape[1], sizes[1]), dtype)
        if evaluator is not None:
            for t in range(length):
                x, y[t] = step.on_vectors(x, u[t], evaluator)
        elif y.size:
            packed.run(u, x, (), None, [y, np.empty_like(x)])
        return y.swapaxes(0, 1).reshape(*leading, length, sizes[0])

    return scan


def _solver(operation: Triangular, dtype: str) -> Callable[[np.ndarray], np.ndarray]:
    """Returns a compiled solver for one layer of neurons, which NumPy would solve slowly."""
    builder = Builder()
    step = builder.finish([builder.apply(operation, builder.input([len(operation.matrix)]))])
    scan = _scanner(step, dtype)
    return lambda v: scan(v[..., None, :])[..., 0, :]


class Stream:
    """One running copy of a step.

    Write to `inputs`, call `advance()`, and read `outputs`. `state` may be read and written.
    """

    advance: Callable[[], object]

    def __init__(self, step: Program, dtype: str) -> None:
        sizes = step.input_size, step.state_size, step.output_size
        self.inputs, self.state, self.outputs = (np.zeros(size, dtype) for size in sizes)
        if packed := fused(step, dtype):
            self.advance = packed.stepper(self.inputs, self.state, self.outputs)
            return
        evaluator = Evaluator(step, dtype)

        def advance() -> None:
            x, y = step.on_vectors(self.state[None], self.inputs[None], evaluator)
            self.state[:], self.outputs[:] = x[0], y[0]

        self.advance = advance
