"""A lowered model: a list of plain operations on NumPy weights, with its certificates."""

import dataclasses
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from keras_robust.certificates._result import Certificate
from keras_robust.numerics._rest import resting_state
from keras_robust.program.operations._base import Operation, operation


class Node(NamedTuple):
    """One value of a program. Nodes refer to one another by their places in it."""

    operation: Operation | None  # It is `None` for an input or a state.
    sources: tuple[int, ...] = ()
    path: str = ""  # It names the layer that it came from, and those around it, for messages.
    dtype: str = "float32"  # Keras computes it in this dtype.


class Input(NamedTuple):
    node: int
    shape: tuple[int | None, ...]  # It is that of one sample.


class State(NamedTuple):
    """A vector that starts at zero. At the next step, it has the value of `following`."""

    node: int
    size: int
    following: int


class Claim(NamedTuple):
    """A layer's certificate, and the nodes that hold the weights which it is about."""

    layer: str
    certificate: Certificate
    nodes: range


class Flow(NamedTuple):
    """Says that the states follow ẋ = (x⁺ − x) / `time_scale`."""

    time_scale: float
    takes_dt: bool  # If so, the input's last feature is a step's length, which goes unused.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Program:
    """A list of operations. If it has states, it is one step of a dynamical system."""

    nodes: tuple[Node, ...]
    inputs: tuple[Input, ...]
    outputs: tuple[int, ...]
    states: tuple[State, ...] = ()
    claims: tuple[Claim, ...] = ()
    # There is one for each recurrent layer whose step it holds.
    flows: tuple[Flow | None, ...] = ()

    @property
    def state_size(self) -> int:
        return sum(state.size for state in self.states)

    @property
    def results(self) -> tuple[int, ...]:
        """The outputs, and then the next states."""
        return *self.outputs, *(state.following for state in self.states)

    def all_nodes(self) -> Iterator[Node]:
        for node in self.nodes:
            yield node
            if isinstance(node.operation, Scan):
                yield from node.operation.step.all_nodes()

    def all_claims(self) -> list[Claim]:
        steps = [node.operation.step for node in self.nodes if isinstance(node.operation, Scan)]
        placed = [(claim.nodes.start, claim) for claim in self.claims]
        places = [k for k, node in enumerate(self.nodes) if isinstance(node.operation, Scan)]
        placed += [(k, c) for k, step in zip(places, steps, strict=True) for c in step.all_claims()]
        return [claim for _, claim in sorted(placed, key=lambda pair: pair[0])]

    @property
    def given_nodes(self) -> list[int]:
        """The nodes whose values the caller gives: the inputs, and then the states."""
        return [*(one.node for one in self.inputs), *(state.node for state in self.states)]

    @property
    def given_shapes(self) -> list[tuple[int, ...]]:
        """The shape of each of `given_nodes`. A free size counts as 0."""
        inputs = [tuple(size or 0 for size in one.shape) for one in self.inputs]
        return [*inputs, *((state.size,) for state in self.states)]

    def last_uses(self) -> list[float]:
        """Returns the place of the last node that reads each node. A result is needed for ever."""
        last: list[float] = list(range(len(self.nodes)))
        for k, node in enumerate(self.nodes):
            for source in node.sources:
                last[source] = k
        for k in self.results:
            last[k] = math.inf
        return last

    def evaluate(self, given: Sequence[Any], apply: Callable) -> list[Any]:
        """Computes the results, from the inputs and then the states.

        `apply(node, *sources)` gives a node's value. Values are dropped once they are spent.
        """
        values, last = dict(zip(self.given_nodes, given, strict=True)), self.last_uses()
        for k, node in enumerate(self.nodes):
            if node.operation is not None:
                values[k] = apply(node, *(values[source] for source in node.sources))
                for spent in {source for source in node.sources if last[source] == k}:
                    del values[spent]
        return [values[k] for k in self.results]

    def __call__(self, *arrays: np.ndarray) -> list[np.ndarray]:
        with np.errstate(all="ignore"):
            return self.evaluate(arrays, lambda node, *sources: node.operation(*sources))

    def on_vectors(
        self, x: np.ndarray, u: np.ndarray, call: Callable | None = None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the next state and the outputs, from the state and the inputs, all as rows.

        `call` may stand in for the program's own.
        """
        shapes = self.given_shapes[: len(self.inputs)]
        inputs = [
            part.reshape(len(u), *shape)
            for part, shape in zip(split(u, [*map(math.prod, shapes)]), shapes, strict=True)
        ]
        results = (call or self)(*inputs, *split(x, [state.size for state in self.states]))
        rows = [y.reshape(len(u), math.prod(y.shape[1:])) for y in results]
        count = len(self.outputs)
        return np.hstack([x[:, :0], *rows[count:]]), np.hstack(rows[:count])

    def resting_state(self, u: np.ndarray) -> np.ndarray:
        """Returns the equilibrium under these inputs, in float64."""
        return resting_state(
            lambda x: self.on_vectors(x, np.tile(u, (len(x), 1)))[0], self.state_size
        )

    @property
    def input_size(self) -> int:
        return sum(math.prod(size or 0 for size in one.shape) for one in self.inputs)

    def output_shapes(self) -> list[tuple[int, ...]]:
        """Returns the shape of each output. Every size of the inputs must be known."""
        results = self(*(np.zeros((0, *shape)) for shape in self.given_shapes))
        return [y.shape[1:] for y in results[: len(self.outputs)]]

    @property
    def output_size(self) -> int:
        return sum(map(math.prod, self.output_shapes()))


def split(rows: np.ndarray, sizes: Sequence[int]) -> list[np.ndarray]:
    return np.split(rows, np.cumsum(sizes), axis=-1)[: len(sizes)] if sizes else []


@operation
class Scan(Operation):
    """Runs a step along the axis before the last, from the zero state."""

    is_affine = False

    step: Program

    @property
    def rank(self) -> int:
        return 2

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        *leading, length, features = arrays[0].shape
        u = arrays[0].reshape(math.prod(leading), length, features)
        x = np.zeros((len(u), self.step.state_size), u.dtype)
        y = np.empty((len(u), length, self.step.output_size), u.dtype)
        for t in range(length if len(u) else 0):
            x, y[:, t] = self.step.on_vectors(x, u[:, t])
        return y.reshape(*leading, *y.shape[1:])
