"""What a rule for a layer with one input assumes, and the one place where that is checked."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeAlias

import keras
import numpy as np
from numpy.typing import ArrayLike

from keras_robust.numerics import _sizes
from keras_robust.numerics._linalg import machine_epsilon
from keras_robust.numerics._sizes import Shape
from keras_robust.program._builder import Builder
from keras_robust.program._signal import (
    Dynamics,
    Link,
    NoBound,
    Role,
    Signal,
    Signals,
    Taps,
    passed_on,
)
from keras_robust.program._walk import Purpose, Walk
from keras_robust.program.operations._base import Operation
from keras_robust.program.operations._moves import Rounded

# A rule is about a layer, or else about an activation function or an operation of `keras.ops`.
Subject: TypeAlias = Any
HALVES = ("float16", "bfloat16")
FLOATS = (*HALVES, "float32", "float64")
MIXES = "it works along the batch axis, so samples affect one another"
UNKNOWN_SIZE = "it works along an axis of unknown size. Give the model's input that size"


def is_integer(dtype: str) -> bool:
    return dtype == "bool" or dtype.startswith(("int", "uint"))


def coarsest(*dtypes: str) -> str:
    """Returns the least precise of the float dtypes, or with none, the common integer type."""
    floats = [dtype for dtype in dtypes if dtype in FLOATS]
    return max(floats, key=machine_epsilon) if floats else str(np.result_type(*dtypes))


def rounding_to(dtype: str, purpose: Purpose) -> list[Operation]:
    """Returns the operations of a cast.

    Only a proof about rounding can lower one to half precision.
    """
    if dtype in HALVES and purpose.is_lowering and not purpose.rounds:
        raise NoBound(f"it computes in {dtype}; load its weights into a float32 model")
    return [Rounded(dtype)] if dtype in HALVES else []


def cast(source: Signal, dtype: str, walk: Walk, is_traced: bool = False) -> Signal:
    run, operations = (
        functools.partial(keras.ops.cast, dtype=dtype),
        rounding_to(dtype, walk.purpose),
    )
    return passed_on(source, walk.path, run, operations, dtype=dtype, is_traced=is_traced)


def require_finite(*arrays: ArrayLike) -> None:
    if not all(np.isfinite(array).all() for array in arrays):
        raise NoBound("its weights or settings are not finite")


def axes_within_sample(axis: int | Sequence[int] | None, shape: Shape | None) -> list[int]:
    """Converts Keras's axes to indices into a sample's shape. It refuses the batch axis."""
    axes = [0] if axis is None else [int(a) for a in np.atleast_1d(axis)]
    rank = 1 if shape is None else len(shape)
    if any(a == 0 or a < -rank for a in axes):
        raise NoBound(MIXES)
    return [a - 1 if a > 0 else a + rank for a in axes]


def broadcast(*shapes: Shape) -> Shape:
    """Returns the shape of an elementwise result, from shapes of one rank."""
    for sizes in zip(*shapes, strict=True):
        if len(known := {size for size in sizes if isinstance(size, int)} - {1}) > 1:
            raise NoBound(f"it cannot run, since the sizes {sorted(known)} do not broadcast")
    return tuple(_sizes.broadcast(*sizes) for sizes in zip(*shapes, strict=True))


def _require_built_sizes(layer: Subject, shape: Shape) -> None:
    """Refuses sizes that the layer was not built for. Keras's own check misses some broadcasts."""
    batch_shape = (None, *shape)
    for axis, built in getattr(getattr(layer, "input_spec", None), "axes", {}).items():
        size = batch_shape[axis] if -len(batch_shape) <= axis < len(batch_shape) else None
        if isinstance(size, int) and built not in (None, size):
            raise NoBound(f"it was built for a size of {built} on axis {axis}, and is given {size}")


def copies(shape: Shape, result: Shape) -> float:
    """Returns the most times that broadcasting to `result` repeats each element.

    It may be infinite.
    """
    return math.prod(_sizes.most_copies(*pair) for pair in zip(shape, result, strict=True))


def only_signal(inputs: Signals, rank: int | None = None) -> Signal:
    """Returns the layer's one input.

    If its shape is unknown, it gets free sizes, for a given rank.
    """
    if not isinstance(inputs, Signal):
        raise NoBound("its rule covers one tensor, and it is given a list or dict")
    if rank is None or (inputs.shape is not None and len(inputs.shape) == rank):
        return inputs
    if inputs.shape is not None:
        raise NoBound(f"its rule covers inputs of rank {rank + 1}, not {len(inputs.shape) + 1}")
    shape = _sizes.from_keras([None] * (rank + 1))
    return Signal(shape, inputs.dtype, inputs.path, (inputs,), role=Role.MOVES)


@dataclasses.dataclass(frozen=True)
class Rule:
    """A kind of layer at inference: its gain, all that the proof assumes, and its plain form.

    Attributes:
        gain: From the layer and its input's shape, which is `None` if that is unknown.
        shape: The output's shape, from the layer and a known input shape. Keras's own static
            shapes are never used: they miss broadcasts, and lose track of unknown sizes.
        rank: The rank of a sample, if the rule needs one.
        integers: What the layer does with integers. Arithmetic on them wraps and truncates, so
            they are refused unless it only "moves" them, or first "converts" them to floats.
        role: What the layer does to values, or a function of the layer and shape that says so.
        any_norm: Whether `gain` also takes the norm. If not, it is for ℓ2 alone.
        needs_weights: Whether the layer must be built.
        rounds_weights: Whether `gain`, `links` and `operations` also take `stored`, which is the
            dtype to which the target rounds the weights, or `None`.
        takes_structures: Whether it acts on each tensor of a list or dict separately.
        links: The layer as part of a chain along the last axis, if it can be one.
        in_time: The layer as a step along time that a search can use, if it is one.
        operations: The layer as plain operations in series.
    """

    gain: Callable[..., float] = lambda layer, shape, norm=2: 1.0
    shape: Callable[[Subject, Shape], Shape] = lambda layer, shape: shape
    rank: int | None = None
    integers: Literal["refuses", "moves", "converts"] = "refuses"
    role: Role | Callable[[Subject, Shape | None], Role] = Role.MIXES
    any_norm: bool = False
    needs_weights: bool = False
    rounds_weights: bool = False
    takes_structures: bool = False
    links: Callable[..., list[Link] | None] = lambda layer, shape: None
    in_time: Callable[[Subject], Dynamics | Taps | None] = lambda layer: None
    operations: Callable[..., Sequence[Operation]] | None = None

    def apply(
        self, layer: Subject, inputs: Signals, walk: Walk, run: Callable, dtype: str
    ) -> Signals:
        """Returns the output of a layer that computes `run`, in `dtype`."""
        if self.takes_structures and not isinstance(inputs, Signal):
            return keras.tree.map_structure(
                lambda one: self.apply(layer, one, walk, run, dtype), inputs
            )
        source = only_signal(inputs, self.rank)
        if self.needs_weights and not layer.built:
            raise NoBound("it is not built yet")
        if source.shape is not None:
            _require_built_sizes(layer, source.shape)
        if source.dtype not in FLOATS and self.integers == "refuses":
            raise NoBound(f"its input is {source.dtype}; convert it first, with `Rescaling(1.0)`")
        shape = source.shape
        stored = {"stored": walk.purpose.dtype} if self.rounds_weights else {}

        def gains(norm: float) -> list[float]:
            if self.any_norm:
                return [self.gain(layer, shape, norm, **stored)]
            if norm != 2:
                raise NoBound(f"its rule is for the ℓ2 norm alone. Received: norm={norm}")
            return [self.gain(layer, shape, **stored)]

        def lower(builder: Builder, value: int) -> int:
            if self.operations is None or shape is None:
                raise NoBound("its computation is not one that is covered")
            return builder.chain(value, self.operations(layer, shape, **stored))

        keeps_dtype = source.dtype not in FLOATS and self.integers == "moves"
        return Signal(
            None if shape is None else self.shape(layer, shape),
            source.dtype if keeps_dtype else dtype,
            walk.path,
            (source,),
            run,
            gains,
            role=self.role if isinstance(self.role, Role) else self.role(layer, shape),
            links=lambda: self.links(layer, shape, **stored),
            in_time=lambda: self.in_time(layer),
            lower=lower,
            layer=layer,
        )
