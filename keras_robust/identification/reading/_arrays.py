"""Reads files of named arrays: NumPy's, MATLAB's and HDF5."""

import collections
import re
from collections.abc import Iterator
from typing import IO, Any

import h5py
import numpy as np
import scipy.io

from keras_robust.identification.reading._blocks import NONE, Block, Contents, Request
from keras_robust.identification.reading._iddata import Struct, find_iddata
from keras_robust.identification.reading._names import DataError, matching, opening
from keras_robust.identification.reading._sources import Source, require_small
from keras_robust.identification.reading.tables import _times

Arrays = dict[str, np.ndarray]
ARRAY_SUFFIXES = ".npz", ".npy", ".mat", ".h5", ".hdf5", ".hdf", ".he5"


def _from_hdf5(item: Any, is_matlab: bool) -> Any:
    """Reads an HDF5 group as a dict.

    MATLAB stores a matrix transposed, text as codes, and cells as links.
    """
    if isinstance(item, h5py.Group):
        return {key: _from_hdf5(one, is_matlab) for key, one in item.items() if key[0] != "#"}
    if not isinstance(item, h5py.Dataset):  # It is a broken link.
        return None
    require_small(item.nbytes)
    if not is_matlab:
        return item[()]
    if item.attrs.get("MATLAB_empty"):
        return np.zeros(0)
    if item.attrs.get("MATLAB_class") == b"char":
        return "".join(map(chr, item[()].ravel()))
    if h5py.check_ref_dtype(item.dtype):
        return [_from_hdf5(item.file[link], True) for link in item[()].ravel()]
    return np.squeeze(item[()].T)


def _read(file: IO[bytes], suffix: str) -> Struct:
    if suffix in (".npz", ".npy"):
        with opening("a NumPy file of plain arrays"):
            found = np.load(file)
            return {"data": found} if isinstance(found, np.ndarray) else dict(found)
    is_matlab = suffix == ".mat"
    with opening("a readable MATLAB file" if is_matlab else "a readable HDF5 file"):
        if is_matlab and b"\x89HDF" not in file.read(1024):  # Version 7.3 is HDF5.
            return scipy.io.loadmat(file, simplify_cells=True)
        with h5py.File(file, "r") as root:
            return _from_hdf5(root, is_matlab)


def _flattened(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    """Yields the real arrays in a group, a struct or a table, each under its path."""
    fields = (
        value if hasattr(value, "keys") else getattr(getattr(value, "dtype", None), "names", None)
    )
    if fields is not None:
        for field in fields:
            if not field.startswith("__"):
                yield from _flattened(f"{name}/{field}".lstrip("/"), value[field])
    elif isinstance(value, np.ndarray) and value.dtype.kind in "biuf" and value.size > 1:
        yield name, value


def _columns(arrays: Arrays, wanted: str) -> np.ndarray | None:
    """Finds `NAME` or `NAME:2`, or a column's number in a lone array, as (samples, channels)."""
    name, number = wanted.replace(".", "/"), None
    paths = [path.replace(".", "/") for path in arrays]
    if not matching(name, paths) and (split := re.fullmatch(r"(?:(.*):)?(\d+)", name)):
        name, number = split[1] or (paths[0] if len(paths) == 1 else name), int(split[2])
    found = matching(name, paths) or matching(name, [path.rpartition("/")[2] for path in paths])
    if len(found) > 1:
        raise DataError(f"array {wanted!r} could be several; give its whole path: {_offer(arrays)}")
    if not found:
        return None
    array = np.squeeze(list(arrays.values())[found[0]]).astype("float64")
    if array.ndim > 2:
        raise DataError(f"array {wanted!r} has shape {array.shape}, and not (samples, channels)")
    # There are always more samples than channels, so the longer axis is time.
    is_transposed = array.ndim == 2 and array.shape[0] < array.shape[1]
    array = array.T if is_transposed else array.reshape(len(array), -1)
    if np.isinf(array).any():
        raise DataError(f"{wanted!r} is infinite at sample {np.isinf(array).any(axis=1).argmax()}")
    if number is None:
        return array
    return array[:, [number - 1]] if 1 <= number <= array.shape[1] else None


def _offer(arrays: Arrays) -> str:
    return f"the file has { {path: array.shape for path, array in arrays.items()} }"


def _time_among(arrays: Arrays, length: int, wanted: list[str]) -> str | None:
    """Returns the one array that has a time's name and rises, if nobody asked for it."""
    found = [
        path
        for path, array in arrays.items()
        if _times.is_time_name(name := path.rpartition("/")[2])
        and not any(matching(one, [name, path]) for one in wanted)
        and array.size == length
        and np.all(np.diff(array.ravel().astype("float64")) >= 0)
    ]
    return found[0] if len(found) == 1 else None


def read_arrays(source: Source, request: Request) -> Contents:
    with source.whole() as file:
        struct = _read(file, source.name.suffix.lower())
    arrays, iddata = dict(_flattened("", struct)), find_iddata(struct, request.columns)
    arrays |= iddata.channels if iddata else {}
    wanted = request.columns or (iddata and [*iddata.channels])
    if not wanted:
        tables = {path: max(one.shape) for path, one in arrays.items() if np.squeeze(one).ndim <= 2}
        usual = collections.Counter(tables.values()).most_common(1)
        wanted = [path for path, length in tables.items() if length == usual[0][0]]
    found = {name: one for name in wanted if (one := _columns(arrays, name)) is not None}
    if not found:
        return Contents([], [], _offer(arrays))
    length, times = len(next(iter(found.values()))), None
    time = request.time
    if time is None and iddata and iddata.times is not None and len(iddata.times) == length:
        times = iddata.times
    elif time != NONE and (time := time or _time_among(arrays, length, request.columns or [])):
        if (seconds := _columns(arrays, time)) is None:
            raise DataError(f"array {time!r} is missing; {_offer(arrays)}")
        times = _times.from_numbers(time, seconds[:, 0]).rename(time)
        if request.columns is None:
            found.pop(time, None)
    lengths = {name: len(one) for name, one in found.items()}
    lengths |= {} if times is None else {times.name: len(times)}
    if len({*lengths.values()}) > 1:
        raise DataError(f"the columns of one record differ in length: {lengths}")
    names = [
        f"{name}:{k + 1}" if one.shape[1] > 1 else name
        for name, one in found.items()
        for k in range(one.shape[1])
    ]
    values = np.hstack([np.zeros((length, 0)), *found.values()])
    units = [iddata.unit_of(name) if iddata else "" for name in names]
    block = Block(
        names, units, values, np.zeros(values.shape, bool), times, np.arange(1, length + 1)
    )
    if iddata is None:
        return Contents([block], [], _offer(arrays))
    return Contents([block], iddata.notes, _offer(arrays), iddata.inputs, iddata.outputs)
