"""What the other packages may ask of one of our layers.

The layers are public classes, so their helpers have private names, and only this package and the
subclasses in `control/` call those. Everything else goes through the functions here.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import keras
import numpy as np
from keras.layers import Layer

from keras_robust._graph import own_weights
from keras_robust.certificates._result import Certificate, all_finite
from keras_robust.families.recurrent._stepping import Stepping
from keras_robust.layers._base import RobustLayer
from keras_robust.layers._steps import StepWriter
from keras_robust.layers.recurrent._cell import RobustCell
from keras_robust.numerics._activations import get_activation
from keras_robust.numerics._linalg import to_float64


class Forms(NamedTuple):
    """The forms in which a robust layer can describe itself. One that it lacks is `None`.

    Attributes:
        sample_rank: The rank of one sample, if the layer takes only one rank.
        sample_shape: From one input's shape to one output's, or to `None` if the certificate is
            not for that input.
        as_mlp: Its kernels and the multipliers that prove its bound, if it is an MLP.
        sector_form: A REN's explicit weights, with the metric and the multipliers of its proof.
        serving_layers: Built layers that, in series, equal this one.
        served_shape: From one input's shape to the shape that the first of those layers takes.
    """

    sample_rank: int | None
    sample_shape: Callable[[tuple], tuple | None]
    as_mlp: Callable[[], tuple[list[np.ndarray], list[np.ndarray]] | None]
    sector_form: Callable[[], tuple | None]
    serving_layers: Callable[[], list[keras.layers.Layer]] | None
    served_shape: Callable[[tuple], tuple]


def forms_of(layer: RobustLayer) -> Forms:
    return Forms(
        layer._sample_rank,
        layer._sample_shape,
        layer._as_mlp,
        getattr(layer, "_sector_form", lambda: None),
        getattr(layer, "_serving_layers", None),
        getattr(layer, "_served_shape", lambda shape: shape),
    )


def has_step(layer: Layer) -> bool:
    """Says whether this is a layer of ours with a state, which `write_step_of` then takes."""
    return hasattr(layer, "_write_step")


def write_step_of(layer: Layer, writer: StepWriter, inputs: int) -> int:
    """Spells out one step of the layer, and returns the value of its output."""
    return layer._write_step(writer, inputs)


def input_units_of(cell: Layer) -> int | None:
    """Returns how many features a built cell of ours takes, and `None` for anything else."""
    return getattr(cell, "_input_units", None)


def stepping_of(cell: Layer) -> Stepping | None:
    """Returns how a continuous-time cell steps through time, and `None` for anything else."""
    return getattr(getattr(cell, "_family", None), "stepping", None)


def direct_variables_of(layer: RobustLayer) -> list[keras.Variable]:
    return list(layer._direct.values())


def proof_of(cell: RobustCell) -> dict[str, np.ndarray]:
    """Returns the matrices that prove a cell's guarantee, by name, in float64."""
    return to_float64(cell._proof())


def has_certificate(layer: Layer) -> bool:
    return hasattr(layer, "_certificate")


def failure(claim: str) -> Certificate:
    return Certificate(claim, "bound", math.nan, 0.0, 0.0, None)


def has_finite_weights(layer: Layer) -> bool:
    return all_finite(to_float64([w for w in own_weights(layer) if "float" in w.dtype]))


def certificate_of(
    layer: RobustLayer, dtype: str | None = None, caller: str = "verify"
) -> Certificate:
    """Returns the layer's certificate, after the checks that every certificate assumes."""
    layer._require_built(f"`{caller}`")
    if not has_finite_weights(layer):
        return failure("finite weights")
    try:
        get_activation(layer.activation)
    except ValueError:
        return failure("an activation with slope in [0, 1]")
    return layer._certificate(dtype)
