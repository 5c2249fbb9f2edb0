"""First values of a REN's or R2DN's direct parameters, in NumPy.

For long memory or a given linear system: choose the explicit model and a metric P, form the H that
they imply (H33 = ᾱ⁴P, H11 = E = ᾱ²P, H31 = EA), and take X as the root of what the other terms of
H leave. The parameters that are free to shrink do so until something is left.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from keras_robust.numerics._contraction import free_matrices
from keras_robust.numerics._linalg import is_definite, psd_root, spectral_norm
from keras_robust.parameterizations._guarantees import Lipschitz
from keras_robust.parameterizations._linear_system import LinearSystem, with_metric
from keras_robust.parameterizations._r2dn import NORM_LIMIT
from keras_robust.parameterizations._recurrent import RecurrentSpec, shapes, state_margin
from keras_robust.parameterizations._supply import remainder

Arrays = dict[str, np.ndarray]
Initialization = str | LinearSystem


class _Start:
    """The matrices chosen so far, and the state blocks of H that they call for."""

    def __init__(
        self,
        spec: RecurrentSpec,
        initialization: Initialization,
        zero_output: bool,
        rng: np.random.Generator,
    ) -> None:
        self.spec, self.rng, self.is_random = spec, rng, initialization == "random"
        self.is_given = isinstance(initialization, LinearSystem)
        self.keeps_coordinates = getattr(initialization, "keep_coordinates", False)
        nx, rate, size = spec.nx, spec.rate, shapes(*spec[:4])
        self.p = {name: self.normal(size[name]) for name in ("B1", "B2", "C1", "C2", "D12", "D21")}
        self.p |= {"Y1": self.normal((nx, nx)) * self.is_random, "D22": np.zeros(size["D22"])}
        self.adjustable = ["B1", "B2", "C1", "C2", "D12", "D21"]
        if isinstance(initialization, LinearSystem):
            system, P = with_metric(spec, initialization)
            A, E = system.A, rate**2 * P
            self.p |= {"B2": E @ system.B, "C2": system.C, "D22": system.D}
            self.p |= {name: np.zeros(size[name]) for name in ("B1", "D21")}
            self.adjustable = ["C1", "D12"]
        else:
            # Time constants from 200 steps down to 20. Each state has unit variance under noise.
            A, E = np.diag(rate * (1 - np.geomspace(0.005, 0.05, nx))), np.eye(nx)
            if not self.is_random:
                self.p["B2"] *= np.sqrt(1 - np.diag(A) ** 2)[:, None]
        if zero_output or spec.output_is_state:
            self.p |= {name: np.zeros(size[name]) for name in ("C2", "D21")}
        self.target = np.block([[E, A.T @ E], [E @ A, rate**2 * E]])

    def normal(self, shape: tuple[int, ...]) -> np.ndarray:
        return self.rng.normal(size=shape) / math.sqrt(max(shape[-1], 1))

    def fit(self, term: Callable[[Arrays], np.ndarray], names: list[str], size: int) -> np.ndarray:
        """Shrinks the named matrices until `term` fits. Returns the rest of H's state blocks."""
        E = self.target[: self.spec.nx, : self.spec.nx]
        margin = state_margin(self.spec, size, math.sqrt(np.diag(E) @ np.diag(np.linalg.inv(E))))
        available = self.target - np.diag(
            np.maximum(self.spec.epsilon, margin * np.diag(self.target))
        )
        names = [name for name in names if name in self.adjustable]
        # The adjustable matrices may take half of the room that the fixed ones leave.
        without = self.p | {name: 0 * self.p[name] for name in names}
        floor = term(without)
        # First one by one, so that none shrinks for another's sake, and then together.
        for group in [*([name] for name in names), names]:
            for _ in range(60):
                used = term(without | {name: self.p[name] for name in group}) - floor
                if is_definite(self.target - floor - 2 * used):
                    break
                self.p |= {name: 0.7 * self.p[name] for name in group}
        rest = available - term(self.p)
        if self.keeps_coordinates and not is_definite(rest):
            raise ValueError(
                f"The system's own coordinates are too ill-conditioned for {self.spec.dtype}. Use "
                "a balanced realization, or let them change. Received: keep_coordinates=True"
            )
        return rest

    def select(self, *names: str) -> Arrays:
        unused = ("C2", "D21") if self.spec.output_is_state else ()
        return {name: self.p[name] for name in names if name not in unused}


def _check_no_feedthrough(start: _Start, reason: str) -> None:
    if start.p["D22"].any():
        raise ValueError(f"Expected `D` to be zero, since {reason}. Received: D={start.p['D22']}")


def start_ren(
    spec: RecurrentSpec,
    initialization: Initialization,
    zero_output: bool,
    polar: bool,
    rng: np.random.Generator,
) -> Arrays:
    start = _Start(spec, initialization, zero_output, rng)
    nx, nv, guarantee = spec.nx, spec.nv, spec.guarantee
    if not spec.feedthrough:
        _check_no_feedthrough(start, "`feedthrough` is False")
    elif guarantee is not None and not zero_output and not start.is_given:
        start.p["D22"] = guarantee._small_feedthrough(spec.nu, spec.ny)

    def term(p: Arrays) -> np.ndarray:
        """The guarantee's part of H, with the blocks in the order x, x⁺, w."""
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


def start_r2dn(
    spec: RecurrentSpec, initialization: Initialization, zero_output: bool, rng: np.random.Generator
) -> Arrays:
    start = _Start(spec, initialization, zero_output, rng)
    gamma = spec.guarantee.gamma if isinstance(spec.guarantee, Lipschitz) else None
    if gamma is not None or not spec.feedthrough:
        _check_no_feedthrough(start, "this R2DN has no feedthrough")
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
        return direct | start.select("D12", "D21", *["D22"] * spec.feedthrough)
    for name in ("12", "21"):
        free = free_matrices(start.p["D" + name] / (NORM_LIMIT * math.sqrt(gamma)), spec.epsilon)
        direct |= dict(zip((f"X{name}", f"Y{name}", f"Z{name}"), free, strict=True))
    return direct
