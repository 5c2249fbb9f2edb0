"""Lets several losses share one conversion, though a backward pass frees the graph that it uses."""

from collections.abc import Callable
from typing import Any

import keras
import torch
from torch.autograd.function import FunctionCtx

from keras_robust.backend._protocol import Tensor
from keras_robust.backend._torch._gradients import are_ordinary, as_one_node


class _Subgraph(torch.autograd.Function):
    """Stands for the graph from some inputs to some outputs, and never frees it."""

    @staticmethod
    def forward(context: FunctionCtx, ends: tuple[list, list], *originals: Tensor) -> tuple:
        context.inputs, context.outputs = ends
        context.set_materialize_grads(False)
        return tuple(y.detach() for y in context.outputs)

    @staticmethod
    def backward(context: FunctionCtx, *cotangents: Tensor) -> tuple:
        used = [k for k, cotangent in enumerate(cotangents) if cotangent is not None]
        return None, *torch.autograd.grad(
            [context.outputs[k] for k in used],
            context.inputs,
            [cotangents[k] for k in used],
            retain_graph=True,
            create_graph=torch.is_grad_enabled(),
            allow_unused=True,
        )


def retained(function: Callable, inputs: dict[str, Tensor]) -> Any:
    trained = {name: x for name, x in inputs.items() if x.requires_grad}
    if not (trained and torch.is_grad_enabled() and are_ordinary([*inputs.values()])):
        return function(inputs)
    # The inner pass stops at these views, so that a weight's own hooks still run only once.
    views = {name: x.view_as(x) for name, x in trained.items()}
    result = function(inputs | views)
    outputs = [y for y in keras.tree.flatten(result) if y is not None and y.requires_grad]
    ends = [*views.values()], outputs
    wrapped = as_one_node(_Subgraph, lambda *_: outputs, ends, *trained.values())
    stand_ins = dict(zip(map(id, outputs), wrapped, strict=True))
    return keras.tree.map_structure(lambda y: stand_ins.get(id(y), y), result)
