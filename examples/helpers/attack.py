"""A projected-gradient ℓ2 attack on a classifier's logits, for any backend."""

from collections.abc import Callable
from typing import Any

import keras
import numpy as np
from keras import ops


def attack(
    model: keras.Model, x: np.ndarray, labels: np.ndarray, radius: Any, steps: int
) -> np.ndarray:
    """Says, for each sample, whether a change within `radius` was found that unseats its label.

    The radius may differ between samples. Like the certificate, the attack may leave [0, 1].
    """

    def lead(point: Any) -> Any:
        logits = model(point, training=False)
        own = ops.one_hot(labels, logits.shape[-1])
        return ops.sum(own * logits, axis=-1) - ops.max(logits - 1e9 * own, axis=-1)

    radius = np.broadcast_to(radius, len(x))[:, None]
    change = np.zeros((len(x), x[0].size))
    point = ops.convert_to_tensor(x, "float32")
    fell = ops.convert_to_numpy(lead(point)) < 0
    for fraction in np.geomspace(1, 0.02, steps):
        gradient = ops.convert_to_numpy(_gradient(lambda p: ops.sum(lead(p)), point))
        gradient = gradient.reshape(change.shape)
        change -= fraction * radius * gradient / _norms(gradient)
        change *= np.minimum(1, radius / _norms(change))
        point = ops.convert_to_tensor(x + change.reshape(x.shape), "float32")
        fell |= ops.convert_to_numpy(lead(point)) < 0
    return fell


def _gradient(function: Callable, x: Any) -> Any:
    """What `keras.ops.grad` does, from Keras 3.16 on."""
    if keras.backend.backend() == "jax":
        import jax

        return jax.grad(function)(x)
    if keras.backend.backend() == "torch":
        import torch

        x = x.detach().requires_grad_()
        return torch.autograd.grad(function(x), x)[0]
    import tensorflow as tf

    with tf.GradientTape() as tape:
        tape.watch(x)
        result = function(x)
    return tape.gradient(result, x)


def _norms(rows: np.ndarray) -> np.ndarray:
    return np.linalg.norm(rows, axis=1, keepdims=True) + 1e-12
