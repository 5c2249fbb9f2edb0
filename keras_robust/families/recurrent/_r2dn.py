"""Robust recurrent deep networks (Barbara, Wang & Manchester, 2025): direct to explicit.

A REN with D11 = 0, in which w = φ(v) for a 1-Lipschitz LBDN φ. H has two blocks of size nx:

    contracting:  H = XᵀX + εI + diag(C1ᵀC1, 𝓑1𝓑1ᵀ)
    Lipschitz:    H = XᵀX + εI + diag(C1ᵀC1 + C2ᵀC2/γ, 0)
                      + U1 (I − D21ᵀD21/γ)⁻¹ U1ᵀ + U2 (γI − D12ᵀD12)⁻¹ U2ᵀ
                  U1 = [−C2ᵀD21/γ; 𝓑1],   U2 = [−C1ᵀD12; 𝓑2],   D22 = 0

and [A B1 B2] = E⁻¹[H21 𝓑1 𝓑2].
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from keras_robust.backend import Tensor, impl
from keras_robust.certificates._dissipation import BoundedNetwork, dissipation_certificate
from keras_robust.certificates._feedforward import mlp_gain
from keras_robust.certificates._result import Certificate
from keras_robust.dynamics._schedule import Kind, Wiring
from keras_robust.families._gain import root_gamma
from keras_robust.families._guarantees import Lipschitz
from keras_robust.families.feedforward import _sandwich as sandwich
from keras_robust.families.feedforward._sandwich import LBDNSpec, lbdn_explicit
from keras_robust.families.recurrent._family import Arrays, RecurrentFamily, StartOptions
from keras_robust.families.recurrent._recurrent import (
    Direct,
    RecurrentSpec,
    shapes,
    side_by_side,
    state_equation,
    with_constants,
)
from keras_robust.families.recurrent._starting_points import StartingPoint
from keras_robust.numerics._contraction import contraction, free_matrices
from keras_robust.numerics._linalg import (
    dtype_name,
    gram,
    identity_like,
    inverse_factor,
    psd_root,
    rounding_margin,
    spectral_norm,
)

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
    """Returns a strict contraction N, and F with FᵀF = (I − NᵀN)⁻¹."""
    X, Y = p["X" + name], p["Y" + name]
    N = NORM_LIMIT * contraction(X, Y, p.get("Z" + name, X[:0]), tall, epsilon)[0]
    below_one = 1 - 2 * rounding_margin(dtype_name(N), max(N.shape))
    return N, inverse_factor(below_one * identity_like(N) - gram(N))


@impl.fuse
def _convert(specs: tuple[RecurrentSpec, LBDNSpec], direct: Direct) -> tuple[R2DNExplicit, Direct]:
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
    return explicit, {"E": E, "H33": H22} | {k: d for k, d in direct.items() if k.startswith("d_")}


def _start(spec: RecurrentSpec, options: StartOptions) -> Arrays:
    start = StartingPoint(spec, options)
    gamma = spec.guarantee.gamma if isinstance(spec.guarantee, Lipschitz) else None
    if gamma is not None or not spec.feedthrough:
        start.require_no_feedthrough("this R2DN has no feedthrough")
    if gamma is not None:
        for name in ("D12", "D21"):
            start.p[name] *= 0.5 * math.sqrt(gamma) / (spectral_norm(start.p[name]) or 1)

    def term(p: Arrays) -> np.ndarray:
        B1, B2, C1, C2, D12, D21 = (p[name] for name in ("B1", "B2", "C1", "C2", "D12", "D21"))
        if gamma is None:
            return scipy.linalg.block_diag(C1.T @ C1, B1 @ B1.T)
        U1, U2 = np.vstack([-C2.T @ D21 / gamma, B1]), np.vstack([-C1.T @ D12, B2])
        return (
            scipy.linalg.block_diag(C1.T @ C1 + C2.T @ C2 / gamma, np.zeros((spec.nx, spec.nx)))
            + U1 @ np.linalg.solve(np.eye(spec.nv) - D21.T @ D21 / gamma, U1.T)
            + U2 @ np.linalg.solve(gamma * np.eye(spec.nu) - D12.T @ D12, U2.T)
        )

    if start.is_random:
        X = start.normal((2 * spec.nx, 2 * spec.nx))
    else:
        names = ["B1", "C1"] + (["B2", "C2"] if gamma else [])
        names += ["D12"] if gamma and start.is_given else []
        X = psd_root(start.fit(term, names, 2 * spec.nx))

    direct = {"X": X} | start.select("Y1", "B1", "B2", "C1", "C2")
    if gamma is None:
        direct |= start.select("D12", "D21")
        return direct | start.select("D22") if spec.feedthrough else direct
    for name in ("12", "21"):
        free = free_matrices(start.p["D" + name] / (NORM_LIMIT * math.sqrt(gamma)), spec.epsilon)
        direct |= dict(zip((f"X{name}", f"Y{name}", f"Z{name}"), free, strict=True))
    return direct


@impl.fuse
def _pack(_: None, m: R2DNExplicit) -> tuple[Tensor, ...]:
    """Multiplies φ's first and last matrices into their neighbours, which saves two products."""
    biases = [impl.zeros_like(W[:, 0]) if b is None else b for W, b in zip(m.W, m.b, strict=True)]
    inner = [side_by_side(b, W) for b, W in zip(biases[1:], m.W[1:], strict=True)]
    to_hidden = impl.matmul(m.W[0], side_by_side(m.bv, m.D12, m.C1))
    to_hidden = side_by_side(to_hidden[:, 0] + biases[0], to_hidden[:, 1:])
    ends = (m.by, m.D22, m.C2, m.D21), (m.bx, m.B2, m.A, m.B1)
    if not inner:  # φ is linear, so no neurons are left.
        merged = [side_by_side(*linear) + impl.matmul(of_w, to_hidden) for *linear, of_w in ends]
        return *merged, to_hidden[:0]
    merged = []
    for bias, of_u, of_x, of_w in ends:
        of_hidden = impl.matmul(of_w, inner[-1])
        merged.append(side_by_side(bias + of_hidden[:, 0], of_u, of_x, of_hidden[:, 1:]))
    return *merged, to_hidden, *inner[:-1]


@dataclasses.dataclass(frozen=True)
class R2DNFamily(RecurrentFamily):
    name = "r2dn"

    hidden_units: tuple[int, ...]

    def start(self, spec: RecurrentSpec, options: StartOptions) -> Arrays:
        def glorot_normal(shape: tuple[int, int]) -> np.ndarray:
            return options.rng.normal(size=shape) * math.sqrt(2 / sum(shape))

        widths = [spec.nv, *self.hidden_units, spec.nv]
        network = sandwich.start_lbdn(widths, glorot_normal, options.draw_bias, zero_output=False)
        return _start(spec, options) | network

    def convert(self, spec: RecurrentSpec, direct: Direct) -> tuple[R2DNExplicit, Direct]:
        network = LBDNSpec(len(self.hidden_units), 1.0, sandwich.d_limit(spec.dtype))
        return _convert((spec, network), direct)

    def certificate(
        self, spec: RecurrentSpec, explicit: R2DNExplicit, proof: Arrays
    ) -> Certificate:
        scales = sandwich.scales(
            [proof[f"d_{k}"] for k in range(len(self.hidden_units))], spec.dtype
        )
        neurons = BoundedNetwork(mlp_gain([W.T for W in explicit.W], scales, 1.0))
        claims = spec.supply, spec.rate, spec.dtype
        return dissipation_certificate(explicit, proof["E"], proof["H33"], neurons, *claims)

    def wiring(self, spec: RecurrentSpec) -> Wiring:
        layers = self.hidden_units
        return Wiring(spec.nu, spec.nx, spec.ny, layers or (0,), triangular=not layers)

    def pack(self, explicit: R2DNExplicit) -> tuple[Tensor, ...]:
        return _pack(None, explicit)

    def neuron_layers(self, m: R2DNExplicit) -> list[tuple]:
        kinds = [Kind.LAYER] * len(self.hidden_units) + [Kind.LINEAR]
        return [(Kind.LINEAR, m.bv, m.D12, m.C1), *zip(kinds, m.b, m.W, strict=True)]

    def stored_shapes(self, spec: RecurrentSpec) -> dict[str, tuple[int, ...]]:
        result = shapes(*spec[:4]) | dict.fromkeys(("E", "H33"), (spec.nx, spec.nx))
        del result["D11"]
        widths = [spec.nv, *self.hidden_units, spec.nv]
        for k, (inputs, units) in enumerate(zip(widths, widths[1:], strict=False)):
            result |= {f"W_{k}": (units, inputs), f"b_{k}": (units,)}
        return result | {f"d_{k}": (units,) for k, units in enumerate(self.hidden_units)}

    def to_stored(self, explicit: R2DNExplicit, proof: Direct) -> Direct:
        layers = {"W": explicit.W, "b": explicit.b}
        numbered = {f"{name}_{k}": x for name, part in layers.items() for k, x in enumerate(part)}
        return explicit._asdict() | numbered | proof

    def from_stored(self, stored: Direct) -> tuple[R2DNExplicit, Direct]:
        count = len(self.hidden_units) + 1
        layers = {name: tuple(stored[f"{name}_{k}"] for k in range(count)) for name in "Wb"}
        return R2DNExplicit(*((stored | layers)[name] for name in R2DNExplicit._fields)), stored
