"""Defines `Youla`, the layer that simulates a plant with its controller."""

from typing import Any

import keras
from numpy.typing import ArrayLike

from keras_robust import _arguments, _graph
from keras_robust.backend import Tensor, impl
from keras_robust.certificates._result import Certificate
from keras_robust.control._controller import Controller, YoulaPart
from keras_robust.control._linear_controller import YoulaCell
from keras_robust.control._model_controller import ModelYoulaCell
from keras_robust.control._plant import is_model
from keras_robust.layers._base import register
from keras_robust.layers._steps import StepWriter


@register
class Youla(YoulaPart):
    """A plant in closed loop with a controller that cannot destabilise it.

    Q is a contracting REN or R2DN, and holds all the weights. The loop is stable at every value of
    them. Train it with `fit` on disturbances. Then deploy `cell`, which maps each measurement, and
    then any set points, to a control.

    For a linear plant, the disturbance d adds to the input. If the plant is stable, K and L are
    zero by default, which is internal model control::

        x⁺ = A x + B (u + d),    y = C x
        e = y + n − C x̂,    u = clip(Q(e) − K x̂),    x̂⁺ = A x̂ + B u + L e

    For a contracting model G, it adds to the output. Q sees e and r in G's scaled units::

        y = G(u) + d,    e = y + n − G(u),    u[t] = clip(Q(e[t − 1], r[t]))

    As an FMU it keeps its guarantee in model exchange, and under a master that sets before it
    reads. Under one that reads first, only a controller around a nonlinear model does.

    Args:
        plant: A discrete-time python-control or SciPy system, or `(A, B, C, D)`, with `D = 0`. Or a
            model, which is copied: a fit from `identify`, or a built REN or R2DN, alone or between
            linear layers that scale it.
        parameter: The cell for Q, with an output for each of the plant's inputs. By default, a
            `RENCell` with 8 states and 32 neurons, whose output starts at zero.
        state_feedback: K, of shape (inputs, states). For an unstable plant it defaults to that of
            the linear-quadratic regulator with unit weights.
        observer_gain: L, of shape (states, outputs). It defaults likewise, to a Kalman filter's.
        input_limit: The largest `|u|`: one number, or one for each input. For a model, it may be
            `[lows, highs]`, of shape (2, inputs). With K = 0 the guarantee is unchanged. Otherwise
            it holds only while the limit is not reached.
        model_error: A bound on the incremental gain of a stable error that adds to the plant's
            response, in the plant's own units. Q gets the Lipschitz bound that keeps the loop
            stable despite it; read it from `gamma`.
        set_points: For a model, whether the controller takes a set point r for each output.
        **kwargs: Those of any layer, such as `name` and `dtype`.

    Input shape: `(batch, time, features)`, for d, then the sensor noise n if you wish, and then r
    if `set_points`. Output shape: `(batch, time, outputs + inputs)`, for y and then u. Every run
    starts from the zero state.

    Example:

    >>> loop = keras_robust.Youla(([[1.2]], [[1.0]], [[1.0]], 0), input_limit=5.0)
    >>> tuple(loop(np.ones((2, 30, 1))).shape)
    (2, 30, 2)
    """

    _sample_rank = 2
    cell: Controller

    def __init__(
        self,
        plant: Any,
        parameter: keras.layers.Layer | None = None,
        state_feedback: ArrayLike | None = None,
        observer_gain: ArrayLike | None = None,
        input_limit: ArrayLike | None = None,
        model_error: float | None = None,
        set_points: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        set_points = _arguments.flag("set_points", set_points)
        gains: dict[str, Any] = {"state_feedback": state_feedback, "observer_gain": observer_gain}
        shared: dict[str, Any] = {"input_limit": input_limit, "model_error": model_error}
        shared |= {"name": f"{self.name}_controller", "dtype": self.dtype_policy}
        if is_model(plant):
            for name, gain in gains.items():
                if gain is not None:
                    raise _arguments.refuse(name, gain, "None, since a model is stable already")
            self.cell = ModelYoulaCell(plant, parameter, set_points=set_points, **shared)
        elif set_points:
            expected = "False for a linear plant. For a stable one, use `REN.from_state_space`"
            raise _arguments.refuse("set_points", set_points, expected)
        else:
            self.cell = YoulaCell(plant, parameter, **gains, **shared)
        self.cell.trainable = self.trainable and self.cell.parameter.trainable
        self.cell.build((None, self.cell._input_units))
        self.input_spec = keras.InputSpec(ndim=3)

    @property
    def gamma(self) -> float | None:
        """Q's Lipschitz bound, if it has one."""
        return self.cell.parameter.gamma

    def _require_built(self, action: str) -> None:
        """Does nothing. The weights exist from the start, since the plant gives their sizes."""

    def build(self, input_shape: tuple) -> None:
        if input_shape[-1] not in (choices := self.cell._loop_features()):
            shapes = [f"(batch, time, {size}) for {meaning}" for size, meaning in choices.items()]
            raise _arguments.refuse("input_shape", tuple(input_shape), "; or ".join(shapes))
        self.input_spec = keras.InputSpec(ndim=3, axes={-1: input_shape[-1]})

    def _convert(self, direct: dict[str, Tensor]) -> Any:
        return self.cell._convert(direct)

    def call(self, inputs: Tensor) -> Tensor:
        given = impl.permute(impl.cast(inputs, self._conversion_dtype), (1, 0, 2))
        with impl.full_precision():
            outputs = self.cell._run_loop(given)
        return impl.cast(impl.permute(outputs, (1, 0, 2)), self.compute_dtype)

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        return (*input_shape[:-1], self.cell._measured_units + self.cell.output_size)

    def _sample_shape(self, shape: tuple) -> tuple:
        return self.compute_output_shape(shape)

    def _certificate(self, dtype: str | None = None) -> Certificate:
        return self.cell._certificate(dtype)

    def _write_step(self, writer: StepWriter, given: int) -> int:
        return self.cell._write_loop(writer, given, self.input_spec.axes[-1])

    def _serving_layers(self) -> list[keras.layers.Layer]:
        served = Youla(**self.cell._served_arguments(), name=self.name)
        if self.built:
            served.build(tuple(_graph.built_shape(self)))
        return [served]

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | self.cell._saved_arguments()
