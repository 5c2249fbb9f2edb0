"""The recurrent cell and layer that `to_explicit` leaves in place of a trainable one."""

from collections.abc import Callable
from typing import Any

import numpy as np

from keras_robust.backend import Tensor, impl
from keras_robust.families._supply import Guarantee
from keras_robust.families.recurrent._family import family_from_config, family_of_format_1
from keras_robust.layers._base import register
from keras_robust.layers.recurrent._cell import RobustCell
from keras_robust.layers.recurrent._sequence import RobustRNN
from keras_robust.numerics._linalg import to_float64


@register
class ExplicitCell(RobustCell):
    """Holds explicit matrices, and those that prove their certificate, as fixed weights.

    Args:
        hidden_units: What files of format 1 have in place of `family`.
        family: The config of the family that made the matrices.
    """

    def __init__(
        self,
        state_units: int,
        neurons: int,
        output_units: int | None,
        guarantee: Guarantee | None,
        contraction_rate: float,
        activation: str | Callable,
        hidden_units: list[int] | None = None,
        family: dict[str, Any] | None = None,
        **kwargs: Any,
    ) -> None:
        kind = family_from_config(family or family_of_format_1(hidden_units))
        sizes = state_units, neurons, output_units
        super().__init__(kind, *sizes, guarantee, contraction_rate, activation, **kwargs)

    def build(self, input_shape: tuple) -> None:
        self._accept_inputs(input_shape)
        shapes = self._family.stored_shapes(self._spec)
        self._add_direct({name: np.zeros(shape) for name, shape in shapes.items()}, trainable=False)

    def _copy_from(self, cell: RobustCell) -> None:
        found = to_float64(self._family.to_stored(cell.explicit(), cell._proof()))
        self.build((None, cell._input_units))
        for name, variable in self._direct.items():
            if found[name] is not None:  # A bias that is not used stays zero.
                variable.assign(found[name].astype(variable.dtype))

    def _convert_with_proof(self, direct: dict[str, Tensor]) -> tuple[Any, dict[str, Tensor]]:
        shapes, dtype = self._family.stored_shapes(self._spec), self._conversion_dtype
        empty = {name: impl.constant(np.zeros(s), dtype) for name, s in shapes.items() if 0 in s}
        return self._family.from_stored(direct | empty)

    def _cell_config(self) -> dict[str, Any]:
        return super()._cell_config() | {"family": self._family.get_config()}


@register
class ExplicitRNN(RobustRNN):
    """Runs an `ExplicitCell` over whole sequences."""

    _cell_class = ExplicitCell


def _matching_arguments(cell: RobustCell) -> dict[str, Any]:
    """Returns the arguments of a served cell like this one.

    A trained γ is fixed where it is now.
    """
    names = ("state_units", "neurons", "output_units", "contraction_rate", "activation")
    return {name: getattr(cell, name) for name in names} | {
        "guarantee": cell._current_guarantee(),
        "family": cell._family.get_config(),
        "dtype": cell.dtype_policy,
    }


def explicit_cell(cell: RobustCell) -> ExplicitCell:
    result = ExplicitCell(**_matching_arguments(cell), name=cell.name)
    result._copy_from(cell)
    return result


def explicit_rnn(layer: RobustRNN) -> ExplicitRNN:
    names = ("return_sequences", "return_state", "go_backwards", "stateful", "zero_output_for_mask")
    options = {name: getattr(layer, name) for name in (*names, "name")}
    result = ExplicitRNN(**_matching_arguments(layer.cell), **options)
    result.cell._copy_from(layer.cell)
    return result
