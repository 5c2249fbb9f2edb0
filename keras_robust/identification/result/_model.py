"""The Keras model of a fit, in the data's own units."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np

from keras_robust.families._guarantees import Lipschitz
from keras_robust.families._supply import Guarantee, built_supply, feedthrough_parameters
from keras_robust.families.recurrent import _ren_arrays
from keras_robust.families.recurrent._ren_arrays import ProvenREN
from keras_robust.identification.fitting._records import Scaling
from keras_robust.identification.fitting._refinement import ACTIVATION
from keras_robust.identification.proposing._dead_time import Tap
from keras_robust.layers._interface import proof_of
from keras_robust.layers.recurrent._delay import Delay
from keras_robust.layers.recurrent._ren import REN
from keras_robust.numerics._linalg import to_float64


def _affine(scale: np.ndarray, offset: np.ndarray, name: str) -> keras.layers.Layer:
    if np.ptp(scale) == 0 or keras.config.image_data_format() == "channels_last":
        factor = scale.tolist() if np.ptp(scale) else float(scale[0])
        return keras.layers.Rescaling(factor, offset.tolist(), name=name, dtype="float32")
    # Otherwise Keras would line the factors up with the channels of an image.
    layer = keras.layers.Dense(len(scale), name=name, dtype="float32", trainable=False)
    layer.build((None, len(scale)))
    layer.set_weights([np.diag(scale), offset])
    return layer


def keras_model(
    fitted: ProvenREN,
    guarantee: Guarantee | None,
    inputs: Scaling,
    outputs: Scaling,
    taps: Sequence[Tap],
) -> keras.Model:
    """Builds the Keras model of a fitted REN, whose metric P must be the identity."""
    nu, nx, nv, ny = fitted.sizes
    options: dict[str, Any] = {
        "activation": ACTIVATION,
        "polar": False,
        "epsilon": 1e-12,
        "seed": 0,
    }
    # Under a gain bound, a feedthrough of zero would otherwise come out as rounding noise.
    if isinstance(guarantee, Lipschitz) and not fitted.blocks()["D22"].any():
        options["feedthrough"] = False
    layer = REN(
        nx, nv, ny, guarantee, return_sequences=True, name="ren", dtype="float32", **options
    )
    before = _affine(1 / inputs.scale, -inputs.offset / inputs.scale, "scale_inputs")
    after = _affine(outputs.scale, outputs.offset, "scale_outputs")
    parts = [keras.Input((None, len(inputs.scale)), dtype="float32"), before]
    if any(tap.delay for tap in taps):
        channels, steps = zip(*taps, strict=True)
        parts.append(Delay(channels, steps, name="delay", dtype="float32"))
    model = keras.Sequential([*parts, layer, after], name="identified")
    direct, gram = _ren_arrays.unconvert(fitted, built_supply(guarantee, nu, ny))
    if "feedthrough" in options:
        del direct["D22"]
    elif guarantee is not None:
        direct |= feedthrough_parameters(guarantee, direct.pop("D22"), layer.cell.epsilon)
    # The layer raises H's diagonal against rounding. Lowering it as much first keeps the fit.
    for _ in range(3):
        layer.set_direct(direct | {"X": _ren_arrays.root(gram)})
        proof = proof_of(layer.cell)
        of_E, of_H33 = np.diag(proof["E"]) - 1, np.diag(proof["H33"]) - 1
        excess = 2 * of_E - of_H33, 2 * (proof["Lambda"] - fitted.Lambda), of_H33
        gram = gram - np.diag(np.concatenate(excess))
    return model


def current_ren(model: keras.Model) -> ProvenREN:
    """Returns the scaled REN inside the model, as it is now. Its P and Λ only give its sizes."""
    layer = model.get_layer("ren")
    G = _ren_arrays.joined(to_float64(layer.explicit())._asdict())
    return ProvenREN(G, np.eye(layer.cell.state_units), np.ones(layer.cell.neurons))


def taps_of(model: keras.Model) -> list[Tap]:
    for layer in model.layers:
        if isinstance(layer, Delay):
            return [*map(Tap, layer.channels, layer.steps)]
    return [Tap(channel, 0) for channel in range(model.inputs[0].shape[-1])]


def with_delays(system: Sequence[np.ndarray], taps: Sequence[Tap]) -> tuple[np.ndarray, ...]:
    """Rewrites a linear system of the taps as one of the inputs, with a state for each delay."""
    (A, B, C, D), count = system, max(tap.channel for tap in taps) + 1
    size = sum(tap.delay for tap in taps)
    # The rows give the line's next states and the taps, from its states and the inputs.
    line, read, at = np.zeros((size, size + count)), np.zeros((len(taps), size + count)), 0
    for k, tap in enumerate(taps):
        *sources, last = [size + tap.channel, *range(at, at + tap.delay)]
        line[at + np.arange(tap.delay), sources] = read[k, last] = 1
        at += tap.delay
    top = np.block([[A, B @ read], [np.zeros((size, len(A))), line]])
    bottom = np.hstack([C, D @ read])
    return top[:, :-count], top[:, -count:], bottom[:, :-count], bottom[:, -count:]
