"""What the walk asks of every layer before any rule: its dtypes, its options and its mode."""

import keras
from keras import layers
from keras.layers import Layer

from keras_robust import _graph
from keras_robust.program import _own_calls
from keras_robust.program._declared import declared_bound, require_no_masks
from keras_robust.program._signal import NoBound, Signal, Signals, passed_on, replaced, signals_in
from keras_robust.program._walk import Purpose, Walk
from keras_robust.program.rules._refusals import why_not
from keras_robust.program.rules._rule import FLOATS, HALVES, is_integer, rounding_to

# These take `training`, which is true by default, and ignore it.
_SAME_IN_TRAINING = (layers.CenterCrop, layers.Resizing)


def not_covered(layer: Layer, purpose: Purpose) -> NoBound:
    advice = (
        ". If you can prove a bound, declare it by giving the layer a `lipschitz_bound` attribute"
    )
    reason = why_not(type(layer).__name__) if _graph.library_class(layer) else None
    because = f", since {reason}" if reason else ""
    message = f"its computation is not one that is covered{because}"
    return NoBound(message if purpose.is_lowering else message + advice)


def declaration(layer: Layer, purpose: Purpose) -> float | None:
    """Returns the layer's declared bound, unless the walk is a lowering, which must see inside."""
    return None if purpose.is_lowering else declared_bound(layer)


def require_inference_by_default(layer: Layer) -> None:
    if _graph.trains_by_default(layer) and _graph.library_class(layer) not in _SAME_IN_TRAINING:
        raise NoBound(
            "it trains by default, even in `predict`, since `training=False` never reaches it. "
            "Give the model's `call` a `training` argument"
        )


def check_types(layer: Layer, inputs: Signals, purpose: Purpose) -> None:
    for source in keras.tree.flatten(inputs):
        if not isinstance(source, Signal):
            raise NoBound("one of its inputs is a constant")
        if source.dtype not in FLOATS and not is_integer(source.dtype):
            raise NoBound(f"one of its inputs is {source.dtype}")
    if layer.compute_dtype not in FLOATS:
        raise NoBound(f"it computes in {layer.compute_dtype}")
    # This refuses half precision where that cannot be lowered.
    rounding_to(layer.compute_dtype, purpose)


def as_rounded(layer: Layer, inputs: Signals, walk: Walk) -> Signals:
    """Marks the layer's inputs with any cast that Keras may make, for a proof about rounding."""
    if declared_bound(layer) is not None:
        raise NoBound("its bound is declared, which says nothing of its rounding")
    if getattr(layer, "quantization_mode", None) or getattr(layer, "lora_enabled", False):
        raise NoBound("it works out its kernel as it runs, being quantized or adapted by LoRA")
    halves = {source.dtype for source in signals_in(inputs)} & {*HALVES}
    is_leaf = len(_graph.all_layers(layer)) == 1 and not _own_calls.is_traceable(layer)
    casts = layer.autocast or not is_leaf or isinstance(layer, layers.BatchNormalization)
    dtypes = {layer.compute_dtype}
    if isinstance(layer, layers.TimeDistributed):  # It skips the inner layer's cast.
        dtypes.add(layer.layer.compute_dtype)
    dtypes |= set() if casts else halves
    if len(dtypes) > 1 and dtypes & {*HALVES}:
        raise NoBound("it mixes precisions without a cast")
    if not (operations := rounding_to(layer.compute_dtype, walk.purpose)):
        return inputs
    marked = [passed_on(x, walk.path, operations=operations) for x in signals_in(inputs)]
    return replaced(inputs, marked)


def check_options(call: _graph.Call, walk: Walk) -> None:
    """Refuses a call whose further arguments could change what the layer computes."""
    layer, is_declared = call.operation, declaration(call.operation, walk.purpose) is not None
    if isinstance(layer, layers.Masking | layers.Embedding) and not is_declared:
        raise not_covered(layer, walk.purpose)
    if call.kwargs.get("training") is True and not walk.is_told_to_infer:
        require_inference_by_default(layer)
    options = keras.tree.flatten((call.args[1:], call.kwargs))
    if is_declared:
        require_no_masks(layer)
    elif _graph.library_class(layer) in _SAME_IN_TRAINING:
        options = []
    elif _own_calls.is_traceable(layer):  # Its trace shows what the others do.
        options = [call.kwargs.get("training")]
    for value in options:
        if getattr(value, "shape", ()) != () or isinstance(value, keras.KerasTensor):
            raise NoBound("it is given a mask or a state, which may depend on the input")
        if value and not is_declared:
            raise NoBound("it is called with `training=True`, or with another such option")
