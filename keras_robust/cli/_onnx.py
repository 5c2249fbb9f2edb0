"""Writes a model as ONNX, through Keras's exporter, and checks the file before it is kept."""

import contextlib
import importlib.util
import io
import tempfile
from pathlib import Path

import keras
import numpy as np
from keras.layers import Layer

from keras_robust import _fits
from keras_robust.numerics._linalg import to_float64
from keras_robust.serving import to_explicit
from keras_robust.serving._writing import write_all

_TRIAL_SIZE = 32  # The check gives each free axis this size.
_TOLERANCE = 1e-3


def write_onnx(source: Layer | _fits.FitLike, path: Path, input_shape: list[int] | None) -> Path:
    missing = [name for name in ("tf2onnx", "onnxruntime") if not importlib.util.find_spec(name)]
    if missing or keras.backend.backend() != "tensorflow":
        raise ImportError("--to onnx needs TensorFlow and tf2onnx: install `keras_robust[onnx]`.")
    import onnxruntime

    model = _fits.model_of(source)
    served = to_explicit(model)
    if input_shape is not None:
        served = keras.Sequential([keras.Input(input_shape), served])
    rng = np.random.default_rng(0)
    samples = [
        rng.uniform(0, 1, [2, *(size or _TRIAL_SIZE for size in one.shape[1:])]).astype(one.dtype)
        for one in served.inputs
    ]
    # Keras exports only a model that has been called.
    given = samples if len(samples) > 1 else samples[0]
    expected = to_float64(keras.tree.flatten(served(given)))
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()):
        file = Path(folder, "model.onnx")
        try:
            served.export(str(file), format="onnx", verbose=False)
            session = onnxruntime.InferenceSession(file)
            names = [one.name for one in session.get_inputs()]
            found = session.run(None, dict(zip(names, samples, strict=True)))
        except Exception as error:  # Each library in between has errors of its own.
            raise ValueError(f"cannot write this model as ONNX: {error}") from None
        for a, b in zip(found, expected, strict=True):
            if a.shape != b.shape or not abs(a - b).max() <= _TOLERANCE * abs(b).max():
                raise ValueError("cannot write this model as ONNX: its outputs would differ")
        write_all(path.parent, {path.name: file.read_bytes()})
    return path
