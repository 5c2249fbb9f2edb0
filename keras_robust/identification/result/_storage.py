"""Saves a fit as a `.keras` file with two more members: its fields as JSON, and their arrays.

Keras opens such a file as the fit's model. Nothing is pickled.
"""

import dataclasses
import io
import json
import os
import tempfile
import zipfile
from pathlib import Path
from typing import Any

import keras
import numpy as np

from keras_robust import _arguments
from keras_robust.bounds._witnesses import GainWitness, RateWitness
from keras_robust.families._guarantees import IQC, Lipschitz, Passive
from keras_robust.families.recurrent._ren_arrays import ProvenREN
from keras_robust.identification._options import Options
from keras_robust.identification.fitting._first_state import StatePrior
from keras_robust.identification.fitting._records import Scaling
from keras_robust.identification.judging._outcome import GainErrors
from keras_robust.identification.prediction._kept_runs import KeptRuns, Stretch
from keras_robust.identification.prediction._predictor import Predictor
from keras_robust.identification.prediction._start import Priors
from keras_robust.identification.result._findings import (
    Curve,
    Findings,
    Judgement,
    Tight,
    TrainingState,
)
from keras_robust.serving._writing import write_all

VERSION = 3  # A file of an earlier version lacks some fields, which take their defaults.
_FIELDS, _ARRAYS = "fit.json", "fit.npz"
# Files name these and their fields, so a change to either needs a new version and a migration.
_TYPES = (
    Curve,
    GainErrors,
    GainWitness,
    RateWitness,
    Tight,
    Judgement,
    TrainingState,
    KeptRuns,
    Options,
    Predictor,
    Priors,
    ProvenREN,
    Scaling,
    StatePrior,
    Stretch,
)
# Files use these names for the types and fields that the code calls something else.
_IN_FILES = {
    "TrainingState": "Basis",
    "training": "basis",
    "KeptRuns": "Evidence",
    "kept_runs": "evidence",
}
_IN_CODE = {old: new for new, old in _IN_FILES.items()}
_BY_NAME: dict[str, Any] = {kind.__name__: kind for kind in (*_TYPES, IQC, Lipschitz, Passive)}


def _in_files(name: str) -> str:
    return _IN_FILES.get(name, name)


def _in_code(name: str) -> str:
    return _IN_CODE.get(name, name)


def _encoded(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    if isinstance(value, np.ndarray):
        # Stretches share their inputs, which are stored once.
        name = next((k for k, other in arrays.items() if other is value), f"a{len(arrays)}")
        arrays[name] = value
        return {"array": name}
    if isinstance(value, IQC | Lipschitz | Passive):
        return {"type": type(value).__name__, "config": value.get_config()}
    if isinstance(value, _TYPES):
        fields = {_in_files(name): _encoded(item, arrays) for name, item in value._asdict().items()}
        return {"type": _in_files(type(value).__name__), "fields": fields}
    if isinstance(value, list | tuple):
        return {type(value).__name__: [_encoded(item, arrays) for item in value]}
    return value.item() if isinstance(value, np.generic) else value


def _decoded(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    match value:
        case {"array": name}:
            return arrays[name]
        case {"type": name, "config": config}:
            return _BY_NAME[name].from_config(config)
        case {"type": name, "fields": fields}:
            return _BY_NAME[_in_code(name)](
                **{_in_code(key): _decoded(item, arrays) for key, item in fields.items()}
            )
        case {"list": items}:
            return [_decoded(item, arrays) for item in items]
        case {"tuple": items}:
            return tuple(_decoded(item, arrays) for item in items)
    return value


def as_bytes(fit: Findings) -> bytes:
    arrays: dict[str, Any] = {}
    names = [field.name for field in dataclasses.fields(fit) if field.name != "model"]
    fields = {_in_files(name.lstrip("_")): _encoded(getattr(fit, name), arrays) for name in names}
    np.savez_compressed(packed := io.BytesIO(), **arrays)
    with tempfile.TemporaryDirectory() as folder:
        fit.model.save(path := Path(folder, "fit.keras"))
        with zipfile.ZipFile(path, "a") as archive:
            archive.writestr(_FIELDS, json.dumps({"version": VERSION, "fields": fields}))
            archive.writestr(_ARRAYS, packed.getvalue())
        return path.read_bytes()


def save(fit: Findings, path: str | os.PathLike) -> None:
    if not isinstance(path, str | os.PathLike) or Path(path).suffix != ".keras":
        raise _arguments.refuse("path", path, "a path that ends in '.keras'")
    write_all(Path(path).parent, {Path(path).name: as_bytes(fit)})


def holds_a_fit(path: str | os.PathLike) -> bool:
    if not zipfile.is_zipfile(path):
        return False
    with zipfile.ZipFile(path) as archive:
        return _FIELDS in archive.namelist()


class Unreadable(Exception):
    pass


def from_bytes(content: bytes) -> Findings:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        archive.getinfo("config.json")  # In a file cut short, the arrays can pass for the archive.
        if _FIELDS not in archive.namelist():
            raise Unreadable(
                "it holds no fit. Write one with `fit.save`, or open a plain model with "
                "`keras.saving.load_model`"
            )
        if damaged := archive.testzip():
            raise zipfile.BadZipFile(f"{damaged} fails its checksum")
        saved = json.loads(archive.read(_FIELDS))
        if saved["version"] > VERSION:
            raise Unreadable(
                f"it has format version {saved['version']}, which is newer than this "
                f"keras_robust's {VERSION}. Upgrade the package"
            )
        arrays = dict(np.load(io.BytesIO(archive.read(_ARRAYS)), allow_pickle=False))
    names = {
        _in_files(field.name.lstrip("_")): field.name for field in dataclasses.fields(Findings)
    }
    fields = {names[name]: _decoded(value, arrays) for name, value in saved["fields"].items()}
    with tempfile.TemporaryDirectory() as folder:  # Keras insists on the suffix.
        (path := Path(folder, "fit.keras")).write_bytes(content)
        return Findings(keras.saving.load_model(path, compile=False, safe_mode=True), **fields)
