"""The certified radius of a classifier, as a C function of its logits."""

import math
from typing import NamedTuple

import numpy as np

from keras_robust.certify._heads import Head
from keras_robust.serving.c._function import Constants

# With more classes, a bound for each pair would take more flash than it is worth.
MOST_PAIRED_CLASSES = 128


class Classifier(NamedTuple):
    head: Head
    bound: float  # Of all the logits.
    gaps: np.ndarray | float  # Of the difference of each pair.


def radius_function(classifier: Classifier, classes: int, constants: Constants) -> str:
    """`Head.radii`, with every number rounded to the safe side."""
    head, numbers = classifier.head, constants.numbers

    def toward(value: np.ndarray | float, side: float) -> np.ndarray:
        return np.nextafter(np.asarray(value).astype(numbers.dtype), numbers.dtype.type(side))

    bound = numbers.text(toward(classifier.bound, math.inf).item())
    limits = {
        name: numbers.text(toward(value, side).item())
        for name, value, side in (("low", head.low, math.inf), ("high", head.high, -math.inf))
        if math.isfinite(value)
    }
    if classes == 1:
        low, high = (
            numbers.text(toward(x, s).item()) for x, s in ((head.low, -1e30), (head.high, 1e30))
        )
        lines = [f"radius = reach(top > {high} ? top - {high} : {low} - top, {bound});"]
    else:
        gaps = toward(classifier.gaps, math.inf)
        gap = numbers.text(gaps.max().item())
        if gaps.ndim and classes <= MOST_PAIRED_CLASSES:
            gap = f"{constants.add(gaps).name}[{classes} * winner + j]"
        reaches = [f"reach(top - sign * logits[j], {gap})"]
        if "high" in limits:
            reaches.append(f"reach({limits['high']} - sign * logits[j], {bound})")
        lines = [f"radius = reach(top - {limits['low']}, {bound});"] if "low" in limits else []
        lines += [f"for (int j = 0; j < {classes}; ++j) {{"]
        lines += [f"    if (j != winner) radius = fmin$(radius, {reach});" for reach in reaches]
        lines += ["}"]
    shrink = numbers.text(1 - 4 * float(np.finfo(numbers.dtype).eps))
    body = "\n    ".join(lines)
    return f"""
static real reach(real margin, real gain)
{{
    return margin > 0 && isfinite(margin) ? margin / gain * {shrink} : 0;
}}

static real radius_of(const real *logits, const real *input, int inputs)
{{
    const real sign = {numbers.text(head.sign)};
    real top, radius = (real)INFINITY;
    int winner = 0;
    for (int i = 0; i < inputs; ++i) {{
        if (!isfinite(input[i])) return 0;
    }}
    for (int j = 0; j < {classes}; ++j) {{
        if (!isfinite(logits[j])) return 0;
        if (sign * logits[j] > sign * logits[winner]) winner = j;
    }}
    top = sign * logits[winner];
    {body}
    return radius;
}}"""
