"""Rules for Keras's layers that move, copy, drop or pool elements."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from keras import layers
from keras.layers import Layer
from numpy.typing import ArrayLike

from keras_robust.backend import impl
from keras_robust.numerics import _sizes
from keras_robust.numerics._linalg import to_float64
from keras_robust.numerics._sizes import Shape, Size
from keras_robust.program._signal import Flattened, Link, NoBound, Pooled, Role
from keras_robust.program.operations import _moves as moves
from keras_robust.program.operations._base import Operation
from keras_robust.program.operations._products import AveragePool, Largest, MaxPool, Mean
from keras_robust.program.rules._rule import Rule


def _channels_first(layer: Layer) -> bool:
    return getattr(layer, "data_format", None) == "channels_first"


def spatial(layer: Layer, shape: Any) -> Shape:
    return shape[1:] if _channels_first(layer) else shape[:-1]


def channels(layer: Layer, shape: Any) -> Size:
    return shape[0 if _channels_first(layer) else -1]


def image(layer: Layer, size: Sequence[Any], depth: Any) -> tuple:
    return (depth, *size) if _channels_first(layer) else (*size, depth)


def on_channels_last(layer: Layer, shape: Shape, *operations: Operation) -> list[Operation]:
    """Adapts operations on an image whose channels come last to the layer's own order of axes."""
    if not _channels_first(layer):
        return [*operations]
    return [moves.channels_last(len(shape)), *operations, moves.channels_first(len(shape))]


def _ends(amounts: ArrayLike) -> list[tuple[int, int]]:
    return [(before, after) for before, after in np.reshape(amounts, (-1, 2)).tolist()]


def _padding(layer: Layer, shape: Shape) -> list[Operation]:
    return [moves.Pad(image(layer, _ends(layer.padding), (0, 0)))]


def _cropping(layer: Layer, shape: Shape) -> list[Operation]:
    parts = [slice(before, -after or None) for before, after in _ends(layer.cropping)]
    return [moves.Slice(image(layer, parts, slice(None)))]


def _repeating(layer: Layer, shape: Shape) -> list[Operation]:
    return [moves.Repeat(image(layer, np.ravel(layer.size).tolist(), 1))]


def _flattening(layer: Layer, shape: Shape) -> list[Operation]:
    flatten = moves.Reshape(len(shape), (-1,))
    if _channels_first(layer) and len(shape) > 1:
        return [moves.channels_last(len(shape)), flatten]
    return [flatten]


def _global_pooling(kind: type) -> Callable[[Layer, Shape], list[Operation]]:
    def operations(layer: Layer, shape: Shape) -> list[Operation]:
        axes = spatial(layer, tuple(range(-len(shape), 0)))
        return [kind(axes)] if layer.keepdims else [kind(axes), moves.Reshape(len(shape), (-1,))]

    return operations


def _resized(resize: Callable[[Layer, int, Size], Size]) -> Callable[[Layer, Shape], Shape]:
    """Returns a rule's shape, from a function of the layer, a spatial axis and its size."""

    def shape_of(layer: Layer, shape: Shape) -> Shape:
        size = [resize(layer, axis, n) for axis, n in enumerate(spatial(layer, shape))]
        return image(layer, size, channels(layer, shape))

    return shape_of


def _both_ends(amounts: ArrayLike, axis: int) -> int:
    return sum(_ends(amounts)[axis])


def _reshaped(layer: Layer, shape: Shape) -> Shape:
    given = math.prod(size for size in layer.target_shape if size != -1)
    rest = _sizes.quotient(_sizes.product(*shape), max(given, 1))
    return tuple(rest if size == -1 else int(size) for size in layer.target_shape)


def _permuted(layer: Layer, shape: Shape) -> Shape:
    if len(layer.dims) != len(shape):
        raise NoBound(f"its rule covers inputs of rank {len(layer.dims) + 1}")
    return tuple(shape[axis - 1] for axis in layer.dims)


@functools.cache
def _pads_with_edges() -> bool:
    """Says whether an average pads with copies of the edge, as on torch before Keras 3.16."""
    with impl.eagerly():
        pool = layers.AveragePooling1D(4, 4, "same", "channels_last", dtype="float32")
        return bool(to_float64(pool(np.array([[[0], [0], [1]]], "float32"))).item() > 0.4)


def _pooling_load(size: Size, window: int, stride: int, same: bool, average: bool) -> float:
    """Returns the largest total weight that the windows give to one input, along one axis.

    Each output is a convex combination of inputs, so by Jensen's inequality the squared gain is at
    most this. A padded window averages over fewer inputs, and so weighs each one more.
    """
    if not isinstance(size, int):
        return math.ceil(window / stride) / (window if average and not same else 1)
    count = math.ceil(size / stride) if same else (size - window) // stride + 1
    before = max((count - 1) * stride + window - size, 0) // 2 if same else 0
    load, load_with_edges = np.zeros((2, size))
    for start in range(-before, count * stride - before, stride):
        covered = load[max(start, 0) : start + window]
        covered += 1 / len(covered) if average else 1
        if average and same and _pads_with_edges():
            np.add.at(load_with_edges, np.clip(start + np.arange(window), 0, size - 1), 1 / window)
    return float(np.maximum(load, load_with_edges).max(initial=0))


def _has_known_channels_last(layer: Layer, shape: Shape | None) -> bool:
    return bool(shape and isinstance(shape[-1], int)) and not _channels_first(layer)


def _linear_over_positions(gain: Callable[[Any, Any], float]) -> Callable:
    def links(layer: Layer, shape: Any) -> list[Link] | None:
        is_link = _has_known_channels_last(layer, shape)
        return [Pooled(gain(layer, shape), shape[-1])] if is_link else None

    return links


def _flatten_links(layer: Layer, shape: Any) -> list[Link] | None:
    return [Flattened(shape[-1])] if _has_known_channels_last(layer, shape) else None


def _pooling(average: bool) -> dict[str, Any]:
    def gain(layer: Layer, shape: Shape | None) -> float:
        axes = zip(spatial(layer, shape), layer.pool_size, layer.strides, strict=True)
        same = layer.padding == "same"
        return math.sqrt(math.prod(_pooling_load(*axis, same, average) for axis in axes))

    def resize(layer: Layer, axis: int, size: Size) -> Size:
        same = layer.padding == "same"
        return _sizes.windows(size, layer.pool_size[axis], layer.strides[axis], same)

    def operations(layer: Layer, shape: Shape) -> list[Operation]:
        if average and layer.padding == "same" and _pads_with_edges():
            raise NoBound("this Keras pads its averages wrongly on torch; upgrade to Keras 3.16")
        geometry = tuple(layer.pool_size), tuple(layer.strides), (1,) * (len(shape) - 1)
        pool = (AveragePool if average else MaxPool)(*geometry, layer.padding)
        return on_channels_last(layer, shape, pool)

    linear = {"integers": "refuses", "links": _linear_over_positions(gain)} if average else {}
    return {"gain": gain, "shape": _resized(resize), "operations": operations, **linear}


def _globally_pooled(layer: Layer, shape: Shape) -> Shape:
    return image(layer, [1] * (len(shape) - 1) if layer.keepdims else [], channels(layer, shape))


def _global_average(layer: Layer, shape: Shape | None) -> float:
    known = [size for size in spatial(layer, shape) if isinstance(size, int)]
    return 1 / math.sqrt(math.prod(known) or 1)


def _up_sampling(layer: Layer, shape: Shape | None) -> float:
    return math.sqrt(np.prod(layer.size))


def _in_each_rank(name: str, **parts: Any) -> dict[type, Rule]:
    parts = {"integers": "moves", "role": Role.SELECTS, **parts}
    return {getattr(layers, f"{name}{n}D"): Rule(rank=n + 1, **parts) for n in (1, 2, 3)}


_moves = functools.partial(Rule, integers="moves", role=Role.MOVES, any_norm=True)
UNCHANGED_AT_INFERENCE = [
    *(layers.Identity, layers.ActivityRegularization, layers.GaussianNoise),
    *(layers.Dropout, layers.AlphaDropout, layers.GaussianDropout),
    *(layers.SpatialDropout1D, layers.SpatialDropout2D, layers.SpatialDropout3D),
]

RULES: dict[type, Rule] = {
    **dict.fromkeys(
        UNCHANGED_AT_INFERENCE,
        _moves(
            takes_structures=True, links=lambda layer, shape: [], operations=lambda layer, shape: []
        ),
    ),
    layers.Flatten: _moves(
        shape=lambda layer, shape: (_sizes.product(*shape),),
        links=_flatten_links,
        operations=_flattening,
    ),
    layers.Reshape: _moves(
        shape=_reshaped,
        operations=lambda layer, shape: [moves.Reshape(len(shape), tuple(layer.target_shape))],
    ),
    layers.Permute: _moves(
        shape=_permuted,
        operations=lambda layer, shape: [moves.Transpose(tuple(axis - 1 for axis in layer.dims))],
    ),
    layers.RepeatVector: Rule(
        lambda layer, shape: math.sqrt(layer.n),
        lambda layer, shape: (layer.n, *shape),
        rank=1,
        integers="moves",
        role=Role.SELECTS,
        operations=lambda layer, shape: [moves.Reshape(0, (1,), 1), moves.Repeat((layer.n, 1))],
    ),
    **_in_each_rank(
        "ZeroPadding",
        any_norm=True,
        shape=_resized(lambda layer, axis, n: _sizes.total(n, _both_ends(layer.padding, axis))),
        role=Role.POINTWISE,
        operations=_padding,
    ),
    **_in_each_rank(
        "Cropping",
        operations=_cropping,
        any_norm=True,
        shape=_resized(lambda layer, axis, n: _sizes.total(n, -_both_ends(layer.cropping, axis))),
    ),
    **_in_each_rank(
        "UpSampling",
        gain=_up_sampling,
        operations=_repeating,
        shape=_resized(lambda layer, axis, n: _sizes.product(n, int(np.ravel(layer.size)[axis]))),
    ),
    **_in_each_rank("MaxPooling", **_pooling(average=False)),
    **_in_each_rank("AveragePooling", **_pooling(average=True)),
    **_in_each_rank(
        "GlobalMaxPooling", shape=_globally_pooled, operations=_global_pooling(Largest)
    ),
    **_in_each_rank(
        "GlobalAveragePooling",
        gain=_global_average,
        operations=_global_pooling(Mean),
        shape=_globally_pooled,
        integers="converts",
        links=_linear_over_positions(_global_average),
    ),
}
