"""Why a model is being walked. Rules ask, so that gains and operations see the same weights."""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from keras_robust.numerics._linalg import rounded


class Reading(NamedTuple):
    """The default is a walk for a bound."""

    action: str | None = None  # If the model is being lowered: what for, such as "export".
    dtype: str | None = None  # What the target rounds the weights to.
    for_control: bool = False  # Whether a `Youla` stands for its controller, and not its loop.
    as_flow: bool = False  # Whether a continuous layer gives its differential equation.
    search: Callable[[Any], float] | None = None  # For a REN's gain, from its `Dynamics`.
    norms: tuple[float, ...] = (2,)  # A bound is wanted in at least one of these.
    # Whether `training=False` reaches the layer at hand. If not, it takes its own default.
    is_told_to_infer: bool = True
    is_inside_trace: bool = False
    # Gathers the layers that write to their inputs.
    input_writers: list[str] | None = None
    rounds: bool = False  # Whether the lowering is for a proof about rounding, in any precision.


_CURRENT = contextvars.ContextVar("reading", default=Reading())  # noqa: B039


def current() -> Reading:
    return _CURRENT.get()


@contextlib.contextmanager
def reading(how: Reading) -> Iterator[None]:
    token = _CURRENT.set(how)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def changed(**fields: Any) -> contextlib.AbstractContextManager[None]:
    return reading(current()._replace(**fields))


def as_stored(arrays: Any) -> Any:
    """Float64 arrays, with the values that the target will hold."""
    return rounded(arrays, current().dtype)
