"""Defines `export_fmu`, which puts the sources, the XML and the binaries in one zip file."""

import importlib.resources
import io
import math
import os
import re
import string
import uuid
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path

import keras
import numpy as np

from keras_robust import _arguments, _fits
from keras_robust.program._lowering import continuous_cells
from keras_robust.program._walk import Purpose
from keras_robust.serving._sample import one_sample
from keras_robust.serving._writing import write_all
from keras_robust.serving.c._claims import CAVEAT, layer_claims
from keras_robust.serving.c._files import Files
from keras_robust.serving.fmu._binary import binaries, builds_for
from keras_robust.serving.fmu._description import Interface, description, interface_of


def export_fmu(
    model: keras.layers.Layer,
    path: str | os.PathLike,
    dt: float | None = None,
    input_names: Sequence[str] | None = None,
    output_names: Sequence[str] | None = None,
    source_only: bool = False,
    input_shape: Sequence | None = None,
    platforms: Sequence[str] | None = None,
    start_at_rest: bool = False,
) -> Path:
    """Writes the model as an FMI 2.0 FMU, for model exchange and for co-simulation.

    It holds the C source and binaries, and computes in `double`. The model samples its inputs every
    `dt`, and holds its outputs in between. In co-simulation, a master that reads before it sets
    gets a model with a direct path one whole sample late; all else is exact. A fit's variables have
    their units, and its inputs start at the log's means.

    Args:
        model: A built layer, cell or model that `export_c` covers, or a fit from `identify`. For a
            `Youla`, it is the controller.
        path: The file to write, which ends in `.fmu`.
        dt: The model's sample time. It must agree with a fit's own, which is the default. For
            another unit of time, pass `fit.model`.
        input_names, output_names: By default a fit's own, or `u1, u2, …` and `y1, y2, …`. A name
            that is already taken gets a number.
        source_only: Whether to leave out the binaries.
        input_shape: One sample's shape, for a model with free sizes and no steps.
        platforms: Some of `"linux64"`, `"win64"`, `"darwin64"`, `"linux32"` and `"win32"`. The
            default is this machine's. Any other needs the `fmu` extra, whose compiler takes some
            minutes the first time that it builds for Windows.
        start_at_rest: The default of the FMU's parameter of that name: whether it starts at the
            equilibrium of its first inputs, or else from the zero state.

    Returns:
        The path.

    Raises:
        ValueError: If a layer is not covered, or fails its check. Nothing is then written.
        OSError: If a binary is wanted, and there is no C compiler.

    Example:

    >>> import tempfile
    >>> model = keras.Sequential([keras.Input((None, 2)), keras_robust.REN(4, 8, 1)])
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     keras_robust.export_fmu(model, f"{folder}/plant.fmu", 0.1, source_only=True).name
    'plant.fmu'
    """
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() != ".fmu":
        raise _arguments.refuse("path", path, "a path that ends in '.fmu'")
    path = Path(path)
    if _arguments.flag("source_only", source_only) and platforms is not None:
        raise _arguments.refuse("platforms", platforms, "None, since `source_only=True`")
    builds = [] if source_only else builds_for(platforms)
    start_at_rest = _arguments.flag("start_at_rest", start_at_rest)
    purpose = Purpose("export", "float64", for_control=True)
    sample = one_sample(model, purpose, input_shape, input_names, output_names)
    dt = _checked_dt(dt, sample.known.sample_time, _fits.model_of(model))

    # The identifier names files and C functions.
    identifier = re.sub("[^A-Za-z0-9]+", "_", path.stem).strip("_")
    identifier = identifier if identifier[:1].isalpha() else f"fmu_{identifier}"
    files = Files(name := f"{identifier}_model", "float64")
    files.add_step(sample.step)
    sources = files.texts([*layer_claims(sample.whole), "", CAVEAT])
    interface = interface_of(sample, identifier, dt, start_at_rest)
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, ascii((sources, description(interface, ''))))}}}"
    wrapper = importlib.resources.files(__package__).joinpath("wrapper.c").read_text("utf-8")
    sources[f"{identifier}.c"] = string.Template(wrapper).substitute(
        _constants(interface), name=name, macro=name.upper(), guid=guid
    )
    contents: dict[str, str | bytes] = {
        "modelDescription.xml": description(interface, guid),
        **{f"sources/{file}": text for file, text in sources.items()},
        **binaries(builds, identifier, sources),
    }
    write_all(path.parent, {path.name: _zipped(contents)})
    return path


def _as_c_string(text: str) -> str:
    """Returns a C literal for a logged message, in which FMI doubles each #.

    Every byte but a letter or a digit is escaped.
    """
    data = text.replace("#", "##").encode()
    return '"' + "".join(chr(b) if bytes([b]).isalnum() else f"\\{b:03o}" for b in data) + '"'


def _constants(interface: Interface) -> dict[str, str]:
    """Returns the values that `wrapper.c` needs of the interface."""
    known, count = interface.known, interface.paths.shape[1]
    starts = np.zeros(count) if known.input_means is None else known.input_means
    rows = []
    for k, start in enumerate(starts.tolist()):
        limits = "-DBL_MAX, DBL_MAX, NULL"
        if known.input_range is not None:
            low, high = known.input_range[:, k].tolist()
            warning = (
                f"The input '{interface.names[k][:80]}' has left the range that was fitted, "
                f"{low:.6g} to {high:.6g}. The model knows nothing of the plant there."
            )
            slack = 1e-6 * (high - low)
            limits = f"{low - slack!r}, {high + slack!r}, {_as_c_string(warning)}"
        rows.append(f"{{{start!r}, {limits}}}")
    return {
        "dt": repr(interface.dt),
        "inputs": ",\n    ".join(rows),
        "has_direct_path": str(int(interface.paths[:, : count - known.set_points].any())),
        "set_points": str(known.set_points),
        "start_at_rest": str(int(interface.start_at_rest)),
    }


def _checked_dt(given: float | None, sample_time: float | None, model: keras.layers.Layer) -> float:
    """Returns the sample time. A model that knows its own would be wrong at any other."""
    known = [] if sample_time is None else [sample_time]
    for name, stepping in continuous_cells(model):
        if stepping.is_variable:
            raise ValueError(
                f"Cannot export '{name}' as an FMU: it takes dt as an input. Load its "
                "weights into a layer with a fixed `step`."
            )
        known.append(stepping.longest)
    dt = _arguments.positive("dt", known[0] if given is None and known else given)
    for own in known:
        if not math.isclose(dt, own, rel_tol=1e-4):
            raise _arguments.refuse("dt", given, f"{own:.9g}, the model's own sample time")
    return dt


def _zipped(contents: Mapping[str, str | bytes]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for file, content in contents.items():
            entry = zipfile.ZipInfo(file)  # With no date, the same model gives the same file.
            entry.external_attr = 0o644 << 16
            archive.writestr(entry, content, zipfile.ZIP_DEFLATED)
    return buffer.getvalue()
