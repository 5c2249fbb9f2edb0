"""Holds the base classes that `Youla` and both kinds of its controller share."""

from typing import Any, Generic, Self, TypeGuard, TypeVar

import keras
import numpy as np
from keras.layers import Layer

from keras_robust import _arguments, _graph
from keras_robust.backend import Tensor, impl
from keras_robust.families._guarantees import Lipschitz
from keras_robust.layers._base import RobustLayer
from keras_robust.layers._interface import stepping_of
from keras_robust.layers._steps import StepWriter
from keras_robust.layers.recurrent._cell import RobustCell
from keras_robust.layers.recurrent._ren import RENCell
from keras_robust.layers.recurrent._served import explicit_cell

Value = TypeVar("Value")


class Held(Generic[Value]):
    """Hides a named tuple from Keras, which would wrap it."""

    def __init__(self, value: Value) -> None:
        self.value = value


def is_discrete_cell(cell: object) -> TypeGuard[RobustCell]:
    is_ours = isinstance(cell, RobustCell) and _graph.library_class(cell) is not None
    return is_ours and not stepping_of(cell)


def checked_parameter(
    parameter: Layer | None, controls: int, gamma: float | None, dtype: keras.DTypePolicy
) -> RobustCell:
    """Returns the cell for Q. If there is a `gamma`, the cell must have that bound or less."""
    if parameter is None:
        parameter = RENCell(8, 32, controls, zero_output=True, dtype=dtype)
    cell = getattr(parameter, "cell", parameter)
    if not is_discrete_cell(cell):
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


class YoulaPart(RobustLayer):
    """The base of a Youla loop and its controller. Their only variables are the inner cell's."""

    activation = None

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(
            **config | {"parameter": keras.saving.deserialize_keras_object(config["parameter"])}
        )


class Controller(YoulaPart):
    """One step of a controller. It also knows how to simulate its loop with the plant."""

    _sample_rank = 1
    parameter: RobustCell
    state_size: int
    output_size: int
    _input_units: int
    _measured_units: int

    get_initial_state = RobustCell.get_initial_state
    compute_output_spec = RobustCell.compute_output_spec

    def _settings(self) -> dict[str, Any]:
        """Returns the arguments other than `parameter`, as plain data."""
        raise NotImplementedError

    def _loop_features(self) -> dict[int, str]:
        """Returns each number of features that the loop can take, and what they then are."""
        raise NotImplementedError

    def _run_loop(self, given: Tensor) -> Tensor:
        """Runs the loop on a tensor of shape (time, batch, features), and returns [y, u]."""
        raise NotImplementedError

    def _write_loop(self, writer: StepWriter, given: int, features: int) -> int:
        """Writes one step of the loop, and returns the node of [y, u]."""
        raise NotImplementedError

    def _constant(self, array: np.ndarray) -> Tensor:
        return impl.constant(array, self._conversion_dtype)

    def _rest(self, drive: Tensor, size: int) -> Tensor:
        """Returns a zero state for each sequence of the batch."""
        return impl.total(impl.zeros_like(drive), (0, 2))[:, None] + self._constant(np.zeros(size))

    def _build_parameter(self, input_shape: tuple, features: int, meaning: str) -> None:
        if input_shape[-1] != self._input_units:
            expected = f"of shape (batch, {self._input_units}), {meaning}"
            raise _arguments.refuse("inputs", tuple(input_shape), expected)
        if not self.parameter.built:
            self.parameter.build((None, features))
        if self.parameter._input_units != features:
            expected = f"of shape (batch, {features}), {meaning}, for the parameter too"
            raise _arguments.refuse("inputs", (None, self.parameter._input_units), expected)

    def _sample_shape(self, shape: tuple) -> tuple:
        return (self.output_size,)

    def _served_arguments(self) -> dict[str, Any]:
        parameter = explicit_cell(self.parameter)
        return self._settings() | {"parameter": parameter, "dtype": self.dtype_policy}

    def _serving_layers(self) -> list[keras.layers.Layer]:
        served = type(self)(**self._served_arguments(), name=self.name)
        served.build((None, self._input_units))
        return [served]

    def _saved_arguments(self) -> dict[str, Any]:
        parameter = keras.saving.serialize_keras_object(self.parameter)
        return self._settings() | {"parameter": parameter}

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | self._saved_arguments()
