"""`certified_radius`."""

import math
from typing import Any

import keras
import numpy as np

from keras_robust import _arguments, _graph
from keras_robust.backend import impl
from keras_robust.certify._gains import Bounds
from keras_robust.certify._heads import find_head
from keras_robust.certify._samples import as_arrays, batches
from keras_robust.layers._base import freeze_explicit
from keras_robust.numerics._linalg import to_float64
from keras_robust.program import _tracing
from keras_robust.program._signal import NoBound, Signal, evaluate, in_order, refusals_name
from keras_robust.program._trace import inside, trace_model
from keras_robust.program.rules._rule import is_integer


def certified_radius(
    model: keras.layers.Layer, x: Any, batch_size: int = 256, tight: bool = False
) -> np.ndarray:
    """Returns, for each sample, an ℓ2 radius within which the predicted class cannot change.

    The radius is the gap between the two largest logits over `√2 γ`, or `|logit| / γ` for a single
    logit. γ is the proven bound up to the logits, which are found behind any last layers that keep
    the order of the classes, such as a softmax, a sigmoid or a reshape. A single output in [0, 1]
    is a probability, whose class changes at ½. The radius is in the units of the model's input.
    Ties, and values that are not finite, give 0. It says nothing of whether the class is right.

    Args:
        model: A classifier that `lipschitz_bound` covers, with output shape `(batch, classes)`.
        x: The samples: an array, or a list or dict of them for a model with several inputs.
        batch_size: How many samples to evaluate at once.
        tight: Whether to search for a bound for each pair of classes, as `lipschitz_bound` does
            for the whole model. No radius is then smaller.

    Example:

    >>> model = keras.Sequential([keras.Input((4,)), keras_robust.LBDNLayer([8], 3)])
    >>> keras_robust.certified_radius(model, np.ones((5, 4))).shape
    (5,)
    """
    if not isinstance(model, keras.layers.Layer):
        raise _arguments.refuse("model", model, "a Keras layer or model")
    batch_size = _arguments.integer("batch_size", batch_size)
    tight = _arguments.flag("tight", tight)
    inputs, arrays = _signals_for(model, as_arrays(x))
    sources = keras.tree.flatten(inputs)
    with freeze_explicit(model), impl.full_precision():
        output, *others = keras.tree.flatten(trace_model(model, inputs))
        if others or output.shape is None or len(output.shape) != 1:
            shapes = [y.shape if y.shape is None else (None, *y.shape) for y in (output, *others)]
            expected = "a classifier with one output, of shape (batch, classes)"
            raise _arguments.refuse("model", shapes, expected)
        head, is_traced = find_head(output), any(s.is_traced for s in in_order([output]))
        bounds = Bounds(sources, [head.logits], tight)
        gains, radii = (bounds.whole, bounds.gaps()), [np.zeros(0)]
        for batch in batches(arrays, batch_size):
            tensors = {s: impl.constant(a, s.dtype) for s, a in zip(sources, batch, strict=True)}
            logits = to_float64(evaluate(head.logits, tensors)).reshape(len(batch[0]), -1)
            if is_traced:
                _require_true_trace(model, inputs, output, tensors)
            rows = [np.isfinite(a).reshape(len(a), -1).all(1) for a in (logits, *batch)]
            finite = np.all(rows, axis=0)
            found = head.radii(np.where(finite[:, None], logits, 0), *gains)
            radii.append(np.where(finite, found, 0.0))
    return np.concatenate(radii)


def _require_true_trace(model: Any, inputs: Any, output: Signal, tensors: dict) -> None:
    """The samples are probes too. The walk may sum in another order, so only a gross lie shows."""
    found = evaluate(output, tensors)
    given = keras.tree.map_structure(lambda source: impl.copy(tensors[source]), inputs)
    with keras.StatelessScope():
        expected = model(given, **{"training": False} if _tracing.is_told_to_infer(model) else {})
    slack = _tracing.same_order_slack([signal.dtype for signal in in_order([output])])
    if _tracing.differ([found], keras.tree.flatten(expected), math.sqrt(slack)):
        with refusals_name(inside("", model)):
            raise NoBound(_tracing.FALSE_TRACE)


def _signals_for(model: Any, arrays: Any) -> tuple[Any, list[np.ndarray]]:
    """Signals with the samples' own shapes, on which a bound can depend, and an array for each."""
    graph = _graph.graph_of(model) if isinstance(model, keras.Function) or model.built else None
    if graph is None:
        dtype = "float64" if model.variable_dtype == "float64" else "float32"
        signals = keras.tree.map_structure(lambda a: Signal(a.shape[1:], dtype), arrays)
        return signals, keras.tree.flatten(arrays)
    ordered = _graph.in_input_order(graph, arrays)
    if ordered is None:
        shapes = keras.tree.map_structure(lambda a: str(a.shape), arrays)
        raise _arguments.refuse("x", shapes, f"one array for each of {graph.input}")
    for tensor, array in zip(graph.inputs, ordered, strict=True):
        expected = tuple(tensor.shape)
        sizes = zip(expected[1:], array.shape[1:], strict=False)
        if len(expected) != array.ndim or any(n not in (None, actual) for n, actual in sizes):
            raise _arguments.refuse("x.shape", array.shape, f"the model's input shape, {expected}")
        with np.errstate(invalid="ignore"):
            if is_integer(tensor.dtype) and (array.astype(tensor.dtype) != array).any():
                raise _arguments.refuse("x", array, f"{tensor.dtype} values, as '{tensor.name}' is")
    pairs = list(zip(graph.inputs, ordered, strict=True))
    signals = [Signal(array.shape[1:], tensor.dtype) for tensor, array in pairs]
    typed = [a.astype(t.dtype) if is_integer(t.dtype) else a for t, a in pairs]
    return keras.tree.pack_sequence_as(graph.input, signals), typed
