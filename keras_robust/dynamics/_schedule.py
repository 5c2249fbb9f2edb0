"""One step of a recurrent model, or of its adjoint, as a list of products.

A step's signals lie end to end in one vector. Going forward they are

    [1; u; x; w_L;  1; w_1; … 1; w_{L−1};  x⁺; y]

for L layers of neurons, and in the adjoint they are the gradients of

    [y; x⁺; v_1; … v_L;  x⁺ before any blend;  x; u]

All but the last two parts are the step's history, from which the weights' gradients come.
"""

import enum
import functools
import itertools
from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple

from keras_robust.backend import Tensor
from keras_robust.backend._protocol import Arrays


class Wiring(NamedTuple):
    """The layout of a model's matrices: to the output, to the state, and to each layer of neurons.

    The first two act on [1; u; x; w_L]. The first layer's acts on [1; u; x], and on its own neurons
    too if it is `triangular`. Each later layer's acts on [1; w] of the layer before.

    With `period` above 1, each step moves the state only a given fraction of the way to x⁺. After
    every `period` steps, the state moves 1/period of the way back to where those steps began.
    """

    inputs: int
    states: int
    outputs: int
    layers: tuple[int, ...]
    triangular: bool
    period: int = 1

    @property
    def shapes(self) -> list[tuple[int, int]]:
        *layers, to_state, to_output = forward_schedule(self).stages
        return [
            (s.rows, s.columns + s.rows * (s.kind is Kind.LOWER))
            for s in (to_output, to_state, *layers)
        ]


class Kind(enum.IntEnum):
    LINEAR = 0
    LAYER = 1  # The rows pass the activation, or in the adjoint a product with its slope.
    LOWER = 2  # Each row also reads the rows above it.
    UPPER = 3  # Each row also reads the rows below it.


class Stage(NamedTuple):
    """One product, from `signals[first : first + columns]` to `signals[target : target + rows]`."""

    first: int
    columns: int
    target: int
    rows: int
    kind: Kind
    neurons_at: int = 0  # In the adjoint, these neurons lie here in the forward history.


class Schedule(NamedTuple):
    """The products of one step, in order. The last two give the next state and the output."""

    stages: tuple[Stage, ...]
    drive_at: int
    state_at: int
    width: int  # This many signals of each step are kept as its history.
    ones: tuple[int, ...]
    period: int
    is_adjoint: bool


@functools.cache
def forward_schedule(wiring: Wiring) -> Schedule:
    nu, nx, ny, layers, triangular, period = wiring
    known, main = 1 + nu + nx, 1 + nu + nx + layers[-1]
    *inner, width = itertools.accumulate((1 + n for n in layers[:-1]), initial=main)
    sources = [(0, known), *((one, 1 + n) for one, n in zip(inner, layers, strict=False))]
    targets = [*(one + 1 for one in inner), known]
    kind = Kind.LOWER if triangular else Kind.LAYER
    stages = [Stage(*s, t, n, kind) for s, t, n in zip(sources, targets, layers, strict=True)]
    stages += [Stage(0, main, width, nx, Kind.LINEAR), Stage(0, main, width + nx, ny, Kind.LINEAR)]
    return Schedule(tuple(stages), 1, 1 + nu, width, (0, *inner), period, False)


@functools.cache
def adjoint_schedule(wiring: Wiring) -> Schedule:
    nu, nx, ny, layers, triangular, period = wiring
    *starts, width = itertools.accumulate(layers, initial=ny + nx)
    width += nx * (period > 1)
    sources = [*zip(starts[1:], layers[1:], strict=True), (0, ny + nx)]
    kind, forward = Kind.UPPER if triangular else Kind.LAYER, forward_schedule(wiring).stages
    stages = [
        Stage(*sources[k], starts[k], n, kind, forward[k].target) for k, n in enumerate(layers)
    ]
    main = ny + nx + layers[0]
    ends = Stage(0, main, width, nx, Kind.LINEAR), Stage(0, main, width + nx, nu, Kind.LINEAR)
    return Schedule((*stages[::-1], *ends), 0, ny, width, (), period, True)


def forward_matrices(matrices: Sequence[Tensor]) -> list[Tensor]:
    """Returns the matrix of each stage of the forward schedule."""
    to_output, to_state, *to_neurons = matrices
    return [*to_neurons, to_state, to_output]


def adjoint_matrices(
    wiring: Wiring, matrices: Sequence[Tensor], ops: Arrays | ModuleType
) -> list[Tensor]:
    """Returns the matrix of each stage of the adjoint. `ops` is the backend, or NumPy."""
    to_output, to_state, first, *later = matrices
    state_at, known = 1 + wiring.inputs, 1 + wiring.inputs + wiring.states
    if wiring.triangular:
        shared = ops.transpose(ops.concatenate([to_output, to_state, first], 0))
        from_last = shared[known:]
    else:
        ends = ops.concatenate([to_output, to_state], 0)
        shared = ops.transpose(ops.concatenate([ends[:, :known], first], 0))
        from_last = ops.transpose(ends[:, known:])
    inner = [ops.transpose(matrix[:, 1:]) for matrix in reversed(later)]
    return [from_last, *inner, shared[state_at:known], shared[1:state_at]]
