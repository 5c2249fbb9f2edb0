"""Operations on each element by itself. A target needs only their `formula`."""

import functools
import operator
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from keras_robust.backend import impl
from keras_robust.numerics._activations import as_function
from keras_robust.numerics._linalg import to_float64
from keras_robust.program.operations._base import Operation, like, operation
from keras_robust.program.operations._formulas import FORMULAS, NUMPY, Algebra, Operand


def trimmed(array: ArrayLike) -> np.ndarray:
    """Drops an array's leading axes of size 1, which broadcasting supplies anyway."""
    array = np.asarray(array, "float64")
    while array.ndim and len(array) == 1:
        array = array[0]
    return np.asarray(array)


class Elementwise(Operation):
    """An operation on each element. Its sources and constants broadcast against one another."""

    @property
    def constants(self) -> tuple[np.ndarray, ...]:
        return ()

    def formula(self, m: Algebra, *operands: Operand) -> Operand:
        """Computes one result, from one element of each source and then of each constant."""
        raise NotImplementedError

    @property
    def rank(self) -> int:
        return max((constant.ndim for constant in self.constants), default=0)

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        constants = (like(constant, arrays[0]) for constant in self.constants)
        return np.asarray(self.formula(NUMPY, *arrays, *constants))


@operation
class Scale(Elementwise):
    factor: np.ndarray
    offset: np.ndarray
    # This is a normalisation's mean, which Keras subtracts apart from the rest of the offset.
    shift: np.ndarray | None = None

    @property
    def constants(self) -> tuple[np.ndarray, ...]:
        return trimmed(self.factor), trimmed(self.offset)

    def formula(self, m: Algebra, *operands: Operand) -> Operand:
        v, factor, offset = operands
        return v * factor + offset


@operation
class Sum(Elementwise):
    """The sum of the sources, each with its sign, divided by a whole number."""

    signs: tuple[int, ...]
    divisor: int = 1

    def formula(self, m: Algebra, *operands: Operand) -> Operand:
        terms = (v if sign > 0 else -v for sign, v in zip(self.signs, operands, strict=True))
        total = functools.reduce(operator.add, terms)
        return total / self.divisor if self.divisor > 1 else total


@operation
class Product(Elementwise):
    is_affine = False

    def formula(self, m: Algebra, *operands: Operand) -> Operand:
        return functools.reduce(operator.mul, operands)


@operation
class Extreme(Elementwise):
    """The larger of two sources, or the smaller. It is NaN if either is."""

    is_affine = False

    is_larger: bool

    def formula(self, m: Algebra, *operands: Operand) -> Operand:
        a, b = operands
        if_rising, if_falling = (b, a) if self.is_larger else (a, b)
        return m.select(a, b, if_rising, m.select(b, a, if_falling, a + b))


@operation
class Map(Elementwise):
    """One of the `FORMULAS`, such as an activation."""

    is_affine = False

    name: str
    parameters: tuple = ()

    @property
    def constants(self) -> tuple[np.ndarray, ...]:
        return tuple(map(trimmed, self.parameters))

    def formula(self, m: Algebra, *operands: Operand) -> Operand:
        return FORMULAS[self.name](m, *operands)


@operation
class Foreign(Elementwise):
    """A user's own activation. Only Keras can run it, in float32, so no target exports it."""

    is_affine = False

    activation: Callable

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        [v], function = arrays, as_function(self.activation)
        tensor = impl.constant(v.real.reshape(1, -1), "float32")
        both = to_float64((function(tensor), impl.slopes(function, tensor)))
        value, slope = (x.reshape(v.shape) for x in both)
        return value + 1j * slope * v.imag if np.iscomplexobj(v) else value
