"""Operations on each element by itself: arithmetic, activations, limits and casts."""

import math
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from numpy.typing import ArrayLike

from keras_robust.program._signal import NoBound, Signal, Signals
from keras_robust.program.operations._elementwise import Map
from keras_robust.program.rules import _elementwise_rules, _merge_rules
from keras_robust.program.rules._rule import FLOATS, cast
from keras_robust.program.rules.keras_ops._operation_call import OperationCall, constant

_NOT_LINEAR = "it is a bare operation on two tensors, whose slope has no bound"


def _affine(step: OperationCall, factor: ArrayLike, offset: ArrayLike) -> Signal:
    [source], arrays = step.signals, tuple(np.asarray(x, "float64") for x in (factor, offset))
    rule = _elementwise_rules.affine(lambda step, shape: arrays)
    return rule.apply(step, source, step.walk, step.run, step.compute_dtype)


def _mapped(step: OperationCall, operation: Map) -> Signal:
    [source], rule = step.signals, _elementwise_rules.mapping(lambda step: operation)
    return rule.apply(step, source, step.walk, step.run, step.compute_dtype)


def _merge(step: OperationCall, merge: Callable, *options: Any) -> Signal:
    step.require_floats()
    return merge(
        step.signals,
        step.shapes,
        *options,
        dtype=step.compute_dtype,
        path=step.walk.path,
        run=step.run,
    )


def _other(step: OperationCall) -> np.ndarray:
    """Returns the constant of an operation on two operands."""
    left, right = step.operands
    return constant(right if isinstance(left, Signal) else left)


def _add(step: OperationCall) -> Signal:
    if len(step.signals) == 2:
        return _merge(step, _merge_rules.added, (1, 1), 1)
    return _affine(step, 1, _other(step))


def _subtract(step: OperationCall) -> Signal:
    if len(step.signals) == 2:
        return _merge(step, _merge_rules.added, (1, -1), 1)
    is_left = isinstance(step.operands[0], Signal)
    return _affine(step, 1, -_other(step)) if is_left else _affine(step, -1, _other(step))


def _multiply(step: OperationCall) -> Signal:
    if len(step.signals) == 2:
        return _merge(step, _merge_rules.multiplied, _NOT_LINEAR, step.walk.purpose)
    return _affine(step, _other(step), 0)


def _divide(step: OperationCall) -> Signal:
    if isinstance(step.operands[1], Signal):
        raise NoBound("it divides by a tensor")
    if step.source.dtype not in FLOATS:  # A true division converts integers first.
        converted = cast(step.source, keras.config.floatx(), step.walk)
        step = OperationCall(
            step.trace, step.call._replace(args=(converted, step.operands[1]), kwargs={}), step.walk
        )
    with np.errstate(divide="ignore"):
        return _affine(step, 1 / _other(step), 0)


def _extreme(is_larger: bool) -> Callable[[OperationCall], Signal]:
    def rule(step: OperationCall) -> Signal:
        if len(step.signals) == 2:
            return _merge(step, _merge_rules.extreme, is_larger)
        return _mapped(step, Map("at_least" if is_larger else "at_most", (_other(step),)))

    return rule


def _clip(step: OperationCall) -> Signal:
    given = {"at_least": step.settings.x_min, "at_most": step.settings.x_max}
    limits = {name: constant(value) for name, value in given.items() if value is not None}
    limits = {name: value for name, value in limits.items() if not np.isinf(value).all()}
    name = "clip" if len(limits) == 2 else next(iter(limits), "linear")
    return _mapped(step, Map(name, tuple(limits.values())))


def _cast(step: OperationCall) -> Signal:
    source, given = step.source, getattr(step.settings, "dtype", None)
    dtype = keras.backend.standardize_dtype(given) if given else source.dtype
    if dtype not in FLOATS and dtype != source.dtype:
        raise NoBound(f"it casts {source.dtype} to {dtype}, which can jump")
    return cast(source, dtype, step.walk)


def _filled(value: Callable[[OperationCall], Any]) -> Callable[[OperationCall], Signal]:
    def rule(step: OperationCall) -> Signal:
        if step.settings.dtype not in (None, step.source.dtype):
            raise NoBound(f"it makes a tensor of {step.settings.dtype}")
        return _affine(step, 0, value(step))

    return rule


def _activation(name: str) -> Callable[[OperationCall], Signal]:
    def rule(step: OperationCall) -> Signal:
        function, dtype = getattr(keras.activations, name), step.compute_dtype
        return _elementwise_rules.activated(function, step.source, step.walk, dtype)

    return rule


def _formula(name: str, *settings: str) -> Callable[[OperationCall], Signal]:
    return lambda step: _mapped(
        step, Map(name, tuple(constant(getattr(step.settings, one)) for one in settings))
    )


def _softmax(is_log: bool) -> Callable[[OperationCall], Signal]:
    rule = _elementwise_rules.softmax(is_log)
    return lambda step: rule.apply(
        step.settings, step.source, step.walk, step.run, step.compute_dtype
    )


def _sparsemax(step: OperationCall) -> Signal:
    if step.axes(step.settings.axis) != [len(step.shape) - 1]:
        raise NoBound("it is covered only along the last axis")
    return _activation("sparsemax")(step)


_ACTIVATIONS = (
    *("hard_sigmoid", "hard_silu", "hard_tanh", "log_sigmoid", "mish", "relu", "relu6", "selu"),
    *("sigmoid", "silu", "softplus", "softsign", "sparse_plus", "sparse_sigmoid", "tanh"),
    "tanh_shrink",
)
RULES: dict[str, Callable[[OperationCall], Signals]] = {
    "Add": _add,
    "Subtract": _subtract,
    "Multiply": _multiply,
    **dict.fromkeys(("Divide", "TrueDivide"), _divide),
    "Negative": lambda step: _affine(step, -1, 0),
    "Deg2rad": lambda step: _affine(step, math.pi / 180, 0),
    "Rad2deg": lambda step: _affine(step, 180 / math.pi, 0),
    "ZerosLike": _filled(lambda step: 0),
    "OnesLike": _filled(lambda step: 1),
    "FullLike": _filled(lambda step: constant(step.operands[1])),
    **dict.fromkeys(("Maximum", "Fmax"), _extreme(is_larger=True)),
    **dict.fromkeys(("Minimum", "Fmin"), _extreme(is_larger=False)),
    "Clip": _clip,
    **dict.fromkeys(("Cast", "ConvertToTensor", "Array", "Copy", "StopGradient"), _cast),
    **dict.fromkeys(("Real", "Conjugate", "Conj"), _cast),
    **{name.title().replace("_", ""): _activation(name) for name in _ACTIVATIONS},
    "Exp": _activation("exponential"),
    **dict.fromkeys(("Abs", "Absolute", "Fabs"), _formula("abs")),
    "Sin": _formula("sin"),
    "Cos": _formula("cos"),
    "Arctan": _formula("atan"),
    "Arcsinh": _formula("asinh"),
    "Erf": _formula("erf"),
    "Celu": _formula("celu", "alpha"),
    "Elu": _formula("elu", "alpha"),
    "SoftShrink": _formula("soft_shrink", "threshold"),
    "Squareplus": _formula("squareplus", "b"),
    "LeakyRelu": _formula("leaky_relu", "negative_slope"),
    "ReLU": lambda step: _mapped(step, _elementwise_rules.relu_map(step.settings)),
    "Gelu": lambda step: _mapped(
        step, Map("gelu_by_tanh" if step.settings.approximate else "gelu")
    ),
    "Softmax": _softmax(is_log=False),
    "LogSoftmax": _softmax(is_log=True),
    "Sparsemax": _sparsemax,
}
