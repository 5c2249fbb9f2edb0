"""How a recurrent layer spells out one of its steps, for the lowering of a model."""

from typing import Any, Protocol

import numpy as np


class StepWriter(Protocol):
    """Each `int` stands for a vector."""

    @property
    def wants_flow(self) -> bool:
        """Whether a continuous layer is to give its differential equation, and not its step."""

    def recurrence(self, time_scale: float | None = None, takes_dt: bool = False) -> None:
        """Announces a recurrent layer. With a time scale τ, its states follow ẋ = (x⁺ − x)/τ."""

    def state(self, size: int) -> int:
        """A new state, which starts at zero. Each needs an `update`."""

    def update(self, state: int, following: int) -> None: ...

    def affine(self, bias: np.ndarray | None, *terms: tuple[np.ndarray, int]) -> int:
        """The bias, plus each matrix times its vector."""

    def activate(self, value: int, activation: Any, feedback: np.ndarray | None = None) -> int:
        """w = σ(v), or w = σ(v + `feedback` w) for a strictly lower triangular matrix."""

    def add(self, *values: int, signs: tuple[int, ...] = (), divisor: int = 1) -> int: ...

    def multiply(self, *values: int) -> int: ...

    def scale(self, value: int, factor: float) -> int: ...

    def map(self, value: int, name: str, *parameters: Any) -> int:
        """An elementwise formula, such as "clip"."""

    def part(self, value: int, first: int | None, end: int | None) -> int: ...

    def join(self, *values: int) -> int: ...
