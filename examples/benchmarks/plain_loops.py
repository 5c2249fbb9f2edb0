"""Training steps as one writes them without `fit`: the forward pass, the gradient and Adam."""

from collections.abc import Callable
from typing import Any

import numpy as np


def on_torch(network: Any, x: np.ndarray, y: np.ndarray) -> Callable[[], float]:
    import torch

    inputs, targets = torch.from_numpy(x), torch.from_numpy(y)
    optimizer = torch.optim.Adam(network.parameters())

    def train() -> float:
        optimizer.zero_grad()
        loss = torch.nn.functional.mse_loss(network(inputs), targets)
        loss.backward()
        optimizer.step()
        return loss.item()

    return train


def on_tensorflow(network: Any, x: np.ndarray, y: np.ndarray) -> Callable[[], float]:
    import keras
    import tensorflow as tf

    optimizer, variables = keras.optimizers.Adam(), network.trainable_variables
    optimizer.build(variables)

    @tf.function
    def step(inputs: Any, targets: Any) -> Any:
        with tf.GradientTape() as tape:
            loss = tf.reduce_mean(tf.square(network(inputs) - targets))
        optimizer.apply(tape.gradient(loss, variables), variables)
        return loss

    batch = tf.constant(x), tf.constant(y)
    return lambda: float(step(*batch))


BY_ENGINE = {"torch": on_torch, "tensorflow": on_tensorflow}
