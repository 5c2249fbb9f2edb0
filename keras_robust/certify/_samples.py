"""Reads the samples that users pass with a model."""

import copy
from collections.abc import Iterator
from typing import Any

import keras
import numpy as np

from keras_robust import _arguments


def _as_array(value: Any) -> np.ndarray:
    array = np.asarray(keras.ops.convert_to_numpy(value) if keras.ops.is_tensor(value) else value)
    if array.dtype.kind in "cUSO" or array.ndim == 0:
        raise _arguments.refuse("x", value, "an array of real numbers, with the samples on axis 0")
    return array if array.dtype in (np.float32, np.float64) else array.astype("float32")


def as_arrays(x: Any) -> Any:
    """`x` as one floating-point array, or as a list or dict of them for several inputs."""
    arrays: Any
    if isinstance(x, dict):
        arrays = copy.copy(x)  # Keras 3.15 pairs an `OrderedDict` by position, so its type stays.
        arrays.update({name: _as_array(value) for name, value in x.items()})
    elif isinstance(x, list | tuple) and x and all(hasattr(part, "shape") for part in x):
        arrays = [_as_array(part) for part in x]
    else:
        arrays = _as_array(x)
    shapes = [array.shape for array in keras.tree.flatten(arrays)]
    if len({shape[0] for shape in shapes}) != 1:
        raise _arguments.refuse("x", shapes, "arrays with equally many samples")
    return arrays


def batches(arrays: Any, size: int) -> Iterator[Any]:
    for start in range(0, len(keras.tree.flatten(arrays)[0]), size):
        yield keras.tree.map_structure(lambda a, start=start: a[start : start + size], arrays)
