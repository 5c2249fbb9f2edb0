"""The one object through which layers, serving and `verify` use a kind of recurrent model."""

import dataclasses
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from keras_robust.backend import Tensor
from keras_robust.certificates._result import Certificate
from keras_robust.dynamics import _sequence
from keras_robust.dynamics._schedule import Wiring
from keras_robust.families.recurrent._linear_system import LinearSystem
from keras_robust.families.recurrent._recurrent import Direct, RecurrentSpec
from keras_robust.families.recurrent._stepping import Stepping

Arrays = dict[str, np.ndarray]
_BY_NAME: dict[str, type["RecurrentFamily"]] = {}


class StartOptions(NamedTuple):
    """What a user asked the first weights to be."""

    initialization: str | LinearSystem
    zero_output: bool
    rng: np.random.Generator
    draw_bias: Callable[[tuple[int, ...]], np.ndarray] | None
    substeps: int = 1  # One sample lasts this many of the model's steps.


@dataclasses.dataclass(frozen=True)
class RecurrentFamily:
    """A kind of model. Its fields are the options that only it has, and are saved with it.

    A *proof* is a dict of the matrices that its certificate needs, besides the explicit weights.
    """

    name: ClassVar[str]  # Saved files hold it, so it must never change.

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):  # A shared base class has no name.
            _BY_NAME[cls.name] = cls

    @property
    def stepping(self) -> Stepping | None:
        """How it steps through continuous time, if it does."""
        return None

    @property
    def gain_norm(self) -> float:
        """The norm in which its guarantee bounds the gain."""
        return 2

    def check(self, spec: RecurrentSpec, initialization: str | LinearSystem) -> None:
        """Raises for options that it rules out. The number of inputs is not yet known."""

    def start(self, spec: RecurrentSpec, options: StartOptions) -> Arrays:
        """Returns the first direct parameters, other than bx, bv, by and the guarantee's own.

        They fix the variables' shapes, and their order, on which saved files depend.
        """
        raise NotImplementedError

    def convert(self, spec: RecurrentSpec, direct: Direct) -> tuple[Any, Direct]:
        """Returns the explicit weights, as a named tuple, and their proof."""
        raise NotImplementedError

    def certificate(self, spec: RecurrentSpec, explicit: Any, proof: Arrays) -> Certificate:
        """Rechecks the claims in `spec`, on float64 arrays."""
        raise NotImplementedError

    def sector_form(self, explicit: Any, proof: Arrays) -> tuple | None:
        """Returns the weights, a root of the metric and the multipliers, if a step is a REN's."""
        return None

    def wiring(self, spec: RecurrentSpec) -> Wiring:
        raise NotImplementedError

    def pack(self, explicit: Any, /) -> tuple[Tensor, ...]:
        """Returns the matrices that `wiring` describes."""
        raise NotImplementedError

    def matrices(self, spec: RecurrentSpec, direct: Direct) -> tuple[Tensor, ...]:
        """Converts and then packs. A family may override this with a shorter way."""
        return self.pack(self.convert(spec, direct)[0])

    def neuron_layers(self, explicit: Any, /) -> list[tuple]:
        """Lists the layers from (u, x) to w, with nothing merged, each as (kind, bias, *matrices).

        The first has D12 and C1, and D11 too if it is triangular. Each later one has one matrix.
        """
        raise NotImplementedError

    def run(
        self, spec: RecurrentSpec, activation: Callable, matrices: tuple, *sequences: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Returns the outputs and the last state, from the inputs, the first state and `keep`."""
        return _sequence.run(self.wiring(spec), activation, matrices, *sequences)

    def run_direct(
        self, spec: RecurrentSpec, activation: Callable, direct: Direct, u: Tensor, start: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Converts and then runs. A family may override this to do both in one step."""
        return self.run(spec, activation, self.matrices(spec, direct), u, start, ())

    def stored_shapes(self, spec: RecurrentSpec) -> dict[str, tuple[int, ...]]:
        """Returns the variables of a served cell, in the order of its saved files."""
        raise NotImplementedError

    def to_stored(self, explicit: Any, proof: Direct) -> Direct:
        return explicit._asdict() | proof

    def from_stored(self, stored: Direct) -> tuple[Any, Direct]:
        raise NotImplementedError

    def get_config(self) -> dict[str, Any]:
        return {"name": self.name} | {
            f.name: getattr(self, f.name) for f in dataclasses.fields(self)
        }


def family_from_config(config: dict[str, Any]) -> RecurrentFamily:
    options = {key: tuple(x) if isinstance(x, list) else x for key, x in config.items()}
    return _BY_NAME[str(options.pop("name"))](**options)


def family_of_format_1(hidden_units: list[int] | None) -> dict[str, Any]:
    """Returns the family of a served cell in format 1, which had only this key to tell it."""
    return (
        {"name": "ren"} if hidden_units is None else {"name": "r2dn", "hidden_units": hidden_units}
    )
