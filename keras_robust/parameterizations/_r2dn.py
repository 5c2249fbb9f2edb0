"""Robust recurrent deep networks (Barbara, Wang & Manchester, 2025): direct to explicit.

A REN with D11 = 0, in which w = φ(v) for a 1-Lipschitz LBDN φ. H has two blocks of size nx:

    contracting:  H = XᵀX + εI + diag(C1ᵀC1, 𝓑1𝓑1ᵀ)
    Lipschitz:    H = XᵀX + εI + diag(C1ᵀC1 + C2ᵀC2/γ, 0)
                      + U1 (I − D21ᵀD21/γ)⁻¹ U1ᵀ + U2 (γI − D12ᵀD12)⁻¹ U2ᵀ
                  U1 = [−C2ᵀD21/γ; 𝓑1],   U2 = [−C1ᵀD12; 𝓑2],   D22 = 0

and [A B1 B2] = E⁻¹[H21 𝓑1 𝓑2].
"""

from typing import NamedTuple

from keras_robust.backend import Tensor, impl
from keras_robust.numerics._contraction import contraction
from keras_robust.numerics._linalg import (
    dtype_name,
    gram,
    identity_like,
    inverse_factor,
    rounding_margin,
)
from keras_robust.parameterizations._gain import root_gamma
from keras_robust.parameterizations._guarantees import Lipschitz
from keras_robust.parameterizations._recurrent import (
    Direct,
    Implicit,
    RecurrentSpec,
    state_equation,
    with_constants,
)
from keras_robust.parameterizations._sandwich import LBDNSpec, lbdn_explicit

# ‖D12‖ and ‖D21‖ stay below this fraction of √γ, so the inverted matrices stay above 0.002.
NORM_LIMIT = 0.999


class R2DNExplicit(NamedTuple):
    """`v = C1 x + D12 u + bv`, `w = φ(v)`, `x⁺ = A x + B1 w + B2 u + bx`, and
    `y = C2 x + D21 w + D22 u + by`. φ is the MLP with weights `W` and biases `b`."""

    A: Tensor
    B1: Tensor
    B2: Tensor
    C1: Tensor
    C2: Tensor
    D12: Tensor
    D21: Tensor
    D22: Tensor
    bx: Tensor
    bv: Tensor
    by: Tensor
    W: tuple[Tensor, ...]
    b: tuple[Tensor | None, ...]


def _bounded(p: Direct, name: str, tall: bool, epsilon: float) -> tuple[Tensor, Tensor]:
    """A strict contraction N, and F with FᵀF = (I − NᵀN)⁻¹."""
    X, Y = p["X" + name], p["Y" + name]
    N = NORM_LIMIT * contraction(X, Y, p.get("Z" + name, X[:0]), tall, epsilon)[0]
    below_one = 1 - 2 * rounding_margin(dtype_name(N), max(N.shape))
    return N, inverse_factor(below_one * identity_like(N) - gram(N))


@impl.fuse
def convert(specs: tuple[RecurrentSpec, LBDNSpec], direct: Direct) -> tuple[R2DNExplicit, Implicit]:
    spec, network = specs
    nx, product, t = spec.nx, impl.matmul, impl.transpose
    p = with_constants(spec, direct, X=(2 * nx, 2 * nx))
    B1, B2, C1, C2, D12, D21 = (p[name] for name in ("B1", "B2", "C1", "C2", "D12", "D21"))

    def beside(left: Tensor, right: Tensor) -> Tensor:
        return impl.concatenate([left, right], 1)

    # H is the Gram matrix of these rows, which keeps it positive under rounding.
    rows = [p["X"], beside(C1, impl.zeros_like(C1))]
    if isinstance(spec.guarantee, Lipschitz):
        root = root_gamma(direct, spec.guarantee.gamma)
        N12, F12 = _bounded(p, "12", spec.nv >= spec.nu, spec.epsilon)
        N21, F21 = _bounded(p, "21", spec.ny >= spec.nv, spec.epsilon)
        D12, D21 = root * N12, root * N21
        rows += [
            beside(C2 / root, impl.zeros_like(C2)),
            product(F21, beside(-product(t(N21), C2) / root, t(B1))),
            product(F12, beside(-product(t(N12), C1), t(B2) / root)),
        ]
    else:
        rows.append(beside(impl.zeros_like(C1), t(B1)))

    H = gram(impl.concatenate(rows, 0))
    H11, H21, H22 = H[:nx, :nx], H[nx:, :nx], H[nx:, nx:]
    E, H22, _, (A, B1, B2) = state_equation(spec, 2 * nx, H11, H22, p["Y1"], [H21, B1, B2])
    phi = lbdn_explicit(network, {k: v for k, v in direct.items() if k != "log_gamma"})
    explicit = R2DNExplicit(A, B1, B2, C1, C2, D12, D21, p["D22"], p["bx"], p["bv"], p["by"], *phi)
    return explicit, Implicit(E, H22, None)
