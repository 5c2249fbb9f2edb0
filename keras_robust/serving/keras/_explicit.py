"""Defines `to_explicit`."""

import keras
from keras import layers

from keras_robust import _arguments
from keras_robust.program.stock._converter import Converter


def to_explicit(model: keras.layers.Layer) -> keras.layers.Layer:
    """Returns an equal model for serving, with the explicit weights stored and no conversion left.

    Feedforward layers become stock Keras layers, so a model with only those loads without
    this package. A REN or R2DN becomes a layer that holds its matrices and its certificate. The
    converted weights are not trainable, since training them would void the guarantee. The result
    is not compiled, and shares nothing with the original, which is left as it was.

    Args:
        model: A built layer or model. A `Lambda`, or a subclass that holds robust layers, becomes
            the Functional model that its `call` traces to.

    Raises:
        ValueError: If a robust layer fails `verify`, or lies inside a `call` that cannot be traced.

    Example:

    >>> model = keras.Sequential([keras.Input((4,)), keras_robust.LBDNLayer([8], 2)])
    >>> [type(layer).__name__ for layer in keras_robust.to_explicit(model).layers]
    ['Dense', 'Dense']
    """
    if not isinstance(model, layers.Layer):
        raise _arguments.refuse("model", model, "a Keras layer or model")
    return Converter().as_one(model)
