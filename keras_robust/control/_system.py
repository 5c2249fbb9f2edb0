"""Reads a model as a state-space system in float64 NumPy, with its Jacobians."""

import keras
import numpy as np

from keras_robust import _arguments, _fits
from keras_robust.program._lowering import lower
from keras_robust.program._stepping import NotCausal, stepped
from keras_robust.program._walk import Purpose

_ACTION = "read the dynamics of"
_NUDGE = 1e-100  # An imaginary step this small gives a derivative with no cancellation.


class System:
    """The system x⁺ = T(x, u), or ẋ = (T(x, u) − x)/τ if it has a `time_scale` τ.

    It copies the model's weights.
    """

    def __init__(self, model: keras.layers.Layer | _fits.FitLike) -> None:
        model = _fits.model_of(model)
        program = lower(model, Purpose(_ACTION, for_control=True, as_flow=True)).program
        expected = "a recurrent layer, or a model with one"
        if all(len(one.shape) < 2 for one in program.inputs):
            raise _arguments.refuse("model", model.name, expected)
        try:
            self._step = stepped(program)
        except NotCausal as reason:
            raise ValueError(f"Cannot {_ACTION} {reason}.") from None
        if not self._step.flows:
            raise _arguments.refuse("model", model.name, expected)
        flow, *others = self._step.flows
        if others and any(self._step.flows):
            expected = "a model with no other recurrent layer beside a continuous one"
            raise _arguments.refuse("model", model.name, expected)
        self.time_scale = flow and flow.time_scale
        self._unused = int(bool(flow and flow.takes_dt))
        if self._unused and len(program.inputs) > 1:
            raise _arguments.refuse("model", model.name, "a model with one input, which holds dt")
        self.inputs = self._step.input_size - self._unused
        self.states, self.outputs = self._step.state_size, self._step.output_size

    def _on_rows(self, both: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        both = np.pad(both, [(0, 0), (0, self._unused)]) if self._unused else both
        return self._step.on_vectors(both[:, : self.states], both[:, self.states :])

    def step(self, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns T(x, u) and y."""
        following, y = self._on_rows(np.concatenate([x, u], dtype="float64")[None])
        return following[0], y[0]

    def resting_state(self, u: np.ndarray) -> np.ndarray:
        try:
            return self._step.resting_state(np.pad(u, (0, self._unused)))
        except ValueError as error:
            raise ValueError(f"{error} Pass `state`. Received: inputs={u}") from None

    def jacobians(self, x: np.ndarray, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the Jacobians of the update T and of y, with respect to x and then to u."""
        both = np.concatenate([x, u])
        following, y = self._on_rows(both + 1j * _NUDGE * np.eye(len(both)))
        return following.imag.T / _NUDGE, y.imag.T / _NUDGE
