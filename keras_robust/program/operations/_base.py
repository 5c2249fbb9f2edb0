"""What all plain operations share."""

import dataclasses
from typing import Any, ClassVar, dataclass_transform

import numpy as np


@dataclass_transform(frozen_default=True, eq_default=False)
def operation(cls: Any) -> Any:
    return dataclasses.dataclass(frozen=True, eq=False, repr=False)(cls)


class Operation:
    """A step on NumPy arrays. Calling it defines what every target must compute.

    It acts on the last axes, at any size, and treats all those before them as a batch. It takes
    complex numbers too, and decides by their real parts, which is how derivatives are found.
    """

    is_affine: ClassVar[bool] = True

    @property
    def rank(self) -> int:
        """How many of the last axes it looks at."""
        raise NotImplementedError

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        raise NotImplementedError


def like(constant: np.ndarray | float, x: np.ndarray) -> np.ndarray:
    """Casts a float64 weight to the signal's own precision."""
    return np.asarray(constant, x.real.dtype)
