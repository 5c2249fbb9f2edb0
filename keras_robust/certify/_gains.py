"""Carries a bound through signals.

Each signal t gets a vector q, with ‖Δt‖² ≤ Σ_i q_i ‖Δx_i‖² over the model's inputs x_i.
"""

import math
from collections.abc import Sequence

import numpy as np

from keras_robust.certify._signal import NoBound, Signal, in_order, refusals_name

# Squared gains are kept between this and its reciprocal, so that none underflows to zero.
_LEAST = 1e-150


def bound_between(inputs: Sequence[Signal], outputs: Sequence[Signal]) -> float:
    known = dict(zip(inputs, np.eye(len(inputs)), strict=True))
    for signal in in_order(outputs):
        if signal.sources:
            with refusals_name(signal.path):
                pairs = zip(signal.gains(), signal.sources, strict=True)
                terms = [_amplified(gain, known[source]) for gain, source in pairs]
                known[signal] = _sum(terms) if signal.adds else np.sum(terms, axis=0)
    return math.sqrt(np.sum([known[signal] for signal in outputs], axis=0).max())


def _amplified(gain: float, q: np.ndarray) -> np.ndarray:
    if gain == 0 or not q.any():
        return np.zeros_like(q)
    if gain == math.inf:
        raise NoBound("it may repeat an input along an axis of unknown size")
    if not gain * math.sqrt(q.max()) < 1 / math.sqrt(_LEAST):
        raise NoBound("its bound is beyond the range of floating point")
    return np.where(q > 0, np.maximum(gain * (gain * q), _LEAST), 0.0)


def _sum(terms: list[np.ndarray]) -> np.ndarray:
    """By Cauchy–Schwarz, ‖Σ t_k‖² ≤ (Σ s_k)(Σ ‖t_k‖²/s_k) for any positive s.

    One choice of s is exact for terms that share an input, and the other for terms that do not.
    """
    live = [q for q in terms if q.any()]
    if not live:
        return terms[0]
    choices = [np.array([q.max() ** power for q in live]) for power in (0.5, 1)]
    return min((s.sum() * (np.array(live) / s[:, None]).sum(0) for s in choices), key=np.max)
