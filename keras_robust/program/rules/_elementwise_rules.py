"""Rules for Keras's activations, and for its layers that scale each element."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
from keras import layers

from keras_robust.backend import impl
from keras_robust.numerics import _sizes
from keras_robust.numerics._activations import SLOPE_RESTRICTED, builtin_name
from keras_robust.numerics._linalg import machine_epsilon, rounded, to_float64
from keras_robust.numerics._sizes import Shape, Size
from keras_robust.program._builder import elementwise, leaky_map
from keras_robust.program._signal import Link, NoBound, Role, Signal, Signals, Slopes, no_gain
from keras_robust.program._walk import Walk
from keras_robust.program.operations._base import Operation
from keras_robust.program.operations._elementwise import Map, Scale
from keras_robust.program.operations._formulas import ACTIVATIONS
from keras_robust.program.operations._products import Softmax, Sparsemax
from keras_robust.program.operations._slopes import Slope, slope_of
from keras_robust.program.rules._rule import (
    Rule,
    Subject,
    axes_within_sample,
    broadcast,
    copies,
    require_finite,
)

_SLOPES = {name: slope for name in ACTIVATIONS if (slope := slope_of(Map(name)))}
# A softmax's Jacobian is symmetric, with absolute row sums of at most ½.
_ACTIVATION_GAINS = {name: slope.largest for name, slope in _SLOPES.items()}
_ACTIVATION_GAINS |= {"softmax": 0.5, "sparsemax": 1.0}
# These are flat, if anywhere, only toward their ends.
_MONOTONE = SLOPE_RESTRICTED - {"soft_shrink"} | {"selu", "exponential"}
_OVER_AN_AXIS = ("softmax", "sparsemax", "log_softmax")
_KNOWN = {*_MONOTONE, *_ACTIVATION_GAINS, *_OVER_AN_AXIS}


def _softmax_role(
    axis: int | Sequence[int], shape: Shape | None, otherwise: Role = Role.PROBABILITY
) -> Role:
    axes = axes_within_sample(axis, shape)
    whole = shape is not None and all(size == 1 or k in axes for k, size in enumerate(shape))
    return Role.SOFTMAX if whole else otherwise


def _no_bound_for(activation: Callable) -> NoBound:
    name = builtin_name(activation) or activation
    return NoBound(f"no bound is known for its activation, {name!r}")


def _log_softmax_gain(sizes: Sequence[Size] | None, norm: float) -> float:
    """Bounds the norm of the log-softmax's Jacobian, which is I − 1pᵀ for the softmax p."""
    if norm == math.inf:
        return 2.0
    if sizes is None or not isinstance(count := _sizes.product(*sizes), int):
        raise NoBound("the gain of its activation grows with an unknown size")
    return math.sqrt(count) if norm == 2 else max(count - 1.0, 1.0)


def _activation_gain(activation: Callable, shape: Shape | None, norm: float = 2) -> float:
    name = builtin_name(activation) or ""
    if name == "log_softmax":
        return _log_softmax_gain(shape and shape[-1:], norm)
    if name not in _ACTIVATION_GAINS or (name == "sparsemax" and norm != 2):
        raise _no_bound_for(activation)
    return _ACTIVATION_GAINS[name]


@functools.cache
def _is_sparsemax_right() -> bool:
    """Says whether `sparsemax` is the projection that its name promises, as from Keras 3.16."""
    x = np.random.default_rng(0).normal(size=(16, 4))
    with impl.eagerly():
        found = to_float64(keras.activations.sparsemax(impl.constant(x, "float32")))
    return np.allclose(found, Sparsemax()(x), atol=1e-4)


def _activation_role(activation: Callable, shape: Shape | None) -> Role:
    name = builtin_name(activation)
    if name == "sparsemax" and not _is_sparsemax_right():
        raise NoBound("this Keras computes `sparsemax` wrongly; upgrade to Keras 3.16")
    if name in _OVER_AN_AXIS:
        return _softmax_role(-1, shape, Role.MIXES if name == "log_softmax" else Role.PROBABILITY)
    if name not in _KNOWN:
        return Role.MIXES
    return Role.MONOTONE if name in _MONOTONE else Role.POINTWISE


def _activation_links(activation: Callable, shape: Shape | None) -> list[Link] | None:
    slope = _SLOPES.get(builtin_name(activation) or "")
    return [Slopes(slope.largest)] if slope and slope.rises else None


def _activation_operations(activation: Callable, shape: Shape) -> list[Operation]:
    name = builtin_name(activation)
    if name in _OVER_AN_AXIS:
        return [Sparsemax() if name == "sparsemax" else Softmax((-1,), name == "log_softmax")]
    return [elementwise(activation)]


# The subject of this rule is an activation function.
_ACTIVATION = Rule(
    _activation_gain,
    role=_activation_role,
    links=_activation_links,
    any_norm=True,
    operations=_activation_operations,
)


def activated(activation: Callable, inputs: Signals, walk: Walk, dtype: str) -> Signal:
    output = _ACTIVATION.apply(activation, inputs, walk, activation, dtype)
    if builtin_name(activation) not in _KNOWN:  # Not even its shape is known.
        no_gain(str(_no_bound_for(activation)), walk.purpose)
    return output


def _rounding(layer: Subject) -> float:
    """Returns how far a layer in half precision may round its own factors upward."""
    return 1 + machine_epsilon(layer.compute_dtype) if "16" in layer.compute_dtype else 1.0


def _scaling(
    arrays: Callable[[Subject, Shape | None], tuple], as_links: Callable, **assumptions: Any
) -> Rule:
    """Returns the rule of a layer whose slopes are at most its first array.

    All its arrays broadcast with its input.
    """

    def result(layer: Subject, shape: Shape) -> Shape:
        shapes = [np.shape(array) for array in arrays(layer, shape)]
        axes = itertools.zip_longest(*map(reversed, shapes), fillvalue=1)
        spread = tuple(map(max, axes))[::-1]
        if spread[: max(len(spread) - len(shape), 0)] not in ((), (1,)):
            raise NoBound("its arrays broadcast over the batch axis")
        spread = ((1,) * len(shape) + spread)[len(spread) :]
        return broadcast(shape, spread)

    def gain(layer: Subject, shape: Shape | None, norm: float, stored: str | None) -> float:
        slopes, *others = rounded(arrays(layer, shape), stored)
        require_finite(slopes, *others)
        if shape is None and any(np.size(array) > 1 for array in (slopes, *others)):
            raise NoBound("its arrays may broadcast over the batch axis, or over an unknown shape")
        repeats = 1 if shape is None else copies(shape, result(layer, shape))
        return float(np.abs(slopes).max()) * repeats ** (1 / norm)

    def rounded_gain(layer: Subject, shape: Shape | None, norm: float, stored: str | None) -> float:
        in_float32 = isinstance(layer, layers.BatchNormalization)
        return gain(layer, shape, norm, stored) * (1 if in_float32 else _rounding(layer))

    def links(layer: Subject, shape: Shape | None, stored: str | None) -> list[Link] | None:
        if shape is None or result(layer, shape) != shape or "16" in layer.compute_dtype:
            return None
        return as_links(layer, rounded(arrays(layer, shape)[0], stored))

    assumptions.setdefault("role", Role.POINTWISE)
    return Rule(
        rounded_gain, result, links=links, any_norm=True, rounds_weights=True, **assumptions
    )


def affine(arrays: Callable[[Subject, Shape | None], tuple], **assumptions: Any) -> Rule:
    """Returns the rule of a layer that multiplies by its first array, and adds its second."""

    def role(layer: Subject, shape: Shape | None) -> Role:
        uniform = all(np.ptp(array) == 0 for array in arrays(layer, shape))
        return Role.MONOTONE if uniform else Role.POINTWISE

    def as_links(layer: Subject, factor: np.ndarray) -> list[Link] | None:
        if np.ptp(factor) == 0:
            return [factor.ravel()[:1]]
        return [factor.ravel()] if factor.size == factor.shape[-1] else None

    def operations(layer: Subject, shape: Shape, stored: str | None) -> list[Operation]:
        require_finite(*arrays(layer, shape))
        return [Scale(*arrays(layer, shape))]

    return _scaling(arrays, as_links, role=role, operations=operations, **assumptions)


def _rescaling(layer: Subject, shape: Shape | None) -> tuple:
    scale, offset = (np.asarray(x, "float64") for x in (layer.scale, layer.offset))
    if scale.ndim and keras.config.image_data_format() == "channels_first":
        # There, Keras lines the scale up with the channels of an image.
        scale = scale.reshape(scale.shape + (1,) * (3 - scale.ndim))
    return scale, offset


def _normalization(layer: Subject, shape: Shape | None) -> tuple:
    if not impl.has_values(layer.mean):
        raise NoBound(
            "Keras built it inside a trace, and lost its mean and variance. Call its `build` first"
        )
    mean, variance = to_float64([layer.mean, layer.variance])
    with np.errstate(invalid="ignore"):
        deviation = np.maximum(np.sqrt(variance), keras.config.epsilon())
    return (deviation, mean, 0 * mean) if layer.invert else (1 / deviation, -mean / deviation, mean)


def _batch_normalization(layer: Subject, shape: Shape | None) -> tuple:
    require_finite(*to_float64(layer.weights))
    scale = to_float64(layer.gamma) if layer.scale else 1.0
    with np.errstate(all="ignore"):
        factor = scale / np.sqrt(to_float64(layer.moving_variance) + layer.epsilon)
    mean = to_float64(layer.moving_mean)
    offset = (to_float64(layer.beta) if layer.center else 0) - factor * mean
    if shape is None:  # Its own check of shapes rules out a broadcast.
        return abs(factor).max(), np.nan_to_num(offset).max()
    [axis] = axes_within_sample(layer.axis, shape)
    return tuple(x.reshape(-1, *(1,) * (len(shape) - 1 - axis)) for x in (factor, offset, mean))


def mapping(map_of: Callable[[Subject], Map], **assumptions: Any) -> Rule:
    """Returns the rule of a layer that applies a formula, whose parameters broadcast."""

    def slope(layer: Subject) -> Slope:
        require_finite(*map_of(layer).parameters)
        if (found := slope_of(map_of(layer))) is None:
            raise NoBound("with these settings, its slope has no known bound")
        return found

    def arrays(layer: Subject, shape: Shape | None) -> tuple:
        return slope(layer).largest, *map_of(layer).parameters

    def role(layer: Subject, shape: Shape | None) -> Role:
        name, is_uniform = map_of(layer).name, not any(map(np.ptp, map_of(layer).parameters))
        if slope(layer).rises and is_uniform and name != "soft_shrink":
            return Role.MONOTONE
        return Role.MIXES if name in ("sin", "cos") else Role.POINTWISE  # Their range is not read.

    def as_links(layer: Subject, largest: np.ndarray) -> list[Link] | None:
        return [Slopes(slope(layer).largest)] if slope(layer).rises else None

    def operations(layer: Subject, shape: Shape, stored: str | None) -> list[Operation]:
        return [map_of(layer)]

    return _scaling(arrays, as_links, role=role, operations=operations, **assumptions)


def relu_map(settings: Subject) -> Map:
    """Returns the formula of a `ReLU` or `LeakyReLU`, given as a layer or as an operation."""
    if getattr(settings, "threshold", 0) != 0:
        raise NoBound("a nonzero `threshold` makes it discontinuous")
    return leaky_map(settings)


def softmax(is_log: bool) -> Rule:
    """Returns the rule of a softmax layer or operation that has an `axis`."""

    def gain(layer: Subject, shape: Shape | None, norm: float) -> float:
        if not is_log:
            return _ACTIVATION_GAINS["softmax"]
        sizes = shape and [shape[axis] for axis in axes_within_sample(layer.axis, shape)]
        return _log_softmax_gain(sizes, norm)

    def role(layer: Subject, shape: Shape | None) -> Role:
        return _softmax_role(layer.axis, shape, Role.MIXES if is_log else Role.PROBABILITY)

    def operations(layer: Subject, shape: Shape) -> list[Operation]:
        axes = axes_within_sample(layer.axis, shape)
        return [Softmax(tuple(axis - len(shape) for axis in axes), is_log)]

    return Rule(gain, any_norm=True, role=role, operations=operations)


RULES: dict[type, Rule] = {
    layers.Rescaling: affine(_rescaling, integers="converts"),
    layers.Normalization: affine(_normalization, integers="converts", needs_weights=True),
    layers.BatchNormalization: affine(
        _batch_normalization, integers="converts", needs_weights=True
    ),
    layers.ReLU: mapping(relu_map),
    layers.LeakyReLU: mapping(relu_map),
    layers.ELU: mapping(lambda layer: Map("elu", (layer.alpha,))),
    layers.PReLU: mapping(
        lambda layer: Map("leaky_relu", (to_float64(layer.alpha),)), needs_weights=True
    ),
    layers.Softmax: softmax(is_log=False),
}
