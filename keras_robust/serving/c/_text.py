"""Small pieces of C99: numbers, expressions, comments and helper functions."""

import math
import re
import textwrap
from collections.abc import Callable, Iterable

import numpy as np
from numpy.typing import ArrayLike

from keras_robust.program.operations._formulas import Algebra

# Each `$` becomes the suffix of a float's functions.
HELPERS = {
    "add_product": """
/* out += matrix * in. Matrices are stored column by column. */
static inline void add_product(real *RESTRICT out, int rows, const real *RESTRICT matrix,
                               const real *RESTRICT in, int columns)
{
    int j = 0;
    for (; j < columns - columns % 4; j += 4, matrix += 4 * rows) {
        const real a = in[j], b = in[j + 1], c = in[j + 2], d = in[j + 3];
        for (int i = 0; i < rows; ++i) {
            out[i] += (matrix[i] * a + matrix[rows + i] * b)
                + (matrix[2 * rows + i] * c + matrix[3 * rows + i] * d);
        }
    }
    for (; j < columns; ++j, matrix += rows) {
        for (int i = 0; i < rows; ++i) out[i] += matrix[i] * in[j];
    }
}""",
    "add_long_product": """
/* Likewise, but with fewer additions to `out`, which leaves less rounding. */
static void add_long_product(real *RESTRICT out, int rows, const real *RESTRICT matrix,
                             const real *RESTRICT in, int columns)
{
    for (; columns >= 16; columns -= 16, in += 16, matrix += 16 * rows) {
        for (int i = 0; i < rows; ++i) {
            real parts[4];
            for (int k = 0; k < 4; ++k) {
                const real *const m = matrix + 4 * k * rows + i, *const v = in + 4 * k;
                parts[k] = (m[0] * v[0] + m[rows] * v[1])
                    + (m[2 * rows] * v[2] + m[3 * rows] * v[3]);
            }
            out[i] += (parts[0] + parts[1]) + (parts[2] + parts[3]);
        }
    }
    add_product(out, rows, matrix, in, columns);
}""",
    "larger": """
/* Unlike fmax, it passes NaN on. */
static inline real larger(real a, real b)
{
    return a > b || isnan(a) ? a : b;
}""",
    "sort_row": """
/* The least first, and NaN last. */
static void sort_row(real *v, int count)
{
    for (int i = 1; i < count; ++i) {
        const real next = v[i];
        int j = i;
        for (; j > 0 && (v[j - 1] > next || isnan(v[j - 1])); --j) v[j] = v[j - 1];
        v[j] = next;
    }
}""",
    "sparsemax_level": """
static real sparsemax_level(const real *v, int count)
{
    real level = -(real)INFINITY;
    for (int i = 0; i < count; ++i) {
        real total = -1, above = 0;
        for (int j = 0; j < count; ++j) {
            if (!(v[j] < v[i])) total += v[j], above += 1;
        }
        if (!(total / above <= level)) level = total / above;
    }
    return level;
}""",
}
_SYMBOLS = str.maketrans({"≤": "<=", "≥": ">=", "γ": "gamma", "ℓ": "l", "∞": "-infinity"})
_SYMBOLS |= str.maketrans({"°": "deg ", "µ": "u", "²": "2", "³": "3"})  # These occur in units.


def plain(text: str) -> str:
    """Returns text that cannot end a comment, splice a line or form a trigraph."""
    return re.sub(r"[^A-Za-z0-9_ .,:;()\[\]<>=+'|%/-]", "_", text.translate(_SYMBOLS))


def comment(paragraphs: Iterable[str]) -> str:
    wrapped = (
        textwrap.wrap(plain(text), 96, subsequent_indent="  ") or [""] for text in paragraphs
    )
    return (
        "/*\n"
        + "".join(f" * {line}".rstrip() + "\n" for lines in wrapped for line in lines)
        + " */"
    )


class Numbers:
    """Prints numbers in one dtype."""

    def __init__(self, dtype: str) -> None:
        self.dtype, self.suffix = np.dtype(dtype), "f" if dtype == "float32" else ""
        self.type = "float" if dtype == "float32" else "double"

    def literal(self, number: float | np.floating) -> str:
        """Returns the shortest text that reads back as the same number."""
        return np.format_float_scientific(number, unique=True, trim="0") + self.suffix

    def literals(self, array: ArrayLike) -> list[str]:
        """Returns the text of each number, and checks that it reads back as the rounded number.

        Certificates are checked on the rounded numbers, so the text must give just those.
        """
        with np.errstate(over="ignore"):
            stored = np.ravel(array).astype(self.dtype)
        if not np.isfinite(stored).all():
            raise ValueError(f"its weights are not finite in {self.dtype}")
        texts = [*map(self.literal, stored)]
        if not np.array_equal(np.array([t.removesuffix("f") for t in texts], self.dtype), stored):
            raise ValueError("its weights, as printed, are not those that were checked")
        return texts

    def text(self, value: "Expression | float") -> str:
        if isinstance(value, Expression):
            return value.text
        if math.isnan(value):
            return "(real)NAN"
        if value == round(value) and abs(value) < 1000:
            text = f"{value:.1f}{self.suffix}"
        else:
            [text] = self.literals(value)
        return f"({text})" if text.startswith("-") else text

    def algebra(self) -> Algebra:
        def function(name: str) -> Callable:
            return lambda v: Expression(f"{name}{self.suffix}({self.text(v)})", self)

        def select(*parts: "Expression | float") -> Expression:
            return Expression("({} <= {} ? {} : {})".format(*map(self.text, parts)), self)

        return Algebra(select, *map(function, Algebra._fields[1:]))


def _operator(symbol: str, is_reflected: bool = False) -> Callable:
    def apply(self: "Expression", other: "Expression | float") -> "Expression":
        texts = self.text, self.numbers.text(other)
        return Expression(
            "(" + f" {symbol} ".join(texts[:: -1 if is_reflected else 1]) + ")", self.numbers
        )

    return apply


class Expression:
    """C text that a formula can compute with."""

    def __init__(self, text: str, numbers: Numbers) -> None:
        self.text, self.numbers = text, numbers

    __add__, __sub__, __mul__, __truediv__ = map(_operator, "+-*/")
    __radd__, __rsub__, __rmul__, __rtruediv__ = (_operator(symbol, True) for symbol in "+-*/")

    def __neg__(self) -> "Expression":
        return Expression(f"(-{self.text})", self.numbers)
