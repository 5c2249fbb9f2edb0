"""How much of a classifier's head keeps the order of the classes under rounding too.

That is a softmax alone, or a run of monotone steps that starts with an activation. Whatever comes
before it counts as part of the model, whose errors are added up as usual.
"""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np

from keras_robust.bounds._heads import Head, find_head, last_below
from keras_robust.bounds.rounding._errors import Target, node_dtype
from keras_robust.bounds.rounding._operations import (
    LIBRARY_ROUNDINGS,
    Precision,
    map_scale,
    scale_roundings,
)
from keras_robust.program._lowering import Lowered
from keras_robust.program._program import Node
from keras_robust.program._signal import Signal
from keras_robust.program.operations._base import Operation
from keras_robust.program.operations._elementwise import Map, Scale
from keras_robust.program.operations._moves import Reshape, Rounded, View
from keras_robust.program.operations._products import Softmax

# Their errors are relative to 1 + |result|, however large the argument is.
ACCURATE = (
    *("at_least", "at_most", "atan", "capped_relu", "celu", "clip", "elu", "erf", "hard_sigmoid"),
    *("hard_tanh", "leaky_relu", "log_sigmoid", "relu", "relu6", "selu", "sigmoid", "softplus"),
    *("softsign", "sparse_plus", "sparse_sigmoid", "tanh"),
)
_WIDEST = 128  # No monotone head is looked through beyond this logit.
_FINEST = 2.0**-11


def _envelope(steps: Sequence[Operation], z: np.ndarray, p: Precision) -> np.ndarray:
    """Returns the least and the largest result that the steps may compute. Both are monotone."""
    ends = np.array([z, z], "float64")
    for step in steps:
        roundings, scale, floor = 1, 1.0, p.tiny
        if isinstance(step, Scale):
            roundings, terms = scale_roundings(step)
            factor, offset = float(step.factor.flat[0]), float(step.offset.flat[0])
            ends = np.sort(factor * ends + offset, axis=0)
            floor = p.after(roundings) * 2 * float(terms.max()) + p.tiny * (4 + 2 * abs(factor))
        elif isinstance(step, Map):
            ends = Map(step.name, tuple(x.flat[0] for x in step.constants))(ends)
            roundings, scale = LIBRARY_ROUNDINGS, map_scale(step)
            floor = p.after(roundings) * scale
        error = floor + min(p.after(roundings) * scale, 1) * abs(ends)
        ends = ends + np.array([[-1], [1]]) * error
    return ends


def _is_monotone(step: Operation, p: Precision) -> bool:
    """Returns whether a step stays monotone under rounding. A factor that underflows would not."""
    if isinstance(step, Scale):
        return abs(step.factor).min() >= p.tiny
    if isinstance(step, Map):
        return step.name in ACCURATE and p.after(LIBRARY_ROUNDINGS) * map_scale(step) < 1
    return isinstance(step, Rounded)


def _through(steps: Sequence[Operation], logits: Signal, plain: Head, p: Precision) -> Head | None:
    """Returns the head that these steps make, if it is one."""
    classes = math.prod(n for n in logits.shape or () if isinstance(n, int))
    head = dataclasses.replace(plain, logits=logits, sign=1.0, low=-math.inf, high=math.inf)
    if not steps:
        level = plain.threshold
        return dataclasses.replace(head, low=level, high=level) if classes == 1 else head
    if isinstance(steps[0], Softmax) and all(isinstance(step, Rounded) for step in steps[1:]):
        # Each of two shares takes a shift, an exponential, a division and some casts.
        margin = p.after(2 * (LIBRARY_ROUNDINGS + 8) + 4 * math.log(classes))
        return dataclasses.replace(head, margin=margin)
    if not isinstance(steps[0], Map) or not all(_is_monotone(step, p) for step in steps):
        return None
    sign = math.prod(float(np.sign(s.factor.flat[0])) for s in steps if isinstance(s, Scale))
    if classes == 1:
        low = last_below(lambda t: _envelope(steps, sign * t, p)[1], plain.threshold)
        high = -last_below(lambda t: -_envelope(steps, -sign * t, p)[0], -plain.threshold)
        is_parted = math.isfinite(low) and math.isfinite(high)
        return dataclasses.replace(head, sign=sign, low=low, high=high) if is_parted else None
    # The head must tell any logit in a cell of the grid from all that are two cells further.
    spacing = max(2 * math.sqrt(p.unit), _FINEST)
    grid = np.arange(-_WIDEST, _WIDEST, spacing)
    least, most = _envelope(steps, sign * grid, p)
    edges = np.flatnonzero(np.diff(np.r_[False, least[2:] > most[1:-1], False])).reshape(-1, 2)
    if not edges.size:
        return None
    first, end = edges[np.argmax(np.diff(edges))]
    low, high = float(grid[first + 2]), float(grid[end])
    return dataclasses.replace(head, sign=sign, low=low, high=high, margin=2.001 * spacing)


def rounded_head(lowered: Lowered, output: Signal, target: Target | None = None) -> Head:
    plain, nodes, cuts = find_head(output), lowered.program.nodes, [output]
    while cuts[0] is not plain.logits:
        cuts.insert(0, cuts[0].sources[0])
    for logits in cuts:
        k, after = lowered.values[output], list[Node]()
        while k != lowered.values[logits] and len(nodes[k].sources) == 1:
            after, k = [nodes[k], *after], nodes[k].sources[0]
        if k == lowered.values[logits]:
            steps = [
                node.operation
                for node in after
                if node.operation is not None and not isinstance(node.operation, Reshape | View)
            ]
            precision = Precision.of("float64", *(node_dtype(node, target) for node in after))
            if (head := _through(steps, logits, plain, precision)) is not None:
                return head
    raise AssertionError("With no steps left, the output itself is a head.")
