"""Asks how JAX is tracing. If one of the private attributes here goes, no result changes."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import jax
import keras
from jax.extend import core
from jax.interpreters import mlir

from keras_robust.backend._protocol import Tensor


def is_exporting(context: mlir.LoweringRuleContext) -> bool:
    """Says whether a program is being lowered for export. If that cannot be told, it says yes."""
    parameters = getattr(context.module_context, "lowering_parameters", None)
    return getattr(parameters, "for_export", True)


def devices_of(context: mlir.LoweringRuleContext) -> int | None:
    """Counts the devices that XLA will spread a program over, or returns `None` if it won't."""
    if jax.device_count() == 1:
        return 1
    return getattr(getattr(context.module_context, "axis_context", None), "num_devices", None)


def is_probability(x: Tensor) -> bool:
    """Returns whether the tensor is known to come from a softmax or a sigmoid.

    Keras cannot mark a tracer as it marks an array, but a tracer knows where it was made.
    """
    while isinstance(x, jax.core.Tracer) and hasattr(x, "primal"):
        x = x.primal
    origin = getattr(getattr(x, "_line_info", None), "traceback", None)
    squashes = keras.activations.softmax.__code__, keras.activations.sigmoid.__code__
    is_traced_from_one = any(
        (frame.file_name, frame.function_name) == (code.co_filename, code.co_name)
        for frame in getattr(origin, "frames", ())
        for code in squashes
    )
    return is_traced_from_one or getattr(x, "_keras_logits", None) is not None


def _is_finding_shapes() -> bool:
    with keras.SymbolicScope() as scope:
        return getattr(scope, "original_scope", None) is not None


def hoist(function: Callable, values: Sequence[Tensor]) -> Any:
    # `lax.scan` moves loop-invariant work out of the forward pass, but not out of the gradient.
    owners = [getattr(v, "_trace", None) for v in values if isinstance(v, jax.core.Tracer)]
    scope: contextlib.AbstractContextManager = contextlib.nullcontext()
    if not owners:
        # Running it would mean compiling it, which Keras's search for shapes does not need.
        scope = scope if _is_finding_shapes() else jax.core.eval_context()
    elif owners[0] is not None and all(owner is owners[0] for owner in owners):
        scope = core.set_current_trace(owners[0])
    with scope:
        return function()


class Stamp:
    """Always holds, since JAX's arrays are immutable and a new trace brings new tracers."""

    def __init__(self, values: Sequence[Tensor]) -> None:
        is_traced = any(isinstance(value, jax.core.Tracer) for value in values)
        self.may_be_kept = not is_traced and not _is_finding_shapes()

    def holds(self) -> bool:
        return True
