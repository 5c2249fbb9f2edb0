"""A classifier's proofs, for samples of one shape."""

import contextlib
import math
from collections.abc import Sequence
from typing import NamedTuple

import keras
import numpy as np
from keras.layers import Layer

from keras_robust import _arguments
from keras_robust.backend import Tensor, impl
from keras_robust.bounds._gains import Bounds
from keras_robust.bounds._heads import find_head
from keras_robust.bounds.rounding._errors import Errors
from keras_robust.bounds.rounding._head import rounded_head
from keras_robust.numerics._linalg import to_float64
from keras_robust.program import _own_calls
from keras_robust.program._lowering import lowered_between
from keras_robust.program._signal import (
    NoBound,
    Refusal,
    Signal,
    Signals,
    evaluate,
    in_order,
    refusals_name,
)
from keras_robust.program._trace import trace_model
from keras_robust.program._walk import FOR_A_BOUND, FOR_ROUNDING, Purpose, Walk
from keras_robust.program.stock._converter import Converter
from keras_robust.program.stock._merging import has_mixes


class _Gains(NamedTuple):
    """How far one logit, and the gap between two, can move for an input change of norm 1."""

    whole: float
    gaps: np.ndarray | float


def only_output(model: Layer, inputs: Signals, purpose: Purpose = FOR_A_BOUND) -> Signal:
    output, *others = keras.tree.flatten(trace_model(model, inputs, purpose))
    if others or output.shape is None or len(output.shape) != 1:
        shapes = [y.shape if y.shape is None else (None, *y.shape) for y in (output, *others)]
        expected = "a classifier with one output, of shape (batch, classes)"
        raise _arguments.refuse("model", shapes, expected)
    return output


class _Rounded:
    """One floating-point program: its head, and the errors of the logits behind that."""

    def __init__(self, inputs: Signals, output: Signal) -> None:
        lowered = lowered_between(inputs, output, FOR_ROUNDING)
        self.head = rounded_head(lowered, output)
        logits = lowered.values[self.head.logits]
        self.errors = Errors(lowered.program, logits, self.head.needs_only_gaps)


class Classifier:
    """Finds a classifier's head and gains once, and then the radii of any samples of that shape."""

    def __init__(
        self, model: Layer, inputs: Signals, tight: bool, norm: float, rounding: bool
    ) -> None:
        self._model, self._inputs, self._sources = model, inputs, keras.tree.flatten(inputs)
        size = sum(math.prod(source.shape) for source in self._sources)
        self._to_l2 = math.sqrt(size) if norm == math.inf else 1.0
        self._purpose = FOR_ROUNDING if rounding else Purpose(norms=tuple({2: 0, norm: 0}))
        with impl.full_precision():
            self._output = only_output(model, inputs, self._purpose)
            self._programs = [_Rounded(inputs, self._output)] if rounding else []
            self._head = self._programs[0].head if rounding else find_head(self._output)
            self._gains = self._all_gains(tight, norm)
            if rounding and has_mixes(model):  # Serving multiplies kernels together.
                self._programs += self._served()
        signals = in_order([self._output])
        self.dtypes, self._is_traced = {s.dtype for s in signals}, any(s.is_traced for s in signals)

    def _naming_the_model(self, purpose: Purpose) -> contextlib.AbstractContextManager[None]:
        return refusals_name(Walk(purpose).inside(self._model).path, purpose)

    def _served(self) -> list[_Rounded]:
        try:
            served = Converter().as_one(self._model)
        except ValueError:  # Then there is no served model for the radius to hold for.
            return []
        return [_Rounded(self._inputs, only_output(served, self._inputs, FOR_ROUNDING))]

    def _all_gains(self, tight: bool, norm: float) -> list[_Gains]:
        """Finds the gains by way of ℓ2, and in the norm itself. Either may be the better one."""
        found, refusals, logits = [], [], [self._head.logits]
        try:
            bounds = Bounds(self._sources, logits, tight, purpose=self._purpose)
            found.append(_Gains(self._to_l2 * bounds.whole, self._to_l2 * bounds.gaps()))
        except Refusal as refusal:
            refusals.append(refusal)
        try:
            if norm != 2:
                whole = Bounds(self._sources, logits, norm=norm, purpose=self._purpose).whole
                found.append(_Gains(whole, 2 * whole if norm == math.inf else whole))
        except Refusal as refusal:
            refusals.append(refusal)
        if not found:
            raise min(refusals, key=lambda refusal: len(refusal.args))
        return found

    def radii(self, arrays: Sequence[np.ndarray]) -> np.ndarray:
        pairs = zip(self._sources, arrays, strict=True)
        with np.errstate(over="ignore"):
            tensors = {source: impl.constant(array, source.dtype) for source, array in pairs}
        # Under rounding, this run is a check of the arithmetic as the user has set it up.
        with contextlib.nullcontext() if self._programs else impl.full_precision():
            logits = to_float64(evaluate(self._head.logits, tensors)).reshape(len(arrays[0]), -1)
            if self._is_traced:
                self._require_true_trace(tensors)
        rows = [np.isfinite(a).reshape(len(a), -1).all(1) for a in (logits, *arrays)]
        finite = np.all(rows, axis=0)
        logits = np.where(finite[:, None], logits, 0)
        found = (
            self._under_rounding(arrays, logits, finite) if self._programs else self._best(logits)
        )
        return np.where(finite, found, 0.0)

    def _best(
        self, logits: np.ndarray, error: np.ndarray | float = 0.0, growth: float = 0.0
    ) -> np.ndarray:
        each = [
            self._head.radii(logits, g.whole + growth, g.gaps + growth, error) for g in self._gains
        ]
        return np.max(each, axis=0)

    def _under_rounding(
        self, arrays: Sequence[np.ndarray], computed: np.ndarray, finite: np.ndarray
    ) -> np.ndarray:
        runs = [(one.errors, *one.errors.exactly(arrays)) for one in self._programs]
        logits, radii = np.nan_to_num(runs[0][1]), np.full(len(computed), math.inf)
        with np.errstate(all="ignore"):
            for errors, _, norms in runs:
                error, growth = errors.error.at_zero_radius(norms), errors.error.growth
                room = (1 - errors.load.at_zero_radius(norms)) / (self._to_l2 * errors.load.growth)
                found = np.minimum(self._best(logits, error, self._to_l2 * growth), room)
                radii = np.minimum(radii, np.where(found > 0, found, 0.0))
            off = computed - logits
            off = abs(off[:, 0]) if off.shape[1] == 1 else np.ptp(off, axis=1)
            is_beyond = off > runs[0][0].error.at_zero_radius(runs[0][2])
        if np.any(is_beyond & finite & (radii > 0)):
            with self._naming_the_model(FOR_ROUNDING):
                raise NoBound(
                    "it is less accurate here than its dtypes allow. Turn off any faster "
                    "arithmetic, such as TensorFloat-32, autocast, or Winograd or FFT convolutions"
                )
        return radii

    def _require_true_trace(self, tensors: dict[Signal, Tensor]) -> None:
        """Checks the trace against the real call on the samples too.

        The walk may sum in another order, so the slack is wide.
        """
        found = evaluate(self._output, tensors)
        given = keras.tree.map_structure(lambda source: impl.copy(tensors[source]), self._inputs)
        options = {"training": False} if _own_calls.is_told_to_infer(self._model) else {}
        with keras.StatelessScope():
            expected = keras.tree.flatten(self._model(given, **options))
        if _own_calls.differ(
            [found], expected, math.sqrt(_own_calls.same_order_slack([*self.dtypes]))
        ):
            with self._naming_the_model(FOR_A_BOUND):
                raise NoBound(_own_calls.FALSE_TRACE)
