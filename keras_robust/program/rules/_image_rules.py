"""Rules for Keras's layers that augment, resize or adaptively pool an image."""

import math
from collections.abc import Callable, Sequence

import keras
import numpy as np
from keras import layers
from keras.layers import Layer

from keras_robust.backend import impl
from keras_robust.numerics import _sizes
from keras_robust.numerics._linalg import dtype_name, to_float64
from keras_robust.numerics._sizes import Size
from keras_robust.program._builder import Builder
from keras_robust.program._signal import NoBound, Signal, Signals, passed_on
from keras_robust.program._walk import Walk
from keras_robust.program.rules._measured import Form, has_sizes, measured
from keras_robust.program.rules._rule import (
    FLOATS,
    UNKNOWN_SIZE,
    Subject,
    axes_within_sample,
    coarsest,
    only_signal,
)

# By their sources, these act only in training. They go by name, as an older Keras lacks some.
AUGMENTATIONS = (
    *("AugMix", "CutMix", "Equalization", "MaxNumBoundingBoxes", "MixUp", "Mosaic", "RandAugment"),
    *("RandomBrightness", "RandomColorDegeneration", "RandomColorJitter", "RandomContrast"),
    *("RandomCrop", "RandomElasticTransform", "RandomErasing", "RandomFlip", "RandomGaussianBlur"),
    *("RandomGrayscale", "RandomHue", "RandomInvert", "RandomPerspective", "RandomPosterization"),
    *("RandomRotation", "RandomSaturation", "RandomSharpness", "RandomShear", "RandomTranslation"),
    *("RandomZoom", "Solarization"),
)
ADAPTIVE = tuple(f"Adaptive{kind}Pooling{n}D" for kind in ("Average", "Max") for n in (1, 2, 3))
RESIZINGS = ("CenterCrop", "Resizing")


def covers(layer: Layer, kind: type) -> bool:
    interpolates = kind is layers.UpSampling2D and layer.interpolation != "nearest"
    return interpolates or kind.__name__ in (*AUGMENTATIONS, *ADAPTIVE, *RESIZINGS)


def spatial_axes(settings: Subject, count: int, source: Signal) -> list[int]:
    """Returns the axes of an image's positions, and refuses a batch of too low a rank.

    Keras would read that as one image, whose rows are then the samples.
    """
    if source.shape is None:
        raise NoBound("the shape of its input is unknown")
    is_first = (settings.data_format or keras.config.image_data_format()) == "channels_first"
    axes_within_sample(-count - 1, source.shape)
    return axes_within_sample([k - count - (not is_first) for k in range(count)], source.shape)


def resized(
    run: Callable,
    source: Signal,
    axes: Sequence[int],
    sizes: Sequence[Size],
    load: float | None,
    form: Form,
    dtype: str,
    walk: Walk,
) -> Signal:
    """Returns the signal of a resizing.

    If a size is unknown, nothing can be measured, and the gain comes from Jensen's inequality.

    Then each output must lie among the inputs, and `load` bounds the total weight of one input.
    """
    if source.dtype not in FLOATS:
        raise NoBound(f"it may round to {source.dtype}; convert first, with `Rescaling(1.0)`")
    if has_sizes(source.shape, axes) or load is None:
        return measured(run, source, axes, form, dtype, walk)

    def lower(builder: Builder, value: int) -> int:
        raise NoBound(UNKNOWN_SIZE)

    new = dict(zip(axes, sizes, strict=True))
    shape = tuple(new.get(k, size) for k, size in enumerate(source.shape or ()))
    gains = lambda norm: [load ** (1 / norm)]  # noqa: E731
    return Signal(shape, dtype, walk.path, (source,), run, gains, lower=lower)


def to_size(
    settings: Subject,
    run: Callable,
    source: Signal,
    sizes: Sequence[int],
    form: Form,
    dtype: str,
    walk: Walk,
) -> Signal:
    """Resizes to fixed sizes.

    At worst the image has one pixel, and every output is a copy of it.
    """
    is_convex = getattr(settings, "interpolation", "bilinear") in ("nearest", "bilinear")
    load = math.prod(sizes) if is_convex else None
    return resized(
        run, source, spatial_axes(settings, len(sizes), source), sizes, load, form, dtype, walk
    )


def _dtype_if_unchanged(layer: Layer, source: Signal, run: Callable) -> str | None:
    """Returns the output's dtype if the layer leaves a trial input unchanged, or else `None`.

    Keras's versions differ, so what its sources say is checked.
    """
    if source.shape is None:
        raise NoBound("the shape of its input is unknown")
    free = 7 + getattr(layer, "height", 0) + getattr(layer, "width", 0)  # No crop has this size.
    shape = (2, *(size if isinstance(size, int) else free for size in source.shape))
    rng = np.random.default_rng(0)
    x = rng.integers(0, 100, shape)  # These, and their scalings, are exact in any dtype.
    x = x * rng.choice([-8, 1 / 64, 8], shape) if source.dtype in FLOATS else x.astype(source.dtype)
    try:
        with impl.eagerly(), keras.StatelessScope():
            y = run(impl.constant(x, source.dtype))
    except Exception as error:
        raise NoBound(f"it cannot run on an input of shape {shape}") from error
    return dtype_name(y) if np.array_equal(to_float64(y), x) else None


def apply(layer: Layer, inputs: Signals, walk: Walk, run: Callable) -> Signal:
    source, names = only_signal(inputs), {cls.__name__ for cls in type(layer).__mro__}
    dtype = coarsest(layer.compute_dtype, source.dtype)
    if names & {*AUGMENTATIONS}:
        if (own_dtype := _dtype_if_unchanged(layer, source, run)) is not None:
            return passed_on(source, walk.path, run, dtype=own_dtype)
        if not isinstance(layer, layers.RandomCrop):
            raise NoBound("in this version of Keras, it changes its input even at inference")
    if isinstance(layer, layers.UpSampling2D):
        axes = spatial_axes(layer, 2, source)
        pairs = zip(axes, layer.size, strict=True)
        sizes = [_sizes.product((source.shape or ())[axis], count) for axis, count in pairs]
        load = math.prod(layer.size) if layer.interpolation == "bilinear" else None
        return resized(run, source, axes, sizes, load, Form.BY_AXIS, dtype, walk)
    if adaptive := names & {*ADAPTIVE}:
        form = Form.LARGEST if "Max" in adaptive.pop() else Form.BY_AXIS
        return to_size(layer, run, source, tuple(layer.output_size), form, dtype, walk)
    return to_size(layer, run, source, (layer.height, layer.width), Form.BY_AXIS, dtype, walk)
