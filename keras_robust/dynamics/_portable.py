"""Runs a schedule over time in the backend's own operations, for any device, export or derivative.

Sequences are (time, batch, features), and states are (batch, features). Within a step, samples are
columns: XLA's fastest small products have the weights on the left.
"""

from collections.abc import Callable, Sequence

import numpy as np

from keras_robust.backend import Tensor, impl
from keras_robust.dynamics._equilibrium import Response, solver
from keras_robust.dynamics._schedule import Kind, Schedule, Stage
from keras_robust.numerics._linalg import dtype_name


class _Signals:
    """A step's signals, kept in pieces, so that only those that are read together get joined."""

    def __init__(self) -> None:
        self._pieces: dict[int, Tensor] = {}

    def write(self, first: int, rows: Tensor) -> None:
        """Stores rows from place `first` on, in place of any shorter piece that starts there."""
        if rows.shape[0]:
            self._pieces[first] = rows

    def read(self, first: int, count: int) -> Tensor:
        parts, at = [], first
        while at < first + count:
            parts.append(self._pieces[at])
            at += int(parts[-1].shape[0])
        joined = parts[0] if len(parts) == 1 else impl.concatenate(parts, 0)
        return joined if at == first + count else joined[:count]


def _prepare(stage: Stage, matrix: Tensor, exact: bool) -> Callable:
    """Returns a function that adds the stage's results to the signals. Make it outside the loop."""
    if stage.kind is Kind.LAYER:

        def apply(signals: _Signals, response: Response) -> None:
            v = impl.matmul(matrix, signals.read(stage.first, stage.columns))
            signals.write(stage.target, response(v) if callable(response) else v * response)

        return apply
    solve = solver(matrix, stage.kind is Kind.UPPER, exact)
    return lambda signals, response: signals.write(
        0, solve(signals.read(0, stage.columns), response)
    )


def run(
    schedule: Schedule,
    matrices: Sequence[Tensor],
    response: Callable | Sequence[Tensor],
    drive: Tensor,
    start: Tensor,
    keep: Sequence[Tensor],
    keeps_history: bool,
    exact: bool = False,
) -> tuple:
    """Returns the outputs, the last state, and the history if that is wanted.

    Args:
        schedule, matrices: What one step does.
        response: The activation. For an adjoint, the slopes of each stage that has neurons.
        drive, start: The input, and the first state. An adjoint starts from the last step.
        keep: Empty, or the fraction of each step that the state takes, of shape (time, batch, 1).
        keeps_history: Whether to return each step's signals.
        exact: Whether autodiff will look inside, so that no sweep may be left out.
    """
    *inner, to_state, to_output = schedule.stages
    stages = [_prepare(*pair, exact) for pair in zip(inner, matrices, strict=False)]
    slopes = [] if callable(response) else list(response)
    nx, period, adjoint = to_state.rows, schedule.period, schedule.is_adjoint
    if schedule.ones:
        drive = impl.concatenate([impl.zeros_like(drive[..., :1]) + 1, drive], -1)
    if period > 1:
        closing = impl.constant(np.arange(period)[:, None] == period - 1, dtype_name(drive))
        ticks = impl.zeros_like(impl.total(drive, (1, 2)))
        keep = [
            *keep,
            impl.reshape(impl.group_steps(ticks, period)[..., None] + closing, (-1, 1, 1)),
        ]

    def step(carry: Tensor, slices: tuple) -> tuple:
        given, *rest = map(impl.transpose, slices)
        own, (theta, closes, *_) = rest[: len(slopes)], [*rest[len(slopes) :], 1.0, 0.0]
        x, anchor = (carry[:nx], carry[nx:]) if period > 1 else (carry, carry)
        if adjoint and period > 1:
            share = closes * (x + anchor) / period
            x, anchor = x + closes * anchor - share, (1 - closes) * anchor + share
        signals = _Signals()
        signals.write(0, impl.concatenate([given, x * theta if keep and adjoint else x], 0))
        for one in schedule.ones[1:]:
            signals.write(one, given[:1])
        for k, apply in enumerate(stages):
            apply(signals, response if callable(response) else own[k])
        main = signals.read(0, to_state.columns)
        new = impl.matmul(matrices[-2], main)
        if adjoint and period > 1:
            signals.write(schedule.width - nx, x)
        if keep and adjoint:
            new = new + x * (1 - theta)
        elif keep:
            new = impl.where(theta == 0, x, x + theta * (new - x) if period > 1 else new)
        if period > 1 and not adjoint:
            new = new + closes * (anchor - new) / period
            anchor = impl.where(closes > 0, new, anchor)
        kept = signals.read(0, schedule.width) if keeps_history else impl.matmul(matrices[-1], main)
        return impl.concatenate([new, anchor], 0) if period > 1 else new, (impl.transpose(kept),)

    carry = impl.transpose(start)
    if period > 1:
        carry = impl.concatenate([carry, impl.zeros_like(carry) if adjoint else carry], 0)
    last, (found,) = impl.scan(step, carry, (drive, *slopes, *keep), adjoint)
    if period > 1:
        last = last[:nx] + last[nx:] if adjoint else last[:nx]
    if not keeps_history:
        return found, impl.transpose(last)
    main = found if to_output.columns == schedule.width else found[..., : to_output.columns]
    return impl.times_transpose(main, matrices[-1]), impl.transpose(last), found
