"""Tells when a frozen conversion has gone stale."""

from collections.abc import Sequence

import numpy as np
import tensorflow as tf

from keras_robust.backend._protocol import Tensor
from keras_robust.backend._tensorflow import _private


def _unchanged(old: Tensor, new: Tensor) -> bool:
    # A read shares the variable's buffer, and while it is held, any update moves to a new buffer.
    has_buffer = "CPU" in old.device and old.dtype != tf.bfloat16  # Python has no such format.
    if has_buffer and np.may_share_memory(memoryview(old), memoryview(new)):
        return True
    return bool(tf.reduce_all(old == new))


class Stamp:
    def __init__(self, values: Sequence[Tensor]) -> None:
        self._values = values
        self._graph = _private.current_graph()
        self._reads = [tf.convert_to_tensor(value) for value in values]
        self.may_be_kept = self._graph is None

    def holds(self) -> bool:
        if _private.outside_loops(_private.current_graph(), self._graph) is not self._graph:
            return False
        # `tf.recompute_grad` gives gradients only to the variables that it sees being read.
        reads = [tf.convert_to_tensor(value) for value in self._values]
        if _private.has_newer_tape(self._reads, reads):
            return False  # That tape has not seen the conversion.
        return not self.may_be_kept or all(map(_unchanged, self._reads, reads))
