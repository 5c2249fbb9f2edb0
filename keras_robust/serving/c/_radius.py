"""Writes the certified radius of a classifier, as a C function of its logits."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from keras_robust.bounds._heads import Head
from keras_robust.bounds.rounding._errors import Errors
from keras_robust.bounds.rounding._operations import Precision
from keras_robust.serving.c._function import Array, Constants, Function
from keras_robust.serving.c._text import Numbers

# With more classes, a bound for each pair would take more flash than it is worth.
MOST_PAIRED_CLASSES = 128


class Classifier(NamedTuple):
    """What is proven of a classifier."""

    head: Head
    bound: float  # This is the Lipschitz bound of all the logits.
    gaps: np.ndarray | float  # These are the bounds of the difference of each pair of logits.
    errors: Errors

    # Within these two nothing overflows, so the code need only keep to them.

    @property
    def largest_norm(self) -> float:
        load = self.errors.load
        return min((1 - load.constant) / 4 / float(load.weights.sum()), 1e15)

    @property
    def largest_radius(self) -> float:
        return min((1 - self.errors.load.constant) / 2 / self.errors.load.growth, 1e30)


def _toward(value: np.ndarray | float, side: float, numbers: Numbers) -> np.ndarray:
    return np.nextafter(np.asarray(value).astype(numbers.dtype), numbers.dtype.type(side))


def error_writer(classifier: Classifier, f: Function) -> Callable[[int, Array], None]:
    """Declares `error`, and returns what adds each watched node's share to it."""
    errors, p = classifier.errors, Precision.of(f.numbers.dtype.name)
    weights = dict(zip(errors.watched, errors.error.weights, strict=True))
    of_sum = 1 + p.after(len(weights) + 2)

    def upward(value: float) -> str:
        return f.numbers.text(_toward(max(of_sum * value, p.tiny), math.inf, f.numbers).item())

    def watch(node: int, value: Array) -> None:
        if node in weights and (size := value.places.size):
            weight = upward(weights[node] * (1 + p.after(size + 4)))
            f.line(f"if (radius) error += {weight} * norm_of({f.pointer(value)}, {size});")

    f.line(f"real error = {upward(errors.error.constant + len(weights) * p.tiny)};")
    return watch


def radius_function(classifier: Classifier, classes: int, constants: Constants) -> str:
    """Returns the C for `Head.radii`, with every number rounded to the safe side."""
    head, numbers, growth = classifier.head, constants.numbers, classifier.errors.error.growth

    def toward(value: np.ndarray | float, side: float) -> np.ndarray:
        return _toward(value, side, numbers)

    bound = numbers.text(toward(classifier.bound + growth, math.inf).item())
    limits = {
        name: numbers.text(toward(value, side).item())
        for name, value, side in (("low", head.low, math.inf), ("high", head.high, -math.inf))
        if math.isfinite(value)
    }
    if classes == 1:
        low, high = (
            numbers.text(toward(x, s).item()) for x, s in ((head.low, -1e30), (head.high, 1e30))
        )
        margin = f"top > {high} ? top - {high} : {low} - top"
        lines = [f"radius = fmin$(radius, reach({margin}, error, {bound}));"]
    else:
        gaps = toward(classifier.gaps + growth, math.inf)
        gap = numbers.text(gaps.max().item())
        if gaps.ndim and classes <= MOST_PAIRED_CLASSES:
            gap = f"{constants.add(gaps).name}[{classes} * winner + j]"
        apart = f" + {numbers.text(toward(head.margin, math.inf).item())}" if head.margin else ""
        reaches = [f"reach(top - sign * logits[j], error{apart}, {gap})"]
        if "high" in limits:
            reaches.append(f"reach({limits['high']} - sign * logits[j], error, {bound})")
        lines = [f"for (int j = 0; j < {classes}; ++j) {{"]
        lines += [f"    if (j != winner) radius = fmin$(radius, {reach});" for reach in reaches]
        lines += ["}"]
        if "low" in limits:
            lines.append(f"radius = fmin$(radius, reach(top - {limits['low']}, error, {bound}));")
    limit = np.finfo(numbers.dtype)
    shrink, body = numbers.text(1 - 4 * float(limit.eps)), "\n    ".join(lines)
    return f"""
/* It allows for squares that underflow. */
static real norm_of(const real *v, int count)
{{
    real total = {numbers.text(2 * float(limit.tiny))} * (real)count;
    for (int i = 0; i < count; ++i) total += v[i] * v[i];
    return total < {numbers.text(classifier.largest_norm**2)} ? sqrt$(total) : (real)INFINITY;
}}

static real reach(real margin, real error, real gain)
{{
    margin = margin * {shrink} - error;
    return margin > 0 && isfinite(margin) ? margin / gain * {shrink} : 0;
}}

static real radius_of(const real *logits, real error)
{{
    const real sign = {numbers.text(head.sign)};
    real top, radius = {numbers.text(toward(classifier.largest_radius, 0).item())};
    int winner = 0;
    for (int j = 0; j < {classes}; ++j) {{
        if (!isfinite(logits[j])) return 0;
        if (sign * logits[j] > sign * logits[winner]) winner = j;
    }}
    top = sign * logits[winner];
    {body}
    return radius;
}}"""
