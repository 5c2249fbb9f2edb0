"""Sandwich layers and LBDNs (Wang & Manchester, 2023).

    [X; Y] = alpha · XY / ‖XY‖_F,    M = (I + X − Xᵀ + YᵀY)⁻¹
    Aᵀ = 2M − I,    Bᵀ = −2YM,    Ψ = diag(exp d)

A layer is h ↦ √2 AᵀΨ σ(√2 Ψ⁻¹B h + b), or h ↦ B h + b with no activation.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from keras_robust.backend import Tensor, impl
from keras_robust.families._gain import root_gamma
from keras_robust.numerics._cayley import cayley_blocks, cayley_inverse, rounding_shift
from keras_robust.numerics._linalg import gram, ratio_to_norm, skew, times_inverse, trace

_ROOT_2 = math.sqrt(2)

Direct = dict[str, Tensor]


class SandwichExplicit(NamedTuple):
    """One layer. `psi` is Ψ's diagonal, or `None` with no activation; `b` is `None` if unused."""

    A: Tensor
    B: Tensor
    psi: Tensor | None
    b: Tensor | None


class LBDNExplicit(NamedTuple):
    """An ordinary MLP, h ↦ σ(W[k] h + b[k]), with no σ after the last layer."""

    W: tuple[Tensor, ...]
    b: tuple[Tensor | None, ...]


class Factors(NamedTuple):
    """One layer, before A and B are formed."""

    Y: Tensor  # Divided by `scale`.
    scale: Tensor
    generator: Tensor  # X − Xᵀ + YᵀY
    M: Tensor
    psi: Tensor | None
    b: Tensor | None


class LBDNSpec(NamedTuple):
    depth: int  # Layers with an activation.
    gamma: float
    d_limit: float


def d_limit(compute_dtype: str) -> float:
    """The largest |d| that counts. Any Ψ keeps the bound; this keeps exp(2|d|) from overflowing."""
    return 4.0 if compute_dtype == "float16" else 15.0


def psi_of(d: Tensor | None, limit: float) -> Tensor | None:
    return None if d is None else impl.exp(impl.clip(d, -limit, limit))


def scales(ds: list[np.ndarray], dtype: str) -> list[np.ndarray]:
    """Each layer's Ψ, which is the hint that their certificate needs."""
    return [np.exp(np.clip(d, -d_limit(dtype), d_limit(dtype))) for d in ds]


def start(
    XY: np.ndarray, b: np.ndarray | None, activated: bool, suffix: str = ""
) -> dict[str, np.ndarray]:
    """One layer's first direct parameters, from a random XY."""
    d = np.zeros(XY.shape[-1]) if activated else None
    values = {"XY": XY, "alpha": np.array(np.linalg.norm(XY)), "d": d, "b": b}
    return {name + suffix: value for name, value in values.items() if value is not None}


def start_lbdn(
    widths: list[int], draw_kernel: Callable, draw_bias: Callable | None, zero_output: bool
) -> dict[str, np.ndarray]:
    """An LBDN's first direct parameters. `widths` runs from the inputs to the outputs."""
    direct: dict[str, np.ndarray] = {}
    for k, (m, n) in enumerate(zip(widths, widths[1:], strict=False)):
        XY, b = draw_kernel((n + m, n)), draw_bias((n,)) if draw_bias else None
        last = k == len(widths) - 2
        if last and zero_output:
            # B = 0, while X keeps alpha away from zero, where Y would get no gradient.
            XY[n:] = 0
            b = None if b is None else np.zeros(n)
        direct |= start(XY, b, not last, f"_{k}")
    return direct


def _inverse_of(generator: Tensor) -> Tensor:
    return cayley_inverse(generator, rounding_shift(generator))


def layer_factors(limit: float, direct: Direct, suffix: str = "") -> Factors:
    XY = direct["XY" + suffix]
    n = XY.shape[-1]
    X, Y = impl.split(XY, (n, XY.shape[0] - n), 0)
    # Y is often far larger than YᵀY, so it is never scaled, and its norm comes from that.
    square = gram(Y)
    scale = ratio_to_norm(direct["alpha" + suffix], impl.total(X * X) + trace(square))
    generator = scale * (skew(X) + scale * square)
    psi = psi_of(direct.get("d" + suffix), limit)
    return Factors(Y, scale, generator, _inverse_of(generator), psi, direct.get("b" + suffix))


def _explicit(Y: Tensor, M: Tensor, psi: Tensor | None, b: Tensor | None) -> SandwichExplicit:
    At, Bt = cayley_blocks(Y, M)
    return SandwichExplicit(impl.transpose(At), impl.transpose(Bt), psi, b)


def from_scaled(X: Tensor, Y: Tensor, psi: Tensor | None, b: Tensor | None) -> SandwichExplicit:
    return _explicit(Y, _inverse_of(skew(X) + gram(Y)), psi, b)


def multiply_out(f: Factors) -> SandwichExplicit:
    return _explicit(f.scale * f.Y, f.M, f.psi, f.b)


@impl.fuse
def sandwich_explicit(limit: float, direct: Direct) -> SandwichExplicit:
    return multiply_out(layer_factors(limit, direct))


def row_kernels(A: Tensor, B: Tensor, psi: Tensor | None) -> tuple[Tensor, ...]:
    """The matrices on either side of σ, transposed to act on rows: √2 BᵀΨ⁻¹ and √2 ΨA."""
    if psi is None:
        return (impl.transpose(B),)
    return impl.transpose(B) * (_ROOT_2 / psi), (_ROOT_2 * psi)[:, None] * A


@impl.fuse
def sandwich_factors(limit: float, direct: Direct) -> tuple[list[Factors], float]:
    return [layer_factors(limit, direct)], 1.0


@impl.fuse
def lbdn_factors(spec: LBDNSpec, direct: Direct) -> tuple[list[Factors], Tensor]:
    layers = [layer_factors(spec.d_limit, direct, f"_{k}") for k in range(spec.depth + 1)]
    return layers, root_gamma(direct, spec.gamma)


@impl.fuse
def lbdn_explicit(spec: LBDNSpec, direct: Direct) -> LBDNExplicit:
    """Merges neighbouring factors: W_k = 2 Ψ_k⁻¹ B_k A_{k−1}ᵀ Ψ_{k−1}, with √γ at both ends."""
    layers, root = lbdn_factors(spec, direct)
    kernels, previous = [], None
    for factors in layers:
        before, *after = row_kernels(*multiply_out(factors)[:3])
        kernels.append(root * before if previous is None else impl.matmul(previous, before))
        previous = after[0] if after else None
    kernels[-1] = root * kernels[-1]
    return LBDNExplicit(tuple(map(impl.transpose, kernels)), tuple(layer.b for layer in layers))


def apply_factors(
    activation: Callable | None, layers: list[Factors], root: Tensor, h: Tensor
) -> Tensor:
    """Applies layers without forming A or B, which is cheaper when `h` has few rows."""
    for k, (Y, scale, generator, M, psi, b) in enumerate(layers):
        gain = -2 * (root if k == 0 else 1) * (root if k == len(layers) - 1 else 1)
        gain = gain * scale if psi is None else gain * _ROOT_2 * scale / psi
        h = times_inverse(impl.matmul(h, Y), generator, M) * gain
        h = h if b is None else h + b
        if psi is not None and activation is not None:
            h = activation(h) * (_ROOT_2 * psi)
            h = 2 * times_inverse(h, impl.transpose(generator), impl.transpose(M)) - h
    return h


def apply_mlp(activation: Callable | None, kernels: tuple, biases: tuple, h: Tensor) -> Tensor:
    for k, (kernel, bias) in enumerate(zip(kernels, biases, strict=True)):
        h = impl.matmul(activation(h) if k and activation else h, kernel)
        h = h if bias is None else h + bias
    return h
