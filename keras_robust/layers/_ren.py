"""`RENCell` and `REN`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from keras_robust import _arguments
from keras_robust.backend import Tensor
from keras_robust.layers._base import register
from keras_robust.layers._cell import TrainableCell
from keras_robust.layers._sequence import RobustRNN
from keras_robust.parameterizations import _ren as ren
from keras_robust.parameterizations._recurrent import Implicit
from keras_robust.parameterizations._starting_points import start_ren
from keras_robust.parameterizations._supply import Guarantee


@register
class RENCell(TrainableCell):
    """One step of a recurrent equilibrium network (Revay, Wang & Manchester, 2023).

        v  = C1 x + D11 w + D12 u + bv,    w = σ(v)
        x⁺ = A x  + B1 w  + B2 u  + bx
        y  = C2 x + D21 w + D22 u + by

    At every value of the weights it is contracting: under one input, any two states converge at
    least as fast as `contraction_rate ** t`. The output uses the state before the update. For whole
    sequences, `REN` is faster than `keras.layers.RNN(cell)`.

    Args:
        state_units: The size of the state. 0 gives a static network.
        neurons: The number of neurons. 0 gives a linear system.
        output_units: The size of the output. If `None`, the output is the state.
        guarantee: `None` for contraction alone, or a `Lipschitz`, `Passive` or `IQC` as well.
        contraction_rate: The bound on the rate, in (0, 1].
        activation: An elementwise activation with slope in [0, 1].
        feedthrough: If `False`, `D22 = 0`. The input still reaches the output through the neurons.
        initialization: `"long_memory"` for slow modes, or `"random"`.
        zero_output: Whether the output starts at zero for every input.
        polar: Whether the norm of `X` is a variable of its own, `rho`.
        epsilon: The multiple of the identity that keeps `H` positive definite.
        use_bias: Whether the cell has `bx`, `bv` and `by`.
        bias_initializer: Initializer of the biases.
        seed: Seed of the other first weights. By default it follows Keras's global seed.
        **kwargs: Those of any layer, such as `name` and `dtype`.

    Call it with inputs of shape `(batch, features)` and a list that holds the state, of shape
    `(batch, state_units)`. It returns the output and such a list.

    Example:

    >>> cell = keras_robust.RENCell(4, 16, 2)
    >>> output, [state] = cell(np.ones((5, 3)), cell.get_initial_state(5))
    >>> tuple(output.shape), tuple(state.shape)
    ((5, 2), (5, 4))
    """

    def __init__(
        self,
        state_units: int,
        neurons: int,
        output_units: int | None = None,
        guarantee: Guarantee | None = None,
        contraction_rate: float = 1.0,
        activation: str | Callable = "relu",
        feedthrough: bool = True,
        initialization: str = "long_memory",
        zero_output: bool = False,
        polar: bool = True,
        epsilon: float = 1e-8,
        use_bias: bool = True,
        bias_initializer: Any = "zeros",
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            *(state_units, neurons, output_units, guarantee, contraction_rate, activation),
            feedthrough=feedthrough,
            initialization=initialization,
            zero_output=zero_output,
            epsilon=epsilon,
            use_bias=use_bias,
            bias_initializer=bias_initializer,
            seed=seed,
            **kwargs,
        )
        self.polar = _arguments.flag("polar", polar)

    def _start(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        return start_ren(self._spec, self._initialization, self.zero_output, self.polar, rng)

    def _convert_both(self, direct: dict[str, Tensor]) -> tuple[ren.RENExplicit, Implicit]:
        return ren.convert(self._spec, direct)

    def _cell_config(self) -> dict[str, Any]:
        return super()._cell_config() | {"polar": self.polar}


@register
class REN(RobustRNN):
    """A recurrent equilibrium network over whole sequences: to `RENCell` as `GRU` is to `GRUCell`.

    It converts its weights once for each call, and keeps the state in float32 or better.

    Args:
        state_units, neurons, output_units, guarantee: As for `RENCell`.
        *args, **kwargs: The other arguments of `RENCell`. By keyword, also those of
            `keras.layers.RNN`: `return_sequences`, `return_state`, `go_backwards`, `stateful` and
            `zero_output_for_mask`.

    Input shape: `(batch, time, features)`. Output shape: `(batch, output_units)`, or
    `(batch, time, output_units)` with `return_sequences=True`.

    Example:

    >>> layer = keras_robust.REN(4, 16, 2, keras_robust.Lipschitz(3.0), return_sequences=True)
    >>> tuple(layer(np.ones((5, 20, 3))).shape)
    (5, 20, 2)
    """

    _cell_class = RENCell

    def __init__(
        self,
        state_units: int,
        neurons: int,
        output_units: int | None = None,
        guarantee: Guarantee | None = None,
        *args: Any,
        **kwargs: Any,
    ) -> None:
        super().__init__(state_units, neurons, output_units, guarantee, *args, **kwargs)
