"""Recurrent equilibrium networks (Revay, Wang & Manchester, 2023): direct to explicit.

    H = rho² XᵀX / ‖X‖_F² + εI + Uᵀ𝓡⁻¹U − VᵀQV,   in blocks of sizes nx, nv, nx
    U = [G C2   G D21 − 𝓓12ᵀ   𝓑2ᵀ],    V = [C2  D21  0],    G = D22ᵀQ + S

    Λ = diag(H22)/2,    [A B1 B2] = E⁻¹[H31 H32 𝓑2],    [C1 D11 D12] = Λ⁻¹[−H21 −lower(H22) 𝓓12]

The last two terms of H come with a guarantee. 𝓑2 and 𝓓12 are the direct `B2` and `D12`.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from keras_robust.backend import ByHand, Tensor, impl
from keras_robust.certificates._dissipation import Sector, dissipation_certificate
from keras_robust.certificates._result import Certificate
from keras_robust.dynamics import _sequence
from keras_robust.dynamics._schedule import Kind, Wiring
from keras_robust.dynamics.kernel import pays
from keras_robust.families._supply import remainder
from keras_robust.families.recurrent import _ren_by_hand as by_hand
from keras_robust.families.recurrent._family import Arrays, RecurrentFamily, StartOptions
from keras_robust.families.recurrent._recurrent import (
    Direct,
    RecurrentSpec,
    beyond_epsilon,
    shapes,
    side_by_side,
    state_equation,
    with_constants,
)
from keras_robust.families.recurrent._ren_by_hand import Layout, Parts
from keras_robust.families.recurrent._starting_points import StartingPoint
from keras_robust.numerics._linalg import gram, psd_root, ratio_to_norm, trace


class RENExplicit(NamedTuple):
    """`v = C1 x + D11 w + D12 u + bv` with `w = σ(v)`, `x⁺ = A x + B1 w + B2 u + bx`, and
    `y = C2 x + D21 w + D22 u + by`. D11 is strictly lower triangular."""

    A: Tensor
    B1: Tensor
    B2: Tensor
    C1: Tensor
    C2: Tensor
    D11: Tensor
    D12: Tensor
    D21: Tensor
    D22: Tensor
    bx: Tensor
    bv: Tensor
    by: Tensor


def _parts(spec: RecurrentSpec, direct: Direct) -> Parts:
    size = 2 * spec.nx + spec.nv
    of_guarantee = {"Z3": (0, min(spec.nu, spec.ny))} if spec.guarantee else {}
    p = with_constants(spec, direct, "B1", "C1", X=(size, size), **of_guarantee)
    parts = Parts(*map(p.get, Parts._fields))
    if spec.guarantee is None:
        return parts
    D22, S, L_Q, whiten = spec.guarantee._feedthrough(p, spec.nu, spec.ny, spec.epsilon)
    if size == 0:
        return parts._replace(D22=D22)
    G = S - impl.matmul(impl.transpose(D22), gram(L_Q))
    V = impl.concatenate([p["C2"], p["D21"], impl.zeros_like(p["C2"])], 1)
    driven = [impl.zeros_like(p["B2"]), -p["D12"], p["B2"]]
    U = impl.matmul(G, V) + impl.transpose(impl.concatenate(driven, 0))
    return parts._replace(D22=D22, F=impl.concatenate([whiten(U), impl.matmul(L_Q, V)], 0))


def _from_parts(spec: RecurrentSpec, p: Parts) -> tuple[RENExplicit, Direct]:
    nx, nv, size = spec.nx, spec.nv, 2 * spec.nx + spec.nv
    if size == 0:  # Only y = D22 u + by is left, and TensorFlow crashes on an empty H.
        empty = RENExplicit(p.X, p.X, p.B2, p.X, p.C2, p.X, p.D12, p.D21, p.D22, p.bx, p.bv, p.by)
        return empty, {"E": p.X, "H33": p.X, "Lambda": p.bv}

    # H is a sum of Gram matrices, which keeps it positive under rounding.
    H = gram(p.X)
    if p.rho is not None:
        H = H * ratio_to_norm(p.rho, trace(H)) ** 2
    if p.F is not None:
        H = H + gram(p.F)

    (H11, _, _), (H21, H22, _), (H31, H32, H33) = (
        impl.split(rows, (nx, nv, nx), 1) for rows in impl.split(H, (nx, nv, nx), 0)
    )
    E, H33, margin, (A, B1, B2) = state_equation(spec, size, H11, H33, p.Y1, [H31, H32, p.B2])
    diagonal = impl.diagonal(H22)
    Lambda = (diagonal + spec.epsilon + beyond_epsilon(spec, margin * diagonal)) / 2
    scale = -1 / Lambda[:, None]
    C1, D11, D12 = scale * H21, scale * impl.strictly_lower(H22), -scale * p.D12
    explicit = RENExplicit(A, B1, B2, C1, p.C2, D11, D12, p.D21, p.D22, p.bx, p.bv, p.by)
    return explicit, {"E": E, "H33": H33, "Lambda": Lambda}


@impl.fuse
def _portable(spec: RecurrentSpec, direct: Direct) -> tuple[RENExplicit, Direct]:
    return _from_parts(spec, _parts(spec, direct))


def _pack(m: RENExplicit) -> tuple[Tensor, ...]:
    return (
        side_by_side(m.by, m.D22, m.C2, m.D21),
        side_by_side(m.bx, m.B2, m.A, m.B1),
        side_by_side(m.bv, m.D12, m.C1, m.D11),
    )


def _unpack(spec: RecurrentSpec, matrices: tuple) -> RENExplicit:
    (by, D22, C2, D21), (bx, B2, A, B1), (bv, D12, C1, D11) = (
        impl.split(matrix, (1, spec.nu, spec.nx, spec.nv), 1) for matrix in matrices
    )
    return RENExplicit(A, B1, B2, C1, C2, D11, D12, D21, D22, bx[:, 0], bv[:, 0], by[:, 0])


def _packed(layout: Layout, *given: Tensor) -> tuple:
    explicit, proof = _from_parts(layout.spec, layout.parts(given))
    return *_pack(explicit), *map(impl.stop_gradient, proof.values())


_packed_by_hand = impl.by_hand(ByHand(_packed, by_hand.convert))


def _run(static: tuple, u: Tensor, start: Tensor, *given: Tensor) -> tuple:
    layout, wiring, activation = static
    return _sequence.run(wiring, activation, _packed(layout, *given)[:3], u, start)


_run_by_hand = impl.by_hand(ByHand(_run, by_hand.convert_and_run))


def _for_numpy(spec: RecurrentSpec, direct: Direct, *others: Tensor) -> tuple | None:
    """Returns the layout and its parts, or `None` where the portable form is better."""
    size = 2 * spec.nx + spec.nv
    if not spec.nx or not pays(2 * size**3 + 8 * size * spec.nx**2, *direct.values(), *others):
        return None
    given = {name: x for name, x in _parts(spec, direct)._asdict().items() if x is not None}
    return Layout(spec, tuple(given)), *given.values()


def _start(spec: RecurrentSpec, options: StartOptions, polar: bool) -> Arrays:
    start = StartingPoint(spec, options)
    nx, nv, guarantee = spec.nx, spec.nv, spec.guarantee
    if not spec.feedthrough:
        start.require_no_feedthrough("`feedthrough` is False")
    elif guarantee is not None and not options.zero_output and not start.is_given:
        start.p["D22"] = guarantee._small_feedthrough(spec.nu, spec.ny)

    def term(p: Arrays) -> np.ndarray:
        """Returns the guarantee's part of H, with the blocks in the order x, x⁺, w."""
        if guarantee is None:
            return np.zeros((2 * nx + nv, 2 * nx + nv))
        Q, S, _ = matrices = guarantee._built_matrices(spec.nu, spec.ny)
        V = np.hstack([p["C2"], np.zeros_like(p["C2"]), p["D21"]])
        U = (p["D22"].T @ Q + S) @ V + np.vstack([0 * p["B2"], p["B2"], -p["D12"]]).T
        return U.T @ np.linalg.solve(remainder(matrices, p["D22"]), U) - V.T @ Q @ V

    if start.is_random:
        X = start.normal((2 * nx + nv, 2 * nx + nv))
    else:
        states = start.fit(lambda p: term(p)[: 2 * nx, : 2 * nx], ["B2", "C2"], 2 * nx + nv)
        root = psd_root(states)
        coupling = 0.5 * start.normal((2 * nx, nv))
        if start.is_given:
            # The neurons must not move the state yet, so H32 has to cancel the guarantee's part.
            excess = root[nx:] @ coupling + term(start.p)[nx : 2 * nx, 2 * nx :]
            coupling -= np.linalg.lstsq(root[nx:], excess)[0]
        neurons = np.eye(nv) + 0.3 * start.normal((nv, nv))
        below = np.zeros((nv, nx))
        X = np.block([[root[:, :nx], coupling, root[:, nx:]], [below, neurons, below]])

    direct = {"X": X} | ({"rho": np.array(np.linalg.norm(X))} if polar and X.size else {})
    direct |= start.select("Y1", "B2", "D12", "C2", "D21")
    if spec.feedthrough and guarantee is None:
        direct |= start.select("D22")
    elif spec.feedthrough and guarantee is not None:
        direct |= guarantee._feedthrough_parameters(start.p["D22"], spec.epsilon)
    return direct


@dataclasses.dataclass(frozen=True)
class RENForm(RecurrentFamily):
    """What the families whose explicit weights are a `RENExplicit` have in common."""

    polar: bool = True

    def wiring(self, spec: RecurrentSpec) -> Wiring:
        return Wiring(spec.nu, spec.nx, spec.ny, (spec.nv,), triangular=True)

    def pack(self, m: RENExplicit) -> tuple[Tensor, ...]:
        return _pack(m)

    def neuron_layers(self, m: RENExplicit) -> list[tuple]:
        return [(Kind.LOWER, m.bv, m.D12, m.C1, m.D11)]

    def from_stored(self, stored: Direct) -> tuple[RENExplicit, Direct]:
        return RENExplicit(*(stored[name] for name in RENExplicit._fields)), stored


@dataclasses.dataclass(frozen=True)
class RENFamily(RENForm):
    name = "ren"

    def start(self, spec: RecurrentSpec, options: StartOptions) -> Arrays:
        return _start(spec, options, self.polar)

    def convert(self, spec: RecurrentSpec, direct: Direct) -> tuple[RENExplicit, Direct]:
        if given := _for_numpy(spec, direct):
            found = _packed_by_hand(*given)
            proof = dict(zip(("E", "H33", "Lambda"), found[3:], strict=True))
            return _unpack(spec, found[:3]), proof
        return _portable(spec, direct)

    def matrices(self, spec: RecurrentSpec, direct: Direct) -> tuple[Tensor, ...]:
        if given := _for_numpy(spec, direct):
            return _packed_by_hand(*given)[:3]
        return _pack(_portable(spec, direct)[0])

    def run_direct(
        self, spec: RecurrentSpec, activation: Callable, direct: Direct, u: Tensor, start: Tensor
    ) -> tuple[Tensor, Tensor]:
        wiring = self.wiring(spec)
        is_short = _sequence.is_short(wiring, activation, u)
        if is_short and (given := _for_numpy(spec, direct, u, start)):
            layout, *parts = given
            return _run_by_hand((layout, wiring, activation), u, start, *parts)
        return super().run_direct(spec, activation, direct, u, start)

    def certificate(self, spec: RecurrentSpec, explicit: RENExplicit, proof: Arrays) -> Certificate:
        metric, neurons = (proof["E"], proof["H33"]), Sector(explicit.D11, proof["Lambda"])
        return dissipation_certificate(
            explicit, *metric, neurons, spec.supply, spec.rate, spec.dtype
        )

    def sector_form(self, explicit: RENExplicit, proof: Arrays) -> tuple:
        to_metric = np.linalg.solve(np.linalg.cholesky(proof["H33"]), proof["E"])
        return explicit, to_metric, proof["Lambda"]

    def stored_shapes(self, spec: RecurrentSpec) -> dict[str, tuple[int, ...]]:
        square = (spec.nx, spec.nx)
        return shapes(*spec[:4]) | {"E": square, "H33": square, "Lambda": (spec.nv,)}
