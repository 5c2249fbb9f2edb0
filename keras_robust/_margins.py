"""What the certified loss and metric share: labels, and the margin that a radius needs."""

import math

from keras import ops

from keras_robust.backend import Tensor, impl


def required_margin(classes: int, gamma: float, radius: float) -> float:
    """Returns how far a change of norm `radius` can move a difference of γ-Lipschitz logits."""
    return gamma * radius * (1.0 if classes == 1 else math.sqrt(2))


def labels_and_logits(y_true: Tensor, y_pred: Tensor) -> tuple:
    """Returns one-hot labels, and logits with a column for each class.

    A single logit z becomes the two classes (0, z). A label out of range gives only zeros.
    """
    classes, rank = y_pred.shape[-1], len(y_pred.shape)
    logits = y_pred if classes > 1 else ops.concatenate([ops.zeros_like(y_pred), y_pred], -1)
    columns = logits.shape[-1]
    if len(y_true.shape) == rank and y_true.shape[-1] == columns:
        labels = ops.cast(y_true, logits.dtype)
    elif len(y_true.shape) == rank - 1 or (len(y_true.shape) == rank and y_true.shape[-1] == 1):
        index = ops.cast(y_true if len(y_true.shape) == rank else y_true[..., None], "float32")
        if classes == 1:
            labels = ops.cast(ops.concatenate([1 - index, index], -1), logits.dtype)
        else:
            labels = ops.cast(ops.equal(index, ops.arange(columns, dtype="float32")), logits.dtype)
    else:
        raise ValueError(
            "Expected `y_true` to hold integer or one-hot labels for logits of shape "
            f"{tuple(y_pred.shape)}. Received: y_true.shape={tuple(y_true.shape)}"
        )
    return labels, logits


def handicapped_logits(y_true: Tensor, y_pred: Tensor, gamma: float, radius: float) -> tuple:
    """Returns one-hot labels, and the logits with the required margin taken from the true class."""
    labels, logits = labels_and_logits(y_true, y_pred)
    return labels, logits - required_margin(y_pred.shape[-1], gamma, radius) * labels


def refuse_probabilities(y_pred: Tensor) -> None:
    """Raises if the tensor is known to be the output of a softmax or sigmoid."""
    if impl.is_probability(y_pred):
        raise ValueError(
            "Expected `y_pred` to hold logits. Remove the model's final softmax or sigmoid, or use "
            "`certified_radius`, which looks through it. Received: y_pred=probabilities"
        )
