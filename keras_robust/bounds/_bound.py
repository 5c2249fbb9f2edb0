"""Defines `lipschitz_bound`, which walks a model and returns the bound that it proves."""

import keras
from keras import layers

from keras_robust import _arguments, _fits
from keras_robust.bounds._gains import Bounds
from keras_robust.bounds.search._recurrent import recurrent_gain
from keras_robust.program._trace import built_inputs, trace_model
from keras_robust.program._walk import Purpose


def lipschitz_bound(model: keras.layers.Layer, tight: bool = False, norm: float = 2) -> float:
    """Returns a proven γ with `‖f(a) − f(b)‖ ≤ γ · ‖a − b‖`, at inference.

    The norms run over all of one sample's inputs, and over all of its outputs, for inputs of the
    shape and dtype that the model was built for. For a recurrent layer or cell they run over whole
    sequences that start from the same state. Each robust layer's certificate is first rechecked, as
    by `verify`. To declare the bound of a layer of your own, give it a `lipschitz_bound` attribute:
    a number, or a method that returns one.

    Args:
        model: A layer or a model, or a fit from `identify`. A subclass must have been called.
            A fit needs `tight=True`, unless it has a guarantee or came from `tighten`.
        tight: Whether to bound each chain of dense layers and convolutions as a whole, from its
            weights alone. That takes a search. The bound is never larger, and can be below `gamma`.
            It also finds a bound for a discrete-time REN that is only contracting.
        norm: 2, or `np.inf` or 1. Each robust layer must have its guarantee in that same norm.

    Raises:
        ValueError: If some layers have no proven bound. The message names them all.

    Example:

    >>> layers = [keras.Input((3,)), keras.layers.Rescaling(2), keras_robust.LBDNLayer([8], 2, 5)]
    >>> keras_robust.lipschitz_bound(keras.Sequential(layers))
    10.0
    """
    if _fits.is_fit(model):
        # With several channels, a fit's own proof is tighter than the product over its layers.
        of_layers = lipschitz_bound(model.model, tight, norm)
        if _arguments.norm(norm) != 2:
            return of_layers
        return min(of_layers, _fits.extras_of(model).proven_gain())
    if not isinstance(model, layers.Layer):
        raise _arguments.refuse("model", model, "a Keras layer or model")
    tight, norm = _arguments.flag("tight", tight), _arguments.norm(norm)
    if tight and norm != 2:
        raise _arguments.refuse("tight", tight, f"False with `norm={norm}`: the search is for ℓ2")
    purpose = Purpose(search=recurrent_gain if tight else None, norms=(norm,))
    inputs = built_inputs(model)
    outputs = keras.tree.flatten(trace_model(model, inputs, purpose))
    return Bounds(keras.tree.flatten(inputs), outputs, tight, norm, purpose).whole
