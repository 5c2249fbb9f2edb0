"""Defines `empirical_lipschitz`, which searches for inputs that show a large gain."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np

from keras_robust import _arguments, _fits
from keras_robust._graph import all_layers
from keras_robust.backend import Tensor, impl
from keras_robust.bounds._samples import as_arrays, batches
from keras_robust.numerics._linalg import to_float64


def _rows(arrays: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([a.reshape(len(a), -1) for a in arrays], axis=1)


def _unit(rows: np.ndarray, fallback: np.ndarray | float = 0.0) -> np.ndarray:
    norms = np.linalg.norm(rows, axis=1, keepdims=True)
    usable = np.isfinite(norms) & (norms > 0)
    return np.where(usable, rows / np.where(usable, norms, 1), fallback)


def _steepest(parts: list[Tensor], norm: float) -> list[Tensor]:
    """Returns the gradient of the norm of each row, which the parts make up side by side."""
    if norm == 2:
        length = impl.sqrt(sum(impl.total(part * part, 1) for part in parts) + 1e-30)[:, None]
        return [part / length for part in parts]
    if norm == 1:
        return [keras.ops.sign(part) for part in parts]
    peak = keras.ops.max(impl.absolute(impl.concatenate(parts, 1)), axis=1, keepdims=True)
    return [
        keras.ops.sign(part) * impl.cast(impl.absolute(part) == peak, part.dtype) for part in parts
    ]


def empirical_lipschitz(
    model: keras.layers.Layer,
    x: Any,
    steps: int = 200,
    batch_size: int = 256,
    seed: int = 0,
    norm: float = 2,
) -> float:
    """Returns the largest gain that a search finds: a lower bound on the Lipschitz constant.

    From each sample, a pair of inputs climbs toward a larger gain while the two close in. The
    result is the best `‖Jᵀe‖ / ‖e‖` seen, for a Jacobian J and a direction e. No difference of
    outputs enters it, so rounding raises it by at most 1e-4 of its value in float32 (5% in half
    precision). The search is free to leave the region of the samples.

    Args:
        model: Any differentiable layer or model, run at inference. Sequences count as one input.
        x: The samples to start from: an array, or a list or dict of them for several inputs.
        steps: The number of steps of the search.
        batch_size: How many samples to search from at once.
        seed: Seed of the first directions.
        norm: 2, or `np.inf` or 1. The ratio above is then in the dual norm.

    Example:

    >>> layer = keras_robust.LBDNLayer([8], 2, gamma=3)
    >>> 0 < keras_robust.empirical_lipschitz(layer, np.ones((4, 2))) <= 3
    True
    """
    model = _fits.model_of(model)
    if not isinstance(model, keras.layers.Layer):
        raise _arguments.refuse("model", model, "a Keras layer or model")
    steps = _arguments.integer("steps", steps)
    batch_size = _arguments.integer("batch_size", batch_size)
    arrays, norm = as_arrays(x), _arguments.norm(norm)
    if not all(a.size and np.isfinite(a).all() for a in keras.tree.flatten(arrays)):
        raise _arguments.refuse("x", x, "finite, with at least one sample")
    for layer in all_layers(model):
        if getattr(layer, "stateful", False):
            raise ValueError(f"Layer '{layer.name}' is stateful, so each call would change it.")
    if not model.built:
        model(next(batches(arrays, 1)))

    def run(inputs: list[Tensor]) -> list[Tensor]:
        outputs = model(keras.tree.pack_sequence_as(arrays, inputs), training=False)
        return keras.tree.flatten(outputs)

    def differences(outputs: list[Tensor]) -> list[Tensor]:
        """Returns each pair's difference, for both of its members, scaled away from overflow."""
        halves = [impl.reshape(y, (2, y.shape[0] // 2, -1)) for y in outputs]
        gaps = [impl.cast(y[0], "float32") - impl.cast(y[1], "float32") for y in halves]
        return [
            impl.cast(impl.reshape(impl.concatenate([gap] * 2, 0), y.shape), y.dtype)
            for gap, y in zip(_steepest(gaps, norm), outputs, strict=True)
        ]

    probe = impl.compiled(lambda inputs: impl.pullback(run, inputs, differences))
    dtype = "float64" if model.variable_dtype == "float64" else "float32"
    rng = np.random.default_rng(seed)
    found = [
        _search(probe, keras.tree.flatten(batch), dtype, steps, rng, norm)
        for batch in batches(arrays, batch_size)
    ]
    if np.isnan(found).any():
        raise ValueError(f"The outputs or gradients of '{model.name}' are not finite.")
    return max(found)


def _search(
    probe: Callable,
    arrays: list[np.ndarray],
    dtype: str,
    steps: int,
    rng: np.random.Generator,
    norm: float,
) -> float:
    centre = _rows(arrays).astype("float64")
    edges = np.cumsum([a[0].size for a in arrays])[:-1]
    direction = _unit(rng.normal(size=centre.shape))
    scale = float(np.sqrt(np.mean(np.sum(centre**2, axis=1)))) or 1.0
    best, dual = np.nan, {1: np.inf, 2: 2, np.inf: 1}[norm]
    for gap in scale * np.geomspace(0.5, 1e-3, steps):
        pairs = np.concatenate([centre + gap * direction, centre - gap * direction])
        parts = zip(np.split(pairs, edges, axis=1), arrays, strict=True)
        inputs = [impl.constant(part.reshape(-1, *a.shape[1:]), dtype) for part, a in parts]
        cotangents, gradients = (_rows(to_float64(list(side))) for side in probe(inputs))
        lengths = np.linalg.norm(cotangents, dual, axis=1)
        gains = np.linalg.norm(gradients, dual, axis=1) / np.where(lengths == 0, 1, lengths)
        if np.isfinite(gains).any():
            best = np.fmax(best, gains[np.isfinite(gains)].max())
        ahead, behind = np.split(gradients, 2)
        # The direction takes a step of power iteration, and the centre a step of ascent.
        slope = ahead + behind
        if norm != 2:
            peak = abs(slope).max(axis=1, keepdims=True) if norm == 1 else 0
            slope = np.sign(slope) * (abs(slope) >= peak)
        direction = _unit(slope, fallback=_unit(rng.normal(size=centre.shape)))
        centre += 0.5 * gap * _unit(ahead - behind)
    return float(best)
