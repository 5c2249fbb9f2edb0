"""Defines `R2DNCell` and `R2DN`."""

from collections.abc import Callable, Sequence
from typing import Any

from keras_robust import _arguments
from keras_robust.families._guarantees import Lipschitz
from keras_robust.families.recurrent._r2dn import R2DNFamily
from keras_robust.layers._base import register
from keras_robust.layers.recurrent._cell import TrainableCell
from keras_robust.layers.recurrent._sequence import RobustRNN


@register
class R2DNCell(TrainableCell):
    """One step of a robust recurrent deep network (Barbara, Wang & Manchester, 2025).

        v  = C1 x + D12 u + bv,    w = φ(v)
        x⁺ = A x  + B1 w  + B2 u  + bx
        y  = C2 x + D21 w + D22 u + by

    It is contracting like a `RENCell`, but φ is a 1-Lipschitz LBDN, so no neurons are solved one
    after another. It is called as a `RENCell` is.

    Args:
        state_units: The size of the state. 0 gives a static network.
        neurons: The size of φ's input and output.
        hidden_units: The sizes of φ's hidden layers.
        output_units: The size of the output. If `None`, the output is the state.
        guarantee: `None` for contraction alone, or a `Lipschitz` as well, which sets `D22 = 0`.
        contraction_rate, activation, feedthrough, initialization, zero_output: As for `RENCell`.
        epsilon, use_bias, bias_initializer, seed: Likewise.
        **kwargs: Those of any layer, such as `name` and `dtype`.

    Example:

    >>> cell = keras_robust.R2DNCell(4, 8, [16, 16], 2)
    >>> output, [state] = cell(np.ones((5, 3)), cell.get_initial_state(5))
    >>> tuple(output.shape), tuple(state.shape)
    ((5, 2), (5, 4))
    """

    def __init__(
        self,
        state_units: int,
        neurons: int,
        hidden_units: int | Sequence[int],
        output_units: int | None = None,
        guarantee: Lipschitz | None = None,
        contraction_rate: float = 1.0,
        activation: str | Callable = "relu",
        feedthrough: bool = True,
        initialization: str = "long_memory",
        zero_output: bool = False,
        epsilon: float = 1e-8,
        use_bias: bool = True,
        bias_initializer: str | Callable = "zeros",
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        if not isinstance(guarantee, Lipschitz | None):
            expected = "None or a `Lipschitz`; for passivity or an IQC, use `RENCell`"
            raise _arguments.refuse("guarantee", guarantee, expected)
        _arguments.integer("neurons", neurons)
        family = R2DNFamily(_arguments.sizes("hidden_units", hidden_units))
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
        self.hidden_units = family.hidden_units

    def _cell_config(self) -> dict[str, Any]:
        return super()._cell_config() | {"hidden_units": list(self.hidden_units)}


@register
class R2DN(RobustRNN):
    """A robust recurrent deep network over whole sequences: to `R2DNCell` as `REN` is to `RENCell`.

    It takes all the arguments of `R2DNCell`, and the options for sequences of `REN`, whose shapes
    it shares.

    Example:

    >>> layer = keras_robust.R2DN(4, 8, [16], 2, return_sequences=True)
    >>> tuple(layer(np.ones((5, 20, 3))).shape)
    (5, 20, 2)
    """

    _cell_class = R2DNCell

    def __init__(
        self,
        state_units: int,
        neurons: int,
        hidden_units: int | Sequence[int],
        output_units: int | None = None,
        guarantee: Lipschitz | None = None,
        contraction_rate: float = 1.0,
        activation: str | Callable = "relu",
        feedthrough: bool = True,
        initialization: str = "long_memory",
        zero_output: bool = False,
        epsilon: float = 1e-8,
        use_bias: bool = True,
        bias_initializer: str | Callable = "zeros",
        seed: int | None = None,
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
            hidden_units=hidden_units,
            output_units=output_units,
            guarantee=guarantee,
            contraction_rate=contraction_rate,
            activation=activation,
            feedthrough=feedthrough,
            initialization=initialization,
            zero_output=zero_output,
            epsilon=epsilon,
            use_bias=use_bias,
            bias_initializer=bias_initializer,
            seed=seed,
            return_sequences=return_sequences,
            return_state=return_state,
            go_backwards=go_backwards,
            stateful=stateful,
            zero_output_for_mask=zero_output_for_mask,
            **kwargs,
        )
