"""What RENs and R2DNs share: their description, and the state equation built from H.

v  = C1 x + D11 w + D12 u + bv
x⁺ = A x  + B1 w  + B2 u  + bx
y  = C2 x + D21 w + D22 u + by
"""

from typing import NamedTuple

import numpy as np

from keras_robust.backend import Tensor, impl
from keras_robust.certificates._dissipation import Supply
from keras_robust.families._supply import Guarantee
from keras_robust.numerics._inverse import block_inverse, refined_solve
from keras_robust.numerics._linalg import (
    identity_like,
    machine_epsilon,
    rounding_margin,
    skew,
)

Direct = dict[str, Tensor]


class RecurrentSpec(NamedTuple):
    """A recurrent model's sizes and claims: nu inputs, nx states, nv neurons and ny outputs."""

    nu: int
    nx: int
    nv: int
    ny: int
    guarantee: Guarantee | None
    rate: float
    dtype: str
    output_is_state: bool
    epsilon: float = 0.0  # This and `feedthrough` matter only to a conversion.
    feedthrough: bool = True

    @property
    def supply(self) -> Supply | None:
        """The guarantee, as its certificate takes it."""
        if (guarantee := self.guarantee) is None:
            return None
        name = repr(guarantee) if len(repr(guarantee)) < 60 else type(guarantee).__name__
        return Supply(
            name, *guarantee._matrices(self.nu, self.ny), guarantee._gain(self.nu, self.ny)
        )


def shapes(nu: int, nx: int, nv: int, ny: int) -> dict[str, tuple[int, ...]]:
    """Returns the shape of each matrix of the explicit model."""
    rows = {"v": nv, "x": nx, "y": ny}
    names = {"v": "C1 D11 D12", "x": "A B1 B2", "y": "C2 D21 D22"}
    result: dict[str, tuple[int, ...]] = {"b" + signal: (size,) for signal, size in rows.items()}
    for signal, size in rows.items():
        for name, columns in zip(names[signal].split(), (nx, nv, nu), strict=True):
            result[name] = (size, columns)
    return result


def side_by_side(bias: Tensor, *matrices: Tensor) -> Tensor:
    """Returns one matrix that acts on [1; u; x; w]."""
    return impl.concatenate([bias[:, None], *matrices], 1)


def with_constants(
    spec: RecurrentSpec, direct: Direct, *derived: str, **more: tuple[int, ...]
) -> Direct:
    """Fills in the parameters that are not variables: zeros, or C2 = I if the output is x."""
    needed = shapes(*spec[:4]) | {"Y1": (spec.nx, spec.nx)} | more
    for name in ("A", "D11", *derived):
        del needed[name]
    constants = {name: np.zeros(shape) for name, shape in needed.items() if name not in direct}
    if spec.output_is_state:
        constants["C2"] = np.eye(spec.nx)
    return {name: impl.constant(value, spec.dtype) for name, value in constants.items()} | direct


def state_margin(spec: RecurrentSpec, size: int, root_condition: Tensor | float) -> Tensor | float:
    """Returns the relative rise of H's diagonal that outweighs rounding in H, A, B1 and B2."""
    return rounding_margin(spec.dtype, size) + machine_epsilon(spec.dtype) * root_condition


def beyond_epsilon(spec: RecurrentSpec, margin: Tensor) -> Tensor:
    """Returns the part of a margin that ε does not already give."""
    return impl.clip(impl.stop_gradient(margin) - spec.epsilon, 0.0, float("inf"))


def state_equation(
    spec: RecurrentSpec, size: int, H11: Tensor, H33: Tensor, Y1: Tensor, right: list[Tensor]
) -> tuple[Tensor, Tensor, Tensor, list[Tensor]]:
    """Forms E = (H11 + H33/ᾱ² + Y1 − Y1ᵀ)/2, and multiplies each of `right` by its inverse.

    It first adds ε and a margin to both diagonals. Adding to H keeps every guarantee, and with the
    margin the certificate holds for the rounded matrices, not only in exact arithmetic. Rounding
    does more harm where E is ill-conditioned, so the margin grows with that.

    Returns:
        E, the raised H33, the margin, and the products.
    """
    if spec.nx == 0:
        return H11, H33, state_margin(spec, size, 0.0), right
    identity, rate = identity_like(H11), spec.rate**2
    E = (H11 + H33 / rate + skew(Y1) + identity * (spec.epsilon * (1 + 1 / rate))) / 2
    fixed = impl.stop_gradient(E)
    scale = impl.diagonal(fixed) + impl.total(impl.absolute(skew(fixed)), 1) / 2
    trial = block_inverse(fixed + identity * (rounding_margin(spec.dtype, size) * scale))
    condition = impl.total(scale * impl.absolute(impl.diagonal(trial)))
    margin = state_margin(spec, size, impl.sqrt(condition))
    raised = identity * beyond_epsilon(spec, margin * scale)
    E, H33 = E + raised, H33 + identity * spec.epsilon + rate * raised
    solution = refined_solve(E, impl.concatenate(right, 1))
    return E, H33, margin, list(impl.split(solution, [matrix.shape[1] for matrix in right], 1))
