"""Proven bounds of convolutions with zero padding, from their kernels."""

import collections
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from keras_robust.certificates._chain import allowance
from keras_robust.certificates._result import all_finite
from keras_robust.numerics._linalg import spectral_norm

# To stay within this many multiplications, a large kernel gets fewer frequencies, and so a looser
# bound.
_MOST_WORK = 2e10


def _phases(kernel: np.ndarray, axis: int, stride: int) -> np.ndarray:
    """Deals the taps of a strided axis into input channels, which leaves a stride of 1."""
    count = min(stride, kernel.shape[axis])
    widths = [(0, -kernel.shape[axis] % count * (k == axis)) for k in range(kernel.ndim)]
    padded = np.pad(kernel, widths)
    taps = [np.take(padded, range(p, padded.shape[axis], count), axis) for p in range(count)]
    return np.concatenate(taps, axis=-2)


def _peak(kernel: np.ndarray, points: Sequence[int]) -> float:
    """Returns the largest singular value of the DFT, over frequencies and groups."""
    if kernel.shape[-2] > kernel.shape[-1]:
        kernel = kernel.swapaxes(-1, -2)
    phases = [
        np.exp(-2j * np.pi * np.outer(range(n), range(k)) / n)
        for n, k in zip(points, kernel.shape, strict=False)
    ]
    phases[0] = phases[0][: points[0] // 2 + 1]  # The rest are their conjugates.
    largest = 0.0
    for leading in np.ndindex(*map(len, phases[:-1])):
        spectrum = kernel
        for phase, index in zip(phases, leading, strict=False):
            spectrum = np.tensordot(phase[index], spectrum, 1)
        spectrum = np.tensordot(phases[-1], spectrum, 1)
        largest = max(
            largest, np.linalg.eigvalsh(spectrum @ spectrum.conj().swapaxes(-1, -2)).max()
        )
    return math.sqrt(largest)


def polyphase(
    kernel: np.ndarray,
    strides: Sequence[int],
    dilations: Sequence[int],
    outputs: Sequence[int | None],
) -> tuple[np.ndarray, list[float]]:
    """Returns an equal kernel with no strides, and how many points on each axis hold the
    convolution.
    """
    enough = []
    for axis, (stride, dilation, size) in enumerate(zip(strides, dilations, outputs, strict=True)):
        common = math.gcd(stride, dilation)
        kernel = _phases(kernel, axis, stride // common)
        spread = math.inf if size is None else max(math.ceil(size * common / dilation), 1)
        enough.append(spread + kernel.shape[axis] - 1)
    return kernel, enough


def convolution_norm(
    kernel: np.ndarray,
    strides: Sequence[int],
    dilations: Sequence[int],
    outputs: Sequence[int | None],
) -> float:
    """Bounds the norm of a kernel of shape (*taps, groups, inputs, outputs), at any padding.

    `outputs` is the output's size along each axis, where that is known. The convolution is then
    part of a circular one on a few more points. Otherwise, a trigonometric polynomial of degree r
    is at most 1/cos(πr/2N) times its largest value on N points.
    """
    kernel, enough = polyphase(kernel, strides, dilations, outputs)
    degrees = [taps - 1 for taps in kernel.shape[:-3]]
    each = 4 * math.prod(kernel.shape[-3:]) * min(kernel.shape[-2:]) + 2000
    for density in (16, 8, 4):
        points = [int(min(n, max(density * r, 1))) for n, r in zip(enough, degrees, strict=True)]
        if each * math.prod(points) <= _MOST_WORK:
            break
    axes = zip(points, enough, degrees, strict=True)
    loss = math.prod(1 if n == full else math.cos(math.pi * r / (2 * n)) for n, full, r in axes)
    return _peak(kernel, points) / loss * (1 + 1e-12)


class Window(NamedTuple):
    """A convolution over channels that come last. With no taps, it is a dense layer."""

    kernel: np.ndarray  # Its shape is (*taps, inputs, outputs).
    strides: tuple[int, ...] = ()
    dilations: tuple[int, ...] = ()
    outputs: tuple[int | None, ...] = ()


class Metrics(NamedTuple):
    """Hints for an activation w = σ(v): at each position it has the sizes ‖Cᵀv‖ and ‖D⁻¹w‖."""

    multipliers: np.ndarray
    before: np.ndarray  # This is C above.
    after: np.ndarray  # This is D above.


def chain_norm(windows: Sequence[Window], metrics: Sequence[Metrics]) -> float:
    """Returns the bound of convolutions with an activation of slope in [0, 1] between each two.

    With Λ the multipliers, let t = ‖[Λ^½ C⁻ᵀ  Λ^-½ D⁻ᵀ]‖²/2. As ΔwᵀΛΔw ≤ ΔwᵀΛΔv, the activation
    has ‖D⁻¹Δw‖ ≤ t‖CᵀΔv‖. What remains is the norm of each kernel between its two metrics.
    """
    kernels, bound = [window.kernel for window in windows], 1.0
    for k, (multipliers, C, D) in enumerate(metrics):
        if not all_finite([multipliers, C, D]) or multipliers.min() <= 0:
            return math.inf
        root = np.sqrt(multipliers)[:, None]
        scaled = C / root, D * root
        if max(map(np.linalg.cond, scaled)) > 1e5:  # Their inverses must be accurate.
            return math.inf
        t = spectral_norm(np.vstack([np.linalg.inv(factor) for factor in scaled])) ** 2 / 2
        bound *= t * (1 + 1e3 * allowance(len(C)))
        kernels[k], kernels[k + 1] = kernels[k] @ C, D.T @ kernels[k + 1]
    for kernel, window in zip(kernels, windows, strict=True):
        is_dense = kernel.ndim == 2
        bound *= (
            spectral_norm(kernel)
            if is_dense
            else convolution_norm(kernel[..., None, :, :], *window[1:])
        )
    return bound


def _lift_norm(lift: np.ndarray, strides: Sequence[int]) -> float:
    """Bounds a kernel's norm by the sum of its autocorrelations'.

    For a lossless one it is exact.
    """
    kernel = lift[..., None, :, :]
    for axis, stride in enumerate(strides):
        kernel = _phases(kernel, axis, stride)
    kernel, lags = kernel[..., 0, :, :], collections.defaultdict[tuple, Any](float)
    for a, b in itertools.product(np.ndindex(kernel.shape[:-2]), repeat=2):
        lags[tuple(np.subtract(a, b))] += kernel[a] @ kernel[b].T
    return math.sqrt(sum(map(spectral_norm, lags.values())))


class LiftedKernel(Protocol):
    """The weights of a zero-padded sandwich convolution, with the hints for its proof."""

    @property
    def kernel(self) -> np.ndarray: ...
    @property
    def mix(self) -> np.ndarray | None: ...
    @property
    def psi(self) -> np.ndarray: ...
    @property
    def B(self) -> np.ndarray: ...
    @property
    def lift(self) -> np.ndarray: ...


def sandwich_convolution_gain(m: LiftedKernel, strides: Sequence[int]) -> float:
    """Returns the bound of h ↦ `mix`ᵀ σ(`kernel` ∗ h + b), at any size and any zero padding.

    Let K = `kernel` Ψ/√2 and L = Ψ⁻¹`mix`/√2. If the operator [L K] has norm t, the layer is
    t²-Lipschitz. B and the lift are only hints, which split K into two parts of known norm.
    """
    if not all_finite(m) or (m.psi is not None and not np.all(m.psi > 0)):
        return math.nan
    K = m.kernel if m.mix is None else m.kernel * m.psi / math.sqrt(2)
    rest = np.linalg.norm(K - m.lift @ m.B.T, 2, (-2, -1)).sum()
    lifted = _lift_norm(m.lift, strides) * m.B
    if m.mix is None:
        return float(spectral_norm(lifted) + rest)
    return (
        float(spectral_norm(np.hstack([m.mix / m.psi[:, None] / math.sqrt(2), lifted])) + rest) ** 2
    )
