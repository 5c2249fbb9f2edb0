"""The rule of this package's own layers, which give their shapes, certificates and operations."""

import dataclasses
import functools
import math
from collections.abc import Callable

from keras_robust.certificates._result import Certificate
from keras_robust.layers._base import RobustLayer
from keras_robust.layers._interface import (
    certificate_of,
    forms_of,
    has_step,
    input_units_of,
    write_step_of,
)
from keras_robust.numerics._linalg import rounded
from keras_robust.numerics._sizes import Shape
from keras_robust.program._builder import Builder
from keras_robust.program._signal import Dynamics, Link, NoBound, Signal, Signals, Slopes
from keras_robust.program._walk import Purpose, Walk
from keras_robust.program.rules._recurrent_rules import scan
from keras_robust.program.rules._rule import Rule

# A target also rounds fixed matrices that no certificate covers, such as a DFT's.
_FIXED_ROUNDING = 1 + 1e-5


def _passed(layer: RobustLayer, dtype: str | None) -> Certificate:
    if not (certificate := certificate_of(layer)).ok:
        raise NoBound(f"its weights fail the check of {certificate.claim}; see `verify`")
    if dtype is not None and not (certificate := certificate_of(layer, dtype)).ok:
        raise NoBound(f"rounded to {dtype}, its weights fail the check of {certificate.claim}")
    return certificate


def _dynamics(layer: RobustLayer) -> Dynamics | None:
    found = forms_of(layer).sector_form()
    return Dynamics(*found) if found else None


def _gain(purpose: Purpose, layer: RobustLayer, shape: Shape | None, norm: float) -> float:
    certificate, search = _passed(layer, purpose.dtype), purpose.search
    if search and (dynamics := _dynamics(layer)):
        own = certificate.gain if certificate.norm == norm else None
        if (gain := min(search(dynamics), own or math.inf)) == math.inf:
            raise NoBound("the search found no certificate of its gain")
        return gain
    if certificate.gain is None and norm == 2 and _dynamics(layer):
        raise NoBound(f"{certificate.why_no_gain}, or `lipschitz_bound(model, tight=True)`")
    if certificate.gain is None:
        raise NoBound(certificate.why_no_gain)
    if certificate.norm != norm:
        raise NoBound(f"its guarantee is for `norm={certificate.norm:g}`. Received: norm={norm}")
    if purpose.dtype is not None and not has_step(layer):
        # Allowing for rounding never raises a radius.
        least = certificate.gain if purpose.rounds else 0
        return max(certificate.found * _FIXED_ROUNDING, least)
    return certificate.gain


def _shape(layer: RobustLayer, shape: Shape) -> Shape:
    if (result := forms_of(layer).sample_shape(shape)) is None:
        raise NoBound("it is given another shape than its certificate is for")
    return result


def _links(purpose: Purpose, layer: RobustLayer, shape: Shape | None) -> list[Link] | None:
    if (mlp := forms_of(layer).as_mlp()) is None:
        return None
    first, *later = rounded(mlp[0], purpose.dtype)
    links: list[Link] = [first]
    for multipliers, kernel in zip(mlp[1], later, strict=True):
        links += [Slopes(1, multipliers), kernel]
    return links


def certified(
    trace: Callable, layer: RobustLayer, inputs: Signals, walk: Walk, run: Callable
) -> Signal:
    purpose, forms = walk.purpose, forms_of(layer)
    rule = Rule(
        gain=functools.partial(_gain, purpose),
        shape=_shape,
        rank=forms.sample_rank,
        integers="converts",
        any_norm=True,
        needs_weights=True,
        links=functools.partial(_links, purpose),
        in_time=_dynamics,
    )
    output = rule.apply(layer, inputs, walk, run, layer.compute_dtype)
    shape = output.sources[0].shape

    def write(builder: Builder, value: int) -> int:
        # The lowering of weights that fail their check would be a model with no guarantee.
        with builder.claiming(layer.name, _passed(layer, purpose.dtype)):
            if has_step(layer):
                return write_step_of(layer, builder, value)
            # A feedforward layer's stock layers say what it computes.
            end = start = Signal(forms.served_shape(shape), layer.compute_dtype)
            assert forms.serving_layers is not None
            for part in forms.serving_layers():
                end = trace(part, end, Walk(purpose, walk.path))
            return builder.follow([end], {start: value})[0]

    def lower(builder: Builder, value: int) -> int:
        if (features := input_units_of(layer)) not in (None, shape[-1]):
            raise NoBound(f"it takes {features} features, and is given {shape[-1]}")
        if not has_step(layer) or len(shape) == 1:
            return write(builder, value)
        if purpose.for_control:
            raise NoBound("it simulates the whole loop. Pass its `cell`, which is the controller")
        return builder.apply(scan(write, shape[-1], walk.path, purpose), value)

    return dataclasses.replace(output, lower=lower)
