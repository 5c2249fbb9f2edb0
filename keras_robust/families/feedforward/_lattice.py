"""The sandwich convolution with zero padding, at any size.

Lipschitz-bounded convolutions in plain kernel form are due to Pauli, Wang, Manchester & Allgöwer
(2023). This construction differs: it is a sandwich layer whose B acts on Φ∗h, where the *lift* Φ is
a kernel whose convolution preserves norms. Φ is a lattice of lossless filters. Along each axis,
every stage moves some channels on by one stride:

    Z = 2 (I + YYᵀ)⁻¹ Y Φ,    Φ ← [Φ − YᵀZ;  Z shifted]

Φ is large, so only `explicit` forms it, for the certificate. A call takes `kernels`, which applies
the stages to Bᵀ, or else `apply_factors`, which applies them to a batch of few pixels.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from keras_robust.backend import Tensor, impl
from keras_robust.families.feedforward import _sandwich as sandwich
from keras_robust.families.feedforward._lift import LatticeSpec, build_lift, pad_axis, square_limit
from keras_robust.numerics._inverse import block_inverse
from keras_robust.numerics._linalg import gram, identity_like, rounding_margin, times_inverse


class LatticeExplicit(NamedTuple):
    """The layer is `mix`ᵀ σ(`kernel` ∗ h + b), in Keras's layouts. The rest prove its bound.

    `kernel` is √2 `lift` BᵀΨ⁻¹, and `mix` is √2 ΨA. With no activation, `kernel` is `lift` Bᵀ, and
    `mix` and `psi` are `None`.
    """

    A: Tensor
    B: Tensor
    psi: Tensor | None
    b: Tensor | None
    lift: Tensor
    kernel: Tensor
    mix: Tensor | None


class Stage(NamedTuple):
    Y: Tensor  # Its norm is capped, and it has a row for each of Φ's channels.
    matrix: Tensor  # (I + YᵀY)/2
    inverse: Tensor  # This is the inverse of `matrix`.


def _stage(Y: Tensor) -> Stage:
    square, limit = gram(Y), square_limit(Y)
    shrink = impl.sqrt(limit / impl.clip(impl.total(square * square), float(limit), math.inf))
    matrix = (identity_like(square) + shrink * square) / 2
    return Stage(impl.sqrt(shrink) * Y, matrix, block_inverse(matrix))


def _split(stage: Stage, lift: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the channels that stay where they are, and those that move on."""
    (Y, matrix, inverse), rows = stage, impl.reshape(lift, (-1, lift.shape[-1]))
    move = times_inverse(impl.matmul(rows, Y), matrix, inverse)
    stay = rows - impl.times_transpose(move, Y)
    return impl.reshape(stay, lift.shape), impl.reshape(move, (*lift.shape[:-1], -1))


def _fold_stage(Y: Tensor, stay: Tensor, move: Tensor, tap: int) -> Tensor:
    """Applies the transpose of `_split` and of its shift. Each tap is a block of `tap` columns."""
    Y, matrix, inverse = _stage(Y)
    later, earlier = ((0, 0), (tap, 0)), ((0, 0), (0, tap))
    change = impl.pad(move, later) - impl.pad(impl.transpose_times(Y, stay), earlier)
    # The inverse multiplies whichever of its two neighbours is smaller.
    if change.shape[1] < Y.shape[0]:
        change = impl.transpose(times_inverse(impl.transpose(change), matrix, inverse))
    else:
        Y = times_inverse(Y, matrix, inverse)
    return impl.add_product(impl.pad(stay, earlier), Y, change)


def _lift_times(spec: LatticeSpec, direct: dict[str, Tensor], matrix: Tensor) -> Tensor:
    """Returns Φ `matrix`, without forming Φ.

    The stages act on `matrix` from the last to the first. So the widest stages meet the fewest
    taps, which for a 3 × 3 kernel saves two fifths of the multiplications.
    """
    for axis in reversed(range(len(spec.kernel_size))):
        size, stride = spec.kernel_size[axis], spec.strides[axis]
        stages, tap = math.ceil(size / stride) - 1, matrix.shape[1]
        for stage in reversed(range(stages)):
            Y = direct[f"Y_{axis}_{stage}"]
            # The first stage may be joined by the phases of a stride that the kernel covers less.
            stay, move, late = impl.split(matrix, (*Y.shape, matrix.shape[0] - sum(Y.shape)), 0)
            matrix = _fold_stage(Y, stay, move, tap)
            if late.shape[0]:
                matrix = impl.concatenate([matrix, impl.pad(late, ((0, 0), (0, tap)))], 0)
        # The phases of the stride, which were blocks of rows, become the taps in between.
        phases = min(size, stride)
        blocks = impl.reshape(matrix, (phases, -1, stages + 1, tap))
        matrix = impl.reshape(impl.permute(blocks, (1, 2, 0, 3)), (-1, (stages + 1) * phases * tap))
        if size % phases:
            matrix = matrix[:, : size * tap]
    kernel = impl.reshape(matrix, (spec.channels, *spec.kernel_size, spec.filters))
    return impl.permute(kernel, (*range(1, len(kernel.shape) - 1), 0, len(kernel.shape) - 1))


def _plain_lift(spec: LatticeSpec, direct: dict[str, Tensor]) -> Tensor:
    def split(name: str, stage: tuple, lift: Tensor, width: int) -> tuple[Tensor, Tensor]:
        return _split(_stage(direct[name]), lift)

    return build_lift(spec, impl, impl.constant(np.eye(spec.channels), spec.dtype), split)


def _room(spec: LatticeSpec, lifted: int) -> float:
    """Returns the factor that shrinks Φ, so that rounding cannot leave its norm above 1."""
    return 1 - rounding_margin(spec.dtype, lifted)


def _without_lift(spec: LatticeSpec, direct: dict[str, Tensor]) -> LatticeExplicit:
    A, B, psi, b = sandwich.multiply_out(sandwich.layer_factors(spec.d_limit, direct))
    before, *after = sandwich.row_kernels(A, B, psi)
    kernel = _lift_times(spec, direct, before * _room(spec, before.shape[0]))
    return LatticeExplicit(A, B, psi, b, None, kernel, after[0] if after else None)


@impl.fuse
def kernels(spec: LatticeSpec, direct: dict[str, Tensor]) -> tuple:
    """Returns `kernel`, `b` and `mix`, which are all that a call needs."""
    found = _without_lift(spec, direct)
    return found.kernel, found.b, found.mix


@impl.fuse
def explicit(spec: LatticeSpec, direct: dict[str, Tensor]) -> LatticeExplicit:
    lift = _plain_lift(spec, direct)
    return _without_lift(spec, direct)._replace(lift=lift * _room(spec, lift.shape[-1]))


def has_few_pixels(spec: LatticeSpec, shape: tuple) -> bool:
    """Says whether `apply_factors` takes images of this shape, and is cheaper than forming the
    kernel.

    For a 3 × 3 kernel and n channels, a training step costs about 110 n² multiplications for each
    pixel in that way. With a kernel it costs 30 n² for each pixel, and 220 n³ more to form it.
    """
    if max(spec.strides) > 1 or not all(isinstance(size, int) for size in shape):
        return False
    return 0 < math.prod(shape[:-1]) <= 2 * min(spec.channels, spec.filters)


@impl.fuse
def factors(spec: LatticeSpec, direct: dict[str, Tensor]) -> tuple[list, dict[str, Stage]]:
    """Returns the sandwich layer and each stage, before any is multiplied by another."""
    stages = {name: _stage(Y) for name, Y in direct.items() if name.startswith("Y_")}
    return [sandwich.layer_factors(spec.d_limit, direct)], stages


@impl.fuse
def apply_factors(
    static: tuple[LatticeSpec, str, Callable | None],
    layer: list,
    stages: dict[str, Stage],
    images: Tensor,
) -> Tensor:
    """Runs the images themselves through the lattice, and then through the sandwich layer."""
    (spec, padding, activation), h = static, images
    for axis, size in enumerate(spec.kernel_size):
        for stage in range(size - 1):
            stay, move = _split(stages[f"Y_{axis}_{stage}"], h)
            # Keras's convolution is a correlation, so a later tap reaches an earlier output.
            parts = pad_axis(impl, stay, axis + 1, 1, 0), pad_axis(impl, move, axis + 1, 0, 1)
            h = impl.concatenate(parts, -1)
        first = {"same": size // 2, "valid": size - 1, "causal": 0}[padding]
        count = images.shape[axis + 1] - (size - 1 if padding == "valid" else 0)
        h = h[(slice(None),) * (axis + 1) + (slice(first, first + count),)]
    rows = impl.reshape(h, (-1, h.shape[-1])) * _room(spec, h.shape[-1])
    outputs = sandwich.apply_factors(activation, layer, 1.0, rows)
    return impl.reshape(outputs, (*h.shape[:-1], spec.filters))
