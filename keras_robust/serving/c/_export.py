"""Defines `export_c`, which chooses the functions that a model gets and writes its two files."""

import dataclasses
import os
import re
from collections.abc import Sequence
from pathlib import Path

import keras
import numpy as np

from keras_robust import _arguments, _fits
from keras_robust.program._lowering import Lowered, lower, require_plain
from keras_robust.program._program import Program, Scan
from keras_robust.program._stepping import NotCausal, stepped
from keras_robust.program._walk import Purpose
from keras_robust.program.operations._elementwise import Elementwise
from keras_robust.program.operations._products import Affine, Convolution, Softmax
from keras_robust.serving._writing import write_all
from keras_robust.serving.c._claims import CAVEAT, Proofs, layer_claims
from keras_robust.serving.c._files import Files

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
    input_shape: Sequence | None = None,
    tight: bool = True,
) -> tuple[Path, Path]:
    """Writes the model as C99, in `NAME.c` and `NAME.h`, with no heap and only `math.h`.

    A feedforward model gets `NAME_predict(input, output)`, on flat arrays in Keras's order, and a
    classifier with a bound also gets `NAME_radius(input, output)`, which allows for rounding.
    A recurrent model or a causal convolution gets a `NAME_state` struct, `NAME_reset(&state)`,
    which zeroes it, `NAME_reset_at_rest(&state, input)` and `NAME_step(&state, input, output)`.
    Each certificate is rechecked on the numbers as they are printed. The header states the result,
    the arrays' shapes, and the flash and RAM needed.

    Args:
        model: A built layer, cell or model, of our layers and the stock ones that go with them. It
            may come from `to_explicit`. For a `Youla`, it is the controller. A fit from `identify`
            also gets its tracker: `NAME_tracker_reset`, `NAME_update` and `NAME_forecast`.
        folder: Where to write. It is made if it is missing.
        name: The files' name, and the prefix of everything in the header.
        dtype: `"float32"` for C's `float`, or `"float64"` for `double`.
        input_shape: One sample's shape, or a list of them, for a model with free sizes. With it,
            `NAME_predict` takes a whole sequence, even where the model could go step by step.
        tight: Whether the header's bound and the radius come from a search, as in
            `certified_radius`. That can take some seconds.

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
    if not isinstance(folder, str | os.PathLike):
        raise _arguments.refuse("folder", folder, "a path")
    if dtype not in ("float32", "float64", np.float32, np.float64):
        raise _arguments.refuse("dtype", dtype, "'float32' or 'float64'")
    files, tight = Files(checked_name(name), np.dtype(dtype).name), _arguments.flag("tight", tight)
    fit, model = model if _fits.is_fit(model) else None, _fits.model_of(model)
    lowered = lower(model, Purpose("export", np.dtype(dtype).name, for_control=True), input_shape)
    require_plain(lowered.program, "export")
    statements = _add_functions(files, lowered, tight, is_whole=input_shape is not None)
    claims = [f"The Keras model '{model.name}', exported by keras_robust.", ""]
    claims += [*layer_claims(lowered.program), *statements, ""]
    if fit is not None:
        claims[2:2] = _add_tracker(files, fit, np.dtype(dtype).name)
    write_all(folder, files.texts([*claims, CAVEAT]))
    return Path(folder, f"{name}.c"), Path(folder, f"{name}.h")


def checked_name(name: str) -> str:
    is_identifier = isinstance(name, str) and re.fullmatch("[A-Za-z][A-Za-z0-9_]*", name)
    if not is_identifier or _STANDARD_HEADERS.fullmatch(name):
        expected = "a letter and then letters, digits or underscores, but no standard header's name"
        raise _arguments.refuse("name", name, expected)
    return name


def _add_tracker(files: Files, fit: _fits.FitLike, dtype: str) -> list[str]:
    """Adds a fit's tracker to the files, and returns what the header says of the fit."""
    known = _fits.labels_of(fit)
    channels = {
        "Inputs": _fits.with_units(known.inputs, known.input_units),
        "Outputs": _fits.with_units(known.outputs, known.output_units),
    }
    lines = [f"{kind}: {', '.join(names)}." for kind, names in channels.items() if names]
    if known.sample_time:
        lines.append(f"Sample time: {known.sample_time:.6g} s.")
    extras = _fits.extras_of(fit)
    if (program := extras.tracking_program()) is not None:
        if not (found := extras.predictor_certificate(dtype)).ok:
            raise ValueError(
                f"Cannot export the fit: in {dtype}, its predictor is not stable. "
                "Use `dtype='float64'`."
            )
        files.add_tracker(program)
        lines.append(f"The tracker is {found.claim} (rate {found.found:.7g}).")
    return [*lines, *extras.statements(), ""]


def _is_chain_on_features(program: Program) -> bool:
    """Says whether the program treats each step alike, by dense layers and activations."""
    return (
        [len(one.shape) for one in program.inputs] == [2]
        and program.outputs == (len(program.nodes) - 1,)
        and all(
            node.sources == (k,) and isinstance(node.operation, Affine | Elementwise | Softmax)
            for k, node in enumerate(program.nodes[1:])
        )
    )


def _add_functions(files: Files, lowered: Lowered, tight: bool, is_whole: bool) -> list[str]:
    """Adds the step, the prediction or both. Returns what the header says of the model."""
    program, runs, step = lowered.program, "", None
    is_sized = all(None not in one.shape for one in program.inputs)
    kinds = {type(node.operation) for node in program.nodes}
    try:
        step = stepped(program)
    except NotCausal as reason:
        if not is_sized:
            shapes = [one.shape for one in program.inputs]
            is_sequence = len(shapes[0]) == 2
            hint = f" Nor can it go step by step, because of {reason}." if is_sequence else ""
            raise ValueError(
                "Cannot export a model with free sizes. Pass `input_shape`, or give its `Input` "
                f"every size.{hint} Received: input shapes={shapes}"
            ) from None
    if step is not None and step.flows:
        files.add_step(step)
        length = ""
        if is_sized and Convolution in kinds:  # A convolution's bound can depend on the length.
            length = f" of up to {program.inputs[0].shape[0]} steps"
        runs = f", over whole sequences{length} that start from the same state"
        is_whole |= is_sized and Scan not in kinds
    elif step is not None and not is_whole and (not is_sized or _is_chain_on_features(program)):
        files.add_predict(step, None)
    else:
        is_whole = True
    proofs = Proofs(lowered, tight)
    if is_whole and (classifier := proofs.classifier(files.dtype)):
        outputs = *program.outputs, lowered.values[classifier.head.logits]
        files.add_predict(program, (classifier, dataclasses.replace(program, outputs=outputs)))
    elif is_whole:
        files.add_predict(program, None)
    return [proofs.statement(runs), *proofs.why_no_radius]
