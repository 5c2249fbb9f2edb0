"""Defines `ContinuousRENCell` and `ContinuousREN`."""

import math
from collections.abc import Callable
from typing import Any

from keras_robust import _arguments
from keras_robust.families._supply import Guarantee
from keras_robust.families.recurrent._continuous import ContinuousFamily
from keras_robust.layers._base import register
from keras_robust.layers.recurrent._cell import TrainableCell
from keras_robust.layers.recurrent._sequence import RobustRNN


@register
class ContinuousRENCell(TrainableCell):
    """One sample of a REN in continuous time, after NodeREN (Martinelli et al., 2023).

        ẋ = (T(x, u) − x) / τ,    y = g(x, u)

    T and g are a `RENCell`'s update and output, and τ is the longest step over `substeps`. Each
    sample holds u for a time dt, and is integrated to second order. The guarantee holds for the
    computed steps, at every allowed dt, with each term of its sum weighed by dt. Under a guarantee
    the output is its mean over the step; otherwise it is that at the start of the step.

    A dt that is negative, NaN or above `max_step` makes that output and the state NaN.

    Args:
        state_units, neurons, output_units, guarantee: As for `RENCell`.
        max_step: The longest dt. The input's last feature is then each sample's dt.
        step: One dt for all samples. Give this or `max_step`.
        substeps: A sample costs one REN step more than this. A mode of frequency ω needs a
            damping ratio above ωτ/2, so light damping needs many.
        decay_rate: States converge at least as fast as `exp(−decay_rate · t)`.
        activation, feedthrough, initialization, zero_output, polar, epsilon: As for `RENCell`.
        use_bias, bias_initializer, seed, norm: Likewise.
        **kwargs: Those of any layer, such as `name` and `dtype`.

    Example:

    >>> cell = keras_robust.ContinuousRENCell(4, 16, 2, max_step=0.5)
    >>> u_and_dt = np.array([[1.0, 0.1], [1.0, 0.4]])
    >>> output, [state] = cell(u_and_dt, cell.get_initial_state(2))
    >>> tuple(output.shape), tuple(state.shape)
    ((2, 2), (2, 4))
    """

    _is_continuous = True

    def __init__(
        self,
        state_units: int,
        neurons: int,
        output_units: int | None = None,
        guarantee: Guarantee | None = None,
        *,
        max_step: float | None = None,
        step: float | None = None,
        substeps: int = 1,
        decay_rate: float = 0.0,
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
        if (max_step is None) == (step is None):
            raise ValueError(
                f"Expected one of `max_step` and `step`. Received: max_step={max_step}, step={step}"
            )
        longest = _arguments.positive(*(("max_step", max_step) if step is None else ("step", step)))
        substeps, norm = _arguments.integer("substeps", substeps), _arguments.norm(norm)
        limit = math.log(substeps + 1) / longest
        expected = (
            f"at least 0 and below {limit:.6g}; for more, raise `substeps` or shorten the step"
        )
        decay_rate = _arguments.number("decay_rate", decay_rate, expected, lambda x: 0 <= x < limit)
        family = ContinuousFamily(
            _arguments.flag("polar", polar), longest, step is None, substeps, f"{norm:g}"
        )
        rate = family.stepping.rate_for(decay_rate)
        super().__init__(
            family,
            *(state_units, neurons, output_units, guarantee, rate, activation),
            feedthrough=feedthrough,
            initialization=initialization,
            zero_output=zero_output,
            epsilon=epsilon,
            use_bias=use_bias,
            bias_initializer=bias_initializer,
            seed=seed,
            **kwargs,
        )
        self.max_step = None if max_step is None else longest
        self.step = None if step is None else longest
        self.substeps, self.decay_rate = substeps, decay_rate
        self.polar, self.norm = family.polar, norm

    def _cell_config(self) -> dict[str, Any]:
        config = super()._cell_config()
        del config["contraction_rate"]
        own = {
            name: getattr(self, name)
            for name in ("max_step", "step", "substeps", "decay_rate", "polar")
        }
        return config | own | {"norm": f"{self.norm:g}"}


@register
class ContinuousREN(RobustRNN):
    """A REN in continuous time over whole sequences, whose samples may be irregular.

    It takes all the arguments of `ContinuousRENCell`, and the options for sequences of `REN`. With
    `max_step`, its input has shape `(batch, time, features + 1)`, and dt comes last.

    Example:

    >>> layer = keras_robust.ContinuousREN(4, 16, 2, step=0.1, return_sequences=True)
    >>> tuple(layer(np.ones((5, 20, 3))).shape)
    (5, 20, 2)
    """

    _cell_class = ContinuousRENCell

    def __init__(
        self,
        state_units: int,
        neurons: int,
        output_units: int | None = None,
        guarantee: Guarantee | None = None,
        *,
        max_step: float | None = None,
        step: float | None = None,
        substeps: int = 1,
        decay_rate: float = 0.0,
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
            max_step=max_step,
            step=step,
            substeps=substeps,
            decay_rate=decay_rate,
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
