"""Writes C99 text: numbers, constants, activations and the two files."""

import re
import textwrap

import numpy as np

from keras_robust.backend import Tensor

# `v` is the argument. Each `$` becomes the suffix of a float's literals and functions.
ACTIVATIONS = {
    "celu": "v > 0 ? v : expm1$(v)",
    "elu": "v > 0 ? v : expm1$(v)",
    "gelu": "v * (1 + erf$(v * 0.70710678118654752$)) / 2",
    "hard_sigmoid": "v < -3 ? 0 : v > 3 ? 1 : (v + 3) / 6",
    "hard_tanh": "v < -1 ? -1 : v > 1 ? 1 : v",
    "leaky_relu": "v < 0 ? 0.2$ * v : v",
    "linear": "v",
    "log_sigmoid": "(v < 0 ? v : 0) - log1p$(exp$(-fabs$(v)))",
    "relu": "v < 0 ? 0 : v",
    "relu6": "v < 0 ? 0 : v > 6 ? 6 : v",
    "selu": "1.0507009873554805$ * (v > 0 ? v : 1.6732632423543773$ * expm1$(v))",
    "sigmoid": "1 / (1 + exp$(-v))",
    "silu": "v / (1 + exp$(-v))",
    "soft_shrink": "fabs$(v) <= 0.5$ ? 0 : v > 0 ? v - 0.5$ : v + 0.5$",
    "softplus": "(v > 0 ? v : 0) + log1p$(exp$(-fabs$(v)))",
    "softsign": "v / (1 + fabs$(v))",
    "sparse_plus": "v <= -1 ? 0 : v >= 1 ? v : (v + 1) * (v + 1) / 4",
    "sparse_sigmoid": "v < -1 ? 0 : v > 1 ? 1 : (v + 1) / 2",
    "squareplus": "(v + sqrt$(v * v + 4)) / 2",
    "tanh": "tanh$(v)",
    "tanh_shrink": "v - tanh$(v)",
}

_HELPERS = {
    "copy": """
static void copy(real *to, const real *from, int count)
{
    for (int i = 0; i < count; ++i) to[i] = from[i];
}""",
    "add_product": """
/* out += matrix * in. Matrices are stored column by column. */
static inline void add_product(real *restrict out, int rows, const real *restrict matrix,
                               const real *restrict in, int columns)
{
    for (int j = 0; j < columns; ++j, matrix += rows) {
        for (int i = 0; i < rows; ++i) out[i] += matrix[i] * in[j];
    }
}""",
    "softmax": """
static void softmax(real *v, int count)
{
    real largest = v[0], total = 0;
    for (int i = 1; i < count; ++i) largest = v[i] > largest ? v[i] : largest;
    for (int i = 0; i < count; ++i) total += v[i] = exp$(v[i] - largest);
    for (int i = 0; i < count; ++i) v[i] /= total;
}""",
    **{
        f"activate_{name}": f"\nstatic real activate_{name}(real v)\n{{\n    return {formula};\n}}"
        for name, formula in ACTIVATIONS.items()
    },
}
_SYMBOLS = str.maketrans({"≤": "<=", "≥": ">=", "γ": "gamma", "ℓ": "l", "∞": "-infinity"})


def plain(text: str) -> str:
    """Text that cannot end a comment, splice a line or form a trigraph."""
    return re.sub(r"[^A-Za-z0-9_ .,:;()\[\]<>=+'|-]", "_", text.translate(_SYMBOLS))


class Source:
    """Collects one C file. The function's body is a list of statements on local arrays."""

    def __init__(self, dtype: str) -> None:
        self.dtype, self._suffix = dtype, "f" if dtype == "float32" else ""
        self._constants: list[str] = []
        self.body: list[str] = []
        self.states: dict[str, int] = {}

    def literal(self, number: float) -> str:
        """The shortest that reads back as the same number."""
        rounded = np.dtype(self.dtype).type(number)
        return np.format_float_scientific(rounded, unique=True, trim="0") + self._suffix

    def as_printed(self, array: Tensor) -> np.ndarray:
        """The numbers that a compiler will read, in float64. Certificates are checked on these."""
        with np.errstate(over="ignore"):
            if not np.isfinite(np.asarray(array).astype(self.dtype)).all():
                raise ValueError(f"its weights are not finite in {self.dtype}")
        texts = [self.literal(x).removesuffix("f") for x in np.ravel(array)]
        return np.array(texts, self.dtype).astype("float64").reshape(np.shape(array))

    def constant(self, name: str, array: np.ndarray) -> str:
        numbers = ", ".join(map(self.literal, array.ravel(order="F")))
        lines = textwrap.fill(
            numbers, 96, initial_indent=" " * 4, subsequent_indent=" " * 4, break_on_hyphens=False
        )
        size = " * ".join(map(str, array.shape))
        self._constants.append(f"\nstatic const real {name}[{size}] = {{\n{lines}\n}};")
        return name

    def array(self, name: str, size: int) -> str:
        self.body.append(f"real {name}[{size}];")
        return name

    def affine(self, name: str, bias: np.ndarray, *terms: tuple[str, np.ndarray, str]) -> str:
        """Declares `name` as the bias plus, for each term, a labelled matrix times an array."""
        self.array(name, len(bias))
        self.body.append(f"copy({name}, {self.constant(f'{name}_bias', bias)}, {len(bias)});")
        for label, matrix, source in terms:
            if matrix.size:
                weights, (rows, columns) = self.constant(f"{name}_{label}", matrix), matrix.shape
                self.body.append(f"add_product({name}, {rows}, {weights}, {source}, {columns});")
        return name

    def each(self, size: int, statement: str) -> None:
        self.body.append(f"for (int i = 0; i < {size}; ++i) {statement};")

    def files(self, name: str, sizes: tuple[int, int], claims: list[str]) -> dict[str, str]:
        real, macro = "float" if self.dtype == "float32" else "double", name.upper()
        arrays = f"const {real} input[{macro}_INPUTS], {real} output[{macro}_OUTPUTS]"
        functions = {f"void {name}_predict({arrays})": self.body}
        declarations = ""
        if self.states:
            reset = [
                f"for (int i = 0; i < {n}; ++i) state->{x}[i] = 0;" for x, n in self.states.items()
            ]
            functions = {
                f"void {name}_reset({name}_state *state)": reset,
                f"void {name}_step({name}_state *state, {arrays})": ["(void)state;", *self.body],
            }
            fields = "".join(f"    {real} {x}[{size}];\n" for x, size in self.states.items())
            declarations = f"typedef struct {{\n{fields}}} {name}_state;\n\n"
        declarations += "".join(f"{signature};\n" for signature in functions)
        bodies = "".join(
            f"\n{signature}\n{{\n{textwrap.indent(chr(10).join(body), ' ' * 4)}\n}}\n"
            for signature, body in functions.items()
        )
        helpers = "".join(f"{text}\n" for key, text in _HELPERS.items() if f"{key}(" in bodies)
        lines = [
            line
            for claim in claims
            for line in textwrap.wrap(plain(claim), 96, subsequent_indent="  ") or [""]
        ]
        comment = "".join(f" * {line}".rstrip() + "\n" for line in lines)
        header = (
            f"/*\n{comment} */\n#ifndef {macro}_MODEL_H\n#define {macro}_MODEL_H\n\n"
            f"#define {macro}_INPUTS {sizes[0]}\n#define {macro}_OUTPUTS {sizes[1]}\n\n"
            f'#ifdef __cplusplus\nextern "C" {{\n#endif\n\n{declarations}\n'
            "#ifdef __cplusplus\n}\n#endif\n\n#endif\n"
        )
        source = (
            f"/* Written by keras_robust. Editing a number voids the guarantee in {name}.h. */\n"
            f'#include "{name}.h"\n\n#include <math.h>\n\ntypedef {real} real;\n'
            f"{''.join(f'{text}{chr(10)}' for text in self._constants)}"
            f"{helpers.replace('$', self._suffix)}{bodies}"
        )
        return {f"{name}.c": source, f"{name}.h": header}
