"""Reads the samples that users pass with a model."""

import contextlib
import copy
from collections.abc import Iterable, Iterator, Sized
from typing import Any

import keras
import numpy as np
from keras.layers import Layer

from keras_robust import _arguments, _graph
from keras_robust.program._signal import Signal, Signals
from keras_robust.program.rules._rule import is_integer


def _as_array(value: Any) -> np.ndarray:
    if not keras.ops.is_tensor(value) and hasattr(value, "detach"):  # It comes from a torch loader.
        value = value.detach().cpu()
        value = (value.float() if value.element_size() < 4 else value).numpy()
    array = np.asarray(keras.ops.convert_to_numpy(value) if keras.ops.is_tensor(value) else value)
    if array.dtype.kind in "cUSO" or array.ndim == 0:
        raise _arguments.refuse("x", value, "an array of real numbers, with the samples on axis 0")
    return array if array.dtype in (np.float32, np.float64) else array.astype("float32")


def as_arrays(x: Any) -> Any:
    """Returns `x` as one floating-point array, or as a list or dict of them for several inputs."""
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


def _from_dataset(dataset: keras.utils.PyDataset) -> Iterator[Any]:
    dataset.on_epoch_begin()
    yield from map(dataset.__getitem__, range(dataset.num_batches))
    dataset.on_epoch_end()


def batches_of(x: Any, size: int) -> tuple[Iterator[Any], int | None]:
    """Batches of arrays, from anything that `predict` takes, and their number if that is known."""
    is_dataset = isinstance(x, keras.utils.PyDataset)
    is_whole = hasattr(x, "shape") or isinstance(x, dict | list | tuple | str | bytes | range)
    if not is_dataset and (is_whole or not isinstance(x, Iterable)):
        arrays = as_arrays(x)
        count = -(-len(keras.tree.flatten(arrays)[0]) // size)
        return (batches(arrays, size), count) if count else (iter([arrays]), 1)
    known = None
    if is_dataset:
        known = x.num_batches
    elif hasattr(x, "cardinality"):  # For `tf.data`, −1 means endless and −2 unknown.
        known = int(x.cardinality())
    elif isinstance(x, Sized):
        with contextlib.suppress(TypeError):  # A loader of a stream has no length.
            known = len(x)
    if known == -1 or (is_dataset and known is None):
        raise _arguments.refuse("x", x, "a dataset that ends")
    given = _from_dataset(x) if is_dataset else iter(x)
    found = (as_arrays(keras.utils.unpack_x_y_sample_weight(batch)[0]) for batch in given)
    return found, None if known == -2 else known


def signals_for(model: Layer, arrays: Any) -> tuple[Signals, list[np.ndarray]]:
    """Signals with the samples' own shapes, on which a bound can depend, and an array for each."""
    graph = _graph.graph_of(model) if isinstance(model, keras.Function) or model.built else None
    if graph is None:
        dtype = "float64" if model.variable_dtype == "float64" else "float32"
        signals = keras.tree.map_structure(lambda a: Signal(a.shape[1:], dtype), arrays)
        return signals, keras.tree.flatten(arrays)
    ordered = _graph.in_input_order(graph, arrays)
    if ordered is None:
        shapes = keras.tree.map_structure(lambda a: str(a.shape), arrays)
        raise _arguments.refuse("x", shapes, f"one array for each of {graph.input}")
    for tensor, array in zip(graph.inputs, ordered, strict=True):
        expected = tuple(tensor.shape)
        sizes = zip(expected[1:], array.shape[1:], strict=False)
        if len(expected) != array.ndim or any(n not in (None, actual) for n, actual in sizes):
            raise _arguments.refuse("x.shape", array.shape, f"the model's input shape, {expected}")
        with np.errstate(invalid="ignore"):
            if is_integer(tensor.dtype) and (array.astype(tensor.dtype) != array).any():
                raise _arguments.refuse("x", array, f"{tensor.dtype} values, as '{tensor.name}' is")
    pairs = list(zip(graph.inputs, ordered, strict=True))
    signals = [Signal(array.shape[1:], tensor.dtype) for tensor, array in pairs]
    typed = [a.astype(t.dtype) if is_integer(t.dtype) else a for t, a in pairs]
    return keras.tree.pack_sequence_as(graph.input, signals), typed
