"""Checks the arguments of `identify` that say what to fit."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from keras_robust import _arguments
from keras_robust.families._guarantees import Lipschitz
from keras_robust.families._supply import Guarantee, built_supply, needs_feedthrough, rescaled
from keras_robust.identification.grid._log import Log
from keras_robust.identification.grid._tables import Names

# A user gives one number for all the inputs, an array or a list, or a dict or a Series by name.
InputValues: TypeAlias = Any
LEAST_SAMPLES = 100


class Options(NamedTuple):
    """What the user asked of a fit. `None` leaves a choice to the data."""

    states: int | None
    neurons: int | None
    guarantee: Guarantee | None
    delays: tuple[int | None, ...]
    feedthrough: bool | None
    feedback: bool | None
    noise_model: bool | None
    drop_faults: bool

    @property
    def allows_delay(self) -> bool:
        """Whether a dead time is allowed.

        It keeps contraction and a gain, but no other guarantee.
        """
        return isinstance(self.guarantee, Lipschitz | None)

    @property
    def given_delays(self) -> tuple[int | None, ...]:
        return self.delays if self.allows_delay else (0,) * len(self.delays)

    @property
    def needs_feedthrough(self) -> bool:
        return needs_feedthrough(self.guarantee)


def optional_flag(name: str, value: object) -> bool | None:
    return None if value is None else _arguments.flag(name, value)


def checked_delays(delay: Any, log: Log) -> tuple[int | None, ...]:
    count = len(log.inputs)
    if isinstance(delay, Mapping):
        names, given = log.input_names or (), {str(name): value for name, value in delay.items()}
        if not {*given} <= {*names}:
            raise _arguments.refuse("delay", delay, f"keyed by the inputs' names, {list(names)}")
        each = [given.get(name) for name in names] or [None] * count
    else:
        each = [*delay] if np.ndim(delay) == 1 else [delay] * count
    if len(each) != count:
        raise _arguments.refuse("delay", delay, f"one number of samples, or {count} of them")
    delays = tuple(None if n is None else _arguments.integer("delay", n, 0) for n in each)
    if max(n or 0 for n in delays) >= max(len(run.u) for run in log.runs):
        raise _arguments.refuse("delay", delay, "shorter than the longest record")
    return delays


def checked_inputs(name: str, value: InputValues, names: Names, count: int) -> np.ndarray:
    """Returns a value for each input, from one number, a number for each, or a dict or Series by
    name.
    """
    each = value
    if hasattr(value, "keys") and (names or isinstance(value, Mapping)):
        given = {str(key): value[key] for key in value.keys()}  # noqa: SIM118
        if not names or not {*names} <= {*given}:
            raise _arguments.refuse(
                name, value, f"keyed by all the inputs' names, {list(names or ())}"
            )
        each = [given[key] for key in names]
    array = np.asarray(each)
    if (
        array.dtype.kind not in "biuf"
        or array.shape not in ((), (count,))
        or not np.isfinite(array).all()
    ):
        raise _arguments.refuse(name, value, f"one finite number, or {count} of them")
    return np.broadcast_to(array, count).astype("float64")


def with_rest(log: Log, u_before: InputValues) -> Log:
    if u_before is None:
        return log
    records, count = len(log.runs), len(log.inputs)
    each = [u_before] * records
    if isinstance(u_before, list | tuple | np.ndarray) and np.ndim(np.array(u_before, object)):
        is_nested = any(hasattr(item, "__len__") for item in u_before)
        each = [*u_before] if is_nested or count == 1 < len(u_before) else each
    if len(each) != records:
        expected = (
            f"a value for each of the {count} inputs, or that for each of the {records} records"
        )
        raise _arguments.refuse("u_before", u_before, expected)
    rows = [checked_inputs("u_before", one, log.input_names, count) for one in each]
    return log.after_rest(np.array(rows))


def require_consistent(options: Options, log: Log) -> None:
    require_enough("u", log.inputs, [run.u for run in log.runs])
    require_enough("y", log.outputs, [run.y for run in log.runs])
    if not isinstance(options.guarantee, Guarantee | None):
        expected = "None, `Lipschitz`, `Passive` or `IQC`"
        raise _arguments.refuse("guarantee", options.guarantee, expected)
    # These refuse the wrong sizes, and a trainable bound.
    built_supply(rescaled(options.guarantee, 1.0), len(log.inputs), len(log.outputs))
    if any(options.delays) and not options.allows_delay:
        expected = f"0, since a dead time does not keep {options.guarantee}"
        raise _arguments.refuse("delay", list(options.delays), expected)
    if options.feedthrough is False and options.needs_feedthrough:
        raise _arguments.refuse("feedthrough", False, f"True, which {options.guarantee} needs")


def require_enough(
    name: str,
    labels: list[str],
    records: list[np.ndarray],
    where: str = "",
    least: int = LEAST_SAMPLES,
) -> None:
    """Refuses a channel from which nothing can be learned."""
    joined = np.vstack(records) if records else np.zeros((0, len(labels)))
    for channel, values in enumerate(joined.T):
        known, label = values[~np.isnan(values)], "channel " + labels[channel].partition(" ")[2]
        if len(known) < least:
            raise ValueError(
                f"Too few samples: expected at least {least} in each channel of `{name}`"
                f"{where}. Received: {len(known)} in {label}, with {name}.shape={joined.shape}"
            )
        if np.ptp(known) <= 1e-12 * abs(known).max():
            advice = ""
            if name == "u":
                advice = ". If it stepped to that value as the log began, pass `u_before`"
            raise ValueError(
                f"Expected each channel of `{name}` to vary{where}; nothing can be learned from a "
                f"constant one, so leave it out{advice}. Received: {label} is always {known[0]}"
            )
