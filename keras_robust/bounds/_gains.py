"""Carries a bound through signals.

In the ℓp norm, each signal t gets a vector q with ‖Δt‖ᵖ ≤ Σ_i q_i ‖Δx_i‖ᵖ over the model's inputs
x_i. In ℓ∞ it gets one number q, with ‖Δt‖ ≤ q max_i ‖Δx_i‖.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from keras_robust.bounds.search._chains import Chains
from keras_robust.certificates._chain import gap_bounds
from keras_robust.program._signal import Faults, NoBound, Signal, in_order
from keras_robust.program._walk import FOR_A_BOUND, Purpose

# Each q is kept between this and its reciprocal, so that none underflows to zero.
_LEAST = 1e-150


def before_copies(signal: Signal) -> Signal:
    """Follows a signal back through any steps that change nothing, such as dropout."""
    while (
        len(signal.sources) == 1
        and signal.sources[0].shape == signal.shape
        and signal.links() == []
    ):
        signal = signal.sources[0]
    return signal


class Bounds:
    """The bounds from some inputs, to some outputs and to every signal on the way."""

    def __init__(
        self,
        inputs: Sequence[Signal],
        outputs: Sequence[Signal],
        tight: bool = False,
        norm: float = 2,
        purpose: Purpose = FOR_A_BOUND,
    ) -> None:
        self._purpose = purpose
        self._outputs, self._norm, self._power = outputs, norm, 2 if norm == 2 else 1
        starts = np.ones((len(inputs), 1)) if norm == math.inf else np.eye(len(inputs))
        self._known = dict(zip(inputs, starts, strict=True))
        self._gains: dict[Signal, Sequence[float]] = {}
        self._chains: Chains | None = None
        self._carry()  # This also refuses any weights that the search could not work with.
        if tight:
            loose, before = self._known.copy(), self.whole
            self._chains = Chains(outputs, along_time=purpose.search is not None)
            self._carry()
            if self.whole > before:  # With several inputs, a sum can take a worse split.
                self._known = loose

    def _carry(self) -> None:
        known, chains, faults = self._known, self._chains, Faults(self._purpose)
        for signal in in_order(self._outputs):
            if signal.sources:
                known[signal] = known[signal.sources[0]]  # It stands in after a fault.
                with faults.of(signal.path):
                    if signal not in self._gains:
                        self._gains[signal] = signal.gains(self._norm)
                    pairs = zip(self._gains[signal], signal.sources, strict=True)
                    terms = [self._amplified(gain, known[source]) for gain, source in pairs]
                    known[signal] = self._added(terms) if signal.adds else self._joined(terms)
            if chains is None:
                continue
            for start, gain in chains.gains(signal):
                if gain < math.inf and gain**2 * known[start].max() < known[signal].max():
                    known[signal] = self._amplified(gain, known[start])
        faults.raise_any()

    def _amplified(self, gain: float, q: np.ndarray) -> np.ndarray:
        if gain == 0 or not q.any():
            return np.zeros_like(q)
        if gain == math.inf:
            raise NoBound("it may repeat an input along an axis of unknown size")
        if not gain * q.max() ** (1 / self._power) < _LEAST ** (-1 / self._power):
            raise NoBound("its bound is beyond the range of floating point")
        return np.where(q > 0, np.maximum(gain ** (self._power - 1) * (gain * q), _LEAST), 0.0)

    def _joined(self, terms: list[np.ndarray]) -> np.ndarray:
        return np.max(terms, axis=0) if self._norm == math.inf else np.sum(terms, axis=0)

    def _added(self, terms: list[np.ndarray]) -> np.ndarray:
        """Bounds a sum. In ℓ2, Cauchy–Schwarz gives ‖Σ t_k‖² ≤ (Σ s_k)(Σ ‖t_k‖²/s_k) for any s > 0.

        One choice of s is exact for terms that share an input, and the other for those that don't.
        """
        live = [q for q in terms if q.any()]
        if not live or self._norm != 2:
            return np.sum(terms, axis=0)
        choices = [np.array([q.max() ** power for q in live]) for power in (0.5, 1)]
        return min((s.sum() * (np.array(live) / s[:, None]).sum(0) for s in choices), key=np.max)

    def _largest(self, signals: Sequence[Signal]) -> float:
        largest = float(self._joined([self._known[signal] for signal in signals]).max())
        return math.sqrt(largest) if self._norm == 2 else largest

    @property
    def whole(self) -> float:
        return self._largest(self._outputs)

    def gaps(self) -> np.ndarray | float:
        """Bounds the difference of each pair of features, if the output is one vector."""
        [output], general = self._outputs, math.sqrt(2) * self.whole
        if self._chains is None or output not in self._chains.ending_at:
            return general
        found: list[Any] = [general]
        last = before_copies(output)
        gains = self._chains.gap_gains(output)
        if gains is not None and output.shape == gains.shape[:1]:
            found.append(gains * self._largest([self._chains.ending_at[output][0]]))
        # The last kernel alone is tried too. The loss trains for that, and the search need not
        # match it.
        match last.links():
            case [np.ndarray() as kernel] if kernel.ndim == 2 and output.shape == kernel.shape[1:]:
                found.append(gap_bounds(kernel) * self._largest(last.sources))
        return functools.reduce(np.minimum, found)
