"""Finds which inputs reach which outputs within one step, without passing through a state."""

from typing import Any

import numpy as np

from keras_robust.program._program import Node, Program
from keras_robust.program.operations import _moves
from keras_robust.program.operations._elementwise import Elementwise
from keras_robust.program.operations._products import Affine, Triangular

_MOVES = _moves.Reshape, _moves.View, _moves.Pad, _moves.Repeat, _moves.Gather, _moves.Concatenate


def _reached(node: Node, *sources: np.ndarray) -> np.ndarray:
    """Marks with 1 what each input reaches in a node. Every array has a row for each input."""
    operation: Any = node.operation
    found = operation(*sources)
    if isinstance(operation, Affine):
        pairs = zip(sources, operation.kernels, strict=True)
        found = sum((x @ (kernel != 0) for x, kernel in pairs), np.zeros(found.shape))
    elif isinstance(operation, Triangular):
        found = sources[0].copy()
        for k, row in enumerate(operation.matrix):
            found[..., k] += found[..., :k] @ (row[:k] != 0) > 0
    elif isinstance(operation, Elementwise):
        found = sum(sources, np.zeros(found.shape))
    elif not isinstance(operation, _MOVES):  # Any other may mix all that it reads.
        is_read = sum(x.reshape(len(x), -1).any(axis=1) for x in sources)
        found = (np.ones(found.shape).T * is_read).T
    return 1.0 * (found > 0)


def direct_paths(step: Program) -> np.ndarray:
    """Returns whether each input reaches each output, as (outputs, inputs).

    An entry is `False` only where exact zeros cut every path.
    """
    count = step.input_size

    def call(*arrays: np.ndarray) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            return step.evaluate(arrays, _reached)

    return step.on_vectors(np.zeros((count, step.state_size)), np.eye(count), call)[1].T > 0
