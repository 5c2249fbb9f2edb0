"""Lowers a model for a simulator or an optimiser, which takes one sample at a time."""

from collections.abc import Sequence
from typing import NamedTuple

from keras.layers import Layer

from keras_robust import _arguments, _fits
from keras_robust.program._lowering import lower, require_plain
from keras_robust.program._program import Program
from keras_robust.program._stepping import NotCausal, stepped
from keras_robust.program._walk import Purpose


class Sample(NamedTuple):
    """The program for one sample of a model, with the names of its channels."""

    whole: Program  # This runs on whole sequences, and holds the certificates.
    step: Program  # This runs on one sample. It has no state if it has no `flows`.
    input_names: tuple[str, ...]
    output_names: tuple[str, ...]
    known: _fits.Labels  # This is what a fit knows of those channels.


def _one_sample(program: Program, action: str) -> Program:
    """Returns one step of a recurrent or causal program, and any other program as it is."""
    shapes = [one.shape for one in program.inputs]
    is_sized = all(None not in shape for shape in shapes)
    try:
        step = stepped(program)
    except NotCausal as reason:
        if is_sized:
            return program
        raise ValueError(
            f"Cannot {action} a model with free sizes. Pass `input_shape`. It cannot go step by "
            f"step, because of {reason}. Received: input shapes={shapes}"
        ) from None
    return step if step.flows or not is_sized else program


def _names(argument: str, given: Sequence[str] | None, letter: str, count: int) -> tuple[str, ...]:
    if given is None:
        return tuple(f"{letter}{k + 1}" for k in range(count))
    names = (
        (given,) if isinstance(given, str) else tuple(given) if hasattr(given, "__len__") else ()
    )
    if len(names) != count or not all(isinstance(name, str) for name in names):
        raise _arguments.refuse(argument, given, f"{count} strings, one for each channel")
    return names


def one_sample(
    source: Layer | _fits.FitLike,
    purpose: Purpose,
    input_shape: Sequence | None,
    input_names: Sequence[str] | None,
    output_names: Sequence[str] | None,
) -> Sample:
    """Lowers a model or a fit for one sample. With `input_shape`, that is a whole sequence."""
    assert purpose.action is not None
    program = lower(_fits.model_of(source), purpose, input_shape).program
    require_plain(program, purpose.action)
    step, own = program, _fits.labels_of(source)
    if input_shape is None:
        step = _one_sample(program, purpose.action)
        input_names = own.inputs if input_names is None else input_names
        output_names = own.outputs if output_names is None else output_names
    return Sample(
        program,
        step,
        _names("input_names", input_names, "u", step.input_size),
        _names("output_names", output_names, "y", step.output_size),
        own if input_shape is None else _fits.Labels(sample_time=own.sample_time),
    )
