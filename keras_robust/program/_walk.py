"""The two values that are handed down the walk of a model: why it is walked, and where it is."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import keras


class Purpose(NamedTuple):
    """Why a model is walked. The default is to find a bound in ℓ2.

    Attributes:
        action: If the model is being lowered to a program, what for, such as "export". It
            completes the words "Cannot ..." in an error.
        dtype: The dtype to which the target rounds the weights. Gains and operations both use the
            rounded weights, so that a bound is about the numbers that are served.
        for_control: Whether a `Youla` stands for its controller, and not for its whole loop.
        as_flow: Whether a continuous layer gives its differential equation, and not its step.
        search: A function that finds a REN's gain from its `Dynamics`.
        norms: A bound is wanted in at least one of these norms.
        rounds: Whether the program is for a proof about rounding, which may be in any precision.
    """

    action: str | None = None
    dtype: str | None = None
    for_control: bool = False
    as_flow: bool = False
    search: Callable[..., float] | None = None
    norms: tuple[float, ...] = (2,)
    rounds: bool = False

    @property
    def is_lowering(self) -> bool:
        return self.action is not None


FOR_A_BOUND = Purpose()
FOR_ROUNDING = Purpose("prove a radius under rounding for", "float32", rounds=True)


@dataclasses.dataclass(frozen=True)
class Walk:
    """The state of the walk at one layer.

    Attributes:
        purpose: Why the model is walked.
        path: The names of the layer and of those around it, for error messages.
        is_told_to_infer: Whether `training=False` reaches the layer. If not, it takes its default.
        is_inside_trace: Whether the layer was found by tracing another layer's own `call`.
        input_writers: The paths of the layers found so far that write to their inputs in place.
    """

    purpose: Purpose
    path: str = ""
    is_told_to_infer: bool = True
    is_inside_trace: bool = False
    input_writers: list[str] = dataclasses.field(default_factory=list)

    def inside(self, layer: keras.Operation) -> "Walk":
        """Returns the walk one level down, in this layer or operation."""
        return dataclasses.replace(
            self, path=f"{self.path}'{layer.name}' ({type(layer).__name__}): "
        )
