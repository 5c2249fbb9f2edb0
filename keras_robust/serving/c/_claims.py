"""Proves what a header states of a lowered model, on the numbers that its target stores."""

import decimal
import math

import keras
import numpy as np

from keras_robust.bounds._gains import Bounds
from keras_robust.bounds.rounding._errors import Errors, Target
from keras_robust.bounds.rounding._head import rounded_head
from keras_robust.program._lowering import Lowered
from keras_robust.program._program import Program
from keras_robust.program._signal import Refusal, Signal
from keras_robust.serving.c._operations import order_of
from keras_robust.serving.c._radius import Classifier

CAVEAT = "They hold in exact arithmetic. Running the code adds rounding noise."
_LARGEST_GAIN = 1e30


class Proofs:
    """The bound of a lowered model, and what its radius needs if it is a classifier."""

    def __init__(self, lowered: Lowered, tight: bool) -> None:
        self._inputs, self._tight = keras.tree.flatten(lowered.inputs), tight
        self._outputs = keras.tree.flatten(lowered.outputs)
        self._lowered = lowered
        self._whole = self._bounds(self._outputs)
        self.why_no_radius: list[str] = []

    def _bounds(self, outputs: list[Signal]) -> Bounds | None:
        try:
            return Bounds(self._inputs, outputs, self._tight, purpose=self._lowered.purpose)
        except Refusal:
            return None

    def classifier(self, dtype: str) -> Classifier | None:
        """Returns what the radius needs, or `None` for a model that is not a proven classifier."""
        output, *others = self._outputs
        if others or output.shape is None or len(output.shape) != 1:
            return None
        lowered, target = self._lowered, Target(dtype, order_of)
        try:
            head = rounded_head(lowered, output, target)
        except ValueError:  # Its single output is neither a logit nor a probability.
            return None
        bounds = self._whole if head.logits is output else self._bounds([head.logits])
        if bounds is None:
            return None
        try:
            logits = lowered.values[head.logits]
            errors = Errors(lowered.program, logits, head.needs_only_gaps, target)
        except Refusal as refusal:
            self.why_no_radius = [f"- {reason} So there is no radius." for reason in refusal.args]
            return None
        found = Classifier(head, bounds.whole, bounds.gaps(), errors)
        numbers = [bounds.whole, errors.error.constant, errors.error.growth, *errors.error.weights]
        numbers += [abs(x) for x in (head.low, head.high) if output.shape == (1,)]
        if max(numbers) < _LARGEST_GAIN and min(found.largest_norm, found.largest_radius) > 0:
            return found
        return None

    def statement(self, runs: str) -> str:
        """Returns the header's line on the whole model's bound, which is rounded up."""
        if self._whole is None or self._whole.whole == math.inf:
            return "- The whole model: no Lipschitz bound in the l2 norm is claimed."
        above = decimal.Context(7, decimal.ROUND_CEILING).create_decimal(float(self._whole.whole))
        return f"- The whole model: Lipschitz <= {np.float64(above):.7g} in the l2 norm{runs}."


def layer_claims(program: Program) -> list[str]:
    lines = [
        f"- {layer}: {found.claim} ({found.measure} {found.found:.7g}, "
        f"tolerance {found.tolerance:.0e})."
        for layer, found, _ in program.all_claims()
    ]
    return ["Guarantees, rechecked on the numbers in the source:", *dict.fromkeys(lines)]
