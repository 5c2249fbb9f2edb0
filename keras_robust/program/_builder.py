"""Collects the nodes of a program."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import keras
import numpy as np
from keras import layers
from keras.layers import Layer
from numpy.typing import ArrayLike

from keras_robust import _graph
from keras_robust.certificates._result import Certificate
from keras_robust.numerics._activations import builtin_name, find_fault
from keras_robust.numerics._sizes import Size
from keras_robust.program._program import Claim, Flow, Input, Node, Program, State
from keras_robust.program._signal import Faults, NoBound, Signal, in_order
from keras_robust.program._walk import FOR_A_BOUND, Purpose
from keras_robust.program.operations._base import Operation
from keras_robust.program.operations._elementwise import (
    Elementwise,
    Foreign,
    Map,
    Product,
    Scale,
    Sum,
)
from keras_robust.program.operations._formulas import ACTIVATIONS
from keras_robust.program.operations._moves import Concatenate, Rounded, Slice
from keras_robust.program.operations._products import Affine, Triangular


def leaky_map(settings: Layer | keras.Operation) -> Map:
    slope, top = settings.negative_slope, getattr(settings, "max_value", None)
    if top is not None:
        return Map("capped_relu", (slope, top))
    return Map("leaky_relu", (slope,)) if slope else Map("relu")


def elementwise(activation: Any) -> Elementwise:
    """Returns the operation of an activation: a function, or a layer with no weights."""
    kind = _graph.library_class(activation) if isinstance(activation, layers.Layer) else None
    if kind is layers.Activation:
        return elementwise(activation.activation)
    if kind is layers.ELU:
        return Map("elu", (activation.alpha,))
    if kind in (layers.ReLU, layers.LeakyReLU) and not getattr(activation, "threshold", 0):
        return leaky_map(activation)
    if (name := builtin_name(activation)) in ACTIVATIONS:
        return Map(name)
    if find_fault(activation):
        raise NoBound(f"its activation, {name or activation!r}, has no plain form")
    return Foreign(activation)


class Builder:
    """Collects nodes. A *value* is the place of a node among them.

    From `wants_flow` on, its methods are the `StepWriter` that a cell writes its step to.
    """

    def __init__(self, purpose: Purpose = FOR_A_BOUND) -> None:
        self.purpose = purpose
        self.nodes: list[Node] = []
        # These two are those of the layer that is being lowered.
        self.path, self.dtype = "", "float32"
        self.claims: list[Claim] = []
        self.flows: list[Flow | None] = []
        self._inputs: list[Input] = []
        self._sizes: dict[int, int] = {}  # It holds the size of each state.
        self._following: dict[int, int] = {}

    def input(self, shape: Sequence[Size | None]) -> int:
        known = tuple(size if isinstance(size, int) else None for size in shape)
        self._inputs.append(Input(self.apply(None), known))
        return self._inputs[-1].node

    def apply(self, operation: Operation | None, *sources: int) -> int:
        dtype = operation.dtype if isinstance(operation, Rounded) else self.dtype
        self.nodes.append(Node(operation, sources, self.path, dtype))
        return len(self.nodes) - 1

    def chain(self, value: int, operations: Sequence[Operation]) -> int:
        for operation in operations:
            value = self.apply(operation, value)
        return value

    def follow(self, outputs: Sequence[Signal], known: dict[Signal, int]) -> list[int]:
        """Lowers all that the outputs depend on. It adds each signal's value to `known`."""
        outer, faults = (self.path, self.dtype), Faults(self.purpose)
        for signal in in_order(outputs):
            if signal not in known:
                self.path = signal.path
                self.dtype = signal.float_dtype
                known[signal] = -1  # Lowering goes on after a fault, only to find the others.
                with faults.of(signal.path):
                    known[signal] = signal.lower(self, *(known[one] for one in signal.sources))
        self.path, self.dtype = outer
        faults.raise_any()
        return [known[signal] for signal in outputs]

    @contextlib.contextmanager
    def claiming(self, layer: str, certificate: Certificate) -> Iterator[None]:
        """Records that the certificate is about the nodes which are added inside this block."""
        first = len(self.nodes)
        yield
        self.claims.append(Claim(layer, certificate, range(first, len(self.nodes))))

    def finish(self, outputs: Sequence[int]) -> Program:
        states = tuple(State(k, size, self._following[k]) for k, size in self._sizes.items())
        parts = self.nodes, self._inputs, outputs, states, self.claims, self.flows
        return Program(*map(tuple, parts))  # type: ignore[arg-type]

    @property
    def wants_flow(self) -> bool:
        return self.purpose.as_flow

    def recurrence(self, time_scale: float | None = None, takes_dt: bool = False) -> None:
        self.flows.append(None if time_scale is None else Flow(time_scale, takes_dt))

    def state(self, size: int) -> int:
        self._sizes[node := self.apply(None)] = size
        return node

    def update(self, state: int, following: int) -> None:
        self._following[state] = following

    def affine(self, bias: np.ndarray | None, *terms: tuple[np.ndarray, int]) -> int:
        matrices, sources = zip(*terms, strict=True)
        bias = np.zeros(len(matrices[0])) if bias is None else bias
        return self.apply(Affine(tuple(matrix.T for matrix in matrices), bias), *sources)

    def activate(self, value: int, activation: Callable, feedback: np.ndarray | None = None) -> int:
        response = elementwise(activation)
        return self.apply(response if feedback is None else Triangular(feedback, response), value)

    def add(self, *values: int, signs: tuple[int, ...] = (), divisor: int = 1) -> int:
        return self.apply(Sum(signs or (1,) * len(values), divisor), *values)

    def multiply(self, *values: int) -> int:
        return self.apply(Product(), *values)

    def scale(self, value: int, factor: float) -> int:
        return self.apply(Scale(np.array(factor), np.zeros(())), value)

    def map(self, value: int, name: str, *parameters: ArrayLike) -> int:
        return self.apply(Map(name, parameters), value)

    def part(self, value: int, first: int | None, end: int | None) -> int:
        return self.apply(Slice((slice(first, end),)), value)

    def join(self, *values: int) -> int:
        return self.apply(Concatenate(-1), *values) if len(values) > 1 else values[0]
