"""Defines `certified_radius`, the distance within which a classifier's answer cannot change."""

import time
import warnings
from typing import Any

import keras
import numpy as np
from keras.layers import Layer

from keras_robust import _arguments, _graph
from keras_robust.bounds._classifier import Classifier
from keras_robust.bounds._samples import batches_of, signals_for
from keras_robust.layers._base import freeze_explicit
from keras_robust.program.rules._rule import HALVES

_QUIET_SECONDS = 3  # With `verbose="auto"`, shorter work shows no bar.


def certified_radius(
    model: keras.layers.Layer,
    x: Any,
    batch_size: int = 256,
    tight: bool = False,
    norm: float = 2,
    rounding: bool = False,
    verbose: str | int = "auto",
) -> np.ndarray:
    """Returns, for each sample, a radius within which the predicted class cannot change.

    The ℓ2 radius is the gap between the two largest logits over `√2 γ`, or `|logit| / γ` for a
    single logit. γ is the proven bound up to the logits, which are found behind any last layers
    that keep the order of the classes, such as a softmax, a sigmoid or a reshape. A single output
    in [0, 1] is a probability, whose class changes at ½. The radius is in the units of the model's
    input. Ties, and values that are not finite, give 0. It says nothing of whether the class is
    right.

    Args:
        model: A classifier that `lipschitz_bound` covers, with output shape `(batch, classes)`.
        x: The samples, as `predict` takes them: an array, a list or dict of arrays for a model with
            several inputs, or batches from a `tf.data.Dataset`, a `PyDataset`, a torch `DataLoader`
            or a generator. Any labels in a batch are ignored.
        batch_size: The most samples to evaluate at once.
        tight: Whether to search for a bound for each pair of classes, as `lipschitz_bound` does
            for the whole model. No radius is then smaller.
        norm: The radius's norm: 2, or `np.inf` or 1.
        rounding: Whether the radius must hold for the model as floating point runs it, in any order
            of summation. Without it, the radius is for exact arithmetic, and a model in half
            precision gets a warning.
        verbose: Whether to show a progress bar. By default, it appears after a few seconds.

    Raises:
        ValueError: If some layers have no proof. The message names them.

    Example:

    >>> model = keras.Sequential([keras.Input((4,)), keras_robust.LBDNLayer([8], 3)])
    >>> keras_robust.certified_radius(model, np.ones((5, 4)), rounding=True).shape
    (5,)
    """
    if not isinstance(model, keras.layers.Layer):
        raise _arguments.refuse("model", model, "a Keras layer or model")
    batch_size, norm = _arguments.integer("batch_size", batch_size), _arguments.norm(norm)
    tight, rounding = _arguments.flag("tight", tight), _arguments.flag("rounding", rounding)
    if not isinstance(verbose, str | int) or verbose not in ("auto", 0, 1):
        raise _arguments.refuse("verbose", verbose, "'auto', 0 or 1")
    (batches, count), radii = batches_of(x, batch_size), [np.zeros(0)]
    classifiers: dict[tuple, Classifier] = {}  # A bound can depend on the samples' shapes.
    bar, began = None, time.monotonic()
    with freeze_explicit(model):
        for done, batch in enumerate(batches, 1):
            inputs, arrays = signals_for(model, batch)
            if (shapes := tuple(array.shape[1:] for array in arrays)) not in classifiers:
                classifiers[shapes] = Classifier(model, inputs, tight, norm, rounding)
                if len(classifiers) == 1 and not rounding:
                    _warn_of_half_precision(model, classifiers[shapes])
            for first in range(0, len(arrays[0]), batch_size):
                radii.append(
                    classifiers[shapes].radii([a[first : first + batch_size] for a in arrays])
                )
            is_slow = verbose == "auto" and time.monotonic() - began > _QUIET_SECONDS
            if bar is None and (verbose == 1 or (is_slow and done != count)):
                bar = keras.utils.Progbar(count, unit_name="batch")
            if bar is not None:
                bar.update(done)
    if bar is not None and count is None:
        bar.update(done, finalize=True)
    return np.concatenate(radii)


def _warn_of_half_precision(model: Layer, classifier: Classifier) -> None:
    dtypes = {layer.compute_dtype for layer in _graph.all_layers(model)} | classifier.dtypes
    if halves := sorted(dtypes & {*HALVES}):
        warnings.warn(
            f"Model '{model.name}' computes in {' and '.join(halves)}, whose rounding can change "
            "the class well inside these radii. Pass `rounding=True` for radii that allow for it.",
            stacklevel=3,
        )
