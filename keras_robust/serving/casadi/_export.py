"""Defines `to_casadi`."""

from collections.abc import Sequence
from typing import Any

import keras

from keras_robust import _arguments
from keras_robust.program._walk import Purpose
from keras_robust.serving._sample import one_sample


def to_casadi(
    model: keras.layers.Layer,
    name: str = "model",
    input_shape: Sequence | None = None,
    input_names: Sequence[str] | None = None,
    output_names: Sequence[str] | None = None,
) -> Any:
    """Returns the model as a `casadi.Function` of plain expressions, with no callback.

    It maps `(x, u)` to `(x_next, y)` for a recurrent or causal model, and `x` to `y` otherwise.
    Each is one column, flat in Keras's order. The state is that of `to_numpy`, `linearize` and a
    fit's tracker. The weights are copied, in float64.

    The input's symbols bear the channels' names, which the function also has as `input_names` and
    `output_names`.

    Args:
        model: A built layer, cell or model that `export_c` covers, or a fit from `identify`. For a
            `Youla`, it is the controller.
        name: The function's name, in CasADi and in the code that it generates.
        input_shape: One sample's shape, for a model with free sizes. With it, the function takes a
            whole sequence.
        input_names, output_names: By default a fit's own, or `u1, u2, …` and `y1, y2, …`.

    Raises:
        ValueError: If a layer is not covered, or fails its check.

    Example:

    >>> model = keras.Sequential([keras.Input((None, 2)), keras_robust.REN(4, 8, 1)])
    >>> print(keras_robust.to_casadi(model))
    model:(x[4],u[2])->(x_next[4],y) SXFunction
    """
    try:
        import casadi
    except ImportError as error:
        raise ImportError("`to_casadi` needs CasADi: install `keras_robust[casadi]`.") from error
    from keras_robust.serving.casadi._operations import on_columns

    if not isinstance(name, str) or not name.isascii() or not casadi.Function.check_name(name):
        expected = "a letter, and then letters, digits or single underscores"
        raise _arguments.refuse("name", name, expected)
    purpose = Purpose("convert to CasADi", for_control=True)
    sample = one_sample(model, purpose, input_shape, input_names, output_names)
    x = casadi.SX.sym("x", sample.step.state_size)
    u = casadi.vcat([casadi.SX.sym(channel) for channel in sample.input_names])
    following, y = map(casadi.densify, on_columns(sample.step, x, u))
    if sample.step.flows:
        function = casadi.Function(name, [x, u], [following, y], ["x", "u"], ["x_next", "y"])
    else:
        function = casadi.Function(name, [u], [y], ["x"], ["y"])
    vars(function).update(input_names=sample.input_names, output_names=sample.output_names)
    return function
