"""For each plain operation: its gain, and the most that its own rounding adds, in the ℓ2 norm.

With unit roundoff u, k roundings in a row change a value by a factor of at most 1 + γ(k), where
γ(k) = (1 + u)ᵏ − 1 (Higham, 2002). Any value below the least normal number may be lost.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from keras_robust.certificates._convolution import convolution_norm
from keras_robust.numerics._linalg import machine_epsilon, spectral_norm
from keras_robust.program._program import Scan
from keras_robust.program._signal import NoBound
from keras_robust.program.operations import _elementwise as elementwise
from keras_robust.program.operations import _moves as moves
from keras_robust.program.operations import _products as products
from keras_robust.program.operations._base import Operation
from keras_robust.program.operations._slopes import slope_of

RECURRENT = "it is recurrent, and no useful bound is known for the rounding of a state"
LIBRARY_ROUNDINGS = 16  # `exp`, `tanh` and the like are assumed to be this accurate.
# Each term of a sum of products is rounded four times: its weight as stored and as bounded, the
# product, and a last cast.
_TERM_ROUNDINGS = 4
_EXACT_MAPS = ("abs", "linear", "relu")
_PIECEWISE_LINEAR = ("at_least", "at_most", "clip", "leaky_relu")


class Precision(NamedTuple):
    unit: float  # This is the unit roundoff.
    tiny: float  # This is the least normal number.
    largest: float

    @classmethod
    def of(cls, *dtypes: str) -> "Precision":
        """Returns the worst limits among the dtypes.

        The unit allows for a result that is first rounded to a wider type.
        """
        limits = [np.finfo("float32" if dtype == "bfloat16" else dtype) for dtype in dtypes]
        unit = max(map(machine_epsilon, dtypes)) / 2 * (1 + 2.0**-10)
        tiny, largest = max(float(x.tiny) for x in limits), min(float(x.max) for x in limits)
        return cls(unit, tiny, 0.99 * largest)

    def after(self, roundings: float) -> float:
        """Returns γ for so many roundings.

        It is capped, since past the cap it certifies nothing.
        """
        return math.expm1(min(roundings * math.log1p(self.unit), 100))


class Site(NamedTuple):
    """Where an operation runs."""

    precision: Precision
    shapes: Sequence[tuple[int, ...]]  # These are its sources' shapes, for one sample.
    result: tuple[int, ...]
    # If its sums of products have a known order, this counts the additions to a running total, and
    # those that a term has been through before that.
    order: tuple[int, int] | None = None

    @property
    def spreads(self) -> np.ndarray:
        """Returns the factor by which broadcasting raises the norm of each source."""
        return np.sqrt([math.prod(self.result) / max(math.prod(x), 1) for x in self.shapes])

    def norm_of(self, constant: ArrayLike) -> float:
        """Returns a constant's norm, once it is broadcast to the result."""
        copies = math.prod(self.result) / max(np.size(constant), 1)
        return float(np.linalg.norm(np.ravel(constant))) * math.sqrt(copies)


class Local(NamedTuple):
    """An operation's gain from each source, and the bound of its own rounding.

    With N the norms of its sources, that bound is `relative` · N + `absolute`.
    It holds while `load` · N + `fixed_load` is below 1, since then nothing overflows.
    """

    gains: Any
    relative: Any = 0.0
    absolute: float = 0.0
    load: Any = 0.0
    fixed_load: float = 0.0


def _largest(*constants: ArrayLike) -> float:
    """Returns four times the largest magnitude, so that one which fits has a normal reciprocal."""
    return 4 * max((float(np.abs(x).max(initial=0)) for x in constants), default=0)


@functools.singledispatch
def local(operation: Operation, site: Site) -> Local:
    if isinstance(operation, Scan):
        raise NoBound(RECURRENT)
    raise NoBound("no bound is known for its rounding")


@local.register
def _exact(
    operation: moves.Reshape
    | moves.View
    | moves.Pad
    | moves.Concatenate
    | moves.Sort
    | products.Largest,
    site: Site,
) -> Local:
    return Local(np.ones(len(site.shapes)))


@local.register
def _copying(operation: moves.Repeat | elementwise.Extreme, site: Site) -> Local:
    return Local(site.spreads)


@local.register
def _gather(operation: moves.Gather, site: Site) -> Local:
    return Local([math.sqrt(np.bincount(operation.indices).max())])


def _overlap(operation: products.Sliding) -> int:
    """Returns the most windows that hold one element."""
    return math.prod(-(-k // s) for k, s in zip(operation.taps, operation.strides, strict=True))


@local.register
def _max_pool(operation: products.MaxPool, site: Site) -> Local:
    return Local([math.sqrt(_overlap(operation))])


@local.register
def _rounded(operation: moves.Rounded, site: Site) -> Local:
    return Local([1.0], site.precision.unit, load=1 / site.precision.largest)


def _averaging(gains: ArrayLike, count: int, site: Site) -> Local:
    """Bounds a sum of so many terms, perhaps divided, whose weights are alike in magnitude."""
    p, gains = site.precision, np.asarray(gains)
    growth = p.after(count + _TERM_ROUNDINGS)
    lost = 3 * count * p.tiny * (1 + growth) * math.sqrt(math.prod(site.result))
    load = math.sqrt(count) * (1 + growth) / p.largest
    return Local(gains, growth * gains, lost, load, _largest(count) / p.largest)


@local.register
def _sum(operation: elementwise.Sum, site: Site) -> Local:
    return _averaging(site.spreads / operation.divisor, len(operation.signs), site)


@local.register
def _over_axes(operation: products.Mean | products.Total, site: Site) -> Local:
    count = math.prod(site.shapes[0][axis] for axis in operation.axes)
    return _averaging(
        [count ** (0.5 if isinstance(operation, products.Total) else -0.5)], count, site
    )


@local.register
def _average_pool(operation: products.AveragePool, site: Site) -> Local:
    gain = math.sqrt(_overlap(operation) / operation.counts(site.shapes[0]).min())
    return _averaging([gain], math.prod(operation.taps), site)


def scale_roundings(operation: elementwise.Scale) -> tuple[int, np.ndarray]:
    """Returns how many roundings each term takes, and the size of the terms that make up its
    offset.
    """
    if operation.shift is None:
        return _TERM_ROUNDINGS + 1, abs(operation.offset)
    terms = abs(operation.offset) + 2 * abs(operation.factor * operation.shift)
    return _TERM_ROUNDINGS + 4 + LIBRARY_ROUNDINGS, terms


@local.register
def _scale(operation: elementwise.Scale, site: Site) -> Local:
    p, (count, terms), [spread] = site.precision, scale_roundings(operation), site.spreads
    factor, growth = float(abs(operation.factor).max()), p.after(count)
    # A normalisation keeps the square of its factor's reciprocal, which must be normal too.
    inner: list[ArrayLike] = [] if operation.shift is None else [operation.shift, factor**2]
    return Local(
        [factor * spread],
        (growth * factor + p.tiny) * spread,
        growth * site.norm_of(terms) + site.norm_of(p.tiny * (4 + 2 * factor)),
        max(factor, 1) * (1 + growth) / p.largest,
        _largest(factor, terms, *inner) * (1 + growth) / p.largest,
    )


def map_scale(operation: elementwise.Map) -> float:
    """Returns what a library function's error is relative to, beside its argument or its result."""
    return max(_largest(*operation.constants) / 4, 1)


@local.register
def _map(operation: elementwise.Map, site: Site) -> Local:
    if (slope := slope_of(operation)) is None:
        raise NoBound(f"the slope of '{operation.name}' has no bound")
    p, [spread] = site.precision, site.spreads
    gain, constants = slope.largest * spread, _largest(*operation.constants) / p.largest
    if operation.name in _EXACT_MAPS:
        return Local([gain])
    # Some formulas multiply by 6 before they divide, and one takes a square.
    load = 8 * max(slope.largest, 1) / p.largest
    load = max(load, 2 / math.sqrt(p.largest)) if operation.name == "squareplus" else load
    if operation.name in _PIECEWISE_LINEAR:
        growth, at_zero = p.after(_TERM_ROUNDINGS), operation(np.zeros((1, *site.shapes[0])))
        lost = site.norm_of(p.tiny * (2 + slope.largest))
        absolute = growth * site.norm_of(at_zero) + lost
        return Local([gain], growth * gain + p.tiny * spread, absolute, load, constants)
    error = p.after(LIBRARY_ROUNDINGS) * map_scale(operation)
    return Local([gain], error * spread, site.norm_of(error), load, constants)


@local.register
def _softmax(operation: products.Softmax, site: Site) -> Local:
    """Bounds a softmax.

    It shifts the logits by their largest or their `logsumexp`, with rounding.
    """
    p, count = site.precision, math.prod(site.result[axis] for axis in operation.axes)
    growth = p.after(2 * count + 4 * LIBRARY_ROUNDINGS) * (1 + math.log(count))
    load = max(2 * p.unit, 2 / p.largest)  # A shift that is off by 1 is no longer a small error.
    underflow = 8 * count * p.tiny  # The largest share must stay a normal number.
    if operation.is_log:
        relative = 4 * p.unit * (1 + math.sqrt(count))
        return Local([math.sqrt(count)], relative, site.norm_of(growth), load, underflow)
    absolute = site.norm_of(growth / math.sqrt(count) + 2 * p.tiny)
    return Local([0.5], 4 * p.unit * (1 + growth), absolute, load, underflow)


def _products(
    kernels: Sequence[np.ndarray],
    norm: Callable,
    terms: int,
    bias: ArrayLike,
    site: Site,
    spare: float = 0,
) -> Local:
    """Bounds the rounding of z = W h + b. `norm` gives the operator's norm from a kernel.

    Each term is off by γ of its own size. Every partial sum, in any order, lies between the sum of
    the negative terms and that of the positive ones, so it is at most (|W||h| + |b| + |z|) / 2.
    """
    p, (additions, depth) = site.precision, site.order or (terms, 0)
    gains, sizes = (np.array([norm(f(K)) for K in kernels]) for f in (np.asarray, np.abs))
    of_terms = p.after(_TERM_ROUNDINGS + depth + spare)
    of_sums = p.after(additions) * (1 + of_terms)
    growth, offset = 1 + of_terms + of_sums, site.norm_of(bias)
    small = [(K != 0) & (abs(K) < p.tiny) for K in kernels]
    lost_weights = np.array([p.tiny * norm(mask * 1.0) if mask.any() else 0 for mask in small])
    lost_inputs = p.tiny * sizes @ np.sqrt([*map(math.prod, site.shapes)])
    return Local(
        gains,
        of_terms * sizes + of_sums * (sizes + gains) / 2 + growth * lost_weights,
        (growth - 1) * offset + growth * (lost_inputs + site.norm_of(2 * (terms + 1) * p.tiny)),
        growth * sizes / p.largest,
        (growth * offset + _largest(*kernels)) / p.largest,
    )


@local.register
def _affine(operation: products.Affine, site: Site) -> Local:
    kernels = operation.kernels
    terms = int(np.count_nonzero(np.vstack(kernels), axis=0).max(initial=0))
    return _products(kernels, spectral_norm, terms, operation.bias, site, operation.spare_roundings)


@local.register
def _convolution(operation: products.Convolution, site: Site) -> Local:
    def norm(kernel: np.ndarray) -> float:
        return convolution_norm(kernel, operation.strides, operation.dilations, outputs)

    outputs = site.result[-operation.rank : -1]
    terms = math.prod(operation.taps) * operation.kernel.shape[-2]
    return _products([operation.kernel], norm, terms, operation.bias, site)


@local.register
def _einsum(operation: products.Einsum, site: Site) -> Local:
    given, labels, result = operation.labels
    sizes = dict(zip(labels, operation.kernel.shape, strict=True))
    shared, summed, new = products.einsum_groups(given, labels, result)
    stack = [math.prod(sizes[k] for k in group) for group in (shared, summed, new)]
    matrices = np.einsum(f"{labels}->{shared}{summed}{new}", operation.kernel).reshape(stack)
    return _products([matrices], lambda K: np.linalg.norm(K, 2, (1, 2)).max(), stack[1], 0, site)
