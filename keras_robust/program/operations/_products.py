"""Operations that multiply by a kernel, or that gather windows or whole axes."""

import math
from typing import Any

import numpy as np

from keras_robust.program.operations._base import Operation, like, operation
from keras_robust.program.operations._elementwise import Elementwise
from keras_robust.program.operations._moves import Pad


@operation
class Affine(Operation):
    """The bias, plus each source times its kernel, along the last axis."""

    kernels: tuple[np.ndarray, ...]  # Each has the shape (inputs, outputs).
    bias: np.ndarray
    # A kernel that Keras works out as it runs, as resizing's, has so many more roundings.
    spare_roundings: int = 0

    @property
    def rank(self) -> int:
        return 1

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        total = like(self.bias, arrays[0])
        for x, kernel in zip(arrays, self.kernels, strict=True):
            rows = x.reshape(math.prod(x.shape[:-1]), x.shape[-1]) @ like(kernel, x)
            total = rows.reshape(*x.shape[:-1], len(self.bias)) + total
        return total


@operation
class Einsum(Operation):
    labels: tuple[str, str, str]  # They label the source's last axes, the kernel and the result.
    kernel: np.ndarray

    @property
    def rank(self) -> int:
        return len(self.labels[0])

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        equation = "...{},{}->...{}".format(*self.labels)
        return np.einsum(equation, arrays[0], like(self.kernel, arrays[0]), optimize=True)


def einsum_groups(given: str, kernel: str, result: str) -> tuple[str, str, str]:
    """Sorts the kernel's labels: those that all three share, those summed over, and new ones."""
    shared = "".join(k for k in kernel if k in given and k in result)
    summed, new = ("".join(k for k in kernel if k not in side) for side in (result, given))
    return shared, summed, new


@operation
class Triangular(Operation):
    """Solves w = σ(v + `matrix` w) for a strictly lower triangular matrix, neuron by neuron."""

    is_affine = False

    matrix: np.ndarray
    activation: Elementwise

    @property
    def rank(self) -> int:
        return 1

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        w, matrix = arrays[0].copy(), like(self.matrix, arrays[0])
        for i in range(len(matrix)):
            w[..., i] = self.activation(np.asarray(w[..., i] + w[..., :i] @ matrix[i, :i]))
        return w


@operation
class Sliding(Operation):
    """Looks at windows of an image whose channels come last."""

    taps: tuple[int, ...]
    strides: tuple[int, ...]
    dilations: tuple[int, ...]
    padding: str  # It is "valid", "same" or "causal", as in Keras.

    @property
    def rank(self) -> int:
        return len(self.taps) + 1

    @property
    def reaches(self) -> tuple[int, ...]:
        return tuple((k - 1) * d + 1 for k, d in zip(self.taps, self.dilations, strict=True))

    def pad_for(self, shape: tuple[int, ...]) -> Pad:
        widths = []
        axes = zip(shape[-self.rank : -1], self.reaches, self.strides, strict=True)
        for size, reach, stride in axes:
            total = max((-(-size // stride) - 1) * stride + reach - size, 0)
            same = total // 2, total - total // 2
            widths.append({"valid": (0, 0), "causal": (reach - 1, 0), "same": same}[self.padding])
        return Pad((*widths, (0, 0)))

    def windows(self, padded: np.ndarray) -> np.ndarray:
        """Returns a view of shape (..., *positions, *taps, channels)."""
        view = np.lib.stride_tricks.sliding_window_view
        found = view(padded, self.reaches, tuple(range(-self.rank, -1)))
        index: Any = (..., *(slice(None, None, n) for n in (*self.strides, *self.dilations, 1)))
        return np.moveaxis(found, -self.rank, -1)[index]

    def by_tap(self, x: np.ndarray, filling: float) -> list[np.ndarray]:
        windows = self.windows(self.pad_for(x.shape).filled(x, filling))
        return [windows[(..., *tap, slice(None))] for tap in np.ndindex(self.taps)]


@operation
class Convolution(Sliding):
    kernel: np.ndarray  # Its shape is (*taps, groups, inputs, outputs).
    bias: np.ndarray

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        [x], (groups, inputs, outputs) = arrays, self.kernel.shape[-3:]
        parts, total = self.by_tap(x, 0), 0
        shape = parts[0].shape[:-1]
        kernels = like(self.kernel, x).reshape(-1, groups, inputs, outputs)
        for part, kernel in zip(parts, kernels, strict=True):
            total = part.reshape(math.prod(shape), groups, inputs).swapaxes(0, 1) @ kernel + total
        return np.swapaxes(total, 0, 1).reshape(*shape, groups * outputs) + like(self.bias, x)


@operation
class MaxPool(Sliding):
    is_affine = False

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        return np.maximum.reduce(self.by_tap(arrays[0], -np.inf))


@operation
class AveragePool(Sliding):
    def counts(self, shape: tuple[int, ...]) -> np.ndarray:
        """Returns how many elements each window holds. Padding does not count."""
        return np.sum(self.by_tap(np.ones((*shape[-self.rank : -1], 1)), 0), axis=0)

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        [x] = arrays
        return np.sum(self.by_tap(x, 0), axis=0) / like(self.counts(x.shape), x)


@operation
class OverAxes(Operation):
    axes: tuple[int, ...]  # They are counted from the end.

    @property
    def rank(self) -> int:
        return -min(self.axes)


class Mean(OverAxes):
    """The mean over the axes, which stay with size 1."""

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        return arrays[0].mean(self.axes, keepdims=True)


class Total(OverAxes):
    """The sum over the axes, which stay with size 1."""

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        return arrays[0].sum(self.axes, keepdims=True)


class Largest(OverAxes):
    """The maximum over the axes, which stay with size 1."""

    is_affine = False

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        return arrays[0].max(self.axes, keepdims=True)


@operation
class Softmax(OverAxes):
    is_affine = False

    is_log: bool = False

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        shifted = arrays[0] - arrays[0].real.max(self.axes, keepdims=True)
        total = np.exp(shifted).sum(self.axes, keepdims=True)
        return shifted - np.log(total) if self.is_log else np.exp(shifted) / total


@operation
class Sparsemax(Operation):
    """The nearest point, along the last axis, whose elements are at least 0 and sum to 1."""

    is_affine = False

    @property
    def rank(self) -> int:
        return 1

    def __call__(self, *arrays: np.ndarray) -> np.ndarray:
        [x] = arrays
        sums = np.cumsum(np.sort(x)[..., ::-1], axis=-1)
        shifted = x - ((sums - 1) / like(np.arange(1, x.shape[-1] + 1), x)).max(-1, keepdims=True)
        return np.where(shifted.real <= 0, 0, shifted)
