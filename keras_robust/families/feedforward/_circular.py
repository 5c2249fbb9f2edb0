"""The circular sandwich convolution: a sandwich layer's Cayley transform at each frequency.

A complex matrix P + iQ is carried as the real matrix [[P, −Q], [Q, P]]. Products and inverses
carry over, and the conjugate transpose becomes the transpose, so the dense formulas apply as is.
"""

from collections.abc import Callable
from typing import NamedTuple

from keras_robust.backend import Tensor, impl
from keras_robust.families.feedforward import _sandwich as sandwich
from keras_robust.numerics._fourier import image_transform, kernel_transform
from keras_robust.numerics._linalg import dtype_name, ratio_to_norm


class ConvolutionSpec(NamedTuple):
    size: tuple[int, int]  # This is the output's height and width. A 1-D layer has width 1.
    strides: tuple[int, int]
    d_limit: float


def _as_real(real: Tensor, imaginary: Tensor) -> Tensor:
    top, bottom = impl.concatenate([real, -imaginary], -1), impl.concatenate([imaginary, real], -1)
    return impl.concatenate([top, bottom], -2)


@impl.fuse
def explicit(spec: ConvolutionSpec, direct: dict[str, Tensor]) -> sandwich.SandwichExplicit:
    """Converts the layer.

    A and B have the shapes (frequencies, 2n, 2n) and (frequencies, 2n, 2m).
    """
    XY = direct["XY"] * ratio_to_norm(direct["alpha"], impl.total(direct["XY"] ** 2))
    *kernel_size, rows, n = XY.shape
    transform = kernel_transform(spec.size, (*kernel_size, 1)[:2])
    taps = impl.reshape(XY, (-1, rows * n))
    real, imaginary = (
        impl.reshape(impl.matmul(impl.constant(part, dtype_name(XY)), taps), (-1, rows, n))
        for part in (transform.real, transform.imag)
    )
    X, Y = _as_real(real[:, :n], imaginary[:, :n]), _as_real(real[:, n:], imaginary[:, n:])
    psi = sandwich.psi_of(direct.get("d"), spec.d_limit)
    return sandwich.from_scaled(X, Y, psi, direct.get("b"))


def paired(psi: Tensor | None) -> Tensor | None:
    """Returns Ψ for the real and then the imaginary parts."""
    return None if psi is None else impl.concatenate([psi, psi], 0)


def _convolve(size: tuple[int, int], kernel: Tensor, images: Tensor) -> Tensor:
    """Multiplies each frequency of the images by its matrix of the kernel.

    Images are (height, width, channels, batch): in that order, no step needs a transpose.
    """
    height, width = size
    frequencies, inputs, outputs = kernel.shape
    down, across = (impl.constant(m, dtype_name(images)) for m in image_transform(height, width))
    kept = frequencies // width

    h = impl.matmul(down, impl.reshape(images, (height, -1)))
    h = impl.matmul_each(across, impl.reshape(h, (kept, 2 * width, -1)))
    h = impl.matmul(impl.transpose(kernel), impl.reshape(h, (frequencies, inputs, -1)))
    h = impl.matmul_each(impl.transpose(across), impl.reshape(h, (kept, 2 * width, -1)))
    h = impl.matmul(impl.transpose(down), impl.reshape(h, (2 * kept, -1)))
    return impl.reshape(h, (height, width, outputs // 2, -1))


@impl.fuse
def apply(
    static: tuple[ConvolutionSpec, Callable | None], kernels: tuple, b: Tensor, images: Tensor
) -> Tensor:
    """Applies `sandwich.row_kernels` to images of shape (batch, height, width, channels)."""
    spec, activation = static
    (height, width), (down, across) = spec.size, spec.strides
    channels = images.shape[-1]
    # Space to depth: each block of pixels becomes one pixel, which preserves norms.
    h = impl.reshape(images, (-1, height, down, width, across * channels))
    h = _convolve(spec.size, kernels[0], impl.permute(h, (1, 3, 2, 4, 0)))
    h = h if b is None else h + b[:, None]
    if activation is not None:
        h = _convolve(spec.size, kernels[1], activation(h))
    return impl.permute(h, (3, 0, 1, 2))
