"""Spells out one step of a robust cell."""

from collections.abc import Callable
from typing import Any

from keras_robust.dynamics._schedule import Kind
from keras_robust.families.recurrent._family import RecurrentFamily
from keras_robust.families.recurrent._stepping import ROUNDING, Stepping
from keras_robust.layers._steps import StepWriter


def write_step(
    writer: StepWriter,
    family: RecurrentFamily,
    m: Any,
    activation: Callable,
    has_guarantee: bool,
    u: int,
) -> int:
    """Writes one step from the float64 explicit weights `m`, and returns its output."""

    def neurons(x: int, u: int) -> int:
        w = x
        for k, (kind, bias, *matrices) in enumerate(family.neuron_layers(m)):
            w = writer.affine(bias, *zip(matrices, (w,) if k else (u, x), strict=False))
            if kind is not Kind.LINEAR:
                w = writer.activate(w, activation, matrices[-1] if kind is Kind.LOWER else None)
        return w

    def step(x: int, u: int) -> tuple[int, int]:
        w = neurons(x, u)
        y = writer.affine(m.by, (m.D22, u), (m.C2, x), (m.D21, w))
        return y, writer.affine(m.bx, (m.B2, u), (m.A, x), (m.B1, w))

    x, stepping, theta = writer.state(len(m.A)), family.stepping, None
    if stepping and stepping.is_variable:
        u, dt = writer.part(u, None, -1), writer.part(u, -1, None)
        theta = writer.map(writer.scale(dt, 1 / stepping.longest), "fraction", 1 + ROUNDING)
    if stepping and writer.wants_flow:
        writer.recurrence(stepping.time_scale, stepping.is_variable)
        y, following = step(x, u)
    else:
        writer.recurrence()
        y, following = (
            _integrate(writer, step, stepping, has_guarantee, theta, x, u)
            if stepping
            else step(x, u)
        )
    writer.update(x, following)
    return y


def _integrate(
    writer: StepWriter,
    step: Callable[[int, int], tuple[int, int]],
    stepping: Stepping,
    has_guarantee: bool,
    theta: int | None,
    x: int,
    u: int,
) -> tuple[int, int]:
    """Writes the Runge–Kutta method of `Stepping`. With no θ, each substep is taken whole."""
    z, outputs, period = x, [], stepping.substeps + 1
    for _ in range(period):
        y, target = step(z, u)
        outputs.append(y)
        if theta is not None:
            target = writer.add(z, writer.multiply(theta, writer.add(target, z, signs=(1, -1))))
        z = target
    # The output at the sample's own time would break a guarantee.
    y = writer.add(*outputs, divisor=period) if has_guarantee else outputs[0]
    if theta is not None:  # This makes a step that is out of range give NaN at once.
        y = writer.add(y, writer.scale(theta, 0.0))
    return y, writer.add(z, writer.add(x, z, signs=(1, -1), divisor=period))
