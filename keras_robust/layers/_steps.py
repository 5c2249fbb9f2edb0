"""How a recurrent layer spells out one of its steps, for the lowering of a model."""

from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike


class StepWriter(Protocol):
    """Records the operations of one step.

    Each `int` that it takes or returns stands for a vector.
    """

    @property
    def wants_flow(self) -> bool:
        """Whether a continuous layer is to give its differential equation, and not its step."""

    def recurrence(self, time_scale: float | None = None, takes_dt: bool = False) -> None:
        """Announces a recurrent layer. With a time scale τ, its states follow ẋ = (x⁺ − x)/τ."""

    def state(self, size: int) -> int:
        """Adds a state, which starts at zero. Each one needs an `update`."""

    def update(self, state: int, following: int) -> None: ...

    def affine(self, bias: np.ndarray | None, *terms: tuple[np.ndarray, int]) -> int:
        """Returns the bias, plus each matrix times its vector."""

    def activate(self, value: int, activation: Callable, feedback: np.ndarray | None = None) -> int:
        """Applies w = σ(v), or w = σ(v + `feedback` w) for a strictly lower triangular matrix."""

    def add(self, *values: int, signs: tuple[int, ...] = (), divisor: int = 1) -> int: ...

    def multiply(self, *values: int) -> int: ...

    def scale(self, value: int, factor: float) -> int: ...

    def map(self, value: int, name: str, *parameters: ArrayLike) -> int:
        """Applies an elementwise formula, such as "clip"."""

    def part(self, value: int, first: int | None, end: int | None) -> int: ...

    def join(self, *values: int) -> int: ...
