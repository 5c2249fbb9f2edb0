"""Elementwise functions, each written once for every target.

A formula takes an `Algebra` and its operands. Those are arrays, C expressions or CasADi symbols.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.special

Operand: TypeAlias = Any  # Each target has a class of its own, with arithmetic operators.


class Algebra(NamedTuple):
    """What a target provides, beside arithmetic. `select(a, b, x, y)` is x if a ≤ b, else y."""

    select: Callable[[Operand, Operand, Operand, Operand], Operand]
    exp: Callable
    expm1: Callable
    log1p: Callable
    sqrt: Callable
    tanh: Callable
    erf: Callable
    sin: Callable
    cos: Callable
    atan: Callable
    asinh: Callable


def _select(a: Operand, b: Operand, x: Operand, y: Operand) -> Operand:
    return np.where(np.real(a) <= np.real(b), x, y)


NUMPY = Algebra(
    *(_select, np.exp, np.expm1, np.log1p, np.sqrt, np.tanh, scipy.special.erf),
    *(np.sin, np.cos, np.arctan, np.arcsinh),
)

# NaN fails every test, so each formula has its operand in the last branch, and passes NaN on.


def _abs(m: Algebra, v: Operand) -> Operand:
    return m.select(v, 0, -v, v)


def _relu(m: Algebra, v: Operand) -> Operand:
    return m.select(v, 0, 0, v)


def _clip(m: Algebra, v: Operand, low: Operand, high: Operand) -> Operand:
    return m.select(v, low, low, m.select(high, v, high, v))


def _elu(m: Algebra, v: Operand, alpha: Operand = 1.0) -> Operand:
    return m.select(v, 0, alpha * m.expm1(m.select(v, 0, v, 0)), v)


def _celu(m: Algebra, v: Operand, alpha: Operand = 1.0) -> Operand:
    return m.select(v, 0, _elu(m, v / alpha, alpha), v)


def _soft_shrink(m: Algebra, v: Operand, threshold: Operand = 0.5) -> Operand:
    return v - _clip(m, v, -threshold, threshold)


def _squareplus(m: Algebra, v: Operand, b: Operand = 4) -> Operand:
    return (v + m.sqrt(v * v + b)) / 2


def _gelu_by_tanh(m: Algebra, v: Operand) -> Operand:
    return v * (1 + m.tanh(math.sqrt(2 / math.pi) * (v + 0.044715 * v * v * v))) / 2


def _leaky_relu(m: Algebra, v: Operand, slope: Operand = 0.2) -> Operand:
    return m.select(v, 0, slope * v, v)


def _sigmoid(m: Algebra, v: Operand) -> Operand:
    small = m.exp(-_abs(m, v))
    return m.select(v, 0, small, 1) / (1 + small)


def _softplus(m: Algebra, v: Operand) -> Operand:
    return _relu(m, v) + m.log1p(m.exp(-_abs(m, v)))


def _hard_sigmoid(m: Algebra, v: Operand) -> Operand:
    return _clip(m, v + 3, 0, 6) / 6


def _fraction(m: Algebra, v: Operand, most: Operand) -> Operand:
    """Returns a value from 0 to 1. Up to `most` counts as 1, and anything else gives NaN."""
    return m.select(0, v, m.select(v, most, m.select(v, 1, v, 1), math.nan), math.nan)


# These are Keras's activations, by their own names.
ACTIVATIONS: dict[str, Callable] = {
    "celu": _celu,
    "elu": _elu,
    "exponential": lambda m, v: m.exp(v),
    "gelu": lambda m, v: v * (1 + m.erf(v * math.sqrt(0.5))) / 2,
    "hard_sigmoid": _hard_sigmoid,
    "hard_silu": lambda m, v: v * _hard_sigmoid(m, v),
    "hard_tanh": lambda m, v: _clip(m, v, -1, 1),
    "leaky_relu": _leaky_relu,
    "linear": lambda m, v: v,
    "log_sigmoid": lambda m, v: -_softplus(m, -v),
    "mish": lambda m, v: v * m.tanh(_softplus(m, v)),
    "relu": _relu,
    "relu6": lambda m, v: _clip(m, v, 0, 6),
    "selu": lambda m, v: 1.0507009873554805 * _elu(m, v, 1.6732632423543773),
    "sigmoid": _sigmoid,
    "silu": lambda m, v: v * _sigmoid(m, v),
    "soft_shrink": _soft_shrink,
    "softplus": _softplus,
    "softsign": lambda m, v: v / (1 + _abs(m, v)),
    "sparse_plus": lambda m, v: m.select(v, -1, 0, m.select(v, 1, (v + 1) * (v + 1) / 4, v)),
    "sparse_sigmoid": lambda m, v: _clip(m, (v + 1) / 2, 0, 1),
    "squareplus": _squareplus,
    "tanh": lambda m, v: m.tanh(v),
    "tanh_shrink": lambda m, v: v - m.tanh(v),
}
FORMULAS: dict[str, Callable] = ACTIVATIONS | {
    "abs": _abs,
    "asinh": lambda m, v: m.asinh(v),
    "at_least": lambda m, v, low: m.select(v, low, low, v),
    "at_most": lambda m, v, high: m.select(high, v, high, v),
    "atan": lambda m, v: m.atan(v),
    "between": lambda m, v, low, high: m.select(low, v, m.select(v, high, 1, 0), 0),
    "between_or_zero": lambda m, v, low, high: m.select(low, v, m.select(v, high, v, 0), 0),
    "clip": _clip,
    "capped_relu": lambda m, v, slope, top: m.select(v, 0, slope * v, m.select(top, v, top, v)),
    "cos": lambda m, v: m.cos(v),
    "erf": lambda m, v: m.erf(v),
    "fraction": _fraction,
    "gelu_by_tanh": _gelu_by_tanh,
    "sin": lambda m, v: m.sin(v),
    "sqrt": lambda m, v: m.sqrt(v),
}
