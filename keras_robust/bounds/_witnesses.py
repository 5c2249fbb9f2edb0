"""Proofs that are found once and kept, for a model of one REN between scalings and dead times.

A witness is only a hint. Each use checks it afresh in float64, on the model's weights as they are.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import keras
import numpy as np

from keras_robust.bounds.search._recurrent import as_matrix, gain_proofs, is_static, scaled
from keras_robust.certificates._dissipation import Sector, dissipation_certificate, searched_gain
from keras_robust.families.recurrent._ren import RENExplicit
from keras_robust.numerics._linalg import spectral_norm
from keras_robust.program._signal import Dynamics, Taps, in_order
from keras_robust.program._trace import built_inputs, trace_model

_ROUNDING = 1 + 1e-6  # A target may round the scalings to float32.
_BISECTIONS = 5


class ScaledREN(NamedTuple):
    """A model that scales its inputs, delays them, runs one REN, and scales its outputs."""

    of_inputs: np.ndarray
    channels: np.ndarray  # Each of the REN's inputs reads this input of the model.
    ren: Dynamics
    of_outputs: np.ndarray


class GainWitness(NamedTuple):
    """Proves ‖Δy · `of_outputs`‖ ≤ gain × ‖v‖, where the inputs change by v · `of_inputs`."""

    of_inputs: np.ndarray
    of_outputs: np.ndarray
    shares: np.ndarray  # Each delayed copy of an input has this share of its energy.
    metric_root: np.ndarray
    multipliers: np.ndarray
    gain: float


class RateWitness(NamedTuple):
    """Proves that two states come closer by this factor in each step, in this metric."""

    metric_root: np.ndarray
    multipliers: np.ndarray
    rate: float


def _diagonal(links: list[np.ndarray], size: int) -> np.ndarray | None:
    matrix = as_matrix(links, size)
    if matrix is None or not np.array_equal(matrix, np.diag(np.diag(matrix))):
        return None
    return np.diag(matrix)


def scaled_ren(model: keras.layers.Layer) -> ScaledREN:
    """Reads a model as one REN between scalings. It raises `ValueError` for any other form."""
    inputs = built_inputs(model)
    [first, *signals] = in_order(keras.tree.flatten(trace_model(model, inputs)))
    links: list[Any] = []
    for signal in signals:
        step = signal.in_time()
        own = signal.links() if step is None else [step]
        links += own if own is not None and len(signal.sources) == 1 else [None]
    special = [k for k, link in enumerate(links) if not isinstance(link, np.ndarray)]
    kinds = [type(links[k]) for k in special]
    count = first.shape[-1] if first.shape else None
    if kinds in ([Dynamics], [Taps, Dynamics]) and np.ptp(special) < 2 and isinstance(count, int):
        ren = links[special[-1]]
        before = _diagonal(links[: special[0]], count)
        after = _diagonal(links[special[-1] + 1 :], len(ren.explicit.D22))
        channels = links[special[0]].channels if len(special) > 1 else range(count)
        if before is not None and after is not None:
            return ScaledREN(before, np.array(channels), ren, after)
    raise ValueError(f"'{model.name}' is no longer one REN between scalings and dead times.")


def _weighted(
    model: ScaledREN, of_inputs: np.ndarray, of_outputs: np.ndarray, shares: np.ndarray
) -> RENExplicit:
    """Returns the REN's weights with the scalings and these weights multiplied in.

    A delay keeps a signal's energy, so copies whose shares add up to 1 count as one input.
    """
    totals = np.bincount(model.channels, shares)[model.channels]
    before = (of_inputs * model.of_inputs)[model.channels] * np.sqrt(totals / shares)
    return scaled(model.ren.explicit, np.diag(before), np.diag(of_outputs * model.of_outputs))


def proven_gain(model: ScaledREN, witness: GainWitness) -> float:
    """Returns the gain that the witness proves, which is infinite if it fails."""
    root, multipliers = witness.metric_root, witness.multipliers
    if (
        not np.all(witness.shares > 0)
        or (len(root), len(multipliers)) != model.ren.explicit.B1.shape
    ):
        return math.inf
    m = _weighted(model, *witness[:3])
    if is_static(m):
        return _ROUNDING * spectral_norm(m.D22)
    return _ROUNDING * searched_gain(m, root, np.eye(len(root)), multipliers, witness.gain**2)


def _candidates(
    model: ScaledREN, of_inputs: np.ndarray, of_outputs: np.ndarray, shares: np.ndarray
) -> Iterator[GainWitness]:
    m, (_, root, multipliers) = _weighted(model, of_inputs, of_outputs, shares), model.ren
    if is_static(m):
        yield GainWitness(of_inputs, of_outputs, shares, root, multipliers, 0.0)
        return
    for proof in gain_proofs(model.ren._replace(explicit=m)):
        yield GainWitness(of_inputs, of_outputs, shares, *proof)


def find_gain(
    model: ScaledREN, of_inputs: np.ndarray, of_outputs: np.ndarray, own: float
) -> GainWitness:
    """Searches for a witness of the gain between the weighted inputs and outputs.

    `own` is the gain of the REN's own guarantee, which serves if the search does no better.
    """
    shares = np.ones(len(model.channels))
    for k in np.flatnonzero((np.bincount(model.channels) * (of_inputs > 0))[model.channels] > 1):
        # A copy's share goes with the squared gain that it has by itself.
        m = _weighted(model, of_inputs, of_outputs, shares=np.ones(len(shares)))
        alone = scaled(m, np.eye(len(shares))[:, [k]], np.eye(len(of_outputs)))
        if is_static(alone):
            shares[k] = np.sum(alone.D22**2)
        else:
            proofs = gain_proofs(model.ren._replace(explicit=alone))
            shares[k] = next((proof.gain**2 for proof in proofs), 1.0)
    shares = np.maximum(shares, 1e-6 * shares.max() + 1e-300)
    searched = _candidates(model, of_inputs, of_outputs, shares)
    found = next((one for one in searched if proven_gain(model, one) < math.inf), None)
    # The guarantee's supply is −|Δy|²/γ + γ|Δu|². A little slack leaves no need for a tolerance.
    copies = np.bincount(model.channels)[model.channels]
    largest_input = np.max(abs(of_inputs * model.of_inputs)[model.channels] * np.sqrt(copies))
    factor = 1.001 * math.sqrt(own) * abs(of_outputs * model.of_outputs).max()
    proof = factor * model.ren.to_metric, factor**2 * model.ren.multipliers
    gain = 1.001 * factor * math.sqrt(own) * largest_input
    fallback = GainWitness(of_inputs, of_outputs, np.ones(len(shares)), *proof, gain)
    best = min(filter(None, [found, fallback]), key=lambda one: proven_gain(model, one))
    if proven_gain(model, best) == math.inf:
        raise ValueError("No gain could be proven for the model's weights in float32.")
    return best


def proven_rate(ren: Dynamics, witness: RateWitness) -> float:
    """Returns the rate that the witness proves, which is NaN if it proves no contraction."""
    m, root = ren.explicit, witness.metric_root
    if (len(root), len(witness.multipliers)) != m.B1.shape:
        return math.nan
    neurons = Sector(m.D11, witness.multipliers)
    found = dissipation_certificate(m, root, np.eye(len(root)), neurons, None, 1.0, "float64").found
    return found + 1e-9 if found + 1e-9 < 1 else math.nan


def own_rate(ren: Dynamics) -> RateWitness:
    witness = RateWitness(ren.to_metric, ren.multipliers, math.nan)
    return witness._replace(rate=proven_rate(ren, witness))


def find_rate(ren: Dynamics) -> RateWitness:
    """Finds a contraction rate by bisection.

    A REN contracts at the rate ρ if it still has a finite gain when it is sped up by 1/ρ.
    """
    best, m = own_rate(ren), ren.explicit
    nx, nv = m.B1.shape
    probe = m._replace(B2=np.linalg.inv(ren.to_metric), C2=ren.to_metric)
    probe = probe._replace(D12=np.zeros((nv, nx)), D21=np.zeros((nx, nv)), D22=np.zeros((nx, nx)))
    # These bracket the logarithm of the time constant.
    low = -math.log(-math.log(max(*abs(np.linalg.eigvals(m.A)), 1e-3)))
    high = -math.log(-math.log(np.fmin(best.rate, 1 - 1e-7)))
    for k in range(_BISECTIONS + 1):
        if high - low < 0.1:
            break
        middle = (low + high) / 2 if k else low + 0.05
        rate = math.exp(-math.exp(-middle))
        faster = probe._replace(A=m.A / rate, B1=m.B1 / rate)
        with contextlib.suppress(StopIteration):
            trial = RateWitness(*next(gain_proofs(ren._replace(explicit=faster)))[:2], rate)
            if (found := proven_rate(ren, trial)) <= rate:
                best, high = trial._replace(rate=found), middle
                continue
        low = middle
    return best
