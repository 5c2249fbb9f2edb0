"""Rules for Keras's layers that multiply by a kernel. Each leaves out the layer's activation.

Throughout, `stored` is the dtype to which the target rounds the weights, or `None`.
"""

import math
import string
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
from keras import layers
from keras.layers import Layer

from keras_robust import _graph
from keras_robust.backend import impl
from keras_robust.certificates._convolution import Window, convolution_norm
from keras_robust.numerics import _sizes
from keras_robust.numerics._linalg import rounded, to_float64
from keras_robust.numerics._sizes import Shape
from keras_robust.program._signal import Link, NoBound
from keras_robust.program.operations._base import Operation
from keras_robust.program.operations._elementwise import Scale
from keras_robust.program.operations._moves import Pad, Slice
from keras_robust.program.operations._products import Affine, Convolution, Einsum, einsum_groups
from keras_robust.program.rules._rule import MIXES, Rule, require_finite
from keras_robust.program.rules._shape_rules import image, on_channels_last, spatial


def _both_roundings(layer: Layer, kernel: keras.Variable, stored: str | None) -> list[np.ndarray]:
    """Returns the kernel as its variable holds it, and as the layer uses it if that differs."""
    require_finite(*to_float64(layer.weights))
    variable = keras.ops.convert_to_tensor(kernel, layer.variable_dtype)
    kernels = [to_float64(variable)]
    if layer.compute_dtype != layer.variable_dtype:
        kernels.append(to_float64(keras.ops.cast(variable, layer.compute_dtype)))
    require_finite(*(kernels := rounded(kernels, stored)))
    return kernels


def _dequantized(layer: Layer, basis: np.ndarray, stored: str | None) -> np.ndarray:
    """Runs a quantized layer on these inputs, which shows the weights that it uses."""
    mode = layer.quantization_mode
    keeps_inputs = mode in ("int8", "int4") and getattr(layer, "inputs_quantizer", True) is None
    if not keeps_inputs and mode not in ("gptq", "awq", "ternary"):
        raise NoBound(
            f"it is quantized to {mode} in a way that rounds its inputs, and rounding is "
            "discontinuous. Quantize the weights alone, with `activation_quantizer=None`"
        )
    with impl.eagerly(), impl.full_precision():
        tensor = impl.constant(basis, layer.compute_dtype)
        found = to_float64(_graph.call_without(layer, tensor, "activation", "bias"))
    require_finite(found, *to_float64(layer.weights))
    return rounded(found, stored)


def dense_kernels(layer: Layer, stored: str | None) -> list[np.ndarray]:
    if layer.quantization_mode is None:
        return _both_roundings(layer, layer.kernel, stored)
    return [_dequantized(layer, np.eye(layer.input_spec.axes[-1]), stored)]


def _bias(layer: Layer, size: int) -> np.ndarray:
    return np.zeros(size) if layer.bias is None else to_float64(layer.bias)


def _dense_operations(layer: Layer, shape: Shape, stored: str | None) -> list[Operation]:
    return [Affine((dense_kernels(layer, stored)[-1],), _bias(layer, layer.units))]


def _dense_shape(layer: Layer, shape: Shape) -> Shape:
    if not shape:
        raise NoBound(MIXES)
    return (*shape[:-1], layer.units)


def _einsum_labels(layer: Layer, shape: Shape | None) -> tuple[str, str, str]:
    """Returns the labels of the input, the kernel and the output, with any `...` written out."""
    if shape is None:
        raise NoBound("the shape of its input is unknown")
    given, kernel, result = layer.equation.replace("->", ",").replace(" ", "").split(",")
    spare = [letter for letter in string.ascii_letters if letter not in layer.equation]
    hidden = "".join(spare[: max(len(shape) + 1 - len(given.replace("...", "")), 0)])
    given, result = given.replace("...", hidden), result.replace("...", hidden)
    if len(given) != len(shape) + 1 or given[0] != result[:1] or given[0] in kernel:
        raise NoBound("its equation does not keep the batch axis first, and apart from the kernel")
    is_repeated = any(len({*labels}) < len(labels) for labels in (given, kernel, result))
    if is_repeated or ({*given} ^ {*kernel}) - {*result}:
        raise NoBound("its equation repeats an index, or sums over one that only one side has")
    return given, kernel, result


def _einsum_sizes(layer: Layer, shape: Shape | None) -> dict[str, Any]:
    given, kernel, result = _einsum_labels(layer, shape)
    built = dict(zip(given[::-1], _graph.built_shape(layer)[::-1], strict=False))
    built |= dict(
        zip(result[::-1], layer.compute_output_shape(_graph.built_shape(layer))[::-1], strict=False)
    )
    sizes = dict(zip(given[1:], shape or (), strict=True))
    # An axis of size 1 would be broadcast against the kernel or the bias.
    fixed = {*kernel, *(layer.bias_axes or "")}
    if any(sizes[label] != built[label] for label in fixed & {*sizes}):
        raise NoBound("its input's shape is not known to be the one that it was built for")
    return {label: built[label] for label in kernel} | sizes


def _einsum_matrices(layer: Layer, shape: Shape | None, stored: str | None) -> list[np.ndarray]:
    """Returns the kernel as a stack of matrices.

    There is one for each value of the indices that the input, the kernel and the output share.
    """
    (given, kernel, result), sizes = _einsum_labels(layer, shape), _einsum_sizes(layer, shape)
    shared, summed, new = einsum_groups(given, kernel, result)
    stack = [math.prod(sizes[k] for k in labels) for labels in (shared, summed, new)]
    if layer.quantization_mode is None:
        kernels = _both_roundings(layer, layer.kernel, stored)
        return [np.einsum(f"{kernel}->{shared}{summed}{new}", K).reshape(stack) for K in kernels]
    rest = "".join(k for k in given[1:] if k not in summed)
    units = np.eye(stack[1]).reshape(-1, *(sizes[k] for k in summed))
    ones = np.ones([sizes[k] if k in shared else 1 for k in rest])
    found = _dequantized(
        layer, np.einsum(f"{given[0]}{summed},{rest}->{given}", units, ones), stored
    )
    return [np.einsum(f"{result}->{shared}{given[0]}{new}", found).reshape(stack)]


def _einsum_gain(layer: Layer, shape: Shape | None, stored: str | None) -> float:
    return max(
        float(np.linalg.norm(K, 2, (1, 2)).max()) for K in _einsum_matrices(layer, shape, stored)
    )


def _einsum_shape(layer: Layer, shape: Shape) -> Shape:
    return tuple(map(_einsum_sizes(layer, shape).__getitem__, _einsum_labels(layer, shape)[2][1:]))


def _einsum_links(layer: Layer, shape: Shape | None, stored: str | None) -> list[Link] | None:
    given, kernel, result = _einsum_labels(layer, shape)
    is_dense = (
        given[:-1] == result[:-1] and len(kernel) == 2 and {*kernel} == {given[-1], result[-1]}
    )
    return [_einsum_matrices(layer, shape, stored)[-1][0]] if is_dense else None


def _einsum_operations(layer: Layer, shape: Shape, stored: str | None) -> list[Operation]:
    (given, kernel, result), sizes = _einsum_labels(layer, shape), _einsum_sizes(layer, shape)
    kernel = "".join(einsum_groups(given, kernel, result))
    weights = _einsum_matrices(layer, shape, stored)[-1].reshape([sizes[k] for k in kernel])
    given, result = given[1:], result[1:]
    # Leading axes that pass straight through are a batch, and may be time.
    while given[:1] == result[:1] != "" and given[0] not in kernel:
        given, result = given[1:], result[1:]
    operations: list[Operation] = [Einsum((given, kernel, result), weights)]
    if layer.bias is not None:
        operations.append(Scale(np.ones(()), to_float64(layer.bias)))
    return operations


def _convolving(kernel: np.ndarray, bias: np.ndarray, *geometry: Any) -> Operation:
    taps, (strides, dilations, padding) = kernel.shape[:-3], geometry
    if math.prod(kernel.shape[:-2]) == math.prod(strides) == 1:
        return Affine((kernel.reshape(kernel.shape[-2:]),), bias)
    return Convolution(taps, tuple(strides), tuple(dilations), padding, kernel, bias)


def _transposed(layer: Layer, rims: Sequence[int], stored: str | None) -> list[Operation]:
    """Writes a transposed convolution as an ordinary one, of the input with zeros put in.

    Along each axis, the output is longer than size times stride by its entry of `rims`.
    """
    kernel = _grouped(layer, stored)[-1]
    rank, widths, parts = kernel.ndim - 3, [], []
    for k, (stride, rim) in enumerate(zip(layer.strides, rims, strict=True)):
        reach = (layer.kernel_size[k] - 1) * layer.dilation_rate[k] + 1
        total = rim + stride + reach - 2
        before = reach - 1 if layer.padding == "valid" else min((total + 1) // 2, reach - 1)
        widths.append((before, max(total - before, 0)))
        parts.append(slice(None, min(total - before, 0) or None))
    flipped = np.flip(kernel, tuple(range(rank))).swapaxes(-1, -2)
    geometry = (1,) * rank, layer.dilation_rate, "valid"
    operations: list[Operation] = [Pad((*widths, (0, 0)), (*layer.strides, 1))]
    if any(part.stop for part in parts):
        operations.append(Slice((*parts, slice(None))))
    return [*operations, _convolving(flipped, _bias(layer, layer.filters), *geometry)]


def _convolution_operations(layer: Layer, kernels: Callable, stored: str | None) -> list[Operation]:
    geometry = layer.strides, layer.dilation_rate, layer.padding
    if kernels is _separable:  # As two steps, it takes fewer products.
        first, second = (
            _both_roundings(layer, K, stored)[-1]
            for K in (layer.depthwise_kernel, layer.pointwise_kernel)
        )
        second = second.reshape(second.shape[-2:])
        depthwise = _convolving(first[..., None, :], np.zeros(len(second)), *geometry)
        return [depthwise, Affine((second,), _bias(layer, layer.filters))]
    kernel = kernels(layer, stored)[-1]
    return [_convolving(kernel, _bias(layer, kernel.shape[-3] * kernel.shape[-1]), *geometry)]


def _convolution(
    rank: int, kernels: Callable[..., list[np.ndarray]], transposed: bool = False
) -> Rule:
    """Returns a convolution's rule. `kernels` gives arrays of (*taps, groups, inputs, outputs)."""

    def measured(layer: Layer) -> tuple[int, list[int]]:
        """Returns the output's channels, and by how much a transpose's size exceeds size times
        stride.

        Both come from Keras's shape for a long input of known size.
        """
        depth = _graph.built_shape(layer)[_channel_axis(layer)]
        found = layer.compute_output_shape((None, *image(layer, [1000] * rank, depth)))
        sizes = zip(spatial(layer, found[1:]), layer.strides, strict=True)
        return found[_channel_axis(layer)], [n - 1000 * stride for n, stride in sizes]

    def result(layer: Layer, shape: Any) -> Shape:
        (depth, rims), size = measured(layer), []
        for k, (n, stride) in enumerate(zip(spatial(layer, shape), layer.strides, strict=True)):
            reach = (layer.kernel_size[k] - 1) * layer.dilation_rate[k] + 1
            stretched = _sizes.total(_sizes.product(n, stride), rims[k])
            size.append(
                stretched
                if transposed
                else _sizes.windows(n, reach, stride, layer.padding != "valid")
            )
        return image(layer, size, depth)

    def operations(layer: Layer, shape: Shape, stored: str | None) -> list[Operation]:
        if layer.quantization_mode is not None:
            raise NoBound("it is quantized")
        if transposed:
            return on_channels_last(layer, shape, *_transposed(layer, measured(layer)[1], stored))
        return on_channels_last(layer, shape, *_convolution_operations(layer, kernels, stored))

    def geometry(layer: Layer, shape: Any) -> tuple:
        # A transposed convolution is the adjoint of one whose outputs are its inputs.
        sizes = spatial(layer, shape if transposed else result(layer, shape))
        known = tuple(size if isinstance(size, int) else None for size in sizes)
        return tuple(layer.strides), tuple(layer.dilation_rate), known

    def gain(layer: Layer, shape: Any, stored: str | None) -> float:
        if layer.quantization_mode is not None:
            raise NoBound("it is quantized")
        return max(convolution_norm(K, *geometry(layer, shape)) for K in kernels(layer, stored))

    def links(layer: Layer, shape: Any, stored: str | None) -> list[Link] | None:
        kernel = kernels(layer, stored)[-1]
        if transposed or kernel.shape[-3] > 1 or layer.data_format != "channels_last":
            return None
        return [Window(kernel[..., 0, :, :], *geometry(layer, shape))]

    return Rule(
        gain,
        result,
        rank + 1,
        needs_weights=True,
        rounds_weights=True,
        links=links,
        operations=operations,
    )


def _channel_axis(layer: Layer) -> int:
    return 1 if layer.data_format == "channels_first" else -1


def _grouped(layer: Layer, stored: str | None) -> list[np.ndarray]:
    groups = getattr(layer, "groups", 1)
    return [
        np.stack(np.split(K, groups, -1), -3) for K in _both_roundings(layer, layer.kernel, stored)
    ]


def _depthwise(layer: Layer, stored: str | None) -> list[np.ndarray]:
    return [K[..., None, :] for K in _both_roundings(layer, layer.kernel, stored)]


def _separable(layer: Layer, stored: str | None) -> list[np.ndarray]:
    both = (
        _both_roundings(layer, K, stored) for K in (layer.depthwise_kernel, layer.pointwise_kernel)
    )
    return [
        np.einsum("...im,imo->...io", D, P.reshape(*D.shape[-2:], -1))[..., None, :, :]
        for D, P in zip(*both, strict=True)
    ]


RULES: dict[type, Rule] = {
    layers.Dense: Rule(
        lambda layer, shape, norm, stored: max(
            float(np.linalg.norm(K.T, norm)) for K in dense_kernels(layer, stored)
        ),
        _dense_shape,
        any_norm=True,
        integers="converts",
        needs_weights=True,
        rounds_weights=True,
        links=lambda layer, shape, stored: [dense_kernels(layer, stored)[-1]],
        operations=_dense_operations,
    ),
    layers.EinsumDense: Rule(
        _einsum_gain,
        _einsum_shape,
        needs_weights=True,
        rounds_weights=True,
        links=_einsum_links,
        operations=_einsum_operations,
    ),
    **{getattr(layers, f"Conv{n}D"): _convolution(n, _grouped) for n in (1, 2, 3)},
    **{getattr(layers, f"Conv{n}DTranspose"): _convolution(n, _grouped, True) for n in (1, 2, 3)},
    **{getattr(layers, f"DepthwiseConv{n}D"): _convolution(n, _depthwise) for n in (1, 2)},
    **{getattr(layers, f"SeparableConv{n}D"): _convolution(n, _separable) for n in (1, 2)},
}
