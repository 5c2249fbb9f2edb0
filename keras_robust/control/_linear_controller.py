"""Defines the Youla controller of a known linear plant."""

from typing import Any

import keras
import numpy as np
from keras.layers import Layer
from numpy.typing import ArrayLike

from keras_robust import _arguments
from keras_robust.backend import Tensor, impl
from keras_robust.certificates._linear import spectral_radius
from keras_robust.certificates._result import Certificate
from keras_robust.control._controller import Controller, Held, checked_parameter
from keras_robust.dynamics import _sequence
from keras_robust.dynamics._schedule import Wiring
from keras_robust.families.recurrent import _youla as youla
from keras_robust.families.recurrent._linear_system import LinearSystem
from keras_robust.layers._base import register
from keras_robust.layers._interface import certificate_of
from keras_robust.layers._steps import StepWriter
from keras_robust.numerics._linalg import rounded


@register
class YoulaCell(Controller):
    """One step of a `Youla` controller, from a measurement to a control.

    Its state is one tensor: the observer's estimate of the plant's state, and then the parameter's.
    """

    def __init__(
        self,
        plant: Any,
        parameter: Layer | None,
        state_feedback: ArrayLike | None,
        observer_gain: ArrayLike | None,
        input_limit: ArrayLike | None,
        model_error: float | None,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._design = Held(youla.design(LinearSystem.of(plant), state_feedback, observer_gain))
        (nx, nu), self._input_units = self.design.B.shape, len(self.design.C)
        self._measured_units = self._input_units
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
        self.parameter = checked_parameter(parameter, nu, gamma, self.dtype_policy)
        self.state_size, self.output_size = nx + self.parameter.state_size, nu

    @property
    def design(self) -> youla.Design:
        return self._design.value

    def build(self, input_shape: tuple) -> None:
        self._build_parameter(input_shape, self._input_units, "the plant's outputs")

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

    def _loop_features(self) -> dict[int, str]:
        nu = self.output_size
        return {nu: "disturbances", nu + self._measured_units: "those and then noise"}

    def _filter(self, matrices: list[np.ndarray], drive: Tensor) -> Tensor:
        """Runs fixed matrices, which act on [1; drive; x; w], from rest."""
        sizes = [len(matrix) for matrix in matrices]
        wiring = Wiring(drive.shape[-1], sizes[1], sizes[0], (sizes[2],), triangular=True)
        tensors = [self._constant(matrix) for matrix in matrices]
        return _sequence.run(
            wiring, keras.activations.relu, tensors, drive, self._rest(drive, sizes[1])
        )[0]

    def _run_loop(self, given: Tensor) -> Tensor:
        # Q is in no loop, so the closed loop is three runs in series, and Q converts once.
        design, parameter, ny = self.design, self.parameter, self._measured_units
        errors = self._filter(youla.estimation_errors(design, given.shape[-1]), given)
        free = parameter._run(errors[..., :ny], self._rest(given, parameter.state_size))[0]
        drive = impl.concatenate([free, errors], -1)
        outputs = self._filter(youla.regulation(design, self.input_limit), drive)
        if self.input_limit is None:
            return outputs
        # The neurons' own clipping is exact only to rounding.
        limit = np.concatenate([np.full(ny, np.inf), self.input_limit])
        return impl.clip(outputs, self._constant(-limit), self._constant(limit))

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

    def _write_loop(self, writer: StepWriter, given: int, features: int) -> int:
        (A, B, C, _, _), nu = self.design, self.output_size
        x = writer.state(len(A))
        measured = y = writer.affine(None, (C, x))
        if features > nu:
            measured = writer.add(y, writer.part(given, nu, None))
        u = self._write_step(writer, measured)
        writer.update(x, writer.affine(None, (A, x), (B, writer.add(u, writer.part(given, 0, nu)))))
        return writer.join(y, u)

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
