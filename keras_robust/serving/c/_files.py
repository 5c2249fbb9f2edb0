"""Puts a model's functions together as a source file and a header."""

import re
import textwrap
from collections.abc import Sequence

import numpy as np

from keras_robust.program._program import Program
from keras_robust.serving.c._function import Constants, Function
from keras_robust.serving.c._operations import laid_end_to_end, store, write_program
from keras_robust.serving.c._radius import Classifier, error_writer, radius_function
from keras_robust.serving.c._text import HELPERS, Numbers, comment

_MOST_STACK = 1024  # Scratch memory of more bytes than this is static.
_PREAMBLE = """#include "{name}.h"

#include <math.h>

typedef {real} real;

#ifdef __cplusplus
#define RESTRICT __restrict
#else
#define RESTRICT restrict
#endif

/* Vector loads are slower if they straddle cache lines. */
#if defined(__GNUC__) && (defined(__x86_64__) || defined(__aarch64__))
#define ALIGNED __attribute__((aligned(64)))
#else
#define ALIGNED
#endif"""
_STORAGE = """/* With an operating system, each thread has its own scratch memory. */
#ifndef {macro}_SCRATCH
#if defined(_MSC_VER)
#define {macro}_SCRATCH static __declspec(thread)
#elif defined(__GNUC__) && (defined(__unix__) || defined(__APPLE__) || defined(_WIN32))
#define {macro}_SCRATCH static __thread
#else
#define {macro}_SCRATCH static
#endif
#endif
{macro}_SCRATCH real scratch[{size}] ALIGNED;"""


# A contracting model's steps reach its one equilibrium, and need no memory for a Jacobian.
_REST = """real output[{macro}_OUTPUTS], earlier = (real)INFINITY;
{name}_reset(state);
for (long steps = 16; steps <= 16777216L; steps *= 2) {{
    real moved = 0, size = 0;
    for (long t = 0; t < steps; ++t) {{
        const {name}_state before = *state;
        {name}_step(state, input, output);
        for (int i = 0; i < {size}; ++i) {{
            const real change = fabs$(state->x[i] - before.x[i]);
            if (!isfinite(change)) return 0;
            if (change > moved) moved = change;
            if (fabs$(before.x[i]) > size) size = fabs$(before.x[i]);
        }}
    }}
    if (1000 * moved <= {epsilon} * size) return 1;
    if (moved >= earlier && moved <= 1000 * {epsilon} * size) return 1;
    earlier = moved;
}}
return 0;"""


class Files:
    """The source and the header of one model. Add the functions, and then ask for the `texts`."""

    def __init__(self, name: str, dtype: str) -> None:
        self.name, self._macro, self._numbers = name, name.upper(), Numbers(dtype)
        self.dtype, self._constants = dtype, Constants(self._numbers)
        self._definitions: list[str] = []
        self._declarations: list[str] = []
        self._macros: dict[str, int] = {}
        # These sizes count numbers, and not bytes.
        self._scratch = self._stack = self._state = self._tracker = 0

    def _arrays(self, program: Program, infix: str = "") -> str:
        """Defines the sizes of the input and the output, and returns them as parameters."""
        real, prefix = self._numbers.type, f"{self._macro}_{infix}"
        self._macros |= {
            f"{infix}INPUTS": program.input_size,
            f"{infix}OUTPUTS": program.output_size,
        }
        return f"const {real} input[{prefix}INPUTS], {real} output[{prefix}OUTPUTS]"

    def _define(self, signature: str, body: str, about: str = "") -> None:
        self._definitions.append(f"{signature}\n{{\n{textwrap.indent(body, ' ' * 4)}\n}}")
        if about:
            self._declarations.append(f"{comment([about])}\n{signature};")

    def _body(self, f: Function, *parameters: str) -> str:
        """Returns a function's text, with the declaration of its scratch memory."""
        text, size = f.finish()
        lines = [f"(void){name};" for name in parameters if name not in re.sub(r"/\*.*", "", text)]
        if size * self._numbers.dtype.itemsize > _MOST_STACK:
            self._scratch = max(self._scratch, size)
            lines.insert(0, "real *const work = scratch;")
        elif size:
            self._stack = max(self._stack, size)
            lines.insert(0, f"real work[{size}] ALIGNED = {{0}};")
        return "\n".join([*lines, text])

    def add_step(self, step: Program) -> None:
        """Adds the state's type, its two resets and the step."""
        name, self._state = self.name, max(step.state_size, 1)
        self._macros["STATES"] = step.state_size
        self._declarations.append(
            f"typedef struct {{\n    {self._numbers.type} x[{self._state}];\n}} {name}_state;"
        )
        zeroes = f"for (int i = 0; i < {self._state}; ++i) state->x[i] = 0;"
        self._define(f"void {name}_reset({name}_state *state)", zeroes, "Zeroes the state.")
        f = Function(self._constants)
        inputs = laid_end_to_end("input", [one.shape for one in step.inputs])
        states = laid_end_to_end("state->x", [(state.size,) for state in step.states])
        outputs = laid_end_to_end("output", step.output_shapes())
        store(f, [*outputs, *states], write_program(f, step, [*inputs, *states]))
        signature = f"void {name}_step({name}_state *state, {self._arrays(step)})"
        body = self._body(f, "input", "state->x")
        self._define(signature, body, f"Takes one sample's inputs. {_layout(step)}")
        given = f"const {self._numbers.type} input[{self._macro}_INPUTS]"
        epsilon = self._numbers.literal(np.finfo(self.dtype).eps)
        self._define(
            f"int {name}_reset_at_rest({name}_state *state, {given})",
            _REST.format(name=name, macro=self._macro, size=self._state, epsilon=epsilon),
            "Sets the state to the equilibrium of these inputs, by stepping until only rounding "
            "moves it: some tens of the slowest time constant. It returns 0 if that never happens.",
        )

    def add_tracker(self, program: Program) -> None:
        """Adds a fit's tracker. The program takes a sample's inputs and its measured outputs."""
        name, macro, real, size = self.name, self._macro, self._numbers.type, program.state_size
        kind, self._tracker = f"{name}_tracker", size
        self._declarations.append(f"typedef struct {{\n    {real} x[{size}];\n}} {kind};")
        zeroes = f"for (int i = 0; i < {size}; ++i) tracker->x[i] = 0;"
        self._define(f"void {kind}_reset({kind} *tracker)", zeroes, "Forgets every sample.")
        f, (of_u, of_y) = Function(self._constants), (one.shape for one in program.inputs)
        given = laid_end_to_end("input", [of_u]) + laid_end_to_end("measured", [of_y])
        states = laid_end_to_end("tracker->x", [(state.size,) for state in program.states])
        targets = laid_end_to_end("predicted", [of_y]) + states
        store(f, targets, write_program(f, program, given + states))
        self._define(
            f"void {name}_update({kind} *tracker, const {real} input[{macro}_INPUTS],\n"
            f"    const {real} measured[{macro}_OUTPUTS], {real} predicted[{macro}_OUTPUTS])",
            self._body(f),
            "Takes one sample, and gives the prediction of its output from the earlier ones. NAN "
            "marks a measurement that is missing, so do not compile with -ffast-math.",
        )
        self._define(
            f"void {name}_forecast({kind} *copy, int steps, const {real} *inputs, {real} *outputs)",
            f"real missing[{macro}_OUTPUTS];\n"
            f"for (int i = 0; i < {macro}_OUTPUTS; ++i) missing[i] = (real)NAN;\n"
            "for (int t = 0; t < steps; ++t) {\n"
            f"    {name}_update(copy, inputs + t * {macro}_INPUTS, missing,\n"
            f"        outputs + t * {macro}_OUTPUTS);\n"
            "}",
            "Gives the outputs of planned inputs, step after step. It moves the tracker on, so "
            "pass it a copy.",
        )

    def add_predict(self, program: Program, radius: tuple[Classifier, Program] | None) -> None:
        """Adds the prediction, and for a classifier its radius.

        `radius` holds the classifier's proofs, and the same program with the logits as one more
        output.
        """
        f = Function(self._constants)
        arrays = self._arrays(program, "PREDICT_" if self._state else "")
        inputs = laid_end_to_end("input", [one.shape for one in program.inputs])
        outputs = laid_end_to_end("output", program.output_shapes())
        signature, about = f"void {self.name}_predict({arrays})", _layout(program)
        if radius is None:
            store(f, outputs, write_program(f, program, inputs))
            return self._define(signature, self._body(f, "input"), about)
        classifier, with_logits = radius
        *results, logits = write_program(f, with_logits, inputs, error_writer(classifier, f))
        self._definitions.append(
            radius_function(classifier, logits.places.size, self._constants).strip()
        )
        f.line(f"if (radius) *radius = radius_of({f.pointer(logits)}, error);")
        store(f, outputs, results)
        self._define(
            "static void forward(const real *input, real *output, real *radius)", self._body(f)
        )
        self._define(signature, "forward(input, output, 0);", about)
        return self._define(
            f"{self._numbers.type} {self.name}_radius({arrays})",
            "real radius;\nforward(input, output, &radius);\nreturn radius;",
            "Predicts likewise, for a classifier. It returns an l2 radius about the input, within "
            "which the class cannot change, or 0 for a tie or a value that is not finite. That "
            "allows for this code's rounding, unless it is compiled with -ffast-math.",
        )

    def _memory(self) -> list[str]:
        size = self._numbers.dtype.itemsize
        flash, stack = self._constants.bytes, size * self._stack
        static, state = size * self._scratch, size * self._state
        self._macros |= {"FLASH_BYTES": flash, "RAM_BYTES": static + stack + state}
        lines = [
            f"Flash: {flash} bytes of weights, beside the code.",
            f"RAM: {static} bytes of static scratch memory, {stack} of arrays on the stack, and "
            f"{state} for each state.",
        ]
        if self._tracker:
            lines.append(f"A tracker takes {size * self._tracker} bytes.")
        if static:
            lines.append(
                "With no operating system, calls share the static memory, so one must not "
                "interrupt another."
            )
        return lines

    def texts(self, claims: Sequence[str]) -> dict[str, str]:
        """Returns the text of each file by its name. The header opens with the `claims`."""
        name, macro = self.name, self._macro
        header = [
            comment([*claims, "", *self._memory()]),
            f"#ifndef {macro}_MODEL_H\n#define {macro}_MODEL_H",
            "\n".join(f"#define {macro}_{key} {value}" for key, value in self._macros.items()),
            '#ifdef __cplusplus\nextern "C" {\n#endif',
            *self._declarations,
            "#ifdef __cplusplus\n}\n#endif\n\n#endif",
        ]
        bodies = "\n\n".join(self._definitions)
        used = bodies + "".join(text for key, text in HELPERS.items() if f"{key}(" in bodies)
        code = [text.strip() for key, text in HELPERS.items() if f"{key}(" in used]
        source = [
            f"/* Written by keras_robust. Editing a number voids the guarantee in {name}.h. */\n"
            + _PREAMBLE.format(name=name, real=self._numbers.type),
            *([_STORAGE.format(macro=macro, size=self._scratch)] if self._scratch else []),
            *self._constants.texts,
            "\n\n".join([*code, bodies]).replace("$", self._numbers.suffix),
        ]
        return {f"{name}.c": "\n\n".join(source) + "\n", f"{name}.h": "\n\n".join(header) + "\n"}


def _layout(program: Program) -> str:
    given, found = [one.shape for one in program.inputs], program.output_shapes()
    texts = (" and then ".join(map(str, shapes)) for shapes in (given, found))
    return "Arrays are flat, last axis fastest. Input: {}. Output: {}.".format(*texts)
