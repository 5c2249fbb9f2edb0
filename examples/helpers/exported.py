"""Compiles a model's exported C, and runs it."""

import ctypes
import shutil
import subprocess
from pathlib import Path

import keras
import numpy as np

import keras_robust

_TWO_ARRAYS = [np.ctypeslib.ndpointer("float32")] * 2


def _compiled(model: keras.Model, folder: Path) -> ctypes.CDLL | None:
    source, _ = keras_robust.export_c(model, folder)
    if (compiler := shutil.which("cc")) is None:
        print("There is no C compiler, so the exported C is not run.")
        return None
    library = folder.resolve() / "model.so"
    subprocess.run(
        [compiler, "-O3", "-shared", "-fPIC", source.resolve(), "-o", library, "-lm"], check=True
    )
    return ctypes.CDLL(str(library))


def radii_in_c(model: keras.Model, x: np.ndarray, folder: Path) -> np.ndarray | None:
    """Writes the C, and gives its radius for each sample, or `None` if there is no compiler."""
    if (library := _compiled(model, folder)) is None:
        return None
    radius, output = library.model_radius, np.zeros(model.output_shape[-1], "f")
    radius.restype, radius.argtypes = ctypes.c_float, _TWO_ARRAYS
    return np.array([radius(sample, output) for sample in np.ascontiguousarray(x, "float32")])


def outputs_in_c(model: keras.Model, x: np.ndarray, folder: Path) -> np.ndarray | None:
    """Writes the C, and gives its output for each sample, or `None` if there is no compiler."""
    if (library := _compiled(model, folder)) is None:
        return None
    run, outputs = library.model_predict, np.zeros((len(x), model.output_shape[-1]), "f")
    run.restype, run.argtypes = None, _TWO_ARRAYS
    for sample, output in zip(np.ascontiguousarray(x, "float32"), outputs, strict=True):
        run(sample, output)
    return outputs
