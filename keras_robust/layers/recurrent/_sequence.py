"""The recurrent layer that runs a robust cell over whole sequences."""

import contextlib
import inspect
from collections.abc import Mapping, Sequence
from typing import Any, Self

import keras
import numpy as np
from numpy.typing import ArrayLike

from keras_robust import _arguments
from keras_robust.backend import Tensor, impl
from keras_robust.layers.recurrent._cell import with_guarantee


def _hold_previous(previous: Tensor, slices: tuple) -> tuple:
    output, keep = slices
    held = impl.where(keep, output, previous)
    return held, (held,)


class RobustRNN(keras.layers.RNN):
    """Runs a robust cell over whole sequences, with one conversion for each call.

    Its config is its cell's, flattened, as `GRU`'s is.
    """

    _cell_class: type[Any]

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        if kwargs.pop("unroll", False):
            raise _arguments.refuse("unroll", True, "False: this layer has its own rolled loop")
        names = {*inspect.signature(self._cell_class.__init__).parameters} - {"kwargs"}
        for_cell = {name: kwargs.pop(name) for name in names & {*kwargs}}
        shared = {name: kwargs[name] for name in ("dtype", "trainable") if name in kwargs}
        super().__init__(self._cell_class(*args, **for_cell, **shared), **kwargs)
        self.input_spec = keras.InputSpec(ndim=3)
        self.supports_masking = True
        self.autocast &= self.cell.autocast

    def build(self, sequences_shape: tuple, initial_state_shape: tuple | None = None) -> None:
        is_new = self.states is None
        super().build(sequences_shape, initial_state_shape)
        if self.stateful and is_new:
            # On torch, Keras 3.15 assigns a state to its half-precision copy, and so loses it.
            [state] = self.states
            self.states[0] = keras.Variable(
                keras.initializers.Zeros(),
                state.shape,
                state.dtype,
                trainable=False,
                autocast=False,
                name=state.name,
            )

    def call(
        self,
        sequences: Tensor,
        initial_state: Tensor | Sequence[Tensor] | None = None,
        mask: Tensor | None = None,
        training: bool = False,
    ) -> Any:
        if self.stateful or self.return_state or initial_state is not None:
            return super().call(sequences, initial_state, mask, training)
        # With no state going in or out, most of what Keras does here is a cost for nothing.
        start = self.get_initial_state(batch_size=keras.ops.shape(sequences)[0])
        last, outputs, _ = self.inner_loop(sequences, start, mask, training)
        return impl.cast(outputs if self.return_sequences else last, self.compute_dtype)

    def inner_loop(
        self,
        sequences: Tensor,
        initial_state: Sequence[Tensor],
        mask: Tensor | None,
        training: bool = False,
    ) -> tuple:
        def time_major(x: Tensor) -> Tensor:
            x = impl.permute(x, (1, 0, 2))
            return impl.flip(x, 0) if self.go_backwards else x

        if self.stateful:
            # On torch the stored state is overwritten in place, but the gradient needs its value.
            initial_state = [state + 0 for state in initial_state]
        inputs, mask = time_major(sequences), None if mask is None else keras.tree.flatten(mask)[0]
        if mask is None:
            outputs, state = self.cell._run(inputs, initial_state)
        else:
            keep = impl.cast(mask, "bool")
            keep = time_major(keep if len(keep.shape) == 3 else keep[..., None])
            # Padding may hold anything, NaN included.
            inputs = impl.where(keep, inputs, impl.zeros_like(inputs))
            weight = impl.cast(keep, self.cell._conversion_dtype)
            outputs, state = self.cell._run(inputs, initial_state, (weight,))
            if self.zero_output_for_mask:
                outputs = outputs * weight
            else:
                _, (outputs,) = impl.scan(
                    _hold_previous, impl.zeros_like(outputs[0]), (outputs, keep)
                )
        return outputs[-1], impl.permute(outputs, (1, 0, 2)), [state]

    @property
    def variables(self) -> list[keras.Variable]:
        """The layer's variables, and any stored state.

        Keras leaves that out, so compiled steps on JAX would forget it.
        """
        states = getattr(self, "states", None) or []
        return [*super().variables, *states]

    @property
    def gamma(self) -> float | None:
        """The bound of a `Lipschitz` guarantee now, and otherwise `None`."""
        return self.cell.gamma

    @property
    def log_gamma(self) -> keras.Variable | None:
        """The variable behind a trained γ, for use in a loss. `None` if γ is not trained."""
        return self.cell.log_gamma

    def explicit(self) -> Any:
        """Returns the cell's explicit weights, as a named tuple of differentiable tensors."""
        return self.cell.explicit()

    def freeze_explicit(self) -> contextlib.AbstractContextManager[None]:
        """Opens a `with` block in which the cell converts once.

        See `keras_robust.freeze_explicit`.
        """
        return self.cell.freeze_explicit()

    def get_direct(self) -> dict[str, np.ndarray]:
        """Returns a copy of the cell's direct parameters, by name."""
        return self.cell.get_direct()

    def set_direct(self, arrays: Mapping[str, ArrayLike]) -> None:
        """Sets all the cell's direct parameters. If any is wrong, it raises and changes nothing."""
        self.cell.set_direct(arrays)

    @classmethod
    def from_state_space(
        cls,
        A: Any,
        B: ArrayLike | None = None,
        C: ArrayLike | None = None,
        D: ArrayLike | None = None,
        neurons: int | None = None,
        *args: Any,
        keep_coordinates: bool = False,
        **kwargs: Any,
    ) -> Self:
        """Returns a layer that starts as a linear system. See `RENCell.from_state_space`."""
        given = (A, B, C, D), neurons, args, keep_coordinates
        args, options, inputs = cls._cell_class._from_system(*given)
        layer = cls(*args, **options, **kwargs)
        layer.cell.build((None, inputs + layer.cell._takes_dt))
        return layer

    def get_config(self) -> dict[str, Any]:
        config = super().get_config()
        del config["cell"], config["unroll"]
        return config | self.cell._cell_config()

    @classmethod
    def from_config(cls, config: dict[str, Any], custom_objects: dict | None = None) -> Self:
        return cls(**with_guarantee(config))
