"""Layers whose bound their author declares. That is taken on trust; their shapes are measured."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
from keras import layers
from keras.layers import Layer

from keras_robust import _arguments, _graph
from keras_robust.backend import Tensor, impl
from keras_robust.numerics import _sizes
from keras_robust.numerics._linalg import dtype_name
from keras_robust.numerics._sizes import Free, Size
from keras_robust.program import _probes
from keras_robust.program._signal import NoBound, Role, Signal, Signals
from keras_robust.program._walk import Walk

_BATCH = 3
# The first free size takes each of these, and every further one is a little larger.
_TRIAL_SIZES = (1, 2, 5, 16, 37, 64)


def declared_bound(layer: Layer) -> float | None:
    if "lipschitz_bound" not in vars(layer):
        owners = [vars(cls) for cls in type(layer).__mro__]
        # A declaration says nothing of a subclass that computes something else.
        nearest = next(own for own in owners if {"lipschitz_bound", "call", "__call__"} & {*own})
        if "lipschitz_bound" not in nearest:
            return None
    value = layer.lipschitz_bound() if callable(layer.lipschitz_bound) else layer.lipschitz_bound
    value = float(keras.ops.convert_to_numpy(value)) if keras.ops.is_tensor(value) else value
    return _arguments.non_negative(f"{layer.name}.lipschitz_bound", value)


def _makes_masks(layer: Layer) -> bool:
    if isinstance(layer, layers.Lambda):
        return layer.mask is not None
    own = not _graph.is_from_library(type(layer).compute_mask)
    masks_zeros = isinstance(layer, layers.Embedding) and layer.mask_zero
    return own or masks_zeros or isinstance(layer, layers.Masking)


def require_no_masks(layer: Layer) -> None:
    if any(map(_makes_masks, _graph.all_layers(layer))):
        raise NoBound("it may make a mask from its input, and later layers would obey it")


def _trials(layer: Layer, sources: Sequence[Signal], run: Callable) -> list[tuple[dict, Any]]:
    """Runs the layer on zeros. Returns the free sizes and the outputs of each run that works."""
    shapes = [source.shape for source in sources if source.shape is not None]
    if len(shapes) < len(sources) or not layer.built:
        return []
    sizes = [size for shape in shapes for size in shape]
    frees = list(dict.fromkeys(free for size in sizes for free in _sizes.free_sizes(size)))
    results = []
    for first in _TRIAL_SIZES if frees else [1]:
        values = {free: first + k * (first // 4) for k, free in enumerate(frees)}
        zeros = [np.zeros((_BATCH, *(_sizes.value_of(n, values) for n in s))) for s in shapes]
        # A layer need not accept every size.
        with contextlib.suppress(Exception), impl.eagerly(), keras.StatelessScope():
            tensors = [impl.constant(x, s.dtype) for x, s in zip(zeros, sources, strict=True)]
            results.append((values, run(*tensors)))
    return results if len(results) > 2 or not frees else []


def _measured_size(found: list[int], trials: list[dict], given: Sequence[Size]) -> Size:
    """Returns a size of the input that the output's size matched in every trial, or else a new free
    one.
    """
    for size in given:
        if found == [_sizes.value_of(size, values) for values in trials]:
            return size
    return found[0] if len({*found}) == 1 else Free()


def declared(
    layer: Layer, bound: float, inputs: Signals, walk: Walk, run: Callable, count: int
) -> Signals:
    """Returns the layer's `count` outputs."""
    require_no_masks(layer)
    sources = tuple(keras.tree.flatten(inputs))

    def run_flat(*tensors: Tensor) -> list:
        return keras.tree.flatten(run(keras.tree.pack_sequence_as(inputs, tensors)))

    trials = _trials(layer, sources, run_flat)
    if trials:
        _probes.note_writer(_probes.writes_of(run_flat, sources), walk)
    values, given = [trial[0] for trial in trials], [n for s in sources for n in s.shape or ()]

    def gains(norm: float) -> list[float]:
        if norm != 2:
            raise NoBound(f"a declared bound is in the ℓ2 norm. Received: norm={norm}")
        return [bound] * len(sources)

    def output(k: int) -> Signal:
        seen = [outputs[k] for _, outputs in trials]
        shapes, shape = [tuple(y.shape) for y in seen], None
        if len({len(s) for s in shapes}) == 1 and all(s[:1] == (_BATCH,) for s in shapes):
            axes = list(zip(*shapes, strict=True))[1:]
            shape = tuple(_measured_size([*found], values, given) for found in axes)
        marked = any(map(impl.is_probability, seen))
        return Signal(
            shape,
            dtype_name(seen[0]) if seen else layer.compute_dtype,
            walk.path,
            sources,
            lambda *tensors: run_flat(*tensors)[k],
            gains,
            role=Role.PROBABILITY if marked else Role.MIXES if layer.weights else Role.POINTWISE,
        )

    outputs = [output(k) for k in range(len(trials[0][1]) if trials else count)]
    return outputs[0] if len(outputs) == 1 else outputs
