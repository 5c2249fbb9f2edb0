"""Accepts only the activations that the guarantees allow: elementwise, with slope in [0, 1]."""

from collections.abc import Callable

import keras
import numpy as np

from keras_robust.backend import Tensor, impl
from keras_robust.numerics._linalg import dtype_name, machine_epsilon, to_float64

# The slopes of these are known from their formulas, so they need no screening.
SLOPE_RESTRICTED = frozenset(
    {"celu", "elu", "leaky_relu", "linear", "relu", "relu6", "soft_shrink", "tanh_shrink"}
    | {"log_sigmoid", "softplus", "sparse_plus", "squareplus"}
    | {"hard_sigmoid", "hard_tanh", "sigmoid", "softsign", "sparse_sigmoid", "tanh"}
)


def builtin_name(activation: object) -> str | None:
    """Returns the name of one of Keras's own activation functions, and `None` for anything else."""
    name = getattr(activation, "__name__", "")
    return name if getattr(keras.activations, name, None) is activation else None


def get_activation(identifier: str | Callable | None) -> Callable:
    """Looks up an activation as Keras does, and refuses one that would void a guarantee."""
    try:
        activation = keras.activations.get(identifier)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "Expected `activation` to be the name of a Keras activation, or a callable. "
            f"Received: activation={identifier!r}"
        ) from error
    if builtin_name(activation) not in SLOPE_RESTRICTED and (fault := find_fault(activation)):
        raise ValueError(
            "The guarantee needs an elementwise activation with slope in [0, 1], but this one "
            f"{fault}. Use 'relu', 'leaky_relu' or 'tanh', or the smooth 'softplus' or 'elu'. Put "
            f"a softmax in a layer of its own, after this one. Received: activation={identifier!r}"
        )
    return activation


def as_function(activation: Callable) -> Callable[[Tensor], Tensor]:
    """Returns the cheapest form of the activation, which also leaves the dtype alone."""
    if isinstance(activation, keras.layers.Layer):
        return activation.call
    return impl.ACTIVATIONS.get(builtin_name(activation) or "", activation)


def keeps_float64(activation: Callable) -> bool:
    with impl.eagerly():
        return dtype_name(as_function(activation)(impl.constant([[0.0]], "float64"))) == "float64"


def find_fault(activation: Callable) -> str | None:
    """Screens a callable on about 20,000 points, and says what is wrong with it, if anything."""
    tail = np.geomspace(1e-5, 1e6, 2000)
    grid = np.concatenate([-tail, np.linspace(-16, 16, 2**14), tail])
    grid = np.unique(grid.astype("float32")).astype("float64")
    grid = grid[len(grid) % 8 :]

    def evaluate(points: np.ndarray) -> np.ndarray:
        with impl.eagerly():
            return to_float64(as_function(activation)(impl.constant(points, "float32")))

    if isinstance(activation, keras.layers.Layer):
        if not activation.built:
            activation.build((None, 1))
        if activation.weights:
            return "has weights, which training could move out of that range"
    order = np.random.default_rng(0).permutation(len(grid))
    middle = order[np.abs(grid[order]) < 3][:64]
    try:
        layouts = [order.reshape(-1, 8), np.arange(len(grid))[:, None], middle.reshape(4, 2, 8)]
        results = [evaluate(grid[layouts[0]])]
        if results[0].shape != layouts[0].shape:
            return "changes its input's shape, so it is not elementwise"
        results += [evaluate(grid[layout]) for layout in layouts[1:]]
    except Exception as error:
        return f"fails on some shapes of tensor, so it is not elementwise ({error})"

    values = results[1].ravel()
    if not np.isfinite(values).all():
        return f"has an unbounded slope: it is not finite at {grid[~np.isfinite(values)][0]:.3g}"
    noise = 4 * machine_epsilon("float32") * np.maximum(np.maximum(abs(grid), abs(values)), 1)
    for layout, result in zip(layouts, results, strict=True):
        if result.shape != layout.shape or not np.all(
            abs(result - values[layout]) <= noise[layout]
        ):
            return "is not elementwise: an output depends on other inputs, or on chance"
    # Short chords find jumps. Long ones find small excesses, which rounding hides in short ones.
    for span in (1, 32, 1024):
        run, rise = grid[span:] - grid[:-span], values[span:] - values[:-span]
        excess = (np.maximum(-rise, rise - run) - noise[span:] - noise[:-span]) / run
        if excess[worst := np.argmax(excess)] > 0:
            return f"has slope {rise[worst] / run[worst]:.4g} near {grid[worst]:.3g}"
    return None
