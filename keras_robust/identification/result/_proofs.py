"""What is proven of a fit: its gains, and how fast it forgets its first state.

Each figure is rechecked on the model's present weights. One that fails is infinite.
"""

import math
from typing import NamedTuple

import numpy as np

from keras_robust.bounds import _witnesses
from keras_robust.bounds._witnesses import GainWitness, ScaledREN, proven_gain, scaled_ren
from keras_robust.certificates._result import Certificate
from keras_robust.identification.fitting._refinement import simulator_of
from keras_robust.identification.result._findings import Findings
from keras_robust.identification.result._model import current_ren

_PROBES, _LONGEST_PROBE = 6, 3000
_FADED = math.exp(-5)


class Forgetting(NamedTuple):
    """Time constants, in samples."""

    proven: float
    observed: float


def _in_own_units(model: ScaledREN, witness: GainWitness) -> float:
    """Returns the gain from the inputs that it moves to the outputs that it reads, without its
    weights.
    """
    least = [weights[weights != 0] for weights in (witness.of_inputs, witness.of_outputs)]
    return proven_gain(model, witness) / float(abs(least[0]).min() * abs(least[1]).min())


def _checked(
    model: ScaledREN, witness: GainWitness, inputs: np.ndarray, outputs: np.ndarray
) -> float:
    """Returns a witness's proven gain, or infinity if it is not about the channels given.

    A witness from a file could be stored under the wrong ones.
    """
    covers = np.all(witness.of_inputs[inputs] != 0) and np.all(witness.of_outputs[outputs] != 0)
    return _in_own_units(model, witness) if covers else math.inf


def whole_gain(fit: Findings) -> float:
    if fit._tight is None:
        return math.inf
    return _checked(
        scaled_ren(fit.model), fit._tight.whole, *map(np.arange, fit.linear[3].shape[::-1])
    )


def scaled_gain(fit: Findings) -> float:
    assert fit._tight is not None
    return proven_gain(scaled_ren(fit.model), fit._tight.scaled)


def pair_gains(fit: Findings) -> np.ndarray:
    assert fit._tight is not None
    model, found = scaled_ren(fit.model), np.empty(fit.linear[3].shape)
    for i, j in np.ndindex(found.shape):
        found[i, j] = _checked(model, fit._tight.pairs[i][j], np.array([j]), np.array([i]))
    return found


def forgetting(fit: Findings) -> Forgetting | None:
    """Returns how fast a wrong first state fades, or `None` if no rate is proven.

    Both times are for distances in the metric of the proof.
    """
    ren = scaled_ren(fit.model).ren
    witness = _witnesses.own_rate(ren) if fit._tight is None else fit._tight.forgetting
    if fit._training is None or math.isnan(rate := _witnesses.proven_rate(ren, witness)):
        return None
    model, rng = current_ren(fit.model), np.random.default_rng(0)
    u = np.vstack([stretch.tapped for stretch in fit._training.kept_runs.fitted])
    of_states, observed = slice(1 + u.shape[1], 1 + u.shape[1] + len(model.P)), []
    for first in np.arange(_PROBES) * len(u) // _PROBES:
        inputs = np.ascontiguousarray(np.roll(u, -first, axis=0)[:_LONGEST_PROBE])
        starts = fit._states.mean + rng.normal(size=(2, len(model.P))) @ fit._states.root.T
        a, b = (simulator_of(model).run(model.G, inputs, x)[1][:, of_states] for x in starts)
        gaps = np.linalg.norm((a - b) @ witness.metric_root.T, axis=1) + 1e-300
        end = max(np.flatnonzero(gaps > _FADED * gaps[0])[-1], 1)
        observed.append(end / max(math.log(gaps[0] / gaps[end]), 1e-12))
    return Forgetting(-1 / math.log(rate), max(observed))


def certificates(fit: Findings) -> list[tuple[str, Certificate]]:
    """Returns a row of `verify` for each figure that `tighten` proved."""
    if fit._tight is None:
        return []
    outputs, inputs = fit.linear[3].shape
    gains = [("all inputs to all outputs", whole_gain(fit)), ("scaled signals", scaled_gain(fit))]
    if inputs * outputs > 1:
        for (i, j), gain in np.ndenumerate(pair_gains(fit)):
            source = fit.input_names[j] if fit.input_names else f"input {j}"
            target = fit.output_names[i] if fit.output_names else f"output {i}"
            gains.append((f"{source} to {target}", gain))
    largest = float(np.finfo("float64").max)
    found = [
        (name, Certificate("a gain", "bound", gain, largest, 0.0, None)) for name, gain in gains
    ]
    rate = _witnesses.proven_rate(scaled_ren(fit.model).ren, fit._tight.forgetting)
    return [*found, ("first state", Certificate("forgetting", "rate", rate, 1.0, 0.0, None))]
