"""Asks one layer for its certificate, after the checks that every certificate assumes."""

import math
from typing import Any

from keras_robust._graph import own_weights
from keras_robust.certificates._result import Certificate, all_finite
from keras_robust.numerics._activations import get_activation
from keras_robust.numerics._linalg import to_float64


def has_certificate(layer: Any) -> bool:
    return hasattr(layer, "_certificate")


def failure(claim: str) -> Certificate:
    return Certificate(claim, "bound", math.nan, 0.0, 0.0, None)


def has_finite_weights(layer: Any) -> bool:
    return all_finite(to_float64([w for w in own_weights(layer) if "float" in w.dtype]))


def certificate_of(layer: Any, dtype: str | None = None) -> Certificate:
    layer._require_built("`verify`")
    if not has_finite_weights(layer):
        return failure("finite weights")
    try:
        get_activation(layer.activation)
    except ValueError:
        return failure("an activation with slope in [0, 1]")
    return layer._certificate(dtype)
