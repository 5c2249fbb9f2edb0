"""Affine operations, for the general rule. Each says only along which of Keras's axes it works."""

from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np

from keras_robust.program._signal import NoBound, Signal, Signals
from keras_robust.program.rules._image_rules import spatial_axes, to_size
from keras_robust.program.rules._measured import Form, measured
from keras_robust.program.rules._rule import MIXES
from keras_robust.program.rules.keras_ops._operation_call import ONE_TENSOR, OperationCall, constant
from keras_robust.program.rules.keras_ops._reductions import mean


def _rule(
    axes_of: Callable[[OperationCall], Any], form: Form = Form.AFFINE
) -> Callable[[OperationCall], Signal]:
    def rule(step: OperationCall) -> Signal:
        step.require_floats()
        if len(step.signals) > 1:
            raise NoBound(ONE_TENSOR)
        given = axes_of(step)
        axes = step.axes(given) if given is None or np.size(given) else []
        return measured(step.run, step.signals[0], axes, form, step.compute_dtype, step.walk)

    return rule


def _first(
    axes_of: Callable[[Any], Any], form: Form = Form.AFFINE
) -> Callable[[OperationCall], Signal]:
    """Returns the rule of an operation that is affine in its first operand, along given axes."""

    def axes(step: OperationCall) -> Any:
        step.require_constants_after_first()
        return axes_of(step.settings)

    return _rule(axes, form)


def _all(step: OperationCall) -> list[int]:
    return list(range(1, len(step.shape) + 1))


def _wide_axes(sizes: Sequence[int]) -> list[int]:
    """Returns the axes whose size is not 1, counted from the end as in broadcasting."""
    return [k - len(sizes) for k, size in enumerate(sizes) if size != 1]


def _sides(step: OperationCall) -> tuple[bool, np.ndarray]:
    """Says whether the tensor is the left operand of a product, and the other one."""
    left, right = step.operands
    return isinstance(left, Signal), constant(right if isinstance(left, Signal) else left)


def _matmul(step: OperationCall) -> list[int]:
    is_left, matrix = _sides(step)
    if matrix.ndim > len(step.shape) + 1:
        raise NoBound(MIXES)
    return [-1 if is_left else -2, *(axis - 2 for axis in _wide_axes(matrix.shape[:-2]))]


def _dot(step: OperationCall) -> list[int]:
    is_left, matrix = _sides(step)
    if not is_left and matrix.ndim > 1:
        raise NoBound(MIXES)
    return [-1 if is_left else -2][: matrix.ndim]


def _tensordot(step: OperationCall) -> Any:
    is_left, axes = _sides(step)[0], step.settings.axes
    if isinstance(axes, int):
        return range(-axes, 0) if is_left else range(axes)
    return axes[not is_left]


def _einsum(step: OperationCall) -> list[int]:
    """Returns the axes that an einsum works along.

    It leaves an axis alone if only this operand has its label, and the result keeps it.
    """
    operands = step.call.args
    given, arrow, result = step.settings.subscripts.replace(" ", "").partition("->")
    terms = given.split(",")
    if not arrow or len(terms) != len(operands) or len(terms) > 2:
        raise NoBound("it is covered only for one or two operands, and with `->` written out")
    place = next(k for k, operand in enumerate(operands) if isinstance(operand, Signal))
    own, others = terms.pop(place), "".join(terms)
    labels = own.replace("...", "." * (len(step.shape) + 1 - len(own.replace("...", ""))))
    return [
        k
        for k, label in enumerate(labels)
        if label in others or label not in result or (label != "." and labels.count(label) > 1)
    ]


def _rearrange(step: OperationCall) -> list[int]:
    before, after = (side.split() for side in step.operands[1].split("->"))
    if before[0] != after[0] or not before[0].isidentifier():
        raise NoBound(MIXES)
    return _all(step)


def _tile(step: OperationCall) -> list[int]:
    if np.size(step.settings.repeats) > len(step.shape) + 1:
        raise NoBound(MIXES)
    return _wide_axes(np.ravel(step.settings.repeats).tolist())


def _broadcast_axes(step: OperationCall, *operands: Any) -> list[int]:
    """Returns the axes along which some constant among the operands varies."""
    shapes = [constant(x).shape for x in operands if x is not None and not isinstance(x, Signal)]
    if max(map(len, shapes), default=0) > len(step.shape) + 1:
        raise NoBound(MIXES)
    return [axis for shape in shapes for axis in _wide_axes(shape)]


def _where(step: OperationCall) -> list[int]:
    if isinstance(step.operands[0], Signal):
        raise NoBound("its condition depends on the input, so it can jump")
    return _broadcast_axes(step, *step.operands)


def _take_along_axis(step: OperationCall) -> list[int]:
    step.require_constants_after_first()
    if step.settings.axis is None:
        raise NoBound(MIXES)
    return [step.settings.axis, *_broadcast_axes(step, step.operands[1])]


def _average(step: OperationCall) -> Signal:
    if step.operands[1] is None:
        return mean(step)
    if (weights := constant(step.operands[1])).ndim != 1 or weights.min() < 0:
        raise NoBound("its weights must be one vector, with none below zero")
    return _first(lambda settings: settings.axis)(step)


def _trapezoid(settings: keras.Operation) -> int:
    if any(constant(x).ndim > 1 for x in (settings.x, settings.dx) if x is not None):
        raise NoBound("its points must be one vector")
    return settings.axis


def _image(step: OperationCall) -> list[int]:
    spatial_axes(step.settings, 2, step.source)
    return _all(step)


def _plane(step: OperationCall) -> list[int]:
    return [axis + 1 for axis in spatial_axes(step.settings, 2, step.source)]


def _channels(step: OperationCall) -> list[int]:
    return sorted({*_image(step)} - {*_plane(step)})


def _patches(step: OperationCall) -> list[int]:
    """Returns all the axes, and refuses an input of so low a rank that it has no batch axis.

    Three sizes of a patch mean volumes.
    """
    spatial_axes(step.settings, 3 if np.size(step.settings.size) == 3 else 2, step.source)
    return _all(step)


def _reconstruct(step: OperationCall) -> list[int]:
    if len(step.shape) != 1 + max(np.size(step.settings.size), 2):
        raise NoBound("it is covered only for a batch of patches that lie in their grid")
    return _all(step)


def _resizing(
    form: Form, sizes_of: Callable[[OperationCall], Any]
) -> Callable[[OperationCall], Signal]:
    def rule(step: OperationCall) -> Signal:
        sizes = [int(size) for size in constant(sizes_of(step))]
        return to_size(
            step.settings, step.run, step.source, sizes, form, step.compute_dtype, step.walk
        )

    return rule


def _pooled_sizes(step: OperationCall) -> np.ndarray:
    return np.broadcast_to(step.settings.output_size, len(step.shape) - 1)


RULES: dict[str, Callable[[OperationCall], Signals]] = {
    "Matmul": _rule(_matmul, Form.PRODUCT),
    "Dot": _rule(_dot, Form.PRODUCT),
    "Inner": _rule(lambda step: [-1][: _sides(step)[1].ndim], Form.PRODUCT),
    "Tensordot": _rule(_tensordot, Form.PRODUCT),
    "Einsum": _rule(_einsum, Form.PRODUCT),
    "Cumsum": _first(lambda settings: settings.axis, Form.PRODUCT),
    "Trace": _first(lambda settings: (settings.axis1, settings.axis2), Form.PRODUCT),
    "Diagonal": _first(lambda settings: (settings.axis1, settings.axis2)),
    **dict.fromkeys(("Diff", "Repeat", "Roll", "Take"), _first(lambda settings: settings.axis)),
    **dict.fromkeys(("Tril", "Triu"), _first(lambda settings: (-2, -1))),
    "Rot90": _first(lambda settings: settings.axes),
    "ExtractSequences": _first(lambda settings: -1),
    "Trapezoid": _first(_trapezoid),
    "Average": _average,
    "Tile": _rule(_tile),
    "Rearrange": _rule(_rearrange),
    "Where": _rule(_where),
    "TakeAlongAxis": _rule(_take_along_axis),
    "Kron": _rule(lambda step: _broadcast_axes(step, *step.operands)),
    **dict.fromkeys(("Fold", "Unfold"), _rule(_all)),
    **dict.fromkeys(("DepthToSpace", "SpaceToDepth"), _rule(_image)),
    **dict.fromkeys(("CropImages", "PadImages", "SobelEdges"), _rule(_plane)),
    "ExtractPatches": _rule(_patches),
    "ReconstructPatches": _rule(_reconstruct),
    "RGBToGrayscale": _rule(_channels),
    "GaussianBlur": _rule(_plane, Form.BY_AXIS),
    "Resize": _resizing(Form.BY_AXIS, lambda step: step.settings.size),
    "AdaptiveAveragePool": _resizing(Form.BY_AXIS, _pooled_sizes),
    "AdaptiveMaxPool": _resizing(Form.LARGEST, _pooled_sizes),
}
