"""The public `read_log`. It imports pandas and pyarrow only when it is called."""

import importlib.util
import numbers
import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from keras_robust._errors import refuse
from keras_robust.identification.reading._blocks import Request

if TYPE_CHECKING:
    import pandas as pd


def _checked_name(argument: str, name: object) -> str:
    is_number = isinstance(name, numbers.Integral) and not isinstance(name, bool) and int(name) > 0
    if not is_number and not (isinstance(name, str) and name):
        raise refuse(argument, name, "a column's name, or its number from 1")
    return str(name)


def read_log(
    path_or_paths: str | os.PathLike | Sequence[str | os.PathLike],
    columns: str | Sequence[str | int] | None = None,
    time: str | int | None = None,
    decimal: str | None = None,
    day_first: bool | None = None,
    quality: str | int | None = None,
) -> "pd.DataFrame":
    """Reads a historian's or a logger's export as a DataFrame, which `identify` takes as it is.

    It reads text tables, workbooks, Parquet, `.mat`, `.npz` and HDF5, also within `.gz` or `.zip`.
    A table may have a column for each tag, with one time column or one for each, or a row for each
    value. Rows are sorted by time, and exact copies are dropped. Nothing is resampled: a tag is NaN
    at the times of other tags, and where the file marks it as bad. It needs the `cli` extra.

    Args:
        path_or_paths: One file, or the files of one log. They may hold different tags or
            different periods. Read separate experiments one at a time.
        columns: The tags to read, by name or by column number from 1. Letter case and a unit
            after the name do not matter. By default, all that hold numbers are read.
        time: The column of times, or `"none"` to take the rows in order. By default it is found.
        decimal: `"."` or `","`, for a file in which `1,234` could be either.
        day_first: Whether `01/02/2026` is in February, for a file that does not show it.
        quality: The column that marks bad values, or `"none"`. By default it is found.

    Returns:
        A DataFrame of floats, indexed by dates, durations or seconds, or by row if there is no
        time. `attrs["units"]` holds the units that were found, and `attrs["notes"]` says what was
        done. For MATLAB's `iddata`, `attrs["inputs"]` and `attrs["outputs"]` give the roles.

    Raises:
        ValueError: If a file is faulty or ambiguous. The message names the line.

    Example:

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "log.csv")
    ...     _ = path.write_text("Tag,Time,Value\\nValve,0,61 %\\nLevel,0,1.8 m\\nLevel,5,1.9 m")
    ...     log = keras_robust.read_log(path)
    >>> log.shape, log.attrs["units"]
    ((2, 2), {'Valve': '%', 'Level': 'm'})
    """
    is_one = isinstance(path_or_paths, str | os.PathLike) or not hasattr(path_or_paths, "__iter__")
    paths: list[Any] = [path_or_paths] if is_one else [*path_or_paths]  # type: ignore[misc]
    if not paths or not all(isinstance(path, str | os.PathLike) for path in paths):
        raise refuse("path_or_paths", path_or_paths, "a path, or a list of paths")
    names = None
    if columns is not None:
        given = [columns] if isinstance(columns, str | numbers.Integral) else columns
        if not hasattr(given, "__len__") or not len(given):
            raise refuse("columns", columns, "a list of names, or `None` for all")
        names = [*dict.fromkeys(_checked_name("columns", name) for name in given)]
    if decimal not in (None, ".", ","):
        raise refuse("decimal", decimal, "'.', ',' or None")
    if day_first not in (None, True, False):
        raise refuse("day_first", day_first, "True, False or None")
    request = Request(
        names,
        None if time is None else _checked_name("time", time),
        decimal,
        day_first,
        None if quality is None else _checked_name("quality", quality),
    )
    for module in ("pandas", "pyarrow"):
        if importlib.util.find_spec(module) is None:
            raise ImportError(f"`read_log` needs {module}: install `keras_robust[cli]`.")
    from keras_robust.identification.reading._log_files import as_frame, read_files

    return as_frame(read_files([*map(Path, paths)], request), names)
