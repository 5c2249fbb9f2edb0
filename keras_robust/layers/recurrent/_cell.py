"""What all recurrent cells share."""

import functools
import math
import random
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import keras
import numpy as np
from keras import KerasTensor
from numpy.typing import ArrayLike

from keras_robust import _arguments
from keras_robust.backend import Tensor, impl
from keras_robust.certificates._result import Certificate
from keras_robust.dynamics import kernel
from keras_robust.families._guarantees import Lipschitz
from keras_robust.families._supply import (
    Guarantee,
    built_supply,
    current_guarantee,
    needs_feedthrough,
    own_parameters,
)
from keras_robust.families.recurrent._family import RecurrentFamily, StartOptions
from keras_robust.families.recurrent._linear_system import LinearSystem
from keras_robust.families.recurrent._recurrent import RecurrentSpec
from keras_robust.layers._base import RobustLayer
from keras_robust.layers._drawing import draw
from keras_robust.layers._freeze import frozen_conversion
from keras_robust.layers._steps import StepWriter
from keras_robust.layers.recurrent._memo import Memo
from keras_robust.layers.recurrent._step import write_step
from keras_robust.numerics._activations import get_activation
from keras_robust.numerics._linalg import rounded, to_float64


class RobustCell(RobustLayer):
    """A cell that promises contraction at a rate, and perhaps a guarantee.

    It computes in float32 or better, because half precision would round slow modes up to 1.
    """

    _sample_rank = 1

    def __init__(
        self,
        family: RecurrentFamily,
        state_units: int,
        neurons: int,
        output_units: int | None,
        guarantee: Guarantee | None,
        contraction_rate: float,
        activation: str | Callable,
        **kwargs: Any,
    ) -> None:
        super().__init__(**kwargs)
        self._family = family
        self.state_units = _arguments.integer("state_units", state_units, 0)
        self.neurons = _arguments.integer("neurons", neurons, 0)
        self.output_units = output_units
        if output_units is not None:
            self.output_units = _arguments.integer("output_units", output_units)
        elif state_units == 0:
            raise _arguments.refuse("output_units", None, "given, since `state_units` is 0")
        if not isinstance(guarantee, Guarantee | None):
            expected = "None, `Lipschitz(gamma)`, `Passive()` or `IQC(Q, S, R)`"
            raise _arguments.refuse("guarantee", guarantee, expected)
        if guarantee is not None and output_units is None:
            expected = f"given: under {guarantee}, the output cannot be the state"
            raise _arguments.refuse("output_units", None, expected)
        self._guarantee = guarantee
        self._contraction_rate = _arguments.number(
            "contraction_rate", contraction_rate, "in (0, 1]", lambda rate: 0 < rate <= 1
        )
        self._initial_gamma = guarantee.gamma if isinstance(guarantee, Lipschitz) else None
        self.activation = get_activation(activation)
        self.state_size = self.state_units
        self.output_size = self.output_units or self.state_units
        self._takes_dt = family.stepping is not None and family.stepping.is_variable
        if self._takes_dt:
            self.autocast = False  # Half precision could round a step to above its limit.

    def _convert_with_proof(self, direct: dict[str, Tensor]) -> tuple[Any, dict[str, Tensor]]:
        raise NotImplementedError

    def _convert(self, direct: dict[str, Tensor]) -> Any:
        return self._convert_with_proof(direct)[0]

    def _proof(self) -> dict[str, Tensor]:
        return self._from_direct(self._convert_with_proof)[1]

    def _to_kernels(self, explicit: Any) -> tuple:
        return self._family.pack(explicit)

    @property
    def _spec(self) -> RecurrentSpec:
        sizes = (
            getattr(self, "_input_units", 0) - self._takes_dt,
            self.state_units,
            self.neurons,
            self.output_size,
        )
        claims = self.guarantee, self.contraction_rate
        return RecurrentSpec(*sizes, *claims, self._conversion_dtype, self.output_units is None)

    @property
    def guarantee(self) -> Guarantee | None:
        return self._guarantee

    @property
    def contraction_rate(self) -> float:
        return self._contraction_rate

    @property
    def gamma(self) -> float | None:
        """The bound of a `Lipschitz` guarantee now, and otherwise `None`."""
        return self._current_gamma()

    def _current_guarantee(self) -> Guarantee | None:
        return self.guarantee and current_guarantee(self.guarantee, self.get_direct())

    def _certificate(self, dtype: str | None = None) -> Certificate:
        spec = self._spec._replace(guarantee=self._current_guarantee(), dtype=self._coarser(dtype))
        explicit, proof = to_float64((self.explicit(), self._proof()))
        return self._family.certificate(spec, rounded(explicit, dtype), proof)

    def _sector_form(self) -> tuple | None:
        return self._family.sector_form(*to_float64((self.explicit(), self._proof())))

    def _write_step(self, writer: StepWriter, u: int) -> int:
        explicit, has_guarantee = to_float64(self.explicit()), self.guarantee is not None
        return write_step(writer, self._family, explicit, self.activation, has_guarantee, u)

    def _sample_shape(self, shape: tuple) -> tuple | None:
        return (self.output_size,)

    def _accept_inputs(self, input_shape: tuple) -> None:
        if len(input_shape) != 2 or not input_shape[-1]:
            expected = "(batch, features) at each step, with a known number of features"
            raise _arguments.refuse("input_shape", input_shape, expected)
        if self._takes_dt and input_shape[-1] < 2:
            expected = "(batch, features + 1) at each step, since with `max_step` the last is dt"
            raise _arguments.refuse("input_shape", input_shape, expected)
        self._input_units = input_shape[-1]
        built_supply(self.guarantee, self._spec.nu, self.output_size)  # It refuses wrong sizes.

    def _run(
        self, inputs: Tensor, states: Tensor | Sequence[Tensor], keep: tuple = ()
    ) -> tuple[Tensor, Tensor]:
        """Returns the outputs and the last state, for inputs of shape (time, batch, features)."""
        state, *others = keras.tree.flatten(states)
        if others or len(state.shape) != 2 or state.shape[-1] not in (None, self.state_units):
            shapes = [tuple(x.shape) for x in (state, *others)]
            raise _arguments.refuse("states", shapes, f"one tensor, (batch, {self.state_units})")
        if len(inputs.shape) != 3 or inputs.shape[-1] not in (None, self._input_units):
            expected = f"of shape (batch, {self._input_units}) at each step"
            raise _arguments.refuse("inputs", tuple(inputs.shape[1:]), expected)
        inputs, state = (impl.cast(x, self._conversion_dtype) for x in (inputs, state))
        if inputs.shape[1] is None or inputs.shape[1] != state.shape[0]:
            # One input may drive a batch of states, or the reverse.
            each = impl.total(impl.zeros_like(inputs), (0, 2))
            zeros = (each + impl.total(impl.zeros_like(state), 1))[:, None]
            inputs, state = inputs + zeros, state + zeros
        with impl.full_precision():
            if held := frozen_conversion(self):
                return self._run_kernels(held.kernels, inputs, state, keep)
            return self._convert_and_run(inputs, state, keep)

    def _run_kernels(self, kernels: tuple, inputs: Tensor, state: Tensor, keep: tuple) -> tuple:
        return self._family.run(self._spec, self.activation, kernels, inputs, state, keep)

    def _convert_and_run(self, inputs: Tensor, state: Tensor, keep: tuple) -> tuple[Tensor, Tensor]:
        return self._run_kernels(self._unfrozen_kernels(), inputs, state, keep)

    def call(self, inputs: Tensor, states: Tensor | Sequence[Tensor]) -> tuple[Tensor, Any]:
        outputs, state = self._run(inputs[None], states)
        output, state = (impl.cast(x, self.compute_dtype) for x in (outputs[0], state))
        return output, [state] if keras.tree.is_nested(states) else state

    def get_initial_state(self, batch_size: int | Tensor | None = None) -> list[Tensor]:
        """Returns a list that holds the zero state."""
        return [keras.ops.zeros((batch_size, self.state_size), dtype=self.compute_dtype)]

    def compute_output_spec(self, inputs: KerasTensor, states: KerasTensor | Sequence) -> tuple:
        output, state = (
            keras.KerasTensor((inputs.shape[0], size), self.compute_dtype)
            for size in (self.output_size, self.state_size)
        )
        return output, [state] if keras.tree.is_nested(states) else state

    def _cell_config(self) -> dict[str, Any]:
        return {
            "state_units": self.state_units,
            "neurons": self.neurons,
            "output_units": self.output_units,
            "guarantee": keras.saving.serialize_keras_object(self.guarantee),
            "contraction_rate": self.contraction_rate,
            "activation": keras.activations.serialize(self.activation),
        }

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | self._cell_config()

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**with_guarantee(config))


def with_guarantee(config: dict[str, Any]) -> dict[str, Any]:
    return config | {"guarantee": keras.saving.deserialize_keras_object(config["guarantee"])}


class TrainableCell(RobustCell):
    """A cell whose variables are direct parameters."""

    _is_continuous = False

    def __init__(
        self,
        *args: Any,
        feedthrough: bool,
        initialization: str | Mapping[str, Any],
        zero_output: bool,
        epsilon: float,
        use_bias: bool,
        bias_initializer: str | Callable,
        seed: int | None,
        **kwargs: Any,
    ) -> None:
        super().__init__(*args, **kwargs)
        self.feedthrough = _arguments.flag("feedthrough", feedthrough)
        self.zero_output = _arguments.flag("zero_output", zero_output)
        self.use_bias = _arguments.flag("use_bias", use_bias)
        self.epsilon = _arguments.positive("epsilon", epsilon)
        self.bias_initializer = keras.initializers.get(bias_initializer)
        self.seed = None if seed is None else _arguments.integer("seed", seed, 0)
        self._initialization: str | LinearSystem
        if isinstance(initialization, Mapping) and "keep_coordinates" in initialization:
            self._initialization = LinearSystem.checked(**initialization)
        elif isinstance(initialization, str) and initialization in ("long_memory", "random"):
            self._initialization = initialization
        else:
            raise _arguments.refuse("initialization", initialization, "'long_memory' or 'random'")

        self._family.check(self._spec, self._initialization)
        if zero_output and (self.output_units is None or not isinstance(initialization, str)):
            expected = "False when the output is the state, or that of a given linear system"
            raise _arguments.refuse("zero_output", zero_output, expected)
        if needs_feedthrough(self.guarantee):
            reason = f"{self.guarantee} rules out zero feedthrough: R is not positive definite"
            if not feedthrough:
                raise _arguments.refuse("feedthrough", feedthrough, f"True, since {reason}")
            if zero_output:
                raise _arguments.refuse("zero_output", zero_output, f"False, since {reason}")

    def _convert_with_proof(self, direct: dict[str, Tensor]) -> tuple[Any, dict[str, Tensor]]:
        return self._family.convert(self._spec, direct)

    def _unfrozen_kernels(self) -> tuple:
        def convert(*values: Tensor) -> tuple:
            return self._family.matrices(self._spec, dict(zip(self._direct, values, strict=True)))

        def choose(direct: dict[str, Tensor]) -> tuple:
            recall = functools.partial(self._memo.recall_or, convert)
            return impl.at_inference(recall, convert, *direct.values())

        return self._from_direct(choose) if kernel.is_on() else super()._unfrozen_kernels()

    def _convert_and_run(self, inputs: Tensor, state: Tensor, keep: tuple) -> tuple[Tensor, Tensor]:
        def run(direct: dict[str, Tensor]) -> tuple[Tensor, Tensor]:
            return self._family.run_direct(self._spec, self.activation, direct, inputs, state)

        # At inference, the memo spares the conversion altogether.
        if impl.records_each_operation() and not keep:
            return self._from_direct(run)
        return super()._convert_and_run(inputs, state, keep)

    def _draw_bias(self, shape: tuple[int, ...]) -> np.ndarray:
        if isinstance(self._initialization, LinearSystem) or not math.prod(shape):
            return np.zeros(shape)
        return draw(self.bias_initializer, shape)

    def build(self, input_shape: tuple) -> None:
        self._accept_inputs(input_shape)
        self._add_direct(self._first_values())
        self._memo = Memo(self._family.wiring(self._spec).shapes)

    @property
    def _spec(self) -> RecurrentSpec:
        feedthrough = self.feedthrough and self.output_units is not None
        return super()._spec._replace(epsilon=self.epsilon, feedthrough=feedthrough)

    def _first_values(self) -> dict[str, np.ndarray]:
        # `keras.utils.set_random_seed` seeds Python's generator.
        seed = random.getrandbits(32) if self.seed is None else self.seed
        rng, draw_bias = np.random.default_rng(seed), self._draw_bias if self.use_bias else None
        options = StartOptions(self._initialization, self.zero_output, rng, draw_bias)
        direct = self._family.start(self._spec, options)
        if self.use_bias:
            sizes = {"bx": self.state_units, "bv": self.neurons, "by": self.output_units or 0}
            direct |= {name: self._draw_bias((size,)) for name, size in sizes.items()}
            direct["by"] *= not self.zero_output
        return direct | own_parameters(self.guarantee)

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
        """Returns a built cell that starts as the system `x⁺ = A x + B u`, `y = C x + D u`.

        Training then brings in the neurons. The spectral radius of `A` must be below the
        contraction rate, and the system must strictly meet the guarantee, if there is one.

        Args:
            A, B, C, D: The system's matrices, as arrays or lists of rows. `D` may be 0. A
                python-control or SciPy system may stand for all four. For a `ContinuousREN`, they
                are those of `ẋ = A x + B u`.
            neurons: The number of neurons.
            *args: An R2DN's `hidden_units`.
            keep_coordinates: Whether the state must be the system's own. By default it is, unless
                its coordinates are too ill-conditioned for the dtype to hold the response well.
            **kwargs: The other arguments of the constructor.
        """
        args, options, inputs = cls._from_system((A, B, C, D), neurons, args, keep_coordinates)
        cell = cls(*args, **options, **kwargs)
        cell.build((None, inputs + cell._takes_dt))
        return cell

    @classmethod
    def _from_system(cls, given: tuple, neurons: Any, args: tuple, keep_coordinates: bool) -> tuple:
        """Returns the constructor's arguments, and the number of inputs."""
        if hasattr(given[0], "dt"):  # After a whole system, the other arguments move up.
            system = LinearSystem.of(given[0], keep_coordinates, cls._is_continuous)
            neurons, *rest = [x for x in (*given[1:], neurons, *args) if x is not None] or [None]
            args = tuple(rest)
        else:
            system = LinearSystem.of(given, keep_coordinates)
        options = {"output_units": len(system.C), "initialization": system.get_config()}
        return (
            (len(system.A), _arguments.integer("neurons", neurons, 0), *args),
            options,
            system.B.shape[1],
        )

    def _cell_config(self) -> dict[str, Any]:
        start = self._initialization
        return super()._cell_config() | {
            "feedthrough": self.feedthrough,
            "initialization": start if isinstance(start, str) else start.get_config(),
            "zero_output": self.zero_output,
            "epsilon": self.epsilon,
            "use_bias": self.use_bias,
            "bias_initializer": keras.initializers.serialize(self.bias_initializer),
            "seed": self.seed,
        }
