"""`R2DNCell` and `R2DN`."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from keras_robust import _arguments
from keras_robust.backend import Tensor
from keras_robust.layers._base import register
from keras_robust.layers._cell import TrainableCell
from keras_robust.layers._sequence import RobustRNN
from keras_robust.parameterizations import _r2dn as r2dn
from keras_robust.parameterizations import _sandwich as sandwich
from keras_robust.parameterizations._guarantees import Lipschitz
from keras_robust.parameterizations._recurrent import Implicit
from keras_robust.parameterizations._starting_points import start_r2dn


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
        contraction_rate, activation, feedthrough, initialization, zero_output, epsilon, use_bias,
            bias_initializer, seed, **kwargs: As for `RENCell`.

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
        bias_initializer: Any = "zeros",
        seed: int | None = None,
        **kwargs: Any,
    ) -> None:
        if not isinstance(guarantee, Lipschitz | None):
            expected = "None or a `Lipschitz`; for passivity or an IQC, use `RENCell`"
            raise _arguments.refuse("guarantee", guarantee, expected)
        _arguments.integer("neurons", neurons)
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
        self.hidden_units = _arguments.sizes("hidden_units", hidden_units)

    def _start(self, rng: np.random.Generator) -> dict[str, np.ndarray]:
        def glorot_normal(shape: tuple[int, int]) -> np.ndarray:
            return rng.normal(size=shape) * math.sqrt(2 / sum(shape))

        widths = [self.neurons, *self.hidden_units, self.neurons]
        bias = self._draw_bias if self.use_bias else None
        network = sandwich.start_lbdn(widths, glorot_normal, bias, zero_output=False)
        return start_r2dn(self._spec, self._initialization, self.zero_output, rng) | network

    def _convert_both(self, direct: dict[str, Tensor]) -> tuple[r2dn.R2DNExplicit, Implicit]:
        limit = sandwich.d_limit(self._conversion_dtype)
        network = sandwich.LBDNSpec(len(self.hidden_units), 1.0, limit)
        return r2dn.convert((self._spec, network), direct)

    def _cell_config(self) -> dict[str, Any]:
        return super()._cell_config() | {"hidden_units": list(self.hidden_units)}


@register
class R2DN(RobustRNN):
    """A robust recurrent deep network over whole sequences: to `R2DNCell` as `REN` is to `RENCell`.

    Args:
        state_units, neurons, hidden_units, output_units, guarantee: As for `R2DNCell`.
        *args, **kwargs: The other arguments of `R2DNCell`. By keyword, also those of
            `keras.layers.RNN`, as for `REN`, whose shapes it shares.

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
        *args: Any,
        **kwargs: Any,
    ) -> None:
        leading = (state_units, neurons, hidden_units, output_units, guarantee)
        super().__init__(*leading, *args, **kwargs)
