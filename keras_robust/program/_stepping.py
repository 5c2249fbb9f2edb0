"""Turns a program on whole sequences into one that takes a step at a time."""

import numpy as np

from keras_robust.program._builder import Builder
from keras_robust.program._program import Node, Program, Scan
from keras_robust.program.operations._moves import Pad, Slice
from keras_robust.program.operations._products import Affine, Convolution

LAST_STEP = Slice((-1, slice(None)))


class NotCausal(ValueError):
    """Names a layer that needs more than the steps so far."""


class _Stepper:
    """Rewrites a program's nodes one by one, for a single step.

    Time is the first axis of each input. After a layer that returns only its last step, values have
    no such axis, and are those of the sequence so far.
    """

    def __init__(self, program: Program) -> None:
        self._program, self.builder = program, Builder()
        self.values: dict[int, int] = {}
        self.examples: dict[int, np.ndarray] = {}  # An empty batch of each node shows its shape.
        self.timed = {one.node for one in program.inputs}
        # This counts the zeros before a sequence that a convolution has yet to use.
        self.lead: dict[int, int] = {}
        for one in program.inputs:
            self.values[one.node] = self.builder.input(one.shape[1:])
            self.examples[one.node] = np.zeros((0, *(size or 0 for size in one.shape[1:])))

    def add(self, k: int, node: Node) -> None:
        operation, first = node.operation, node.sources[0]
        assert operation is not None
        self.builder.path, value, example = node.path, self.values[first], self.examples[first]
        is_timed, lead = first in self.timed, self.lead.get(first, 0)
        along_time = is_timed and operation.rank == 2 == example.ndim
        if along_time and isinstance(operation, Convolution) and _is_causal(operation, lead):
            value, example = self._convolve(operation, value), np.zeros((0, len(operation.bias)))
        elif any(s in self.lead or (s in self.timed) != is_timed for s in node.sources):
            raise _not_causal(node)
        elif along_time and isinstance(operation, Scan):
            value = self._inline(operation.step, value, node)
            example = np.zeros((0, operation.step.output_size))
        elif along_time and isinstance(operation, Slice) and operation.parts == LAST_STEP.parts:
            is_timed = False
        elif along_time and isinstance(operation, Pad) and _only_leads(operation):
            self.lead[k] = operation.widths[0][0]
        elif operation.rank < example.ndim:
            value = self.builder.apply(operation, *(self.values[s] for s in node.sources))
            example = operation(*(self.examples[s] for s in node.sources))
        else:
            raise _not_causal(node)
        self.values[k], self.examples[k] = value, example
        self.timed |= {k} if is_timed else set()

    def _inline(self, step: Program, value: int, node: Node) -> int:
        builder, is_first = self.builder, self.builder.nodes[value].operation is None
        if any(flow and flow.takes_dt for flow in step.flows) and not is_first:
            raise NotCausal(
                f"{node.path}the layers before it also act on dt; give it a fixed `step`"
            )
        builder.flows += step.flows
        states = [builder.state(state.size) for state in step.states]

        def copy(inner: Node, *sources: int) -> int:
            builder.path = inner.path
            return builder.apply(inner.operation, *sources)

        output, *following = step.evaluate([value, *states], copy)
        for pair in zip(states, following, strict=True):
            builder.update(*pair)
        return output

    def _convolve(self, operation: Convolution, value: int) -> int:
        """Writes a causal convolution, whose state holds the inputs in reach, oldest first."""
        builder, (taps, groups, inputs, outputs) = self.builder, operation.kernel.shape
        channels, [reach], [dilation] = groups * inputs, operation.reaches, operation.dilations
        past = builder.state((reach - 1) * channels)
        window = builder.join(past, value)
        builder.update(past, builder.part(window, channels, None))
        builder.recurrence()
        starts = range(0, reach * channels, dilation * channels)
        parts = [builder.part(window, start, start + channels) for start in starts]
        kernels = np.einsum("kgio,gh->kgiho", operation.kernel, np.eye(groups))
        kernels = kernels.reshape(taps, channels, groups * outputs)
        return builder.apply(Affine(tuple(kernels), operation.bias), *parts)


def _is_causal(operation: Convolution, lead: int) -> bool:
    padding = "valid" if lead else "causal"
    is_padded = operation.padding == padding and lead in (0, operation.reaches[0] - 1)
    return is_padded and operation.strides == (1,)


def _only_leads(operation: Pad) -> bool:
    (before, after), others = operation.widths
    return before > 0 and not (after or any(others) or operation.spacing)


def _not_causal(node: Node) -> NotCausal:
    return NotCausal(f"{node.path}it does not run forward over the input's own steps")


def stepped(program: Program) -> Program:
    """Returns one step of the program, with its states, or raises `NotCausal` if it has none."""
    shapes = [one.shape for one in program.inputs]
    lengths = {shape[0] for shape in shapes if shape} - {None}
    if len(lengths) > 1 or any(len(shape) < 2 or None in shape[1:] for shape in shapes):
        raise NotCausal(f"this model: its inputs, of shapes {shapes}, are not sequences alike")
    stepper = _Stepper(program)
    for k, node in enumerate(program.nodes):
        if node.operation is not None:
            stepper.add(k, node)
    for k in program.outputs:
        if k in stepper.lead:
            raise _not_causal(program.nodes[k])
    return stepper.builder.finish([stepper.values[k] for k in program.outputs])


def stepped_or_none(program: Program) -> Program | None:
    try:
        return stepped(program)
    except NotCausal:
        return None
