"""Reads BSON.jl's encoding of Julia values as plain data. Nothing in a file is ever run."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

_DTYPES = {f"Float{bits}": f"<f{bits // 8}" for bits in (16, 32, 64)} | {"Bool": "?"}
_DTYPES |= {f"Int{bits}": f"<i{bits // 8}" for bits in (8, 16, 32, 64)}
_DEEPEST = 40


class BadFile(ValueError):
    """Says what is wrong with a file."""


class Struct(NamedTuple):
    """A Julia struct, by its type's name. A function's name starts with `#`."""

    name: str
    fields: list[Any]


def read(path: Path) -> Any:
    """Returns a file's contents as dicts, lists, numbers, arrays and `Struct`s."""
    try:
        import bson

        decode, errors = bson.decode, bson.errors.BSONError
    except (ImportError, AttributeError) as error:
        raise ImportError("`load_julia` needs PyMongo: install `keras_robust[julia]`.") from error
    with path.open("rb") as stream:
        declared, size = int.from_bytes(stream.read(4), "little"), path.stat().st_size
    if declared != size or size < 5:
        cause = "it is cut short, or is not BSON" if declared > size else "it is not BSON"
        raise BadFile(f"{cause}: it declares {declared:,} bytes, and has {size:,}")
    try:
        document = decode(path.read_bytes())
    except (errors, RecursionError) as error:
        raise BadFile(f"it is not valid BSON ({str(error)[:100]})") from None
    try:
        return _Decoder(document.pop("_backrefs", [])).value(document, 0)
    except (KeyError, IndexError, TypeError, AttributeError) as error:
        raise BadFile(f"it is not laid out as BSON.jl writes ({error!r})") from None


class _Decoder:
    def __init__(self, shared: list[Any]) -> None:
        self._shared, self._decoded = shared, dict[int, Any]()

    def _referred(self, item: Any) -> Any:
        if not isinstance(item["ref"], int) or not 1 <= item["ref"] <= len(self._shared):
            raise BadFile(f"it refers to a value that it does not hold, number {item['ref']!r}")
        return self._shared[item["ref"] - 1]

    def _type_name(self, item: Any) -> str:
        item = self._referred(item) if item["tag"] == "backref" else item
        return str(item["name"][-1]) if item["tag"] == "datatype" else str(item["tag"])

    def value(self, item: Any, depth: int) -> Any:
        if depth > _DEEPEST:
            raise BadFile("its values are nested too deeply, or refer to themselves")
        if isinstance(item, list):
            return [self.value(one, depth + 1) for one in item]
        if not isinstance(item, dict):
            # PyMongo has a subclass for 64-bit integers.
            return int(item) if isinstance(item, int) and not isinstance(item, bool) else item
        match item.get("tag"):
            case None:
                return {key: self.value(one, depth + 1) for key, one in item.items()}
            case "backref":
                shared = self._referred(item)
                # Each is decoded once, or a small file could stand for an enormous tree.
                if item["ref"] not in self._decoded:
                    self._decoded[item["ref"]] = self.value(shared, depth + 1)
                return self._decoded[item["ref"]]
            case "symbol":
                return str(item["name"])
            case "tuple":
                return self.value(item["data"], depth + 1)
            case "array":
                return self._array(item, depth)
            case "struct":
                return self._struct(self._type_name(item["type"]), item["data"], depth)
        return Struct(str(item["tag"]), [])

    def _array(self, item: Any, depth: int) -> Any:
        name, shape = self._type_name(item["type"]), self.value(item["size"], depth + 1)
        if not isinstance(item["data"], bytes):
            return self.value(item["data"], depth + 1)
        if name not in _DTYPES:
            return Struct(f"Array of {name}", [])
        count = len(item["data"]) / np.dtype(_DTYPES[name]).itemsize
        is_shape = len(shape) <= 8 and all(type(n) is int and 0 <= n < 2**31 for n in shape)
        if not is_shape or math.prod(shape) != count:
            raise BadFile(f"an array declares the size {shape[:8]}, but holds {count:,.0f} numbers")
        return np.frombuffer(item["data"], _DTYPES[name]).reshape(shape, order="F")

    def _struct(self, name: str, data: Any, depth: int) -> Any:
        if isinstance(data, bytes):  # BSON has no type for some numbers, such as a Float32.
            is_number = name in _DTYPES and len(data) == np.dtype(_DTYPES[name]).itemsize
            return np.frombuffer(data, _DTYPES[name]).item() if is_number else Struct(name, [])
        fields = self.value(data, depth + 1)
        if not isinstance(fields, list):
            raise TypeError(name)
        if name == "Dict":
            keys, values = fields[0], fields[1]
            return {key: one for key, one in zip(keys, values, strict=False) if type(key) is str}
        return None if name == "Nothing" else Struct(name, fields)
