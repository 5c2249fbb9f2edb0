"""Sizes of axes, including those that are unknown until the model runs.

Keras writes every unknown size as `None`, yet two of them need not be equal. Here an unknown size
is a formula in the free sizes of the model's inputs, and never falls when one of those grows.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterable, Mapping
from typing import TypeAlias


class Free:
    """An unknown size that depends on no other."""


@dataclasses.dataclass(frozen=True)
class Formula:
    function: Callable[..., int]
    arguments: tuple["Size", ...]


Size: TypeAlias = int | Free | Formula
Shape: TypeAlias = tuple[Size, ...]  # It is one sample's shape, without the batch axis.

_ENDLESS = 2**200


def _formula(function: Callable[..., int], *arguments: Size) -> Size:
    known = all(isinstance(argument, int) for argument in arguments)
    return function(*arguments) if known else Formula(function, arguments)


def _sum(*terms: int) -> int:
    return max(sum(terms), 0)


def _product(*factors: int) -> int:
    return math.prod(factors)


def _quotient(dividend: int, divisor: int) -> int:
    return dividend // divisor


def _widest(*sizes: int) -> int:
    return max(sizes) if all(sizes) else 0


def from_keras(shape: Iterable[int | None]) -> Shape:
    """Converts a batch's shape to a sample's. Each `None` becomes a free size of its own."""
    return tuple(Free() if size is None else int(size) for size in shape)[1:]


def total(*terms: Size) -> Size:
    """Returns the sum, or 0 if that is negative."""
    return _formula(_sum, *terms)


def product(*factors: Size) -> Size:
    return _formula(_product, *factors)


def quotient(dividend: Size, divisor: int) -> Size:
    return _formula(_quotient, dividend, divisor)


def at_most(size: Size, limit: int) -> Size:
    return _formula(min, size, limit)


def windows(size: Size, window: int, stride: int, padded: bool) -> Size:
    """Returns how many windows a pooling or a convolution takes along an axis."""
    return quotient(total(size, stride - (1 if padded else window)), stride)


def broadcast(*sizes: Size) -> Size:
    """Returns the size of an elementwise result."""
    wide = [size for size in dict.fromkeys(sizes) if size != 1]
    known = [size for size in wide if isinstance(size, int)]
    if known:
        return max(known)
    return _formula(_widest, *wide) if len(wide) > 1 else wide[0] if wide else 1


def free_sizes(size: Size) -> set[Free]:
    if isinstance(size, Formula):
        return set().union(*map(free_sizes, size.arguments))
    return {size} if isinstance(size, Free) else set()


def value_of(size: Size, values: Mapping[Free, int]) -> int:
    if isinstance(size, Formula):
        return size.function(*(value_of(argument, values) for argument in size.arguments))
    return values[size] if isinstance(size, Free) else size


def _last_at_one(size: Size, least: dict[Free, int], free: Free) -> int:
    """Returns the largest value of one free size at which `size` is still at most 1."""
    low, high = least[free], 2
    while value_of(size, least | {free: high}) <= 1:
        if high >= _ENDLESS:
            return high
        low, high = high, high * high
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if value_of(size, least | {free: middle}) <= 1 else (low, middle)
    return low


def most_copies(size: Size, result: Size) -> float:
    """Returns the most times that an axis of this size can be repeated, to broadcast to `result`.

    It is repeated only while its size is 1. That caps the free sizes, and so caps the result.
    """
    if size == result:
        return 1
    frees, most = list(free_sizes(size) | free_sizes(result)), 1
    # An empty axis hides the other factors of a product, so each is tried empty and not.
    for lows in itertools.product((0, 1), repeat=len(frees)):
        least = dict(zip(frees, lows, strict=True))
        if value_of(size, least) <= 1:
            largest = {free: low and _last_at_one(size, least, free) for free, low in least.items()}
            if value_of(size, largest) >= 1:
                most = max(most, value_of(result, largest))
    return most if most < math.isqrt(_ENDLESS) else math.inf
