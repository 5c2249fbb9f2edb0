"""Rules for `GroupSort` and `SpaceToDepth`, which only put values in another order."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from keras_robust.certificates._convolution import Window
from keras_robust.layers.feedforward._weightless import GroupSort, SpaceToDepth
from keras_robust.numerics._sizes import Shape
from keras_robust.program._signal import Link, NoBound, Role
from keras_robust.program.operations._base import Operation
from keras_robust.program.operations._elementwise import Map
from keras_robust.program.operations._moves import Pad, Reshape, Sort, along, transposing
from keras_robust.program.rules._rule import Rule, axes_within_sample


def _if_it_fits(find: Callable, shape: Shape) -> Any:
    try:
        return find(shape)
    except ValueError:
        raise NoBound("it cannot take an input of this shape") from None


def _sorting_role(layer: GroupSort, shape: Shape | None) -> Role:
    axes_within_sample(layer.axis, shape)
    return Role.POINTWISE if layer.group_size == 1 else Role.SELECTS


def _sorting(layer: GroupSort, shape: Shape) -> list[Operation]:
    if layer.group_size == 1:
        return [Map("abs")]
    place, split = _if_it_fits(layer.grouped, shape)
    groups = split[place : place + 2]
    return along(place, len(shape), Reshape(1, groups), Sort(), Reshape(2, (math.prod(groups),)))


def _rearranging(layer: SpaceToDepth, shape: Shape) -> list[Operation]:
    widths, split, order, result = layer.plan(shape)
    return [
        Pad(widths),
        Reshape(len(shape), split),
        *transposing(order),
        Reshape(len(split), result),
    ]


def _as_window(layer: SpaceToDepth, shape: Shape | None) -> list[Link] | None:
    """Writes the layer as a convolution, whose kernel is the identity and whose stride its size."""
    if shape is None or layer.data_format != "channels_last":
        return None
    _, split, _, (*outputs, depth) = layer.plan(shape)
    blocks = split[1:-1:2]
    kernel = np.eye(depth).reshape(*blocks, -1, depth)
    return [Window(kernel, blocks, (1,) * len(blocks), tuple(outputs))]


RULES: dict[type, Rule] = {
    # It has no links: a chain's proof needs slopes in [0, 1], which a sort does not have.
    GroupSort: Rule(any_norm=True, role=_sorting_role, operations=_sorting),
    SpaceToDepth: Rule(
        shape=lambda layer, shape: _if_it_fits(layer.plan, shape).result,
        any_norm=True,
        integers="moves",
        role=Role.POINTWISE,
        links=_as_window,
        operations=_rearranging,
    ),
}
