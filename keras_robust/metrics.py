"""Metrics for certified accuracy."""

from typing import Any

import keras
from keras import ops

from keras_robust import _arguments
from keras_robust._margins import handicapped_logits, refuse_probabilities
from keras_robust.backend import Tensor, impl
from keras_robust.bounds._pairwise import PairwiseBounds
from keras_robust.layers._base import register

__all__ = ["CertifiedAccuracy", "PairwiseAccuracy"]


def _is_certified(y_true: Tensor, y_pred: Tensor, gamma: float, radius: float) -> Tensor:
    y_true, y_pred = ops.convert_to_tensor(y_true), ops.cast(y_pred, "float32")
    labels, _ = handicapped_logits(y_true, y_pred, gamma, radius)
    true_class = ops.logical_and(labels > 0, labels == ops.max(labels, axis=-1, keepdims=True))
    _, logits = handicapped_logits(ops.cast(true_class, y_pred.dtype), y_pred, gamma, radius)
    own = ops.min(ops.where(true_class, logits, float("inf")), axis=-1, keepdims=True)
    wins_alone = ops.sum(ops.cast(logits >= own, "int32"), axis=-1) == 1
    valid = ops.all(ops.logical_and(ops.isfinite(logits), labels >= 0), axis=-1)
    return ops.cast(ops.logical_and(wins_alone, valid), y_pred.dtype)


@register
class CertifiedAccuracy(keras.metrics.MeanMetricWrapper):
    """The fraction of samples that are right, and stay right within an ℓ2 radius.

    The model must output logits, not probabilities. Labels may be integers or one-hot. Ties and
    logits that are not finite count as wrong. A metric cannot see the model, so it takes `gamma`
    on trust: get it from `lipschitz_bound`, and use `certified_radius` if γ is trained.

    Args:
        radius: The radius, in the units of the model's input.
        gamma: The Lipschitz bound of the whole model.
        name: The metric's name. Give each its own, to follow several radii.
        dtype: The dtype of the result.

    Example:

    >>> metric = keras_robust.CertifiedAccuracy(radius=1.0, gamma=1.0)
    >>> float(metric(np.array([0, 0]), np.array([[2.0, 0.0], [1.0, 0.0]])))
    0.5
    """

    def __init__(
        self,
        radius: float,
        gamma: float,
        name: str = "certified_accuracy",
        dtype: str | None = None,
    ) -> None:
        radius = _arguments.non_negative("radius", radius)
        gamma = _arguments.positive("gamma", gamma)
        super().__init__(_is_certified, name=name, dtype=dtype, gamma=gamma, radius=radius)
        self.radius, self.gamma = radius, gamma
        self._direction = "up"  # This lets `EarlyStopping` and `ModelCheckpoint` monitor it.

    def update_state(
        self, y_true: Tensor, y_pred: Tensor, sample_weight: Tensor | None = None
    ) -> None:
        refuse_probabilities(y_pred)
        return super().update_state(y_true, y_pred, sample_weight)

    def get_config(self) -> dict[str, Any]:
        return {"name": self.name, "dtype": self.dtype, "radius": self.radius, "gamma": self.gamma}


@register
class PairwiseAccuracy(keras.metrics.Mean):
    """The fraction of samples that are right and certified, by a bound for each pair of classes.

    The bounds are those of `PairwiseCrossentropy`. What it counts in `evaluate`,
    `certified_radius(model, x, tight=True)` proves. Ties, and logits that are not finite, count as
    wrong. On JAX, only a loss can see the model's weights: compile the model with that loss too, or
    this metric is NaN.

    Args:
        model: The built classifier that is compiled with this metric. It must output logits.
        radius: The ℓ2 radius, in the units of the model's input.
        name: The metric's name. Give each its own, to follow several radii.
        dtype: The dtype of the result.

    Example:

    >>> dense = keras.layers.Dense(2, kernel_initializer="identity")
    >>> model = keras.Sequential([keras.Input((2,)), dense])
    >>> x = np.array([[2.0, 0.0], [1.0, 0.0]])
    >>> float(keras_robust.PairwiseAccuracy(model, radius=1.0)(np.array([0, 0]), model(x)))
    0.5
    """

    def __init__(
        self,
        model: keras.layers.Layer,
        radius: float,
        name: str = "pairwise_accuracy",
        dtype: str | None = None,
    ) -> None:
        super().__init__(name=name, dtype=dtype)
        self.radius, self._pairs = _arguments.non_negative("radius", radius), PairwiseBounds(model)
        self._direction = "up"
        # The loss writes here the bounds that it used on this batch. Otherwise it holds zeros.
        self._told = self.add_variable((self._pairs.size,) * 2, "zeros", "float32", name="bounds")
        self._pairs.listen(self._told)

    def update_state(
        self, y_true: Tensor, y_pred: Tensor, sample_weight: Tensor | None = None
    ) -> None:
        y_pred, bounds = ops.convert_to_tensor(y_pred), ops.convert_to_tensor(self._told)
        if not self._pairs.reads_weights or (impl.has_values(y_pred) and not ops.any(bounds > 0)):
            bounds = self._pairs.bounds()
        elif impl.METRICS_SEE_WEIGHTS:
            bounds = ops.where(bounds > 0, bounds, self._pairs.bounds())
        distances, is_true, is_valid = self._pairs.distances(y_true, y_pred, bounds)
        is_far = ops.logical_and(distances > self.radius, ops.isfinite(distances))
        is_certified = ops.logical_and(ops.all(ops.logical_or(is_far, is_true), axis=-1), is_valid)
        values = ops.where(ops.any(bounds > 0), ops.cast(is_certified, self.dtype), float("nan"))
        self._told.assign(ops.zeros_like(bounds))
        return super().update_state(values, sample_weight)

    def reset_state(self) -> None:
        self._pairs.require_unchanged()
        self._told.assign(ops.zeros(self._told.shape))
        super().reset_state()

    def get_config(self) -> dict[str, Any]:
        own = {"model": self._pairs.config, "radius": self.radius}
        return {"name": self.name, "dtype": self.dtype} | own
