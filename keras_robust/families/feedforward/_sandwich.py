"""Sandwich layers and LBDNs (Wang & Manchester, 2023).

    [X; Y] = alpha · XY / ‖XY‖_F,    M = (I + X − Xᵀ + YᵀY)⁻¹
    Aᵀ = 2M − I,    Bᵀ = −2YM,    Ψ = diag(exp d)

A layer is h ↦ √2 AᵀΨ σ(√2 Ψ⁻¹B h + b), or h ↦ B h + b with no activation.
"""

import itertools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from keras_robust.backend import ByHand, Tensor, impl
from keras_robust.dynamics.kernel import pays
from keras_robust.families._gain import root_gamma
from keras_robust.families.feedforward import _sandwich_by_hand as by_hand
from keras_robust.numerics._cayley import cayley_blocks, cayley_inverse, rounding_shift
from keras_robust.numerics._linalg import gram, ratio_to_norm, skew, times_inverse, trace

_ROOT_2 = math.sqrt(2)
_BY_HAND = "XY", "alpha", "d"  # The conversion in NumPy takes these parameters.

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

    Y: Tensor  # The true Y is `scale` times this.
    scale: Tensor
    generator: Tensor  # X − Xᵀ + YᵀY
    M: Tensor
    psi: Tensor | None
    b: Tensor | None


class Kernels(NamedTuple):
    """One layer, as `row_kernels` gives it."""

    matrices: tuple[Tensor, ...]
    b: Tensor | None


class LBDNSpec(NamedTuple):
    depth: int  # It counts the layers that have an activation.
    gamma: float
    d_limit: float


def d_limit(compute_dtype: str) -> float:
    """Returns the largest |d| that counts.

    Any Ψ keeps the bound; this keeps exp(2|d|) from overflowing.
    """
    return 4.0 if compute_dtype == "float16" else 15.0


def psi_of(d: Tensor | None, limit: float) -> Tensor | None:
    return None if d is None else impl.exp(impl.clip(d, -limit, limit))


def scales(ds: list[np.ndarray], dtype: str) -> list[np.ndarray]:
    """Returns each layer's Ψ, which is the hint that their certificate needs."""
    return [np.exp(np.clip(d, -d_limit(dtype), d_limit(dtype))) for d in ds]


def start(
    XY: np.ndarray, b: np.ndarray | None, activated: bool, suffix: str = ""
) -> dict[str, np.ndarray]:
    """Returns one layer's first direct parameters, from a random XY."""
    d = np.zeros(XY.shape[-1]) if activated else None
    values = {"XY": XY, "alpha": np.array(np.linalg.norm(XY)), "d": d, "b": b}
    return {name + suffix: value for name, value in values.items() if value is not None}


def start_lbdn(
    widths: list[int], draw_kernel: Callable, draw_bias: Callable | None, zero_output: bool
) -> dict[str, np.ndarray]:
    """Returns an LBDN's first direct parameters. `widths` runs from the inputs to the outputs."""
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


def row_kernels(A: Tensor, B: Tensor, psi: Tensor | None) -> tuple[Tensor, ...]:
    """Returns the matrices on either side of σ, transposed to act on rows: √2 BᵀΨ⁻¹ and √2 ΨA."""
    if psi is None:
        return (impl.transpose(B),)
    return impl.transpose(B) * (_ROOT_2 / psi), (_ROOT_2 * psi)[:, None] * A


def _plain_kernels(layers: by_hand.Layers, *given: Tensor) -> tuple[Tensor, ...]:
    found: list[Tensor] = []
    for parameters in layers.split(given):
        direct = dict(zip(_BY_HAND, parameters, strict=False))
        A, B, psi, _ = multiply_out(layer_factors(layers.d_limit, direct))
        found += (impl.transpose(B), A) if psi is None else row_kernels(A, B, psi)
    return tuple(found)


_by_hand = impl.by_hand(ByHand(_plain_kernels, by_hand.convert))


def _pays(direct: Direct, suffix: str) -> bool:
    given = [direct[name + suffix] for name in _BY_HAND if name + suffix in direct]
    return pays(by_hand.work(given[0]), *given)


def _converted_in_numpy(
    limit: float, direct: Direct, suffixes: list[str], names: tuple
) -> dict[str, tuple]:
    """Returns, by suffix, the two matrices of each layer that is quicker to convert in NumPy."""
    small = [s for s in suffixes if _pays(direct, s)]
    given = [[direct[name + s] for name in names if name + s in direct] for s in small]
    layers = by_hand.Layers(limit, tuple(map(len, given)))
    found = _by_hand(layers, *itertools.chain(*given)) if small else ()
    return {suffix: found[2 * k : 2 * k + 2] for k, suffix in enumerate(small)}


def cayley_pairs(direct: Direct, suffixes: list[str]) -> list[tuple[Tensor, ...]]:
    """Returns each layer's Bᵀ and A."""
    small, alone = _converted_in_numpy(0, direct, suffixes, _BY_HAND[:2]), by_hand.Layers(0, (2,))
    return [
        small.get(s) or _plain_kernels(alone, direct["XY" + s], direct["alpha" + s])
        for s in suffixes
    ]


@impl.fuse
def sandwich_explicit(limit: float, direct: Direct) -> SandwichExplicit:
    [(Bt, A)] = cayley_pairs(direct, [""])
    return SandwichExplicit(A, impl.transpose(Bt), psi_of(direct.get("d"), limit), direct.get("b"))


def _quickest_forms(limit: float, direct: Direct, suffixes: list[str]) -> list[Factors | Kernels]:
    """Returns each layer, in the form that is quickest to reach."""
    small = _converted_in_numpy(limit, direct, suffixes, _BY_HAND)
    return [
        Kernels(small[s] if "d" + s in direct else small[s][:1], direct.get("b" + s))
        if s in small
        else layer_factors(limit, direct, s)
        for s in suffixes
    ]


@impl.fuse
def sandwich_factors(limit: float, direct: Direct) -> tuple[list[Factors | Kernels], float]:
    return _quickest_forms(limit, direct, [""]), 1.0


@impl.fuse
def lbdn_factors(spec: LBDNSpec, direct: Direct) -> tuple[list[Factors | Kernels], Tensor]:
    layers = _quickest_forms(spec.d_limit, direct, [f"_{k}" for k in range(spec.depth + 1)])
    return layers, root_gamma(direct, spec.gamma)


@impl.fuse
def lbdn_explicit(spec: LBDNSpec, direct: Direct) -> LBDNExplicit:
    """Merges neighbouring factors: W_k = 2 Ψ_k⁻¹ B_k A_{k−1}ᵀ Ψ_{k−1}, with √γ at both ends."""
    layers, root = lbdn_factors(spec, direct)
    kernels, previous = [], None
    for layer in layers:
        is_formed = isinstance(layer, Kernels)
        before, *after = layer.matrices if is_formed else row_kernels(*multiply_out(layer)[:3])
        kernels.append(root * before if previous is None else impl.matmul(previous, before))
        previous = after[0] if after else None
    kernels[-1] = root * kernels[-1]
    return LBDNExplicit(tuple(map(impl.transpose, kernels)), tuple(layer.b for layer in layers))


def apply_factors(
    activation: Callable | None, layers: list[Factors | Kernels], root: Tensor, h: Tensor
) -> Tensor:
    """Applies the layers one by one, as they are. That is cheaper when `h` has few rows."""
    for k, layer in enumerate(layers):
        gain = (root if k == 0 else 1) * (root if k == len(layers) - 1 else 1)
        if isinstance(layer, Kernels):
            first, *after = layer.matrices
            is_one = isinstance(gain, int | float) and gain == 1
            h = apply_mlp(
                activation, (first if is_one else gain * first, *after), (layer.b, None), h
            )
            continue
        Y, scale, generator, M, psi, b = layer
        gain = -2 * gain * (scale if psi is None else _ROOT_2 * scale / psi)
        h = times_inverse(impl.matmul(h, Y), generator, M) * gain
        h = h if b is None else h + b
        if psi is not None and activation is not None:
            h = activation(h) * (_ROOT_2 * psi)
            h = 2 * times_inverse(h, impl.transpose(generator), impl.transpose(M)) - h
    return h


def apply_mlp(activation: Callable | None, kernels: tuple, biases: tuple, h: Tensor) -> Tensor:
    for k, (kernel, bias) in enumerate(zip(kernels, biases, strict=False)):
        h = impl.matmul(activation(h) if k and activation else h, kernel)
        h = h if bias is None else h + bias
    return h
