"""One use of a function of `keras.ops`, as its rule sees it."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import keras
import numpy as np

from keras_robust import _graph
from keras_robust.backend import Tensor
from keras_robust.numerics._linalg import to_float64
from keras_robust.numerics._sizes import Shape, Size
from keras_robust.program._signal import NoBound, Role, Signal, applying, replaced, signals_in
from keras_robust.program._walk import Walk
from keras_robust.program.operations._base import Operation
from keras_robust.program.rules._rule import FLOATS, axes_within_sample, coarsest

ONE_TENSOR = "it is a bare operation that is covered only for one tensor and constants"


def constant(value: Any) -> np.ndarray:
    """Returns an operand or a setting, in float64."""
    if any(isinstance(x, Signal | keras.KerasTensor) for x in keras.tree.flatten(value)):
        raise NoBound(ONE_TENSOR)
    is_tensor = keras.ops.is_tensor(value) or isinstance(value, keras.Variable)
    if "complex" in str(getattr(value, "dtype", "")):
        raise NoBound("its constant is not real")
    array = to_float64(value) if is_tensor else np.asarray(value)
    if array.dtype.kind not in "biuf":
        raise NoBound("its constant is not real")
    return array.astype("float64")


@dataclasses.dataclass(frozen=True)
class OperationCall:
    trace: Callable  # It walks a layer, for an operation that a layer can stand for.
    call: _graph.Call  # It has signals in place of its tensors.
    walk: Walk

    @property
    def settings(self) -> keras.Operation:
        """The operation itself, whose attributes are the arguments that are not operands."""
        return self.call.operation

    @property
    def operands(self) -> list[Any]:
        """The operands, in the order in which the operation's `call` takes them."""
        bound = inspect.signature(self.settings.call).bind(*self.call.args, **self.call.kwargs)
        bound.apply_defaults()
        return list(bound.arguments.values())

    @property
    def signals(self) -> list[Signal]:
        return signals_in((self.call.args, self.call.kwargs))

    @property
    def compute_dtype(self) -> str:
        """The least precise dtype among the signals. Keras may promote it, which only helps."""
        return coarsest(*(signal.dtype for signal in self.signals))

    def run(self, *tensors: Tensor) -> Tensor:
        args, kwargs = replaced((self.call.args, self.call.kwargs), tensors)
        return self.settings(*args, **kwargs)

    def require_floats(self) -> None:
        if any(signal.dtype not in FLOATS for signal in self.signals):
            raise NoBound("it works on integers, which can wrap around")

    def require_constants_after_first(self) -> None:
        first, *others = self.operands
        if signals_in(others) or not isinstance(first, Signal):
            raise NoBound(ONE_TENSOR)

    @property
    def source(self) -> Signal:
        """The one operand that depends on the model's input, which must be the first."""
        self.require_constants_after_first()
        return self.operands[0]

    @property
    def shapes(self) -> list[Shape]:
        shapes = [signal.shape for signal in self.signals if signal.shape is not None]
        if len(shapes) < len(self.signals):
            raise NoBound("the shape of its input is unknown")
        if len({*map(len, shapes)}) > 1:
            raise NoBound("its operands may differ in rank, so it would mix up their samples")
        return shapes

    @property
    def shape(self) -> Shape:
        return self.shapes[0]

    def axes(self, axis: int | Sequence[int] | None) -> list[int]:
        """Returns Keras's axes as indices into a sample's shape.

        `None` means all the axes, and so the batch axis too.
        """
        axes = axes_within_sample(axis, self.shape)
        if max(axes, default=0) >= len(self.shape) or not axes:
            raise NoBound(f"it cannot run along axis {axis}")
        return axes

    def result(
        self,
        shape: Iterable[Size],
        operations: Sequence[Operation],
        role: Role,
        gain: Callable[[float], float] = lambda norm: 1.0,
        part: int | None = None,
    ) -> Signal:
        """Returns the output of an operation on `source`, or one `part` of a list of them."""
        return Signal(
            tuple(shape),
            self.compute_dtype,
            self.walk.path,
            (self.source,),
            self.run if part is None else lambda x: self.run(x)[part],
            lambda norm: [gain(norm)],
            role=role,
            lower=applying(*operations),
        )
