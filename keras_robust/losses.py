"""Losses that train for certified accuracy."""

from typing import Any

import keras
from keras import ops

from keras_robust import _arguments
from keras_robust._margins import handicapped_logits, refuse_probabilities
from keras_robust.backend import Tensor
from keras_robust.bounds._pairwise import PairwiseBounds
from keras_robust.layers._base import register

__all__ = ["CertifiedCrossentropy", "PairwiseCrossentropy"]


@register
class CertifiedCrossentropy(keras.losses.Loss):
    """Cross-entropy that asks for the margin which certifies a given ℓ2 radius.

    It subtracts `√2 · gamma · radius` from the true class's logit (`gamma · radius` for a single
    logit), and multiplies all logits by `temperature`. The model must output logits, not
    probabilities. Labels may be integers or one-hot. `PairwiseCrossentropy` needs no `gamma`, and
    usually certifies more.

    Args:
        radius: The radius to train for, in the units of the model's input.
        gamma: The Lipschitz bound of the whole model, as from `lipschitz_bound`.
        temperature: The factor on the logits. Raising it favours clean accuracy over margin.
        name: The loss's name.
        **kwargs: Those of any loss: `reduction` and `dtype`.

    Example:

    >>> loss = keras_robust.CertifiedCrossentropy(radius=1.0, gamma=2.0)
    >>> round(float(loss(np.array([1]), np.array([[2.0]]))), 3)  # Exactly on the margin: log 2.
    0.693
    """

    def __init__(
        self,
        radius: float,
        gamma: float,
        temperature: float = 1.0,
        name: str = "certified_crossentropy",
        **kwargs: Any,
    ) -> None:
        super().__init__(name=name, **kwargs)
        self.radius = _arguments.non_negative("radius", radius)
        self.gamma = _arguments.positive("gamma", gamma)
        self.temperature = _arguments.positive("temperature", temperature)

    def __call__(
        self, y_true: Tensor, y_pred: Tensor, sample_weight: Tensor | None = None
    ) -> Tensor:
        refuse_probabilities(y_pred)
        return super().__call__(y_true, y_pred, sample_weight)

    def call(self, y_true: Tensor, y_pred: Tensor) -> Tensor:
        labels, logits = handicapped_logits(y_true, y_pred, self.gamma, self.radius)
        losses = -ops.sum(labels * ops.log_softmax(self.temperature * logits), axis=-1)
        # A compiled step cannot raise, and a label out of range must not pass as a perfect fit.
        valid = ops.logical_and(ops.max(labels, axis=-1) > 0, ops.min(labels, axis=-1) >= 0)
        return ops.where(valid, losses, float("nan"))

    def get_config(self) -> dict[str, Any]:
        own = {"radius": self.radius, "gamma": self.gamma, "temperature": self.temperature}
        return super().get_config() | own


@register
class PairwiseCrossentropy(keras.losses.Loss):
    """Cross-entropy on the certified ℓ2 distance to each other class, less the radius asked for.

    Each pair of classes has its own bound: that of the model up to its last `Dense`, times the
    distance between their columns of its kernel. That layer may be trained freely. The bound before
    it must be one that training cannot change, and is found here, so there is no γ to give. With no
    last `Dense`, all pairs share the model's bound. Labels may be integers or one-hot, but not
    soft. The loss is saved with its model, and finds it again on loading.

    Args:
        model: The built classifier that is compiled with this loss. It must output logits.
        radius: The radius to train for, in the units of the model's input. About 1.3 to 1.4
            times the one that you report does well.
        temperature: The factor on the distances, by default `10 / radius`. Raising it favours clean
            accuracy over margin.
        name: The loss's name.
        **kwargs: Those of any loss: `reduction` and `dtype`.

    Example:

    >>> body = [keras_robust.OrthogonalDense(units=8), keras_robust.GroupSort()]
    >>> model = keras.Sequential([keras.Input((4,)), *body, keras.layers.Dense(3)])
    >>> model.compile("adam", keras_robust.PairwiseCrossentropy(model, radius=0.5))
    """

    def __init__(
        self,
        model: keras.layers.Layer,
        radius: float,
        temperature: float | None = None,
        name: str = "pairwise_crossentropy",
        **kwargs: Any,
    ) -> None:
        super().__init__(name=name, **kwargs)
        check = _arguments.positive if temperature is None else _arguments.non_negative
        self.radius = check("radius", radius)
        given = 10 / self.radius if temperature is None else temperature
        self.temperature = _arguments.positive("temperature", given)
        self._pairs = PairwiseBounds(model)

    def call(self, y_true: Tensor, y_pred: Tensor) -> Tensor:
        self._pairs.tell(bounds := self._pairs.bounds())
        distances, is_true, is_valid = self._pairs.distances(y_true, y_pred, bounds)
        shortfalls = ops.where(is_true, 0, self.temperature * (self.radius - distances))
        losses = ops.where(is_valid, ops.logsumexp(shortfalls, axis=-1), float("nan"))
        return ops.cast(losses, y_pred.dtype)

    def get_config(self) -> dict[str, Any]:
        own = {"model": self._pairs.config, "radius": self.radius, "temperature": self.temperature}
        return super().get_config() | own
