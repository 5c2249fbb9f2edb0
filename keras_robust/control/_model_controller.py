"""Defines the Youla controller of a contracting, nonlinear model G.

    u_t = clip(Q(r_t, e_{t−1})),    e_t = y_t − G(u)_t

If the plant is G plus a disturbance at its output, e does not depend on u, so Q is in no loop.
"""

import math
from typing import Any

import keras
import numpy as np
from keras.layers import Layer
from numpy.typing import ArrayLike

from keras_robust import _arguments, _fits
from keras_robust.backend import Tensor, impl
from keras_robust.certificates._result import Certificate
from keras_robust.control._controller import Controller, Held, checked_parameter
from keras_robust.control._plant import Plant
from keras_robust.families.recurrent._youla import SMALL_GAIN
from keras_robust.layers._base import register
from keras_robust.layers._interface import certificate_of
from keras_robust.layers._steps import StepWriter

# Set points are in no loop. So they are scaled up, until Q's bound leaves them this much gain.
_SET_POINT_GAIN = 5.0


def _checked_limits(given: ArrayLike, controls: int) -> np.ndarray:
    """Returns the least inputs and the largest, as two rows."""
    limits = _arguments.array("input_limit", given)
    if limits.shape in ((), (controls,)):
        limits = np.resize(limits, controls) * [[-1], [1]]
    if limits.shape != (2, controls) or not (limits[0] < limits[1]).all():
        expected = (
            f"above 0: one number, or {controls}; or `[lows, highs]`, of shape (2, {controls})"
        )
        raise _arguments.refuse("input_limit", given, expected)
    return limits


@register
class ModelYoulaCell(Controller):
    """One step of a `Youla` controller, from a measurement and any set points to a control.

    Its state is one tensor: the last innovation, the parameter's state, and then the model's. Q
    works in the model's scaled units, so an output of zero is the centre of the inputs.
    """

    def __init__(
        self,
        plant: Any,
        parameter: Layer | None,
        input_limit: ArrayLike | None,
        model_error: float | None,
        set_points: bool,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._plant = Held(model := Plant(plant))
        self.set_points, nu, ny = set_points, model.inputs, model.outputs
        self.input_limit = None if input_limit is None else _checked_limits(input_limit, nu)
        self.model_error = (
            None if model_error is None else _arguments.positive("model_error", model_error)
        )
        gamma = None if self.model_error is None else SMALL_GAIN / self._gain_around()
        self._set_point_factor = max(1.0, _SET_POINT_GAIN / (gamma or math.inf))
        self.parameter = checked_parameter(parameter, nu, gamma, self.dtype_policy)
        self.state_size, self.output_size = ny + self.parameter.state_size + model.states, nu
        self._measured_units, self._input_units = ny, ny * (1 + set_points)

    def _gain_around(self) -> float:
        """Returns the gain from Q's output back to its input, through the model's error."""
        of_u, of_y = self._plant.value.input_units, self._plant.value.output_units
        return float((self.model_error or 0) * of_u.scale.max() / of_y.scale.min())

    @property
    def _labels(self) -> _fits.Labels:
        controls, measured, sample_time = self._plant.value.labels[:3]
        if measured and self.set_points:
            measured = [*measured, *(f"{name} set point" for name in measured)]
        usual = np.tile(self._plant.value.output_units.centre, 1 + self.set_points)
        count = self._measured_units if self.set_points else 0
        return _fits.Labels(measured, controls, sample_time, input_means=usual, set_points=count)

    def build(self, input_shape: tuple) -> None:
        meaning = "the plant's outputs" + (" and their set points" if self.set_points else "")
        self._build_parameter(input_shape, self._input_units, meaning)

    def _convert(self, direct: dict[str, Tensor]) -> tuple:
        return ()

    def _control(self, innovation: Tensor, r: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Runs Q on tensors of shape (time, batch, features). With no set points, `r` is unused."""
        of_u, of_y = self._plant.value.input_units, self._plant.value.output_units
        drive = innovation * self._constant(1 / of_y.scale)
        if self.set_points:
            factors = self._constant(self._set_point_factor / of_y.scale)
            drive = impl.concatenate([drive, (r - self._constant(of_y.centre)) * factors], -1)
        free, state = self.parameter._run(drive, state)
        u = free * self._constant(of_u.scale) + self._constant(of_u.centre)
        if self.input_limit is not None:
            u = impl.clip(u, *map(self._constant, self.input_limit))
        return u, state

    def call(self, inputs: Tensor, states: Any) -> tuple[Tensor, Any]:
        dtype, ny = self._conversion_dtype, self._measured_units
        given, state = (impl.cast(x, dtype) for x in (inputs, *keras.tree.flatten(states)))
        end = ny + self.parameter.state_size
        with impl.full_precision():
            u, inner = self._control(state[None, :, :ny], given[None, :, -ny:], state[:, ny:end])
            expected, modelled = self._plant.value.step(u[0], state[:, end:], dtype)
        state = impl.concatenate([given[:, :ny] - expected, inner, modelled], 1)
        u, state = (impl.cast(x, self.compute_dtype) for x in (u[0], state))
        return u, [state] if keras.tree.is_nested(states) else state

    def _loop_features(self) -> dict[int, str]:
        last = ", and then set points" if self.set_points else ""
        return {
            self._input_units: f"output disturbances{last}",
            self._input_units + self._measured_units: f"those, then noise{last}",
        }

    def _run_loop(self, given: Tensor) -> Tensor:
        # The innovation is the disturbance and the noise, so the loop is two runs in series.
        plant, ny = self._plant.value, self._measured_units
        innovation = disturbance = given[..., :ny]
        if given.shape[-1] > self._input_units:
            innovation = disturbance + given[..., ny : 2 * ny]
        earlier = impl.concatenate([impl.zeros_like(innovation[:1]), innovation], 0)[:-1]
        u, _ = self._control(
            earlier, given[..., -ny:], self._rest(given, self.parameter.state_size)
        )
        y = plant.run(u, self._rest(given, plant.states), self._conversion_dtype)
        return impl.concatenate([y + disturbance, u], -1)

    def _certificate(self, dtype: str | None = None) -> Certificate:
        inner = certificate_of(self.parameter, dtype)
        model = self._plant.value.certificate(dtype or self._conversion_dtype)
        claim, found = "a stable loop with the model", 0.0
        if self.model_error is not None:
            claim += f", despite a model error of {self.model_error:.6g}"
            found = self._gain_around() * (inner.gain or math.inf)
        found = found if inner.ok and model.ok else math.nan
        reason = "a controller's own gain is not what it guarantees"
        return Certificate(claim, "bound", found, 0.999, 0.0, None, why_no_gain=reason)

    def _write_control(self, writer: StepWriter, r: int) -> tuple[int, int]:
        """Returns the control, and the state that is to hold this step's innovation."""
        of_u, of_y = self._plant.value.input_units, self._plant.value.output_units
        innovation = writer.state(self._measured_units)
        drive = writer.affine(None, (np.diag(1 / of_y.scale), innovation))
        if self.set_points:
            factors = self._set_point_factor / of_y.scale
            drive = writer.join(drive, writer.affine(-factors * of_y.centre, (np.diag(factors), r)))
        free = self.parameter._write_step(writer, drive)
        u = writer.affine(of_u.centre, (np.diag(of_u.scale), free))
        if self.input_limit is not None:
            u = writer.map(u, "clip", *self.input_limit)
        return u, innovation

    def _write_step(self, writer: StepWriter, given: int) -> int:
        ny = self._measured_units
        u, innovation = self._write_control(writer, writer.part(given, -ny, None))
        expected = self._plant.value.write_step(writer, u)
        writer.update(innovation, writer.add(writer.part(given, 0, ny), expected, signs=(1, -1)))
        return u

    def _write_loop(self, writer: StepWriter, given: int, features: int) -> int:
        ny = self._measured_units
        u, innovation = self._write_control(writer, writer.part(given, -ny, None))
        felt = disturbance = writer.part(given, 0, ny)
        if features > self._input_units:
            felt = writer.add(disturbance, writer.part(given, ny, 2 * ny))
        writer.update(innovation, felt)
        return writer.join(writer.add(self._plant.value.write_step(writer, u), disturbance), u)

    def _settings(self) -> dict[str, Any]:
        return {
            "plant": self._plant.value.config,
            "input_limit": None if self.input_limit is None else self.input_limit.tolist(),
            "model_error": self.model_error,
            "set_points": self.set_points,
        }
