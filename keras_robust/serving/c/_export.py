"""`export_c`."""

import decimal
import math
import os
import re
import tempfile
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_robust import _arguments
from keras_robust.serving._c_layers import Writer
from keras_robust.serving._series import series
from keras_robust.serving.c._text import Source

# A header of one of these names would hide the standard one from the compiler.
_STANDARD_HEADERS = re.compile(
    "assert|complex|ctype|errno|features|fenv|float|inttypes|limits|locale|math|setjmp|signal|"
    "std(arg|bool|def|int|io|lib)|strings?|tgmath|time|wchar|wctype",
    re.IGNORECASE,
)


def export_c(
    model: keras.layers.Layer,
    folder: str | os.PathLike,
    name: str = "model",
    dtype: str = "float32",
) -> tuple[Path, Path]:
    """Writes the model as C99, in `NAME.c` and `NAME.h`, with no heap and only `math.h`.

    A feedforward model gets `NAME_predict(input, output)`. A recurrent one gets a `NAME_state`
    struct, `NAME_reset(&state)`, which zeroes it, and `NAME_step(&state, input, output)`. Each
    certificate is rechecked on the numbers as they are printed, and the header states the result.

    Args:
        model: A built layer or cell, or a chain of dense, LBDN, REN, R2DN, scaling and activation
            layers. It may come from `to_explicit`. For a `Youla`, it is the controller.
        folder: Where to write. It is made if it is missing.
        name: The files' name, and the prefix of everything in the header.
        dtype: `"float32"` for C's `float`, or `"float64"` for `double`.

    Returns:
        The paths of the source and the header.

    Raises:
        ValueError: If a layer is not covered, or fails its check. Nothing is then written.

    Example:

    >>> import tempfile
    >>> model = keras.Sequential([keras.Input((None, 2)), keras_robust.REN(4, 8, 1)])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     [path.name for path in keras_robust.export_c(model, folder, "plant")]
    ['plant.c', 'plant.h']
    """
    if not isinstance(model, keras.layers.Layer):
        raise _arguments.refuse("model", model, "a Keras layer or model")
    if not isinstance(folder, str | os.PathLike):
        raise _arguments.refuse("folder", folder, "a path")
    is_identifier = isinstance(name, str) and re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name)
    if not is_identifier or _STANDARD_HEADERS.fullmatch(name):
        expected = "a letter and then letters, digits or underscores, but no standard header's name"
        raise _arguments.refuse("name", name, expected)
    if dtype not in ("float32", "float64", np.float32, np.float64):
        raise _arguments.refuse("dtype", dtype, "'float32' or 'float64'")

    source, (features, layers) = Source(np.dtype(dtype).name), series(model, "export")
    writer = Writer(source, "input", features)
    for layer in layers:
        writer.write(layer)
    source.body = [*source.body[1:], "", f"copy(output, {writer.signal}, {writer.size});"]
    files = source.files(name, (features, writer.size), _claims(model, writer))

    Path(folder).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(dir=folder) as staging:
        for file, text in files.items():
            if Path(folder, file).is_dir():
                raise IsADirectoryError(f"Cannot write {Path(folder, file)}: it is a folder.")
            Path(staging, file).write_text(text, encoding="ascii")
        for file in files:
            Path(staging, file).replace(Path(folder, file))
    return Path(folder, f"{name}.c"), Path(folder, f"{name}.h")


def _claims(model: Any, writer: Writer) -> list[str]:
    claims = [f"The Keras model '{model.name}', exported by keras_robust.", ""]
    claims += ["Guarantees, rechecked on the numbers in the source:", *writer.claims]
    if (bound := writer.bound()) < math.inf:
        above = decimal.Context(7, decimal.ROUND_CEILING).create_decimal(float(bound))
        runs = ", over whole sequences that start from the same state" * bool(writer.source.states)
        claims.append(f"- The whole model: Lipschitz <= {float(above):.7g} in the l2 norm{runs}.")
    else:
        claims.append("- The whole model: no Lipschitz bound in the l2 norm is claimed.")
    return [*claims, "", "They hold in exact arithmetic. Running the code adds rounding noise."]
