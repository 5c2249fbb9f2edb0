"""Runs a classifier's exported C."""

import ctypes
import shutil
import subprocess
from pathlib import Path

import keras
import numpy as np

import keras_robust


def radii_in_c(model: keras.Model, x: np.ndarray, folder: Path) -> np.ndarray | None:
    """Writes the C, and gives its radius for each sample, or `None` if there is no compiler."""
    source, _ = keras_robust.export_c(model, folder)
    if (compiler := shutil.which("cc")) is None:
        print("There is no C compiler, so the exported C is not run.")
        return None
    library = folder.resolve() / "model.so"
    subprocess.run(
        [compiler, "-O3", "-shared", "-fPIC", source.resolve(), "-o", library, "-lm"], check=True
    )
    radius, output = ctypes.CDLL(str(library)).model_radius, np.zeros(model.output_shape[-1], "f")
    radius.restype, radius.argtypes = ctypes.c_float, [np.ctypeslib.ndpointer("float32")] * 2
    return np.array([radius(sample, output) for sample in np.ascontiguousarray(x, "float32")])
