"""Defines `load_julia`."""

import os
from pathlib import Path
from typing import Any

import keras

from keras_robust import _arguments, _graph
from keras_robust.julia import _bson
from keras_robust.julia._bson import BadFile, Struct
from keras_robust.julia._layers import MAKERS, describe, layer_of

_MOST_LAYERS = 1000


def load_julia(
    path: str | os.PathLike, key: str | None = None, dtype: Any = None
) -> keras.layers.Layer:
    """Opens a BSON file of RobustNeuralNetworks.jl, and returns the equal Keras layer or model.

    An LBDN becomes a built `LBDNLayer`, a `SandwichFC` a `SandwichDense`, and any kind of REN a
    `REN` that returns whole sequences. A Flux `Chain` of those, of `Dense` layers and of `softmax`
    becomes a Sequential model. Samples are rows here, not columns. Nothing in the file is run.

    Args:
        path: The file. It needs the `julia` extra.
        key: The model's name in the file, if there are several.
        dtype: The layers' dtype. By default it is Keras's, whatever the file's is.

    Raises:
        ValueError: If the file is damaged, or holds something else. The message says what.

    Example:

    >>> keras_robust.load_julia("missing.bson")
    Traceback (most recent call last):
    FileNotFoundError: [Errno 2] No such file or directory: 'missing.bson'
    """
    if not isinstance(path, str | os.PathLike):
        raise _arguments.refuse("path", path, "a path")
    try:
        found = _chosen(_bson.read(Path(path)), key)
        return _chain(found, dtype) if found.name == "Chain" else layer_of(found, dtype)
    except BadFile as reason:
        raise ValueError(f"Cannot load {os.fspath(path)}: {reason}.") from None
    except (ValueError, TypeError, IndexError, AttributeError, OverflowError) as error:
        cause = f"its fields are not those of a valid model ({str(error)[:300]})"
        raise ValueError(f"Cannot load {os.fspath(path)}: {cause}.") from error


def _chosen(contents: object, key: str | None) -> Struct:
    entries = contents if isinstance(contents, dict) else {"": contents}
    models = {
        name: value
        for name, value in entries.items()
        if isinstance(value, Struct) and value.name in (*MAKERS, "Chain")
    }
    if not models:
        held = [f"{name[:60]!r}, {describe(value)}" for name, value in entries.items()][:10]
        raise BadFile(f"it holds no model, but {'; '.join(held) or 'nothing at all'}")
    if key not in models and (key is not None or len(models) > 1):
        raise BadFile(
            f"pass one of its models' names, {list(models)}, as `key`. Received: key={key!r}"
        )
    return models[key] if key is not None else [*models.values()][0]


def _chain(chain: Struct, dtype: Any) -> keras.Model:
    parts, waiting = [], [chain]
    for _ in range(_MOST_LAYERS):
        if not waiting:
            break
        part = waiting.pop()
        if isinstance(part, Struct) and part.name == "Chain":
            [inner] = part.fields
            waiting += reversed(inner.fields if isinstance(inner, Struct) else inner)
        else:
            parts.append(part)
    if waiting:
        raise BadFile(f"its chain has over {_MOST_LAYERS} layers")
    layers = [layer_of(part, dtype) for part in parts]
    sized = [layer for layer in layers if layer.weights]
    if not sized:
        raise BadFile("its chain has no layer with weights")
    steps = (None,) if any(isinstance(layer, keras.layers.RNN) for layer in layers) else ()
    source = keras.Input((*steps, _graph.built_shape(sized[0])[-1]), dtype=sized[0].compute_dtype)
    return keras.Sequential([source, *layers])
