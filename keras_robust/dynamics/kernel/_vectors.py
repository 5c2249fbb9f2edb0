"""Emits LLVM code for arithmetic on numbers and on SIMD vectors of them.

The code is written out because LLVM's own vectoriser cannot keep a block of sums in registers. It
uses no fast-math flags, so NaN and infinity behave as they do in the frameworks.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence

from llvmlite import ir
from numba.core import cgutils

INDEX = ir.IntType(64)
_INT32 = ir.IntType(32)


@dataclasses.dataclass(frozen=True)
class Lanes:
    """Emits operations on `count` numbers at once."""

    builder: ir.IRBuilder
    scalar: ir.Type
    count: int

    @property
    def bits(self) -> int:
        return 64 if isinstance(self.scalar, ir.DoubleType) else 32

    def of(self, scalar: ir.Type) -> ir.Type:
        return scalar if self.count == 1 else ir.VectorType(scalar, self.count)

    def constant(self, number: float, scalar: ir.Type | None = None) -> ir.Value:
        kind = self.of(scalar or self.scalar)
        return ir.Constant(kind, number if self.count == 1 else [number] * self.count)

    def call(self, name: str, result: ir.Type, *arguments: ir.Value) -> ir.Value:
        kind = ir.FunctionType(result, [argument.type for argument in arguments])
        function = cgutils.get_or_insert_function(self.builder.module, kind, name)
        return self.builder.call(function, arguments)

    @property
    def suffix(self) -> str:
        return f"f{self.bits}" if self.count == 1 else f"v{self.count}f{self.bits}"

    def at(self, pointer: ir.Value, offset: ir.Value | int) -> ir.Value:
        return self.builder.gep(pointer, [INDEX(offset) if isinstance(offset, int) else offset])

    def _typed(self, pointer: ir.Value) -> ir.Value:
        return self.builder.bitcast(pointer, self.of(self.scalar).as_pointer())

    def load(self, pointer: ir.Value, mask: ir.Value | None = None) -> "Value":
        """Loads a vector. Lanes that are masked off read no memory, and hold zero."""
        if mask is None:
            return Value(self, self.builder.load(self._typed(pointer), align=self.bits // 8))
        arguments = self._typed(pointer), _INT32(self.bits // 8), mask, self.constant(0.0)
        name = f"llvm.masked.load.{self.suffix}.p0"
        return Value(self, self.call(name, self.of(self.scalar), *arguments))

    def store(self, value: "Value", pointer: ir.Value, mask: ir.Value | None = None) -> None:
        if mask is None:
            self.builder.store(value.code, self._typed(pointer), align=self.bits // 8)
        else:
            arguments = value.code, self._typed(pointer), _INT32(self.bits // 8), mask
            self.call(f"llvm.masked.store.{self.suffix}.p0", ir.VoidType(), *arguments)

    def shuffle(self, a: ir.Value, b: ir.Value, order: Sequence[int]) -> ir.Value:
        return self.builder.shuffle_vector(a, b, ir.Constant(self.of(_INT32), list(order)))

    def repeated(self, code: ir.Value) -> ir.Value:
        if self.count == 1:
            return code
        empty = ir.Constant(self.of(code.type), ir.Undefined)
        first = self.builder.insert_element(empty, code, _INT32(0))
        return self.shuffle(first, empty, [0] * self.count)

    def broadcast(self, pointer: ir.Value) -> "Value":
        return Value(self, self.repeated(self.builder.load(pointer)))

    def first(self, count: ir.Value) -> ir.Value:
        """Returns a mask of the first `count` lanes."""
        order = ir.Constant(self.of(_INT32), list(range(self.count)))
        return self.builder.icmp_signed(
            "<", order, self.repeated(self.builder.trunc(count, _INT32))
        )


@dataclasses.dataclass(frozen=True)
class Value:
    """A vector in the emitted code. Its operators emit the arithmetic."""

    lanes: Lanes
    code: ir.Value

    def _code(self, other: "Value | float") -> ir.Value:
        return other.code if isinstance(other, Value) else self.lanes.constant(float(other))

    def _binary(self, name: str, a: "Value | float", b: "Value | float") -> "Value":
        return Value(self.lanes, getattr(self.lanes.builder, name)(self._code(a), self._code(b)))

    def __add__(self, other: "Value | float") -> "Value":
        return self._binary("fadd", self, other)

    def __sub__(self, other: "Value | float") -> "Value":
        return self._binary("fsub", self, other)

    def __rsub__(self, other: float) -> "Value":
        return self._binary("fsub", other, self)

    def __mul__(self, other: "Value | float") -> "Value":
        return self._binary("fmul", self, other)

    def __truediv__(self, other: "Value") -> "Value":
        return self._binary("fdiv", self, other)

    def __rtruediv__(self, other: float) -> "Value":
        return self._binary("fdiv", other, self)

    def times_plus(self, factor: "Value | float", term: "Value | float") -> "Value":
        name, codes = f"llvm.fmuladd.{self.lanes.suffix}", map(self._code, (self, factor, term))
        return Value(self.lanes, self.lanes.call(name, self.code.type, *codes))

    def choose(self, test: str, limit: float, yes: "Value | float", no: "Value | float") -> "Value":
        """Returns `yes` where this value passes the test, and `no` elsewhere. NaN fails."""
        passes = self.lanes.builder.fcmp_ordered(test, self.code, self._code(limit))
        return Value(self.lanes, self.lanes.builder.select(passes, *map(self._code, (yes, no))))

    def at_least(self, low: float) -> "Value":
        return self.choose("<", low, low, self)

    def at_most(self, high: float) -> "Value":
        return self.choose(">", high, high, self)

    def lane(self, index: int) -> "Value":
        single = dataclasses.replace(self.lanes, count=1)
        return Value(single, self.lanes.builder.extract_element(self.code, _INT32(index)))


def _polynomial(x: Value, coefficients: Sequence) -> Value:
    """Evaluates a polynomial by Estrin's scheme, whose chain of dependent operations is short."""
    while len(coefficients) > 1:
        pairs = zip(coefficients[1::2], coefficients[::2], strict=False)
        odd = coefficients[-1:] if len(coefficients) % 2 else []
        coefficients, x = [*(x.times_plus(high, low) for high, low in pairs), *odd], x * x
    return coefficients[0]


def _exponential(x: Value) -> tuple[Value, Value]:
    """Returns (s, p) with exp x = s (1 + p), for |x| up to 80. s is a power of 2."""
    lanes, builder = x.lanes, x.lanes.builder
    fraction, bias, terms = (52, 1023, 12) if lanes.bits == 64 else (23, 127, 6)
    # Adding this leaves the nearest whole number in the last bits.
    shifted = x.times_plus(1 / math.log(2), 1.5 * 2**fraction)
    k, high = shifted - 1.5 * 2**fraction, 355 / 512
    r = k.times_plus(2.1219444005469058e-4, k.times_plus(-high, x))  # That is high − log 2.
    p = (r * r).times_plus(_polynomial(r, [1 / math.factorial(n + 2) for n in range(terms)]), r)
    integer = ir.IntType(lanes.bits)
    exponent = builder.shl(
        builder.bitcast(shifted.code, lanes.of(integer)), lanes.constant(fraction, integer)
    )
    scale = builder.add(exponent, lanes.constant(bias << fraction, integer))
    return Value(lanes, builder.bitcast(scale, x.code.type)), p


def _expm1(x: Value) -> Value:
    scale, p = _exponential(x)
    return scale.times_plus(p, scale - 1)


def _tanh(v: Value) -> Value:
    e = _expm1((v + v).at_least(-40).at_most(40))
    return e / (e + 2)


def _softplus(v: Value) -> Value:
    scale, p = _exponential(v.choose(">", 0, 0 - v, v).at_least(-80))
    e = scale.times_plus(p, scale)
    y = e / (e + 2)  # log(1 + e) = 2 artanh y
    series = [2 / (2 * n + 1) for n in range(17 if v.lanes.bits == 64 else 8)]
    return y.times_plus(_polynomial(y * y, series), v.at_least(0))


# Each activation is listed with its slope, as a function of its output.
RESPONSES: dict[str, tuple[Callable[[Value], Value], Callable[[Value], Value]]] = {
    "elu": (
        lambda v: v.choose(">", 0, v, _expm1(v.at_least(-40).at_most(0))),
        lambda w: w.choose(">", 0, 1, w + 1),
    ),
    "leaky_relu": (lambda v: v.choose("<", 0, v * 0.2, v), lambda w: w.choose("<", 0, 0.2, 1)),
    "relu": (lambda v: v.at_least(0), lambda w: w.choose(">", 0, 1, 0)),
    "sigmoid": (
        lambda v: 1 / (_expm1((0 - v).at_least(-40).at_most(80)) + 2),
        lambda w: w * (1 - w),
    ),
    "softplus": (_softplus, lambda w: 0 - _expm1((0 - w).at_least(-40))),
    "tanh": (_tanh, lambda w: w.times_plus(0 - w, 1)),
}
