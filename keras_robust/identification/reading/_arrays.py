"""Reads files of named arrays: NumPy's, MATLAB's and HDF5."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import scipy.io

from keras_robust.identification.reading._names import DataError, matching, opening

Arrays = dict[str, np.ndarray]


def _flattened(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """The real arrays in a group, a struct or a table, each under its path."""
    if isinstance(value, h5py.Dataset):
        value = value[()]
    fields = (
        value if hasattr(value, "keys") else getattr(getattr(value, "dtype", None), "names", None)
    )
    if fields is not None:
        for field in fields:
            if not field.startswith(("#", "__")):
                yield from _flattened(f"{name}/{field}".lstrip("/"), value[field])
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.size > 1:
        yield name, value


def _read_numpy(path: Path) -> Arrays:
    with opening("a NumPy file of plain arrays"):
        file = np.load(path)
        return dict(_flattened("data" if isinstance(file, np.ndarray) else "", file))


def _read_hdf5(path: Path) -> Arrays:
    with opening("a readable HDF5 file"), h5py.File(path, "r") as file:
        return dict(_flattened("", file))


def _read_matlab(path: Path) -> Arrays:
    if h5py.is_hdf5(path):  # Version 7.3, which stores each matrix transposed.
        return {name: array.T for name, array in _read_hdf5(path).items()}
    with opening("a readable MATLAB file"):
        return dict(_flattened("", scipy.io.loadmat(path, simplify_cells=True)))


ARRAY_READERS = {".npz": _read_numpy, ".npy": _read_numpy, ".mat": _read_matlab}
ARRAY_READERS |= dict.fromkeys([".h5", ".hdf5", ".hdf", ".he5"], _read_hdf5)


def column_of(arrays: Arrays, wanted: str) -> np.ndarray:
    """(samples, channels), for `NAME`, `NAME:2`, or a column's number if there is one array."""
    name, number = wanted.replace(".", "/"), None
    paths = [path.replace(".", "/") for path in arrays]
    if not matching(name, paths) and (split := re.fullmatch(r"(?:(.*):)?(\d+)", name)):
        name, number = split[1] or (paths[0] if len(paths) == 1 else name), int(split[2])
    found = matching(name, paths) or matching(name, [path.rpartition("/")[2] for path in paths])
    if len(found) != 1:
        fault = "could be several arrays; give its whole path" if found else "is missing"
        shapes = {key: array.shape for key, array in arrays.items()}
        raise DataError(f"array {wanted!r} {fault}; the file has {shapes}")
    array = np.squeeze(list(arrays.values())[found[0]]).astype("float64")
    if array.ndim > 2:
        raise DataError(f"array {wanted!r} has shape {array.shape}, and not (samples, channels)")
    # There are always more samples than channels, so the longer axis is time.
    array = (
        array.T
        if array.ndim == 2 and array.shape[0] < array.shape[1]
        else array.reshape(len(array), -1)
    )
    if number is not None and not 1 <= number <= array.shape[1]:
        raise DataError(
            f"column {wanted!r} is missing; they are numbered from 1 to {array.shape[1]}"
        )
    return array if number is None else array[:, [number - 1]]
