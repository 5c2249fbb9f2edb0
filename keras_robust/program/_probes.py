"""Random inputs for a real call, and what they show of its writes in place."""

from collections.abc import Callable, Iterator, Sequence

import keras
import numpy as np
from keras.layers import Layer

from keras_robust.backend import Tensor, Writes, impl
from keras_robust.numerics import _sizes
from keras_robust.program._signal import NoBound, Signal, Signals
from keras_robust.program._walk import Walk
from keras_robust.program.rules._rule import FLOATS

IN_PLACE = (
    "it writes to a tensor in place, which on torch also changes what another name or view of it "
    "holds, and that is read later. Write `x = x + y` in place of `x += y`"
)
# Each probe has a batch size, a size for its free axes, and a range for its values.
_PROBES = (
    (3, 16, (-2, 2)),
    (1, 5, (-2, 2)),
    (3, 37, (-0.01, 0.01)),
    (3, 64, (0, 1)),
    (3, 16, (0, 255)),
    (3, 1, (-1000, 10)),
)


def probes(sources: Sequence[Signal]) -> Iterator[list[np.ndarray]]:
    rng, sizes = np.random.default_rng(0), [n for source in sources for n in source.shape or ()]
    frees = {free for size in sizes for free in _sizes.free_sizes(size)}
    for batch, size, (low, high) in _PROBES:
        values = dict.fromkeys(frees, size)
        arrays = []
        for source in sources:
            shape = (batch, *(_sizes.value_of(n, values) for n in source.shape or ()))
            if source.dtype in FLOATS:
                arrays.append(rng.uniform(low, high, shape))
            else:
                arrays.append(rng.uniform(0, high, shape).astype(source.dtype))
        yield arrays


def as_tensors(arrays: Sequence[np.ndarray], sources: Sequence[Signal]) -> list:
    """Makes new tensors each time, since a call on torch may write to them."""
    return [impl.constant(a.copy(), s.dtype) for a, s in zip(arrays, sources, strict=True)]


def writes_of(run: Callable, sources: Sequence[Signal]) -> Writes | None:
    """Returns what `run(*tensors)` writes in place, or `None` if it runs on no probe."""
    if any(source.shape is None for source in sources):
        return None
    found = []
    for arrays in probes(sources):
        try:
            with keras.StatelessScope():
                found.append(impl.watch_writes(run, *as_tensors(arrays, sources)))
        except Exception:  # A layer need not accept every size.
            continue
        # Which tensors share memory can depend on their sizes, so a writer gets every probe.
        if not found[-1].happen:
            break
    return Writes(*map(any, zip(*found, strict=True))) if found else None


def note_writer(writes: Writes | None, walk: Walk) -> None:
    """Notes a layer that writes to its input. Whether that harms depends on the model around it."""
    if writes is not None and writes.reach_inputs:
        walk.input_writers.append(walk.path)


def require_no_stale_reads(model: Layer, inputs: Signals, **options: bool) -> None:
    def run(*tensors: Tensor) -> Tensor:
        return model(keras.tree.pack_sequence_as(inputs, tensors), **options)

    writes = writes_of(run, keras.tree.flatten(inputs))
    if writes is None or writes.show_through_aliases:
        raise NoBound(IN_PLACE)
