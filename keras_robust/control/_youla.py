"""`Youla`, and its controller's cell."""

from typing import Any, Self

import keras
import numpy as np

from keras_robust import _arguments, _graph
from keras_robust.backend import Tensor, impl
from keras_robust.certificates._linear import spectral_radius
from keras_robust.certificates._result import Certificate
from keras_robust.dynamics import _sequence
from keras_robust.dynamics._program import Wiring
from keras_robust.families._guarantees import Lipschitz
from keras_robust.families.recurrent import _youla as youla
from keras_robust.families.recurrent._linear_system import LinearSystem
from keras_robust.layers._base import RobustLayer, register
from keras_robust.layers._checks import certificate_of
from keras_robust.layers._steps import StepWriter
from keras_robust.layers.recurrent._cell import RobustCell
from keras_robust.layers.recurrent._ren import RENCell
from keras_robust.layers.recurrent._served import explicit_cell
from keras_robust.numerics._linalg import rounded


def _checked_parameter(parameter: Any, controls: int, gamma: float | None) -> RobustCell:
    cell = getattr(parameter, "cell", parameter)
    if (
        not isinstance(cell, RobustCell)
        or _graph.library_class(cell) is None
        or cell._family.stepping
    ):
        expected = (
            "a `RENCell` or an `R2DNCell`, since only a contracting one keeps the loop stable"
        )
        raise _arguments.refuse("parameter", parameter, expected)
    if cell.output_size != controls:
        raise _arguments.refuse(
            "parameter.output_units", cell.output_units, f"{controls}, the plant's inputs"
        )
    if gamma is None:
        return cell
    if cell.guarantee is None and not cell.built:
        guarantee = keras.saving.serialize_keras_object(Lipschitz(gamma))
        cell = type(cell).from_config(cell.get_config() | {"guarantee": guarantee})
    # The slack lets a saved bound be read back on a machine that rounds differently.
    if (
        cell._family.gain_norm != 2
        or getattr(cell.guarantee, "trainable", True)
        or (cell.gamma or 0) > 1.001 * gamma
    ):
        expected = f"a fixed `Lipschitz({gamma:.6g})` or less in ℓ2, for this `model_error`"
        raise _arguments.refuse("parameter.guarantee", cell.guarantee, expected)
    return cell


class _YoulaPart(RobustLayer):
    """It has no variables but those of the cell inside, so it converts nothing itself."""

    activation = None

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(
            **config | {"parameter": keras.saving.deserialize_keras_object(config["parameter"])}
        )


@register
class YoulaCell(_YoulaPart):
    """One step of a `Youla` controller, from a measurement to a control.

    Its state is one tensor: the observer's estimate of the plant's state, and then the parameter's.
    """

    _sample_rank = 1

    def __init__(
        self,
        plant: Any,
        parameter: Any,
        state_feedback: Any,
        observer_gain: Any,
        input_limit: Any,
        model_error: float | None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._design = _Held(youla.design(LinearSystem.of(plant), state_feedback, observer_gain))
        (nx, nu), self._input_units = self.design.B.shape, len(self.design.C)
        self.input_limit = (
            None if input_limit is None else _arguments.array("input_limit", input_limit)
        )
        if self.input_limit is not None:
            if self.input_limit.shape not in ((), (nu,)) or not (self.input_limit > 0).all():
                raise _arguments.refuse("input_limit", input_limit, f"above 0: one number, or {nu}")
            self.input_limit = np.resize(self.input_limit, nu)
        self.model_error = (
            None if model_error is None else _arguments.positive("model_error", model_error)
        )
        gamma = (
            None if self.model_error is None else youla.largest_gamma(self.design, self.model_error)
        )
        if parameter is None:
            parameter = RENCell(8, 32, nu, zero_output=True, dtype=self.dtype_policy)
        self.parameter = _checked_parameter(parameter, nu, gamma)
        self.state_size, self.output_size = nx + self.parameter.state_size, nu

    @property
    def design(self) -> youla.Design:
        return self._design.value

    def build(self, input_shape: tuple) -> None:
        built_for = self.parameter._input_units if self.parameter.built else input_shape[-1]
        if {input_shape[-1], built_for} != {self._input_units}:
            expected = (
                f"of shape (batch, {self._input_units}), the plant's outputs, for the parameter too"
            )
            raise _arguments.refuse("inputs", (*input_shape[:-1], built_for), expected)
        if not self.parameter.built:
            self.parameter.build(input_shape)

    def _constant(self, array: np.ndarray) -> Tensor:
        return impl.constant(array, self._conversion_dtype)

    def _convert(self, direct: dict[str, Tensor]) -> youla.Design:
        return youla.Design(*map(self._constant, self.design))

    def call(self, inputs: Tensor, states: Any) -> tuple[Tensor, Any]:
        (A, B, C, K, L), times = self._kernels(), impl.times_transpose
        y, state = (
            impl.cast(x, self._conversion_dtype) for x in (inputs, *keras.tree.flatten(states))
        )
        estimate, inner = state[:, : len(self.design.A)], state[:, len(self.design.A) :]
        with impl.full_precision():
            innovation = y - times(estimate, C)
            free, inner = self.parameter._run(innovation[None], inner)
            u = free[0] - times(estimate, K)
            if self.input_limit is not None:
                u = impl.clip(
                    u, self._constant(-self.input_limit), self._constant(self.input_limit)
                )
            estimate = times(estimate, A) + times(u, B) + times(innovation, L)
        u, state = (
            impl.cast(x, self.compute_dtype) for x in (u, impl.concatenate([estimate, inner], 1))
        )
        return u, [state] if keras.tree.is_nested(states) else state

    get_initial_state = RobustCell.get_initial_state
    compute_output_spec = RobustCell.compute_output_spec

    def _sample_shape(self, shape: tuple) -> tuple:
        return (self.output_size,)

    def _certificate(self, dtype: str | None = None) -> Certificate:
        A, B, C, K, L = design = rounded(self.design, dtype or self._conversion_dtype)
        claim, inner = "a stable loop with the plant", certificate_of(self.parameter, dtype)
        if self.input_limit is not None and K.any():
            claim += ", while the input is within its limit"
        found = max(spectral_radius(A - B @ K), spectral_radius(A - L @ C)) if inner.ok else np.nan
        if self.model_error is not None and found < 1:
            through, around = youla.loop_gains(design)
            claim += f", despite a model error of {self.model_error:.6g}"
            found = max(found, self.model_error * (through * (inner.gain or np.inf) + around))
        reason = "a controller's own gain is not what it guarantees"
        return Certificate(claim, "rate", found, 1 - 1e-9, 0.0, None, why_no_gain=reason)

    def _write_step(self, writer: StepWriter, y: int) -> int:
        A, B, C, K, L = self.design
        estimate = writer.state(len(A))
        innovation = writer.add(y, writer.affine(None, (C, estimate)), signs=(1, -1))
        free = self.parameter._write_step(writer, innovation)
        u = writer.add(free, writer.affine(None, (K, estimate)), signs=(1, -1))
        if self.input_limit is not None:
            u = writer.map(u, "clip", -self.input_limit, self.input_limit)
        writer.update(estimate, writer.affine(None, (A, estimate), (B, u), (L, innovation)))
        return u

    def _settings(self) -> dict[str, Any]:
        A, B, C, K, L = (matrix.tolist() for matrix in self.design)
        limit = None if self.input_limit is None else self.input_limit.tolist()
        gains = {"state_feedback": K, "observer_gain": L}
        return {
            "plant": [A, B, C, 0],
            **gains,
            "input_limit": limit,
            "model_error": self.model_error,
        }

    def _serving_layers(self) -> list[keras.layers.Layer]:
        options = {
            "parameter": explicit_cell(self.parameter),
            "name": self.name,
            "dtype": self.dtype_policy,
        }
        served = YoulaCell(**self._settings(), **options)
        served.build((None, self._input_units))
        return [served]

    def get_config(self) -> dict[str, Any]:
        parameter = keras.saving.serialize_keras_object(self.parameter)
        return super().get_config() | self._settings() | {"parameter": parameter}


class _Held:
    """Hides a named tuple from Keras, which would wrap it."""

    def __init__(self, value: youla.Design) -> None:
        self.value = value


@register
class Youla(_YoulaPart):
    """A known linear plant in closed loop with a controller that cannot destabilise it.

        x⁺ = A x + B (u + d),    y = C x
        e = y + n − C x̂,    u = clip(Q(e) − K x̂),    x̂⁺ = A x̂ + B u + L e

    Q is a contracting REN or R2DN, and holds all the weights. The loop is stable at every value of
    them. For a stable plant K and L are zero by default, which is internal model control. Train it
    with `fit` on disturbances. Then deploy `cell`, which maps each measurement to a control.

    Args:
        plant: A discrete-time python-control or SciPy system, or `(A, B, C, D)`, with `D = 0`.
        parameter: The cell for Q, with an output for each of the plant's inputs. By default, a
            `RENCell` with 8 states and 32 neurons, whose output starts at zero.
        state_feedback: K, of shape (inputs, states). For an unstable plant it defaults to that of
            the linear-quadratic regulator with unit weights.
        observer_gain: L, of shape (states, outputs). It defaults likewise, to a Kalman filter's.
        input_limit: The largest `|u|`: one number, or one for each input. With K = 0 the guarantee
            is unchanged. Otherwise it holds only while the limit is not reached.
        model_error: A bound on the gain of a stable error that adds to the plant's response. Q gets
            the Lipschitz bound that keeps the loop stable despite it; read it from `gamma`.
        **kwargs: Those of any layer, such as `name` and `dtype`.

    Input shape: `(batch, time, inputs)` for the disturbance d, or `(batch, time, inputs + outputs)`
    for d and then the sensor noise n. Output shape: `(batch, time, outputs + inputs)`, for y and
    then u. Every run starts at rest.

    Example:

    >>> loop = keras_robust.Youla(([[1.2]], [[1.0]], [[1.0]], 0), input_limit=5.0)
    >>> tuple(loop(np.ones((2, 30, 1))).shape)
    (2, 30, 2)
    """

    _sample_rank = 2

    def __init__(
        self,
        plant: Any,
        parameter: keras.layers.Layer | None = None,
        state_feedback: Any = None,
        observer_gain: Any = None,
        input_limit: Any = None,
        model_error: float | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        given = plant, parameter, state_feedback, observer_gain, input_limit, model_error
        self.cell = YoulaCell(*given, name=f"{self.name}_controller", dtype=self.dtype_policy)
        self.cell.trainable = self.trainable and self.cell.parameter.trainable
        self.cell.build((None, self.cell._input_units))
        self.input_spec = keras.InputSpec(ndim=3)

    @property
    def gamma(self) -> float | None:
        """Q's Lipschitz bound, if it has one."""
        return self.cell.parameter.gamma

    def _require_built(self, action: str) -> None:
        """Its weights exist from the start, since the plant gives their sizes."""

    def build(self, input_shape: tuple) -> None:
        nu, ny = self.cell.output_size, self.cell._input_units
        if input_shape[-1] not in (nu, nu + ny):
            expected = f"(batch, time, {nu}) for disturbances, or {nu + ny} features with noise"
            raise _arguments.refuse("input_shape", tuple(input_shape), expected)
        self.input_spec = keras.InputSpec(ndim=3, axes={-1: input_shape[-1]})

    def _convert(self, direct: dict[str, Tensor]) -> youla.Design:
        return self.cell._convert(direct)

    def _filter(self, matrices: list[np.ndarray], drive: Tensor) -> Tensor:
        """Runs fixed matrices, which act on [1; drive; x; w], from rest."""
        sizes = [len(matrix) for matrix in matrices]
        wiring = Wiring(drive.shape[-1], sizes[1], sizes[0], (sizes[2],), triangular=True)
        tensors = [self.cell._constant(matrix) for matrix in matrices]
        return _sequence.run(
            wiring, keras.activations.relu, tensors, drive, self._rest(drive, sizes[1])
        )[0]

    def _rest(self, drive: Tensor, size: int) -> Tensor:
        return impl.total(impl.zeros_like(drive), (0, 2))[:, None] + self.cell._constant(
            np.zeros(size)
        )

    def call(self, inputs: Tensor) -> Tensor:
        # Q is in no loop, so the closed loop is three runs in series, and Q converts once.
        design, parameter = self.cell.design, self.cell.parameter
        given, ny = (
            impl.permute(impl.cast(inputs, self._conversion_dtype), (1, 0, 2)),
            len(design.C),
        )
        with impl.full_precision():
            errors = self._filter(youla.estimation_errors(design, given.shape[-1]), given)
            free = parameter._run(errors[..., :ny], self._rest(given, parameter.state_size))[0]
            drive = impl.concatenate([free, errors], -1)
            outputs = self._filter(youla.regulation(design, self.cell.input_limit), drive)
        if (
            self.cell.input_limit is not None
        ):  # The neurons' own clipping is exact only to rounding.
            limit = np.concatenate([np.full(ny, np.inf), self.cell.input_limit])
            outputs = impl.clip(outputs, self.cell._constant(-limit), self.cell._constant(limit))
        return impl.cast(impl.permute(outputs, (1, 0, 2)), self.compute_dtype)

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        return (*input_shape[:-1], self.cell._input_units + self.cell.output_size)

    def _sample_shape(self, shape: tuple) -> tuple:
        return self.compute_output_shape(shape)

    def _certificate(self, dtype: str | None = None) -> Certificate:
        return self.cell._certificate(dtype)

    def _write_step(self, writer: StepWriter, given: int) -> int:
        (A, B, C, _, _), nu = self.cell.design, self.cell.output_size
        x = writer.state(len(A))
        measured = y = writer.affine(None, (C, x))
        if self.input_spec.axes[-1] > nu:
            measured = writer.add(y, writer.part(given, nu, None))
        u = self.cell._write_step(writer, measured)
        writer.update(x, writer.affine(None, (A, x), (B, writer.add(u, writer.part(given, 0, nu)))))
        return writer.join(y, u)

    def _serving_layers(self) -> list[keras.layers.Layer]:
        options = {
            "parameter": explicit_cell(self.cell.parameter),
            "name": self.name,
            "dtype": self.dtype_policy,
        }
        served = Youla(**self.cell._settings(), **options)
        if self.built:
            served.build(tuple(_graph.built_shape(self)))
        return [served]

    def get_config(self) -> dict[str, Any]:
        parameter = keras.saving.serialize_keras_object(self.cell.parameter)
        return super().get_config() | self.cell._settings() | {"parameter": parameter}
