"""Finds the graph of a layer with a `call` of its own, and checks it against the real call.

A trace can lie: `call` may branch on its input's values, on the batch's size, or on being traced.
Probes catch a lie only where they reach it, so the rest is taken on trust.
"""

import contextlib
import functools
import inspect
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
from keras import layers, ops
from keras.layers import Layer

from keras_robust import _graph
from keras_robust.backend import Tensor, impl
from keras_robust.layers._base import freeze_explicit
from keras_robust.numerics._linalg import dtype_name, machine_epsilon, to_float64
from keras_robust.program import _probes
from keras_robust.program._declared import require_no_masks
from keras_robust.program._signal import NoBound, Signal, replaced, signals_in
from keras_robust.program._walk import Walk
from keras_robust.program.rules._rule import FLOATS, HALVES

# These stock layers only run other layers and operations.
STOCK = ("Lambda", "Pipeline", "SpectralNormalization", "TernaryDense")
FALSE_TRACE = (
    "its traced graph differs from its real call. That may branch on values, on the batch size or "
    "on being traced, or be random at inference"
)
_UNCHECKED = "it does not run on any probe input, so its traced graph cannot be checked"
# With a known size, `reshape(x, (x.shape[0], -1))` can be traced. No probe has this one.
# Keras may find a layer's output shape by running it, so it cannot be huge.
_BATCH = 83


def is_traceable(layer: Layer) -> bool:
    """Returns whether the layer is walked by tracing its `call`.

    A cell is not, since its trace would miss the state that it is given.
    """
    kind = _graph.library_class(layer)
    is_open = kind is None or kind.__name__ in STOCK
    return is_open and _graph.runs_only_its_call(layer) and not hasattr(layer, "state_size")


def _takes_training(layer: Layer) -> bool:
    return "training" in inspect.signature(layer.call).parameters


def is_told_to_infer(model: Layer) -> bool:
    """Returns whether `predict` passes `training=False`, as it does if `call` takes that."""
    return not isinstance(model, keras.Model) or _takes_training(model)


def input_dtype(layer: Layer, source: Signal) -> str:
    """Returns the dtype in which the layer's `call` gets this input."""
    return layer.compute_dtype if layer.autocast and source.dtype in FLOATS else source.dtype


class _UnderPolicy(layers.Layer):
    """Runs a function as inside a layer: under its dtype policy, and with its `training`."""

    def __init__(self, like: Layer, function: Callable[[], None]) -> None:
        super().__init__(dtype=like.dtype_policy, autocast=like.autocast, name=like.name)
        self._function, self.built = function, True

    def call(self, x: Tensor, training: bool | None = None) -> Tensor:
        self._function()
        return x


def _summary(error: Exception) -> str:
    lines = [line for line in str(error).split("\n") if line.strip()]
    lines = [line for line in lines if not line.startswith("Exception encountered")]
    return "".join(lines[:1]).replace("\x1b[1m", "").replace("\x1b[0m", "").rstrip(". ")[:200]


def _for_any_batch(call: _graph.Call) -> _graph.Call:
    """Returns the call with its variables read, and with no mention of the traced batch size."""
    if isinstance(call.operation, layers.Layer):
        return call
    if type(call.operation).__name__ == "Reshape" and _graph.is_from_library(call.operation):
        batch, *sizes = np.ravel(call.operation.newshape).tolist()
        if batch == _BATCH and None not in sizes:
            tensors = tuple(call.tensors)
            dtype = tensors[0].dtype if tensors[0].dtype in FLOATS else None
            return _graph.Call(
                layers.Reshape(sizes, dtype=dtype, autocast=False), tensors, {}, call.outputs
            )
    args, kwargs = keras.tree.map_structure(
        lambda x: impl.copy(ops.convert_to_tensor(x.value)) if isinstance(x, keras.Variable) else x,
        (call.args, call.kwargs),
    )
    return call._replace(args=args, kwargs=kwargs)


def _trace_call(layer: Layer, arguments: tuple) -> _graph.Traced:
    inputs = [
        keras.KerasTensor(
            (_BATCH, *(n if isinstance(n, int) else None for n in source.shape or ())),
            input_dtype(layer, source),
        )
        for source in signals_in(arguments)
    ]
    args, kwargs = replaced(arguments, inputs)
    context = {name: value for name, value in kwargs.items() if name == "training"}
    if not _takes_training(layer):
        kwargs = {name: value for name, value in kwargs.items() if name not in context}
    found: list[_graph.Traced] = []

    def trace() -> None:
        output = _graph.twin_of(layer, add_loss=lambda loss: None).call(*args, **kwargs)
        outputs = keras.tree.flatten(output)
        are_symbolic = outputs and all(isinstance(y, keras.KerasTensor) for y in outputs)
        if are_symbolic and (calls := _graph.take_calls(inputs, outputs)) is not None:
            found.append(_graph.Traced(inputs, output, [*map(_for_any_batch, calls)]))

    try:
        with keras.StatelessScope() as scope, warnings.catch_warnings(action="ignore"):
            _UnderPolicy(layer, trace)(impl.constant(np.zeros(1), "float32"), **context)
    except Exception as error:
        raise NoBound(
            "its computation is not one that is covered, since its `call` does not run on "
            f"symbolic tensors ({_summary(error)}). Write it with Keras's layers and `keras.ops`"
        ) from error
    if scope.state_mapping:
        raise NoBound("its `call` changes a variable or draws random numbers, even at inference")
    if not found:
        raise NoBound("its `call` returns something that is not computed from its inputs")
    return found[0]


def differ(
    found: Sequence[Tensor], expected: Sequence[Tensor], slack: float, least: float = 0
) -> bool:
    """Says whether two arrays differ by over `slack` times the largest finite value, or `least`."""
    if [tuple(y.shape) for y in found] != [tuple(y.shape) for y in expected]:
        return True
    for a, b in zip(to_float64(list(found)), to_float64(list(expected)), strict=True):
        scale = max(abs(b[np.isfinite(b)]).max(initial=0), least)
        if not np.allclose(a, b, rtol=0, atol=slack * scale, equal_nan=True):
            return True
    return False


def same_order_slack(dtypes: Sequence[str]) -> float:
    """Returns the tolerance between two runs of the same operations.

    They may round a constant differently.
    """
    halves = [machine_epsilon(dtype) for dtype in dtypes if dtype in HALVES]
    return 2 * max(halves) if halves else 64 * machine_epsilon("float32")


def _real_call(layer: Layer, arguments: tuple) -> Callable[..., list]:
    def really(*tensors: Tensor) -> list:
        args, kwargs = replaced(arguments, tensors)
        with keras.StatelessScope():
            return keras.tree.flatten(layer(*args, **kwargs))

    return really


def _slopes(function: Callable[..., list], tensors: list) -> list:
    """Returns the gradient of a random sum of the outputs.

    Unlike them, it hides nothing in an offset.
    """

    def weights(outputs: list) -> list:
        rng = np.random.default_rng(0)
        return [impl.constant(rng.normal(size=tuple(y.shape)), dtype_name(y)) for y in outputs]

    return impl.pullback(lambda xs: function(*map(impl.copy, xs)), tensors, weights)[1]


def _require_agreement(layer: Layer, graph: _graph.Traced, arguments: tuple, walk: Walk) -> None:
    """Refuses a traced graph that differs from the real call on any probe."""
    sources, options, really = signals_in(arguments), arguments[1], _real_call(layer, arguments)

    def apply(call: _graph.Call, known: dict[int, Tensor]) -> list:
        operation, args, kwargs, _ = call.filled(lambda x: known[id(x)])
        if isinstance(operation, layers.Layer) and "training" in options:
            kwargs = {"training": options["training"]} | kwargs
        return keras.tree.flatten(operation(*args, **kwargs))

    def by_graph(*tensors: Tensor) -> dict[int, Tensor]:
        with keras.StatelessScope():
            given = [*map(ops.cast, tensors, (x.dtype for x in graph.inputs))]
            return _graph.run(graph, given, apply)

    def outputs(known: dict[int, Tensor]) -> list:
        return [known[id(y)] for y in keras.tree.flatten(graph.output)]

    checked = 0
    for arrays in _probes.probes(sources):
        tensors = functools.partial(_probes.as_tensors, arrays, sources)
        try:
            expected = really(*tensors())
        except Exception:  # A layer need not accept every size.
            continue
        try:
            known = by_graph(*tensors())
            slack = same_order_slack([*map(dtype_name, known.values())])
            is_false = differ(outputs(known), expected, slack)
        except Exception:
            is_false = True
        if not is_false and not checked and not walk.is_inside_trace:
            # These two may sum in another order, so only a gross lie shows.
            values = to_float64(list(known.values()))
            largest = max(abs(np.nan_to_num(value)).max(initial=0) for value in values)
            with contextlib.suppress(Exception):
                compiled = impl.call_compiled(really, *tensors())  # `predict` compiles it too.
                is_false = differ(outputs(known), compiled, math.sqrt(slack), largest)
            with contextlib.suppress(Exception):  # Integers have no gradient.
                traced_slopes = _slopes(lambda *xs: outputs(by_graph(*xs)), tensors())
                is_false |= differ(traced_slopes, _slopes(really, tensors()), math.sqrt(slack))
        if is_false:
            raise NoBound(FALSE_TRACE)
        checked += 1
    if not checked:
        raise NoBound(_UNCHECKED)


def traced(layer: Layer, arguments: tuple[tuple, dict[str, Any]], walk: Walk) -> _graph.Traced:
    """Returns the checked graph of a call whose arguments have signals in place of tensors."""
    if any(source.shape is None for source in signals_in(arguments)):
        raise NoBound("it is not built yet, or its input's shape is unknown. Call it on an input")
    if not layer.built and not isinstance(layer, layers.Lambda):
        raise NoBound("it is not built yet. Call it on an input")
    require_no_masks(layer)
    graph = _trace_call(layer, arguments)
    with freeze_explicit(layer), warnings.catch_warnings(action="ignore"):
        writes = _probes.writes_of(_real_call(layer, arguments), signals_in(arguments))
        if writes is None:
            raise NoBound(_UNCHECKED)
        if writes.show_through_aliases:
            raise NoBound(_probes.IN_PLACE)
        _require_agreement(layer, graph, arguments, walk)
    _probes.note_writer(writes, walk)
    return graph
