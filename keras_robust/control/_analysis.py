"""Defines `linearize` and `to_control`."""

from typing import Any

import keras
import numpy as np
from numpy.typing import ArrayLike

from keras_robust import _arguments
from keras_robust.control._system import System


def _vector(name: str, value: ArrayLike, size: int) -> np.ndarray:
    array = _arguments.array(name, value)
    if array.ndim and array.shape not in ((size,), (1, size)):
        raise _arguments.refuse(f"{name}.shape", array.shape, f"({size},), or one number for all")
    return np.resize(array, size)


def linearize(
    model: keras.layers.Layer, inputs: ArrayLike, state: Any = None
) -> tuple[np.ndarray, ...]:
    """Returns `A, B, C, D`, the model's Jacobians at one input and state, in float64.

    They are those of `x⁺` and `y`, or for a `ContinuousREN` those of `ẋ` and `y`.

    Args:
        model: A built recurrent layer or cell, perhaps served, or a causal model with such layers,
            as from `identify`. For a `Youla`, it is the controller.
        inputs: One step's input, of shape `(features,)`, with no `dt`.
        state: The states of all the recurrent layers, end to end. By default, the equilibrium.

    Example:

    >>> layer = keras_robust.REN.from_state_space([[0.5]], [[1.0]], [[2.0]], 0, neurons=4)
    >>> [round(matrix.item(), 3) + 0 for matrix in keras_robust.linearize(layer, [1.0])]
    [0.5, 1.0, 2.0, 0.0]
    """
    system = System(model)
    u = _vector("inputs", inputs, system.inputs)
    if isinstance(state, list | tuple) and all(
        np.ndim(part) or keras.ops.is_tensor(part) for part in state
    ):
        state = np.hstack(
            [_arguments.array("state", part).ravel() for part in state] or [np.zeros(0)]
        )
    x = system.resting_state(u) if state is None else _vector("state", state, system.states)
    (A, B), (C, D) = (np.split(m, [len(x)], 1) for m in system.jacobians(x, u))
    if system.time_scale is not None:
        A, B = (A - np.eye(len(x))) / system.time_scale, B / system.time_scale
    return A, B, C, D


def to_control(model: keras.layers.Layer, dt: bool | float = True, **kwargs: Any) -> Any:
    """Returns the model as a python-control `NonlinearIOSystem`, with its weights as they are now.

    Args:
        model: As for `linearize`. A `ContinuousREN` becomes its differential equation.
        dt: The sample time, or `True` to leave it open. For a `ContinuousREN`, `True` or 0.
        **kwargs: Those of `control.NonlinearIOSystem`, such as `name`, `inputs` and `outputs`.

    Example:

    >>> model = keras.Sequential([keras.Input((None, 2)), keras_robust.REN(4, 8, 1)])
    >>> system = keras_robust.to_control(model, dt=0.1)
    >>> system.ninputs, system.nstates, system.noutputs
    (2, 4, 1)
    """
    try:
        import control
    except ImportError as error:
        raise ImportError(
            "`to_control` needs python-control: install `keras_robust[control]`."
        ) from error
    system = System(model)
    if system.time_scale is not None and dt is not True and dt != 0:
        raise _arguments.refuse("dt", dt, "True or 0, since the model is in continuous time")
    if system.time_scale is None and dt is not True:
        dt = _arguments.positive("dt", dt)

    def update(t: float, x: np.ndarray, u: np.ndarray, params: dict) -> np.ndarray:
        following = system.step(np.ravel(x), np.ravel(u))[0]
        return following if system.time_scale is None else (following - x) / system.time_scale

    def output(t: float, x: np.ndarray, u: np.ndarray, params: dict) -> np.ndarray:
        return system.step(np.ravel(x), np.ravel(u))[1]

    options = {"inputs": system.inputs, "outputs": system.outputs, "states": system.states} | kwargs
    return control.NonlinearIOSystem(update, output, dt=0 if system.time_scale else dt, **options)
