"""A proven bound on the norm of a convolution with zero padding, from its kernel's DFT."""

import math
from collections.abc import Sequence

import numpy as np

_MOST_WORK = 2e10  # Multiplications. A large kernel gets fewer frequencies, and a looser bound.


def _phases(kernel: np.ndarray, axis: int, stride: int) -> np.ndarray:
    """Deals the taps of a strided axis into input channels, which leaves a stride of 1."""
    count = min(stride, kernel.shape[axis])
    widths = [(0, -kernel.shape[axis] % count * (k == axis)) for k in range(kernel.ndim)]
    padded = np.pad(kernel, widths)
    taps = [np.take(padded, range(p, padded.shape[axis], count), axis) for p in range(count)]
    return np.concatenate(taps, axis=-2)


def _peak(kernel: np.ndarray, points: Sequence[int]) -> float:
    """The largest singular value of the DFT, over frequencies and groups."""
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


def convolution_norm(
    kernel: np.ndarray,
    strides: Sequence[int],
    dilations: Sequence[int],
    outputs: Sequence[int | None],
) -> float:
    """For a kernel of shape (*taps, groups, inputs, outputs), at any padding.

    `outputs` is the output's size along each axis, where that is known. The convolution is then
    part of a circular one on a few more points. Otherwise, a trigonometric polynomial of degree r
    is at most 1/cos(πr/2N) times its largest value on N points.
    """
    enough = []
    for axis, (stride, dilation, size) in enumerate(zip(strides, dilations, outputs, strict=True)):
        common = math.gcd(stride, dilation)
        kernel = _phases(kernel, axis, stride // common)
        spread = math.inf if size is None else max(math.ceil(size * common / dilation), 1)
        enough.append(spread + kernel.shape[axis] - 1)
    degrees = [taps - 1 for taps in kernel.shape[:-3]]
    each = 4 * math.prod(kernel.shape[-3:]) * min(kernel.shape[-2:]) + 2000
    for density in (16, 8, 4):
        points = [int(min(n, max(density * r, 1))) for n, r in zip(enough, degrees, strict=True)]
        if each * math.prod(points) <= _MOST_WORK:
            break
    axes = zip(points, enough, degrees, strict=True)
    loss = math.prod(1 if n == full else math.cos(math.pi * r / (2 * n)) for n, full, r in axes)
    return _peak(kernel, points) / loss * (1 + 1e-12)
