"""Draws first weights from a Keras initializer, as float64 arrays."""

import math
from collections.abc import Callable

import keras
import numpy as np

from keras_robust.backend import Tensor, impl
from keras_robust.numerics._linalg import to_float64

_SHORTEST_RUN = 4**8


def _from_one_run(
    initializer: keras.initializers.VarianceScaling, rows: int, columns: int
) -> np.ndarray:
    """Draws a `VarianceScaling` matrix by cutting it from one long row.

    JAX compiles a program for each shape that is drawn, and most matrices can share the row's.
    """
    count = rows * columns
    length = max(4 ** math.ceil(math.log(count, 4)), _SHORTEST_RUN, count)
    options = {"distribution": initializer.distribution, "seed": initializer.seed}
    run = keras.initializers.VarianceScaling(1.0, "fan_in", **options)((1, length), "float32")
    fan = {"fan_in": rows, "fan_out": columns, "fan_avg": (rows + columns) / 2}[initializer.mode]
    return to_float64(run)[0, :count].reshape(rows, columns) * math.sqrt(initializer.scale / fan)


def draw(initializer: Callable, shape: tuple[int, ...]) -> np.ndarray:
    def sample(shape: tuple[int, ...]) -> Tensor:
        return initializer(shape, dtype="float32")

    # JAX compiles a stock initializer twice as fast whole. Any other may have side effects.
    is_stock = type(initializer).__module__.startswith("keras.")
    is_pure = is_stock and isinstance(getattr(initializer, "seed", None), int)
    is_scaled = is_pure and isinstance(initializer, keras.initializers.VarianceScaling)
    has_plain_fans = len(shape) == 2 and getattr(initializer, "input_axes", None) is None
    with impl.eagerly():
        if impl.COMPILES_EACH_SHAPE and is_scaled and has_plain_fans and 0 not in shape:
            return _from_one_run(initializer, *shape)
        return to_float64((impl.fuse(sample) if is_pure else sample)(shape))
