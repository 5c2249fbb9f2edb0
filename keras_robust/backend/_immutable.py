"""What is alike on JAX and TensorFlow, where no tensor changes and no gradient frees a graph."""

from collections.abc import Callable
from typing import Any

from keras_robust.backend._protocol import Tensor, Writes


def retained(function: Callable, inputs: dict[str, Tensor]) -> Any:
    return function(inputs)


def watch_writes(function: Callable, *tensors: Tensor) -> Writes:
    return Writes()
