"""Defines `RENCell` and `REN`."""

from collections.abc import Callable
from typing import Any

from keras_robust import _arguments
from keras_robust.families._supply import Guarantee
from keras_robust.families.recurrent._peak import PeakFamily
from keras_robust.families.recurrent._ren import RENFamily
from keras_robust.layers._base import register
from keras_robust.layers.recurrent._cell import TrainableCell
from keras_robust.layers.recurrent._sequence import RobustRNN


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
        norm: 2, or `np.inf` or 1 for contraction and a `Lipschitz` guarantee in that norm. With
            `np.inf`, γ bounds the output's peak change by the input's. `polar` and `epsilon` then
            have no effect, and lightly damped systems are fitted badly.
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
        bias_initializer: str | Callable = "zeros",
        seed: int | None = None,
        norm: float = 2,
        **kwargs: Any,
    ) -> None:
        polar, norm = _arguments.flag("polar", polar), _arguments.norm(norm)
        family = RENFamily(polar) if norm == 2 else PeakFamily(polar, f"{norm:g}")
        super().__init__(
            family,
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
        self.polar, self.norm = polar, norm

    def _cell_config(self) -> dict[str, Any]:
        return super()._cell_config() | {"polar": self.polar, "norm": f"{self.norm:g}"}


@register
class REN(RobustRNN):
    """A recurrent equilibrium network over whole sequences: to `RENCell` as `GRU` is to `GRUCell`.

    It converts its weights once for each call, and keeps the state in float32 or better.

    It takes all the arguments of `RENCell`, and those below.

    Args:
        return_sequences: Whether to return every step's output, and not only the last.
        return_state: Whether to return the last state as well.
        go_backwards: Whether to run from the last step to the first. Outputs come in that order.
        stateful: Whether each batch starts from the last state of the one before.
        zero_output_for_mask: Whether a masked step gives zero, and not the output before it.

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
        contraction_rate: float = 1.0,
        activation: str | Callable = "relu",
        feedthrough: bool = True,
        initialization: str = "long_memory",
        zero_output: bool = False,
        polar: bool = True,
        epsilon: float = 1e-8,
        use_bias: bool = True,
        bias_initializer: str | Callable = "zeros",
        seed: int | None = None,
        norm: float = 2,
        *,
        return_sequences: bool = False,
        return_state: bool = False,
        go_backwards: bool = False,
        stateful: bool = False,
        zero_output_for_mask: bool = False,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            state_units=state_units,
            neurons=neurons,
            output_units=output_units,
            guarantee=guarantee,
            contraction_rate=contraction_rate,
            activation=activation,
            feedthrough=feedthrough,
            initialization=initialization,
            zero_output=zero_output,
            polar=polar,
            epsilon=epsilon,
            use_bias=use_bias,
            bias_initializer=bias_initializer,
            seed=seed,
            norm=norm,
            return_sequences=return_sequences,
            return_state=return_state,
            go_backwards=go_backwards,
            stateful=stateful,
            zero_output_for_mask=zero_output_for_mask,
            **kwargs,
        )
