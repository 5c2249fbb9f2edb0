"""A model as a state-space system in float64 NumPy, with its Jacobians.

A signal is a matrix. Its first column is its value, and any others are its derivatives.
"""

import functools
from collections.abc import Callable
from typing import Any

import keras
import numpy as np
import scipy.special

from keras_robust import _arguments, _graph
from keras_robust.backend import impl
from keras_robust.dynamics._program import Kind
from keras_robust.families.recurrent._stepping import Stepping
from keras_robust.layers._checks import has_certificate
from keras_robust.layers.recurrent._delay import Delay
from keras_robust.numerics._activations import as_function, builtin_name, find_fault
from keras_robust.numerics._linalg import to_float64
from keras_robust.program.rules._kernel_rules import dense_kernels
from keras_robust.serving._series import naming, scale_and_offset, series

# From the signal and the whole state, to the next signal. It writes its part of the next state.
Part = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]

_FORMULAS: dict[str | None, Callable] = {
    "elu": lambda v: (np.where(v > 0, v, np.expm1(np.minimum(v, 0))), np.exp(np.minimum(v, 0))),
    "leaky_relu": lambda v: (np.maximum(v, 0.2 * v), np.where(v > 0, 1, 0.2)),
    "linear": lambda v: (v, np.ones_like(v)),
    "relu": lambda v: (np.maximum(v, 0), v > 0),
    "sigmoid": lambda v: (scipy.special.expit(v), scipy.special.expit(v) * scipy.special.expit(-v)),
    "softplus": lambda v: (np.logaddexp(v, 0), scipy.special.expit(v)),
    "tanh": lambda v: (np.tanh(v), 1 - np.tanh(v) ** 2),
}


def _by_backend(activation: Callable, v: np.ndarray) -> tuple:
    """In float32, since Keras may not keep more."""
    function, tensor = as_function(activation), impl.constant(v[None], "float32")
    return tuple(x[0] for x in to_float64((function(tensor), impl.slopes(function, tensor))))


def _activate(activation: Callable, v: np.ndarray) -> np.ndarray:
    formula = _FORMULAS.get(builtin_name(activation), functools.partial(_by_backend, activation))
    value, slope = formula(v[:, 0])
    return np.hstack([value[:, None], slope[:, None] * v[:, 1:]])


def _affine(bias: np.ndarray | None, *terms: tuple[np.ndarray, np.ndarray]) -> np.ndarray:
    total = np.sum([matrix @ signal for matrix, signal in terms], axis=0)
    total[:, 0] += 0 if bias is None else bias
    return total


class System:
    """x⁺ = T(x, u), or ẋ = (T(x, u) − x)/τ if it has a `stepping`. It copies the weights."""

    def __init__(self, model: Any) -> None:
        if not isinstance(model, keras.layers.Layer):
            raise _arguments.refuse("model", model, "a Keras layer or model")
        self.inputs, found = series(model, "read the dynamics of")
        self.states, self.outputs, self._parts = 0, self.inputs, list[Part]()
        self._steppings: list[Stepping | None] = []
        for layer in found:
            with naming(layer, "read the dynamics of"):
                self._add(layer)
        if not self._steppings:
            raise _arguments.refuse("model", model.name, "a recurrent layer, or a chain with one")
        self.stepping = self._steppings[0]
        if len(self._steppings) > 1 and any(self._steppings):
            raise _arguments.refuse(
                "model", model.name, "a chain with no other recurrent layer beside a continuous one"
            )

    def _add(self, layer: Any) -> None:
        if has_certificate(layer):
            layer._describe(self, "")
        elif _graph.library_class(layer) is Delay:
            self._delay(layer)
        elif (arrays := scale_and_offset(layer, self.outputs)) is not None:
            self._dense(np.diag(arrays[0]), arrays[1])
        elif (kind := _graph.library_class(layer)) in (keras.layers.Dense, keras.layers.Activation):
            if kind is keras.layers.Dense:
                self._dense(dense_kernels(layer)[-1], to_float64(layer.bias))
            if builtin_name(layer.activation) not in _FORMULAS and find_fault(layer.activation):
                raise ValueError("its activation is not elementwise, with slope in [0, 1]")
            self._parts.append(lambda h, *_: _activate(layer.activation, h))
        else:
            raise ValueError("only chains of dense, recurrent and scaling layers are covered")

    def _dense(self, kernel: np.ndarray, bias: np.ndarray | None) -> None:
        self.outputs = kernel.shape[1]
        self._parts.append(lambda h, *_: _affine(bias, (kernel.T, h)))

    def _delay(self, layer: Delay) -> None:
        lines = [self._new_states(steps) for steps in layer.steps]

        def step(h: np.ndarray, state: np.ndarray, following: np.ndarray) -> np.ndarray:
            taps = []
            for channel, own in zip(layer.channels, lines, strict=True):
                line = np.vstack([h[channel], state[own]])
                following[own] = line[:-1]
                taps.append(line[-1])
            return np.array(taps)

        self.outputs = len(lines)
        self._parts.append(step)
        self._steppings.append(None)

    def _new_states(self, count: int) -> slice:
        self.states += count
        return slice(self.states - count, self.states)

    def mlp(self, name: str, layer: Any, kernels: list, biases: list, scales: list) -> None:
        for k, (kernel, bias) in enumerate(zip(kernels, biases, strict=True)):
            self._parts += [lambda h, *_: _activate(layer.activation, h)] * (k > 0)
            self._dense(kernel, bias)

    def recurrent(self, name: str, cell: Any) -> None:
        m, own, stepping = (
            to_float64(cell.explicit()),
            self._new_states(cell.state_size),
            cell._family.stepping,
        )
        if stepping and stepping.is_variable:
            if self._parts:
                raise ValueError("the layers before it also act on dt; give it a fixed `step`")
            self.inputs -= 1

        def step(u: np.ndarray, state: np.ndarray, following: np.ndarray) -> np.ndarray:
            x = w = state[own]
            for k, (kind, bias, *matrices) in enumerate(cell._family.neuron_layers(m)):
                w = _affine(bias, *zip(matrices, (w,) if k else (u, x), strict=False))
                for i in range(len(w) if kind is Kind.LOWER else 0):
                    w[i] = _activate(cell.activation, (w[i] + matrices[-1][i, :i] @ w[:i])[None])
                w = _activate(cell.activation, w) if kind is Kind.LAYER else w
            following[own] = _affine(m.bx, (m.A, x), (m.B1, w), (m.B2, u))
            return _affine(m.by, (m.C2, x), (m.D21, w), (m.D22, u))

        self.outputs = cell.output_size
        self._parts.append(step)
        self._steppings.append(stepping)

    def controller(self, name: str, cell: Any) -> None:
        (A, B, C, K, L), own, limit = (
            cell.design,
            self._new_states(len(cell.design.A)),
            cell.input_limit,
        )
        self.recurrent(name, cell.parameter)
        parameter = self._parts.pop()

        def step(y: np.ndarray, state: np.ndarray, following: np.ndarray) -> np.ndarray:
            innovation = y - C @ state[own]
            u = parameter(innovation, state, following) - K @ state[own]
            if limit is not None:
                u[:, 1:] *= abs(u[:, :1]) < limit[:, None]
                u[:, 0] = np.clip(u[:, 0], -limit, limit)
            following[own] = A @ state[own] + B @ u + L @ innovation
            return u

        self._parts.append(step)

    def step(
        self, x: np.ndarray, u: np.ndarray, with_jacobian: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The signals T(x, u) and y. Their derivatives are for x and then for u."""
        both = np.concatenate([x, u])[:, None]
        state, h = np.split(
            np.hstack([both, np.eye(len(both))]) if with_jacobian else both, [len(x)]
        )
        following = np.empty_like(state)
        for part in self._parts:
            h = part(h, state, following)
        return following, h
