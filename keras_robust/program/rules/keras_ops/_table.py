"""Finds the rule of a function of `keras.ops`, by the class that Keras records for it."""

from collections.abc import Callable

from keras_robust import _graph
from keras_robust.program._signal import NoBound, Signals
from keras_robust.program._walk import Walk
from keras_robust.program.rules._refusals import why_not_bare
from keras_robust.program.rules._rule import FLOATS, is_integer
from keras_robust.program.rules.keras_ops import (
    _elementwise,
    _linear,
    _reductions,
    _views,
    _windows,
)
from keras_robust.program.rules.keras_ops._operation_call import OperationCall

RULES = _elementwise.RULES | _views.RULES | _reductions.RULES | _linear.RULES | _windows.RULES


def operate(trace: Callable, call: _graph.Call, walk: Walk) -> Signals:
    """Returns the result of a call whose operands are signals and constants."""
    kind, step = type(call.operation), OperationCall(trace, call, walk)
    is_stock = kind.__module__.startswith("keras.")
    if not is_stock or kind.__name__ not in RULES or not step.signals:
        reason = why_not_bare(kind.__name__) if is_stock else None
        raise NoBound("it is a bare operation with no rule" + (f": {reason}" if reason else ""))
    for signal in step.signals:
        if signal.dtype not in FLOATS and not is_integer(signal.dtype):
            raise NoBound(f"one of its inputs is {signal.dtype}")
    converts = getattr(call.operation, "dtype", None) not in (None, step.compute_dtype)
    if converts and kind.__name__ not in _elementwise.RULES:
        raise NoBound(f"it converts to {call.operation.dtype}. Use `cast` first")
    return RULES[kind.__name__](step)
