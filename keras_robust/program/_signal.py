"""A model's computation, as a graph of small steps, each with its gain and its plain form."""

import contextlib
import dataclasses
import enum
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import keras
import numpy as np

from keras_robust.backend import Tensor
from keras_robust.certificates._convolution import Window
from keras_robust.families.recurrent._ren import RENExplicit
from keras_robust.numerics._sizes import Shape
from keras_robust.program._walk import Purpose
from keras_robust.program.operations._base import Operation

if TYPE_CHECKING:
    from keras_robust.program._builder import Builder


class NoBound(ValueError):
    """Says why a layer has no proven bound, or cannot be lowered."""


class Refusal(ValueError):
    """The error that users see. Each of its arguments is a `NoBound`'s reason, with its layer."""

    def __str__(self) -> str:
        return "\n".join(self.args)


@contextlib.contextmanager
def refusals_name(path: str, purpose: Purpose) -> Iterator[None]:
    """Turns a `NoBound` into the error that users see."""
    try:
        yield
    except NoBound as reason:
        start = f"Cannot {purpose.action}" if purpose.action else "No Lipschitz bound is proven for"
        raise Refusal(f"{start} {path}{reason}.") from None


class Faults:
    """Gathers refusals, so that one error can list every layer at fault."""

    def __init__(self, purpose: Purpose) -> None:
        self._purpose = purpose
        self.found: list[str] = []

    @contextlib.contextmanager
    def of(self, path: str) -> Iterator[None]:
        """Runs a block for the layer at this path.

        A refusal ends the block, and is kept for later.
        """
        try:
            with refusals_name(path, self._purpose):
                yield
        except Refusal as refusal:
            self.found += refusal.args

    def raise_any(self) -> None:
        if self.found:
            raise Refusal(*dict.fromkeys(self.found))


def no_gain(reason: str, purpose: Purpose) -> Callable[[float], Sequence[float]]:
    """Refuses a layer with no bound. It can still be lowered, so then only its gains refuse."""

    def gains(norm: float) -> Sequence[float]:
        raise NoBound(reason)

    if not purpose.is_lowering:
        raise NoBound(reason)
    return gains


def applying(*operations: Operation) -> Callable[["Builder", int], int]:
    """Returns the `lower` of a signal that these operations make from its one source."""
    return lambda builder, value: builder.chain(value, operations)


def _not_plain(builder: "Builder", *values: int) -> int:
    raise NoBound("its computation is not one that is covered")


class Role(enum.Enum):
    """What a step does to values, which `certified_radius` needs in order to read an output."""

    MIXES = enum.auto()  # It may do anything at all.
    POINTWISE = enum.auto()  # Each output depends on at most one element of each source.
    MONOTONE = enum.auto()  # It applies one monotone function to every element.
    SELECTS = enum.auto()  # Each output lies between the least input and the largest.
    MOVES = enum.auto()  # It puts the same elements in another order.
    SOFTMAX = enum.auto()  # It is a softmax over the whole sample, so the largest stays in front.
    PROBABILITY = enum.auto()  # It gives values in [0, 1], by any other means.


class Slopes(NamedTuple):
    """An elementwise activation with slopes from 0 to `largest`, and perhaps good multipliers."""

    largest: float
    hint: np.ndarray | None = None


class Pooled(NamedTuple):
    """One linear map over the positions, for each of so many channels."""

    gain: float
    channels: int


class Flattened(NamedTuple):
    """A flattening, after which the last axis runs over positions with so many channels each."""

    channels: int


class Dynamics(NamedTuple):
    """A REN's explicit weights, and its own proof of contraction, which scales a search well."""

    explicit: RENExplicit
    to_metric: np.ndarray  # This is T, where the metric is TᵀT.
    multipliers: np.ndarray


class Taps(NamedTuple):
    """A delay line. Each output is one of these features, perhaps late."""

    channels: tuple[int, ...]


# A chain is a run of links that the search for a tight bound takes as a whole. A link that is an
# array is a factor, a vector of factors or a kernel, on the last axis.
SpatialLink: TypeAlias = Window | Pooled | Flattened
Link: TypeAlias = Slopes | np.ndarray | SpatialLink


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Signal:
    """A tensor, and the step that makes it. An input of the model has no sources.

    With gains g and sources s, ‖Δ‖ ≤ Σ g_k ‖Δs_k‖ if the step `adds`, and otherwise
    ‖Δ‖ is at most the norm of the g_k ‖Δs_k‖. Gains depend on the norm, and are found on demand,
    since a classifier's head needs none.
    """

    shape: Shape | None  # It is `None` if not even the rank is known.
    dtype: str
    path: str = ""  # It names the layer and those around it, for messages.
    sources: tuple["Signal", ...] = ()
    run: Callable[..., Tensor] = lambda x: x
    gains: Callable[[float], Sequence[float]] = lambda norm: [1.0]
    adds: bool = False
    factors: tuple[float, ...] = ()  # If the step is a sum of its sources, these multiply them.
    role: Role = Role.MIXES
    # This gives the step as links of a chain, if it can be part of one.
    links: Callable[[], list[Link] | None] = lambda: None
    # This gives the step along time, if a search can take it together with the scalings around it.
    in_time: Callable[[], Dynamics | Taps | None] = lambda: None
    # This takes a builder and the sources' values in it, and adds the step's plain operations.
    lower: Callable[..., int] = _not_plain
    layer: Any = None  # A `Rule` made it from this layer or activation.
    is_traced: bool = False  # If so, it enters a `call` that is known only by its trace.

    @property
    def float_dtype(self) -> str:
        """The dtype in which it is lowered. Integers count as float32."""
        return self.dtype if "float" in self.dtype else "float32"


# One signal, or a list or dict of them, nested as a Keras layer's inputs or outputs are.
Signals: TypeAlias = Any


def passed_on(
    source: Signal,
    path: str,
    run: Callable[..., Tensor] = lambda x: x,
    operations: Sequence[Operation] = (),
    **changes: Any,
) -> Signal:
    """Returns the signal of a step that keeps every value, as a cast does. A chain runs through it.

    `changes` sets any other fields, such as a new `dtype` or `shape`.
    """
    lower = applying(*operations)
    same = Signal(source.shape, source.dtype, path, (source,), run, role=Role.MOVES, lower=lower)
    return dataclasses.replace(same, links=lambda: [], **changes)


def signals_in(structure: object) -> list[Signal]:
    return [x for x in keras.tree.flatten(structure) if isinstance(x, Signal)]


def replaced(structure: Signals, values: Sequence[object]) -> Any:
    """Returns the structure with these values in place of its signals."""
    remaining = iter(values)
    leaves = [
        next(remaining) if isinstance(x, Signal) else x for x in keras.tree.flatten(structure)
    ]
    return keras.tree.pack_sequence_as(structure, leaves)


def in_order(outputs: Sequence[Signal]) -> list[Signal]:
    """Returns the outputs and all that they depend on, each after its sources."""
    done: dict[Signal, None] = {}
    waiting = list(outputs)
    while waiting:
        missing = [source for source in waiting[-1].sources if source not in done]
        if missing:
            waiting += missing
        else:
            done[waiting.pop()] = None
    return list(done)


def evaluate(output: Signal, inputs: Mapping[Signal, Tensor]) -> Tensor:
    values = dict(inputs)
    for signal in in_order([output]):
        if signal.sources:
            values[signal] = signal.run(*(values[source] for source in signal.sources))
    return values[output]
