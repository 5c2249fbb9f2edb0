"""How `verify`, `lipschitz_bound` and the exports see a fit from `identify`.

Each of them takes a fit in place of a model. They lie below `identification/`, and cannot import
its class, so a fit hands them the plain values that are defined here.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeGuard

import keras
import numpy as np
from keras.layers import Layer

from keras_robust.certificates._result import Certificate
from keras_robust.program._program import Program


class Labels(NamedTuple):
    """What is known of a model's channels. Anything that is not known is `None`."""

    inputs: Sequence[str] | None = None
    outputs: Sequence[str] | None = None
    sample_time: float | None = None
    input_units: Sequence[str] | None = None
    output_units: Sequence[str] | None = None
    input_means: np.ndarray | None = None
    input_range: np.ndarray | None = None  # Its rows are the least and the largest inputs.
    nominals: np.ndarray | None = None  # These are the usual sizes of inputs, then outputs.
    set_points: int = 0  # This many of a controller's last inputs are set points.


class Extras(NamedTuple):
    """What a fit has beyond its Keras model. Each is a function, since it takes time to work out.

    Attributes:
        certificates: The fit's own rows of `verify`, each with its name.
        proven_gain: The gain that `tighten` proved, or else infinity.
        statements: What is proven of the fit, as sentences for an exported file.
        predictor_certificate: The stability of the predictor, with its weights in a given dtype.
        tracking_program: One step of the predictor. It is `None` for a fit that has no predictor.
    """

    certificates: Callable[[], list[tuple[str, Certificate]]]
    proven_gain: Callable[[], float]
    statements: Callable[[], list[str]]
    predictor_certificate: Callable[[str], Certificate]
    tracking_program: Callable[[], Program | None]


class FitLike(Protocol):
    """What the packages below `identification/` know of a fit."""

    @property
    def model(self) -> keras.Model: ...
    @property
    def _extras(self) -> Extras: ...


def is_fit(value: object) -> TypeGuard[FitLike]:
    return hasattr(type(value), "_extras")


def model_of(value: Layer | FitLike) -> Layer:
    """Returns the model of a fit, and anything else as it is."""
    return value.model if is_fit(value) else value


def extras_of(fit: FitLike) -> Extras:
    return fit._extras


def labels_of(value: object) -> Labels:
    """Returns what a fit, or a controller that was made from one, knows of its channels."""
    return getattr(getattr(value, "cell", value), "_labels", Labels())


def with_units(names: Sequence[str] | None, units: Sequence[str] | None) -> list[str]:
    """Returns each name with its unit, unless it ends in that already."""
    return [
        name if not unit or name.endswith((f"[{unit}]", f"({unit})")) else f"{name} [{unit}]"
        for name, unit in zip(names or (), units or [""] * len(names or ()), strict=False)
    ]
