"""What can be proven of a lowered model, on the numbers that its target stores."""

import decimal
import math

import keras
import numpy as np

from keras_robust.certify._gains import Bounds
from keras_robust.certify._heads import find_head
from keras_robust.program._lowering import Lowered
from keras_robust.program._program import Program
from keras_robust.program._signal import Refusal, Signal
from keras_robust.serving.c._radius import Classifier

CAVEAT = "They hold in exact arithmetic. Running the code adds rounding noise."
_LARGEST_GAIN = 1e30


class Proofs:
    """Use it in the same reading as the lowering."""

    def __init__(self, lowered: Lowered, tight: bool) -> None:
        self._inputs, self._tight = keras.tree.flatten(lowered.inputs), tight
        self._outputs = keras.tree.flatten(lowered.outputs)
        self._whole = self._bounds(self._outputs)

    def _bounds(self, outputs: list[Signal]) -> Bounds | None:
        try:
            return Bounds(self._inputs, outputs, self._tight)
        except Refusal:
            return None

    def classifier(self) -> Classifier | None:
        """`None` unless the model could be one, and has a bound up to its logits."""
        output, *others = self._outputs
        if others or output.shape is None or len(output.shape) != 1:
            return None
        try:
            head = find_head(output)
        except ValueError:  # Its single output is neither a logit nor a probability.
            return None
        bounds = self._whole if head.logits is output else self._bounds([head.logits])
        is_resolved = head.low < _LARGEST_GAIN and head.high > -_LARGEST_GAIN
        if output.shape == (1,):
            is_resolved = max(abs(head.low), abs(head.high)) < _LARGEST_GAIN
        if bounds is None or bounds.whole > _LARGEST_GAIN or not is_resolved:
            return None
        return Classifier(head, bounds.whole, bounds.gaps())

    def statement(self, runs: str) -> str:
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
