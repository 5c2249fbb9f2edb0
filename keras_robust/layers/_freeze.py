"""The cache behind `freeze_explicit`."""

import contextlib
import functools
import operator
import threading
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from keras_robust.backend import Tensor, impl
from keras_robust.backend._protocol import Stamp

if TYPE_CHECKING:
    from keras_robust.layers._base import RobustLayer


class Conversion:
    """A layer's explicit weights, with what is needed to tell whether they are still good."""

    def __init__(self, layer: "RobustLayer", values: Sequence[Tensor], stamp: Stamp) -> None:
        self._values, self.stamp = values, stamp

        def convert(direct: dict[str, Tensor]) -> tuple:
            explicit = layer._convert(direct)
            return explicit, layer._to_kernels(explicit)

        self.explicit, self.kernels = layer._from_direct(functools.partial(impl.retained, convert))

    def serves(self, values: Sequence[Tensor]) -> bool:
        return all(map(operator.is_, self._values, values)) and self.stamp.holds()


class _OpenBlocks(threading.local):
    def __init__(self) -> None:
        # Each block maps a layer's id to its conversion, or to `None` if it is not built. The
        # outermost block comes first.
        self.blocks: list[dict[int, Conversion | None]] = []


_open = _OpenBlocks()


def frozen_conversion(layer: "RobustLayer") -> Conversion | None:
    """Returns the conversion that an open block holds for the layer, if it can be used here."""
    for block in reversed(_open.blocks):
        if id(layer) in block:
            values, held = layer._values(), block[id(layer)]
            if held is not None and held.serves(values):
                return held
            # The weights changed, or this is another trace. Only eager results may be kept:
            # a traced one would outlive its trace.
            stamp = impl.Stamp(values)
            if not stamp.may_be_kept:
                return None
            block[id(layer)] = Conversion(layer, values, stamp)
            return block[id(layer)]
    return None


@contextlib.contextmanager
def freeze(layers: Sequence["RobustLayer"]) -> Iterator[None]:
    block: dict[int, Conversion | None] = {}
    for layer in layers:
        if id(layer) in block:
            continue
        block[id(layer)] = None
        if layer.built:
            values = layer._values()
            held = frozen_conversion(layer)
            block[id(layer)] = held or Conversion(layer, values, impl.Stamp(values))
    blocks = _open.blocks
    blocks.append(block)
    try:
        yield
    finally:
        blocks[:] = [other for other in blocks if other is not block]
