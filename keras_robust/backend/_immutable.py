"""The members that JAX and TensorFlow share, since both compile and never write to a tensor."""

from collections.abc import Callable
from typing import Any

from keras_robust.backend._protocol import ByHand, Tensor, Writes


def retained(function: Callable, inputs: dict[str, Tensor]) -> Any:
    return function(inputs)


def watch_writes(function: Callable, *tensors: Tensor) -> Writes:
    return Writes()


def prefers_numpy(*tensors: Tensor) -> bool:
    return False  # A callback costs more than a hundred of a compiled graph's small operations.


def by_hand(parts: ByHand) -> Callable:
    return parts.plain
