"""RENs that contract, and are Lipschitz, in ℓ∞ or ℓ1. The explicit model is an ordinary REN's.

Contraction in such weighted norms is due to Davydov, Proskurnikov & Bullo, and to Jafarpour et al.
(2021). φ = 2w − v is 1-Lipschitz in v, neuron by neuron. With [x⁺; v; y] = G [x; φ; u] + biases:

    G = (1 − μ) diag(η, ξ, γI) N diag(ᾱ/η, 1/ξ, I)

where N's rows (for ℓ1, its columns) have absolute sums of at most 1, and μ allows for rounding.
"""

import dataclasses
import math

import numpy as np
from numpy.typing import ArrayLike

from keras_robust import _arguments
from keras_robust.backend import Tensor, impl
from keras_robust.certificates._peak import peak_certificate
from keras_robust.certificates._result import Certificate
from keras_robust.families._gain import root_gamma
from keras_robust.families._guarantees import Lipschitz
from keras_robust.families.recurrent._family import Arrays, StartOptions
from keras_robust.families.recurrent._linear_system import LinearSystem
from keras_robust.families.recurrent._recurrent import Direct, RecurrentSpec, shapes
from keras_robust.families.recurrent._ren import RENExplicit, RENForm
from keras_robust.numerics._linalg import machine_epsilon

_LOG_LIMIT = 15.0


@impl.fuse
def _convert(static: tuple[RecurrentSpec, str], direct: Direct) -> tuple[RENExplicit, Direct]:
    spec, norm = static
    nu, nx, nv, ny = spec[:4]
    inner, rows = nx + nv, 0 if spec.output_is_state else ny

    def constant(array: ArrayLike) -> Tensor:
        return impl.constant(array, spec.dtype)

    sizes = {"leak": nx, "eta": nx, "xi": nv, "bx": nx, "bv": nv, "by": ny}
    p = {
        name: constant(np.zeros(size)) for name, size in sizes.items() if name not in direct
    } | direct
    eta, xi = (impl.exp(impl.clip(p[name], -_LOG_LIMIT, _LOG_LIMIT)) for name in ("eta", "xi"))
    leak = 1 / (1 + impl.exp(-impl.clip(p["leak"], -30.0, 30.0)))
    free, counted = np.ones((2, inner + rows, inner + nu))
    free[nx:inner, nx:inner] = np.tri(nv, k=-1)
    if spec.guarantee is None:
        counted[inner:], counted[:, inner:] = 0, 0
    N, counted = p["W"] * constant(free), constant(counted)
    sums = impl.clip(impl.total(impl.absolute(N) * counted, int(norm == "inf")), 1.0, math.inf)
    lines = len(free) if norm == "inf" else inner + nu
    share = impl.concatenate([leak, constant(np.ones(lines - nx))], 0)
    sums, share = (sums[:, None], share[:, None]) if norm == "inf" else (sums, share)
    N = share * N * (counted / sums + (1 - counted)) + (1 - share) * constant(np.eye(*free.shape))
    columns = np.concatenate([np.full(nx, spec.rate), np.ones(nv + nu)])
    N = N * constant((1 - (inner + 16) * machine_epsilon(spec.dtype)) * columns)

    # This changes variables from φ to w. It comes before η and ξ, while I + N22 is well
    # conditioned.
    to_x, to_v, to_y = impl.split(
        N * constant(np.r_[np.ones(nx), np.full(nv, 2), np.ones(nu)]), (nx, nv, rows), 0
    )
    if nv:
        inverse = impl.inverse(impl.identity(nv, N) + to_v[:, nx:inner] / 2)
        to_v = impl.matmul(inverse, to_v) * constant(free[nx:inner])
        to_x, to_y = (m - impl.matmul(m[:, nx:inner] / 2, to_v) for m in (to_x, to_y))
    if isinstance(spec.guarantee, Lipschitz):
        to_y = to_y * root_gamma(direct, spec.guarantee.gamma) ** 2
    across = impl.concatenate([eta, xi, constant(np.ones(nu))], 0)
    to_y = constant(np.eye(nx, inner + nu)) if spec.output_is_state else to_y / across
    (A, B1, B2), (C1, D11, D12), (C2, D21, D22) = (
        impl.split(m, (nx, nv, nu), 1)
        for m in (to_x * (eta[:, None] / across), to_v * (xi[:, None] / across), to_y)
    )
    biases = eta * leak * p["bx"], xi * p["bv"], p["by"]
    return RENExplicit(A, B1, B2, C1, C2, D11, D12, D21, D22, *biases), {"eta": eta, "xi": xi}


@dataclasses.dataclass(frozen=True)
class PeakFamily(RENForm):
    name = "peak"

    norm: str = "inf"  # It is "inf" or "1", as text because JSON has no infinity.

    @property
    def gain_norm(self) -> float:
        return float(self.norm)

    def check(self, spec: RecurrentSpec, initialization: str | LinearSystem) -> None:
        because = f"with `norm={self.norm}`"
        if not isinstance(spec.guarantee, Lipschitz | None):
            raise _arguments.refuse(
                "guarantee", spec.guarantee, f"None or a `Lipschitz`, {because}"
            )
        if not spec.feedthrough and not spec.output_is_state:
            raise _arguments.refuse("feedthrough", False, f"True {because}")
        if not isinstance(initialization, str):
            raise _arguments.refuse("norm", float(self.norm), "2, to start from a linear system")

    def start(self, spec: RecurrentSpec, options: StartOptions) -> Arrays:
        nu, nx, nv, ny = spec[:4]
        shape = nx + nv + (0 if spec.output_is_state else ny), nx + nv + nu
        W = options.rng.normal(size=shape) / math.sqrt(max(nx + nv, 1))
        W[nx + nv :] *= not options.zero_output
        is_random = options.initialization == "random"
        leak = np.full(nx, 0.9) if is_random else np.geomspace(0.02, 0.5, nx) / options.substeps
        return {"W": W, "leak": np.log(leak / (1 - leak)), "eta": np.zeros(nx), "xi": np.zeros(nv)}

    def convert(self, spec: RecurrentSpec, direct: Direct) -> tuple[RENExplicit, Direct]:
        return _convert((spec, self.norm), direct)

    def certificate(self, spec: RecurrentSpec, explicit: RENExplicit, proof: Arrays) -> Certificate:
        gamma = spec.guarantee.gamma if isinstance(spec.guarantee, Lipschitz) else None
        return peak_certificate(
            explicit, proof["eta"], proof["xi"], float(self.norm), spec.rate, gamma
        )

    def sector_form(self, explicit: RENExplicit, proof: Arrays) -> tuple:
        """Returns the identity as the metric, since this family's own metric is not quadratic."""
        return explicit, np.eye(len(explicit.A)), np.ones(len(explicit.D11))

    def stored_shapes(self, spec: RecurrentSpec) -> dict[str, tuple[int, ...]]:
        return shapes(*spec[:4]) | {"eta": (spec.nx,), "xi": (spec.nv,)}
