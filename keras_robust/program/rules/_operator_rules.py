"""Rules for `+` and `-`, and for `*` and `/` by a constant, written straight into a model."""

from typing import Any, NamedTuple

import keras
import numpy as np

from keras_robust.numerics._linalg import to_float64
from keras_robust.program._signal import NoBound, Signal
from keras_robust.program.rules import _elementwise_rules, _merge_rules
from keras_robust.program.rules._rule import FLOATS

# The factor and the offset, from the constant, with the tensor on the left and then on the right.
_AFFINE: dict[str, tuple[Any, Any]] = {
    "Add": (lambda c: (1, c), lambda c: (1, c)),
    "Subtract": (lambda c: (1, -c), lambda c: (-1, c)),
    "Multiply": (lambda c: (c, 0), lambda c: (c, 0)),
    "Divide": (lambda c: (1 / c, 0), None),
    "TrueDivide": (lambda c: (1 / c, 0), None),
    "Negative": (lambda c: (-c, 0), None),
}


class _WithConstant(NamedTuple):
    arrays: tuple[np.ndarray, np.ndarray]
    compute_dtype: str


_RULE = _elementwise_rules.affine(lambda step, shape: step.arrays)


def operate(operation: Any, operands: list[Any], path: str) -> Signal:
    """The result of a bare operation, whose operands are signals and constants."""
    name, signals = type(operation).__name__, [x for x in operands if isinstance(x, Signal)]
    is_left = isinstance(operands[0], Signal)
    is_stock = type(operation).__module__.startswith("keras.") and name in _AFFINE
    if not is_stock or not signals or (len(signals) > 1 and name not in ("Add", "Subtract")):
        raise NoBound(
            "it is a bare operation with no rule. Those covered are `+` and `-`, and `*` or `/` by "
            "a constant"
        )
    if any(signal.dtype not in FLOATS for signal in signals):
        raise NoBound("it works on integers, which can wrap around")
    if len(signals) == 2:
        shapes = [signal.shape for signal in signals if signal.shape is not None]
        if len(shapes) < 2 or len(shapes[0]) != len(shapes[1]):
            raise NoBound("its operands may differ in rank, so it would mix up their samples")
        signs = (1, -1) if name == "Subtract" else (1, 1)
        return _merge_rules.added(
            signals, shapes, signs, 1, dtype=signals[0].dtype, path=path, run=operation
        )
    if (formula := _AFFINE[name][not is_left]) is None:
        raise NoBound("it divides by a tensor")
    given = operands[is_left] if len(operands) > 1 else 1.0
    is_tensor = keras.ops.is_tensor(given) or isinstance(given, keras.Variable)
    constant = to_float64(given) if is_tensor else np.asarray(given)
    if constant.dtype.kind not in "biuf":
        raise NoBound("its constant is not real")
    with np.errstate(divide="ignore"):
        factor, offset = (np.asarray(x, "float64") for x in formula(constant.astype("float64")))

    def run(x: Any) -> Any:
        return operation(*(x if isinstance(item, Signal) else item for item in operands))

    dtype = signals[0].dtype
    return _RULE.apply(_WithConstant((factor, offset), dtype), signals[0], path, run, dtype)
