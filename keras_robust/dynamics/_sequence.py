"""Runs a recurrent model over a sequence, with a hand-written gradient.

Tensors are (time, batch, features). Only the recurrence and its adjoint are sequential: each
matrix's gradient is one product over all steps.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from keras_robust.backend import Routine, Tensor, impl
from keras_robust.dynamics import _portable, kernel
from keras_robust.dynamics._schedule import (
    Wiring,
    adjoint_matrices,
    adjoint_schedule,
    forward_matrices,
    forward_schedule,
)
from keras_robust.numerics._activations import as_function, builtin_name

# Past this many multiplications in the matrices' gradient, the framework's threads are quicker.
_MOST_WORK = 2**25


class _Model(NamedTuple):
    wiring: Wiring
    activation: Callable
    compiled_activation: str | None  # It is the activation's name if the kernel is to be used.

    def split(self, tensors: Sequence[Tensor]) -> tuple[Sequence[Tensor], Sequence[Tensor]]:
        """Returns the matrices, and then any fraction of each step that is to be taken."""
        count = 2 + len(self.wiring.layers)
        return tensors[:count], tensors[count:]

    def batch_axes(self, count: int) -> list[int | None]:
        """Returns the batch axis of each of the `count` tensors that `split` takes."""
        matrices, keep = self.split(range(count))
        return [None for _ in matrices] + [1 for _ in keep]


class _Forward(NamedTuple):
    """The forward loop.

    It takes (u, first state, *matrices, *keep), and gives y, the last state and perhaps the
    history.
    """

    model: _Model
    keeps_history: bool

    @property
    def has_kernel(self) -> bool:
        return self.model.compiled_activation is not None

    def shapes(self, *inputs: Sequence[int | None]) -> list[tuple]:
        wiring, steps = self.model.wiring, tuple(inputs[0][:2])
        shapes = [(*steps, wiring.outputs), tuple(inputs[1])]
        if self.keeps_history:
            shapes.append((*steps, forward_schedule(wiring).width))
        return shapes

    def batch_axes(self, count: int) -> tuple[list, list]:
        outputs = [1, 0, 1] if self.keeps_history else [1, 0]
        return [1, 0, *self.model.batch_axes(count - 2)], outputs

    def portable(self, *inputs: Tensor, exact: bool = False) -> tuple:
        (wiring, activation, _), (matrices, keep) = self.model, self.model.split(inputs[2:])
        step = forward_schedule(wiring), forward_matrices(matrices), activation
        return _portable.run(*step, inputs[0], inputs[1], keep, self.keeps_history, exact)

    def kernel(self, outputs: Sequence[np.ndarray], *inputs: np.ndarray) -> None:
        (wiring, _, name), (matrices, keep) = self.model, self.model.split(inputs[2:])
        step = forward_schedule(wiring), forward_matrices(matrices), name
        kernel.run(*step, inputs[0], inputs[1], keep, None, outputs)


class _Adjoint(NamedTuple):
    """The backward loop.

    It takes the gradients of y and of the last state, and then (history, *matrices, *keep). It
    gives the gradients of u, of the first state, and of each step's signals.
    """

    model: _Model

    @property
    def has_kernel(self) -> bool:
        return self.model.compiled_activation is not None

    def shapes(self, *inputs: Sequence[int | None]) -> list[tuple]:
        wiring, steps = self.model.wiring, tuple(inputs[0][:2])
        return [(*steps, wiring.inputs), tuple(inputs[1]), (*steps, adjoint_schedule(wiring).width)]

    def batch_axes(self, count: int) -> tuple[list, list]:
        return [1, 0, 1, *self.model.batch_axes(count - 3)], [1, 0, 1]

    def portable(self, *inputs: Tensor) -> tuple:
        (wiring, activation, _), (matrices, keep) = self.model, self.model.split(inputs[3:])
        z = inputs[2]
        slopes: list[Tensor] = []
        for stage, matrix in zip(forward_schedule(wiring).stages, matrices[2:], strict=False):
            if activation is impl.ACTIVATIONS["relu"]:  # A ReLU has the same slope at w as at v.
                v = z[..., stage.target : stage.target + stage.rows]
            else:
                v = impl.times_transpose(
                    z[..., stage.first : stage.first + matrix.shape[1]], matrix
                )
            slopes.insert(0, impl.slopes(activation, v))
        step = adjoint_schedule(wiring), adjoint_matrices(wiring, matrices, impl), slopes
        return _portable.run(*step, inputs[0], inputs[1], keep, True)

    def kernel(self, outputs: Sequence[np.ndarray], *inputs: np.ndarray) -> None:
        (wiring, _, name), (matrices, keep) = self.model, self.model.split(inputs[3:])
        step = adjoint_schedule(wiring), adjoint_matrices(wiring, matrices, np), name
        kernel.run(*step, inputs[0], inputs[1], keep, inputs[2], outputs)


def _record(model: _Model, *inputs: Tensor) -> tuple:
    y, last, history = impl.run_loop(_Forward(model, True), *inputs)
    return (y, last), (history,)


def _backward(model: _Model, inputs: tuple, residuals: tuple, cotangents: tuple) -> tuple:
    wiring, (z,), (matrices, keep) = model.wiring, residuals, model.split(inputs[2:])
    g_u, g_start, g = impl.run_loop(_Adjoint(model), *cotangents, z, *inputs[2:])
    *layers, to_state, _ = forward_schedule(wiring).stages

    def part(x: Tensor, first: int, count: int) -> Tensor:
        return x if count == x.shape[-1] else x[..., first : first + count]

    # A triangular layer reads what the state and the output do, so one product serves all three.
    rows = [wiring.outputs, wiring.states, *wiring.layers[: wiring.triangular]]
    main, at = part(z, 0, to_state.columns), sum(rows)
    gradients = [*impl.split(impl.sum_of_outer_products(part(g, 0, at), main), rows, 0)]
    for stage in layers[wiring.triangular :]:
        sources = part(z, stage.first, stage.columns)
        gradients.append(impl.sum_of_outer_products(part(g, at, stage.rows), sources))
        at += stage.rows
    if wiring.period == 1:  # Then `keep` is only a mask.
        return g_u, g_start, *gradients, *map(impl.zeros_like, keep)
    move = impl.times_transpose(main, matrices[1]) - part(z, 1 + wiring.inputs, wiring.states)
    return g_u, g_start, *gradients, impl.total(part(g, at, wiring.states) * move, 2)[..., None]


_run = impl.with_gradient(
    Routine(
        evaluate=lambda model, *inputs: impl.run_loop(_Forward(model, False), *inputs),
        record=_record,
        backward=_backward,
        plain=lambda model, *inputs: _Forward(model, False).portable(*inputs, exact=True),
    )
)


def run(
    wiring: Wiring,
    activation: Callable,
    matrices: Sequence[Tensor],
    u: Tensor,
    start: Tensor,
    keep: tuple = (),
) -> tuple[Tensor, Tensor]:
    """Returns the outputs and the last state.

    `keep` is empty, or holds the fraction of each step that the state takes, of shape
    (time, batch, 1). Unless the wiring has a period, that is a mask of ones and zeros.
    """
    if any(type(size) is int and size == 0 for size in u.shape[:2]):
        return impl.times_transpose(u, matrices[0][:, 1 : 1 + wiring.inputs]), start
    name = builtin_name(activation)
    model = _Model(wiring, as_function(activation), name if kernel.serves(name) else None)
    return _run(model, u, start, *matrices, *keep)


def is_short(wiring: Wiring, activation: Callable, u: Tensor) -> bool:
    """Returns whether a run is small and plain enough for `run_in_numpy`."""
    width, is_known = forward_schedule(wiring).width, all(type(size) is int for size in u.shape)
    is_small = is_known and 0 < u.shape[0] * u.shape[1] * width**2 <= _MOST_WORK
    return (
        is_small
        and wiring.triangular
        and wiring.period == 1
        and kernel.serves(builtin_name(activation))
    )


def run_in_numpy(
    wiring: Wiring,
    activation: Callable,
    matrices: Sequence[np.ndarray],
    u: np.ndarray,
    start: np.ndarray,
) -> tuple[tuple, Callable]:
    """Returns `run`'s results, and a map from their gradients to those of u, `start` and the
    matrices.
    """

    def through(loop: _Forward | _Adjoint, *inputs: np.ndarray) -> list[np.ndarray]:
        outputs = [np.empty(shape, u.dtype) for shape in loop.shapes(inputs[0].shape, start.shape)]
        loop.kernel(outputs, *inputs, *matrices)
        return outputs

    model = _Model(wiring, activation, builtin_name(activation))
    y, last, z = through(_Forward(model, True), u, start)

    def pull(g_y: np.ndarray, g_last: np.ndarray) -> list[np.ndarray]:
        g_u, g_start, g = through(_Adjoint(model), g_y, g_last, z)
        rows = kernel.algebra().product(g.reshape(-1, g.shape[2]).T, z.reshape(-1, z.shape[2]))
        first, second = wiring.outputs, wiring.outputs + wiring.states
        return [g_u, g_start, rows[:first], rows[first:second], rows[second:]]

    return (y, last), pull
