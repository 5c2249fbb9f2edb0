"""`lipschitz_bound`: carries a bound through a model's graph.

Each tensor t gets a vector q, with ‖Δt‖² ≤ Σ_i q_i ‖Δx_i‖² over the model's inputs x_i.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
from keras import layers

from keras_robust import _arguments, _graph
from keras_robust.certify._stock_layers import RULES, NoBound, require_within_samples, stock_gain
from keras_robust.certify._verify import certificate_of, has_certificate
from keras_robust.layers._base import all_layers

Bounds = list[np.ndarray]

_NEED_WEIGHTS = (layers.Dense, layers.Normalization, layers.BatchNormalization, layers.PReLU)


def lipschitz_bound(model: keras.layers.Layer) -> float:
    """Returns a proven γ with `‖f(a) − f(b)‖₂ ≤ γ · ‖a − b‖₂`, at inference.

    The norms run over all of one sample's inputs, and over all of its outputs, for inputs of the
    shape that the model was built for. For a recurrent layer or cell they run over whole sequences
    that start from the same state. Each robust layer's certificate is first rechecked, as by
    `verify`. To declare the bound of a layer of your own, give it a `lipschitz_bound` attribute: a
    number, or a method that returns one.

    Args:
        model: A layer, or a Sequential or Functional model.

    Raises:
        ValueError: If some layer has no proven bound. The message names it.

    Example:

    >>> layers = [keras.Input((3,)), keras.layers.Rescaling(2), keras_robust.LBDNLayer([8], 2, 5)]
    >>> keras_robust.lipschitz_bound(keras.Sequential(layers))
    10.0
    """
    if not isinstance(model, layers.Layer):
        raise _arguments.refuse("model", model, "a Keras layer or model")
    graph = None if _declared(model) is not None else _graph.graph_of(model)
    shape = _graph.built_shape(model) if graph is None else [x.shape for x in graph.inputs]
    several = bool(shape) and isinstance(shape[0], list | tuple)
    shapes = [tuple(s) for s in shape] if several else [shape and tuple(shape)]
    try:
        return _largest(_through(model, list(np.eye(len(shapes))), shapes))
    except NoBound as reason:
        raise ValueError(f"No Lipschitz bound is proven for {reason}.") from None


def bound_of_tensors(graph: Any, tensors: Sequence[Any]) -> float:
    """The bound from a graph's inputs to some of its tensors."""
    return _largest(_through_graph(graph, list(np.eye(len(graph.inputs))), tensors))


def _largest(outputs: Bounds) -> float:
    return math.sqrt(np.sum(outputs, axis=0).max())


def _refusal(layer: Any, reason: Any) -> NoBound:
    """Each enclosing layer adds its name, so the message gives the path to the one at fault."""
    return NoBound(f"'{layer.name}' ({type(layer).__name__}): {reason}")


def _declared(layer: Any) -> float | None:
    if "lipschitz_bound" not in vars(layer):
        owners = [vars(cls) for cls in type(layer).__mro__]
        # A declaration says nothing of a subclass that computes something else.
        nearest = next(own for own in owners if {"lipschitz_bound", "call"} & own.keys())
        if "lipschitz_bound" not in nearest:
            return None
    value = layer.lipschitz_bound() if callable(layer.lipschitz_bound) else layer.lipschitz_bound
    value = float(keras.ops.convert_to_numpy(value)) if keras.ops.is_tensor(value) else value
    return _arguments.non_negative(f"{layer.name}.lipschitz_bound", value)


def _makes_masks(layer: Any) -> bool:
    def makes_its_own(inner: Any) -> bool:
        if isinstance(inner, layers.Lambda):
            return inner.mask is not None
        return isinstance(inner, layers.Masking | layers.Embedding) or not _graph.is_from_library(
            type(inner).compute_mask
        )

    return any(map(makes_its_own, all_layers(layer)))


def _check_call(node: Any) -> None:
    """Refuses a call whose arguments change what the layer computes."""
    layer, first = node.operation, keras.tree.flatten(_graph.first_argument(node))
    if any(not isinstance(x, keras.KerasTensor) for x in first):
        raise _refusal(layer, "one of its inputs is a constant")
    others = [*node.arguments.args, *node.arguments.kwargs.values()][1:]
    for value in keras.tree.flatten(others):
        if isinstance(value, int) and value and _declared(layer) is None:
            raise _refusal(layer, "it is called with `training=True`")
        if hasattr(value, "shape"):
            raise _refusal(layer, "it is given a mask or a state, which may depend on the input")


def _through_graph(graph: Any, inputs: Bounds, tensors: Sequence[Any]) -> Bounds:
    needed = {id(tensor) for tensor in tensors}
    for node in reversed(_graph.nodes(graph)):
        if needed & {*map(id, node.outputs)}:
            needed |= {*map(id, node.input_tensors)}
    operations = []

    def apply(node: Any, known: dict[int, np.ndarray]) -> Bounds:
        if not needed & {*map(id, node.outputs)}:
            return [inputs[0]] * len(node.outputs)
        if not isinstance(node.operation, layers.Layer):
            # Refused last: a mask is made of such operations, and its layer is the one to name.
            operations.append(node.operation)
            return [inputs[0]] * len(node.outputs)
        _check_call(node)
        bounds = [known[id(tensor)] for tensor in node.input_tensors]
        if isinstance(_graph.first_argument(node), dict) != isinstance(
            getattr(_graph.graph_of(node.operation), "input", None), dict
        ):
            bounds = [np.max(bounds, axis=0)] * len(bounds)  # Keras may reorder them.
        results = _through(node.operation, bounds, [x.shape for x in node.input_tensors])
        count = len(node.outputs)
        return results if len(results) == count else [np.sum(results, axis=0)] * count

    known = _graph.run(graph, inputs, apply)
    if operations:
        raise _refusal(operations[0], "it is a bare operation. Use a layer, such as `Add`")
    return [known[id(tensor)] for tensor in tensors]


def _through(layer: Any, inputs: Bounds, shapes: list) -> Bounds:
    """The bounds of a layer's outputs, from those of its inputs."""
    if (declared := _declared(layer)) is not None:
        if _makes_masks(layer):
            raise _refusal(
                layer, "it may make a mask from its input, and later layers would obey it"
            )
        return [declared**2 * np.sum(inputs, axis=0)]
    try:
        if (graph := _graph.graph_of(layer)) is not None:
            return _through_graph(graph, inputs, graph.outputs)
        return _through_layer(layer, inputs, shapes)
    except NoBound as reason:
        raise _refusal(layer, reason) from None


def _through_layer(layer: Any, inputs: Bounds, shapes: list) -> Bounds:
    kind, shape = _graph.library_class(layer), shapes[0]
    if kind is not None and "float" not in layer.compute_dtype:
        raise NoBound(f"it computes in {layer.compute_dtype}")
    if not layer.built and (
        has_certificate(layer) or isinstance(layer, (*_NEED_WEIGHTS, *_MERGES))
    ):
        raise NoBound("it is not built yet")
    if kind is not None and has_certificate(layer):
        return [_certified_gain(layer) ** 2 * inputs[0]]
    if kind in RULES:
        return [stock_gain(kind, layer, shape) ** 2 * inputs[0]]
    if kind is layers.Concatenate:
        require_within_samples(layer.axis, shape)
        return [np.sum(inputs, axis=0)]
    if kind in _MERGES:
        total = _sum([q * n for q, n in zip(inputs, _copies(shapes), strict=True)])
        return [total / len(inputs) ** 2 if kind is layers.Average else total]
    if kind is layers.TimeDistributed:
        return _through(layer.layer, inputs, [shape and (shape[0], *shape[2:])])
    if kind is layers.Bidirectional:
        return _through_both_ways(layer, inputs, shapes)
    if kind is layers.StackedRNNCells:
        return functools.reduce(lambda q, cell: _through(cell, q, [None]), layer.cells, inputs)
    if kind is not None and isinstance(layer, layers.RNN):
        if layer.return_state:
            raise NoBound("it returns its state, which the guarantee does not bound")
        if layer.stateful:
            raise NoBound("it is stateful, so two runs need not start from the same state")
        return _through(layer.cell, inputs, [None])
    raise NoBound(
        "its computation is not one that is covered. If you can prove a bound, declare it by "
        "giving the layer a `lipschitz_bound` attribute"
    )


def _certified_gain(layer: Any) -> float:
    certificate = certificate_of(layer)
    if not certificate.ok:
        raise NoBound(f"its weights fail the check of {certificate.claim}; see `verify`")
    if certificate.gain is None:
        raise NoBound("its guarantee does not bound its gain. Use `guarantee=Lipschitz(gamma)`")
    return certificate.gain


def _through_both_ways(layer: Any, inputs: Bounds, shapes: list) -> Bounds:
    both = [_through(one, inputs, shapes)[0] for one in (layer.forward_layer, layer.backward_layer)]
    if layer.merge_mode == "mul":
        raise NoBound("it multiplies its two directions")
    if layer.merge_mode in ("sum", "ave"):
        return [_sum(both) / (4 if layer.merge_mode == "ave" else 1)]
    return both if layer.merge_mode is None else [np.sum(both, axis=0)]


_MERGES = (layers.Add, layers.Subtract, layers.Average, layers.Concatenate)


def _sum(terms: Bounds) -> np.ndarray:
    """By Cauchy–Schwarz, ‖Σ t_k‖² ≤ (Σ s_k)(Σ ‖t_k‖²/s_k) for any positive s.

    One choice of s is exact for terms that share an input, and the other for terms that do not.
    """
    live = [q for q in terms if q.any()]
    if not live:
        return terms[0]
    choices = [np.array([q.max() ** power for q in live]) for power in (0.5, 1)]
    return min((s.sum() * (np.array(live) / s[:, None]).sum(0) for s in choices), key=np.max)


def _copies(shapes: list) -> list[int]:
    """How many times a merge repeats each input. Unknown sizes are taken to match each other."""
    rank = max(map(len, shapes))
    aligned = [(1,) * (rank - len(shape)) + tuple(shape[1:]) for shape in shapes]
    copies = [1] * len(shapes)
    for sizes in zip(*aligned, strict=True):
        widest = max(size or 1 for size in sizes)
        if widest == 1 and None in sizes and 1 in sizes:
            raise NoBound("it repeats an input along an axis of unknown size")
        copies = [
            n * (widest if size in (1, None) else 1) for n, size in zip(copies, sizes, strict=True)
        ]
    return copies
