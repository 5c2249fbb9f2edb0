"""Operations that slice, reshape, transpose or join. Their formulas hold at unknown sizes too."""

import itertools
import math
import numbers
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
from keras import ops

from keras_robust.numerics import _sizes
from keras_robust.numerics._sizes import Free, Size
from keras_robust.program._signal import NoBound, Role, Signal, Signals, applying
from keras_robust.program.operations._base import Operation
from keras_robust.program.operations._moves import Pad, Reshape, slicing, transposing
from keras_robust.program.rules import _merge_rules
from keras_robust.program.rules._measured import Form, measured
from keras_robust.program.rules._rule import FLOATS, MIXES, UNKNOWN_SIZE, axes_within_sample
from keras_robust.program.rules.keras_ops._operation_call import OperationCall, constant

_WHOLE = slice(None)


def _is_index(value: object) -> bool:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool)


def _length(size: Size, part: slice) -> Size:
    """Returns a slice's length.

    It is a formula where one is simple, so equal lengths stay equal.
    """
    if isinstance(size, int):
        return len(range(size)[part])
    start, stop, stride = part.start or 0, part.stop, part.step or 1
    if part.start is None and stop is None and stride == -1:
        return size
    if stride < 0 or (start < 0 and stop is not None):
        return Free()
    if start < 0:
        span = _sizes.at_most(size, -start)
    elif stop is not None and stop >= 0:
        span = _sizes.at_most(_sizes.total(size, -start), max(stop - start, 0))
    else:
        span = _sizes.total(size, (stop or 0) - start) if start or stop else size
    return span if stride == 1 else _sizes.windows(span, 1, stride, padded=True)


def _inserting(places: Sequence[int], rank: int) -> list[Operation]:
    """Returns new axes of size 1, at these places of a result of this rank."""
    return [Reshape(0, (1,), rank - 1 - place) for place in sorted(places, reverse=True)]


def _sliced(step: OperationCall, key: Sequence[Any], part: int | None = None) -> Signal:
    """Slices the source.

    The key has an item for each of a sample's axes, or `None` for a new one.
    """
    sizes, shape = iter(step.shape), []
    for item in key:
        size = 1 if item is None else next(sizes)
        if isinstance(item, slice) or item is None:
            shape.append(size if item is None else _length(size, item))
        elif isinstance(size, int) and not -size <= item < size:
            raise NoBound(f"its index, {item}, is outside an axis of size {size}")
    kept = [item for item in key if not _is_index(item)]
    operations = slicing([item for item in key if item is not None])
    operations += _inserting([k for k, item in enumerate(kept) if item is None], len(kept))
    keeps_all = _sizes.product(*shape) == _sizes.product(*step.shape)
    return step.result(shape, operations, Role.MOVES if keeps_all else Role.SELECTS, part=part)


def _along(step: OperationCall, axis: int, item: Any) -> list[Any]:
    return [item if k == axis else _WHOLE for k in range(len(step.shape))]


def _is_basic(item: Any) -> bool:
    if isinstance(item, slice):
        ends = item.start, item.stop, item.step
        return all(end is None or _is_index(end) for end in ends) and item.step != 0
    return item is None or _is_index(item)


def _get_item(step: OperationCall) -> Signal:
    source, given = step.source, step.operands[1]
    key = list(given) if isinstance(given, list | tuple) else [given]
    used = sum(item is not None and item is not ... for item in key)
    if used > len(step.shape) + 1:
        raise NoBound("it has more indices than its input has axes")
    place = next((k for k, item in enumerate(key) if item is ...), len(key))
    key[place : place + 1] = [_WHOLE] * (len(step.shape) + 1 - used)
    batch, *rest = key
    if not isinstance(batch, slice) or batch not in (_WHOLE, slice(0, None)):
        raise NoBound(MIXES)
    if all(map(_is_basic, rest)):
        return _sliced(step, rest)
    step.require_floats()
    items = [item for item in rest if item is not None]
    if any(str(getattr(item, "dtype", "")).endswith("bool") for item in items):
        raise NoBound("it is given a mask")
    axes = [k for k, item in enumerate(items) if not isinstance(item, slice) or item != _WHOLE]
    return measured(step.run, source, axes, Form.AFFINE, step.compute_dtype, step.walk)


def _flip(step: OperationCall, axis: int | Sequence[int] | None) -> Signal:
    axes = step.axes(axis)
    return _sliced(
        step, [slice(None, None, -1) if k in axes else _WHOLE for k in range(len(step.shape))]
    )


def _squeeze(step: OperationCall) -> Signal:
    axes = step.axes(step.settings.axis)
    return _sliced(step, [0 if k in axes else _WHOLE for k in range(len(step.shape))])


def _expand_dims(step: OperationCall) -> Signal:
    rank = len(step.shape) + np.size(step.settings.axis)
    places = axes_within_sample(step.settings.axis, (1,) * rank)
    return _sliced(step, [None if k in places else _WHOLE for k in range(rank)])


def _known(size: Size) -> int:
    if not isinstance(size, int):
        raise NoBound(UNKNOWN_SIZE)
    return size


def _split(step: OperationCall, given: int) -> list[Signal]:
    [axis], edges = step.axes(given), step.settings.indices_or_sections
    if _is_index(edges):
        pieces = np.array_split(np.arange(_known(step.shape[axis])), edges)
        edges = np.cumsum([*map(len, pieces)])[:-1]
    ends = itertools.pairwise([None, *map(int, constant(edges)), None])
    return [_sliced(step, _along(step, axis, slice(*pair)), k) for k, pair in enumerate(ends)]


def _unstack(step: OperationCall) -> list[Signal]:
    [axis] = step.axes(step.settings.axis)
    return [_sliced(step, _along(step, axis, k), k) for k in range(_known(step.shape[axis]))]


def _reshape(step: OperationCall) -> Signal:
    """Covers a reshape whose first size is −1.

    A trace has already replaced one that names the batch's size with a `Reshape` layer.
    """
    batch, *sizes = np.ravel(step.settings.newshape).tolist() or [None]
    if batch != -1 or None in sizes or math.prod(sizes) != _sizes.product(*step.shape):
        raise NoBound(f"{MIXES}. Start the new shape with −1, or use a `Reshape` layer")
    return step.result(sizes, [Reshape(len(step.shape), tuple(sizes))], Role.MOVES)


def _permuting(
    permute: Callable[[np.ndarray, Any], np.ndarray],
) -> Callable[[OperationCall], Signal]:
    def rule(step: OperationCall) -> Signal:
        # Each axis has its own number as its size, so NumPy works out the order.
        try:
            batch, *order = permute(np.empty(range(len(step.shape) + 1)), step.settings).shape
        except ValueError as error:
            raise NoBound(f"it cannot run: {error}") from None
        if batch != 0:
            raise NoBound(MIXES)
        order = [axis - 1 for axis in order]
        return step.result([step.shape[axis] for axis in order], transposing(order), Role.MOVES)

    return rule


def _pad(step: OperationCall) -> Signal:
    source, widths = step.source, np.reshape(step.settings.pad_width, (-1, 2))
    if len(widths) != len(step.shape) + 1 or widths[0].any():
        raise NoBound(MIXES)
    widths, filling = widths[1:], step.operands[1]
    axes = np.flatnonzero(widths.any(axis=1)).tolist()
    is_filled = filling is not None and constant(filling).any()
    if step.settings.mode != "constant" or is_filled or (widths < 0).any():
        step.require_floats()
        return measured(step.run, source, axes, Form.AFFINE, step.compute_dtype, step.walk)
    pairs = zip(step.shape, widths.sum(axis=1).tolist(), strict=True)
    shape = [_sizes.total(size, more) if more else size for size, more in pairs]
    pad = Pad(tuple(map(tuple, widths[min(axes, default=0) :].tolist())))
    return step.result(shape, [pad], Role.POINTWISE)


def _join(step: OperationCall, axis: int | Sequence[int] | None, new_axis: bool = False) -> Signal:
    if len(step.signals) < len(keras.tree.flatten(step.operands)):
        raise NoBound("one of its inputs is a constant")
    if any(signal.dtype in FLOATS for signal in step.signals):
        step.require_floats()
    sources, rank = step.signals, len(step.shape) + new_axis
    [place] = axes_within_sample(axis, (1,) * rank)
    if place >= rank:
        raise NoBound(f"it cannot run along axis {axis}")
    run = step.run
    if new_axis:
        sources = [_with_new_axis(source, place, step.walk.path) for source in sources]
        run = lambda *parts: ops.concatenate(parts, place + 1)  # noqa: E731
    shapes = [source.shape or () for source in sources]
    options = {"dtype": step.compute_dtype, "path": step.walk.path, "run": run}
    return _merge_rules.joined(sources, shapes, place, **options)


def _with_new_axis(source: Signal, place: int, path: str) -> Signal:
    own = source.shape or ()
    shape, lower = (*own[:place], 1, *own[place:]), applying(*_inserting([place], len(own) + 1))
    run = lambda x: ops.expand_dims(x, place + 1)  # noqa: E731
    return Signal(shape, source.dtype, path, (source,), run, role=Role.MOVES, lower=lower)


def _depth_stack(step: OperationCall) -> Signal:
    if not step.shape:
        raise NoBound(MIXES)
    return _join(step, 2, new_axis=len(step.shape) == 1)


RULES: dict[str, Callable[[OperationCall], Signals]] = {
    "GetItem": _get_item,
    "Flip": lambda step: _flip(step, step.settings.axis),
    "Fliplr": lambda step: _flip(step, 1),
    "Squeeze": _squeeze,
    "ExpandDims": _expand_dims,
    **dict.fromkeys(("Split", "ArraySplit"), lambda step: _split(step, step.settings.axis)),
    "Hsplit": lambda step: _split(step, min(len(step.shape), 1)),
    "Dsplit": lambda step: _split(step, 2),
    "Unstack": _unstack,
    "Reshape": _reshape,
    "Transpose": _permuting(lambda x, given: np.transpose(x, given.axes)),
    "Swapaxes": _permuting(lambda x, given: np.swapaxes(x, given.axis1, given.axis2)),
    "Moveaxis": _permuting(lambda x, given: np.moveaxis(x, given.source, given.destination)),
    "Pad": _pad,
    **dict.fromkeys(("Concatenate", "Append"), lambda step: _join(step, step.settings.axis)),
    "Stack": lambda step: _join(step, step.settings.axis, new_axis=True),
    "Hstack": lambda step: _join(step, min(len(step.shape), 1)),
    "ColumnStack": lambda step: _join(step, 1, new_axis=not step.shape),
    "Dstack": _depth_stack,
}
