"""The base class of guarantees: an incremental IQC, and how a REN's feedthrough meets it.

For two runs from one state, Σ ΔyᵀQΔy + 2ΔuᵀSΔy + ΔuᵀRΔu ≥ 0. With L_QᵀL_Q = −Q and
L_RᵀL_R = R − SQ⁻¹Sᵀ, the admissible feedthroughs are D22 = −Q⁻¹Sᵀ + L_Q⁻¹ N L_R for ‖N‖ < 1.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np

from keras_robust.backend import Tensor, impl
from keras_robust.numerics._contraction import contraction, free_matrices
from keras_robust.numerics._linalg import dtype_name, is_definite, spectral_norm

Matrices = tuple[np.ndarray, np.ndarray, np.ndarray]


class Feedthrough(NamedTuple):
    """What a guarantee gives the conversion. Below, 𝓡 = R + S D22 + D22ᵀSᵀ + D22ᵀQ D22."""

    D22: Tensor
    S: Tensor
    L_Q: Tensor
    whiten: Callable[[Tensor], Tensor]  # T ↦ F with FᵀF = Tᵀ𝓡⁻¹T


def remainder(matrices: Matrices, D22: np.ndarray) -> np.ndarray:
    """Returns 𝓡 = R + S D22 + D22ᵀSᵀ + D22ᵀQ D22, which must be positive definite."""
    Q, S, R = matrices
    return R + S @ D22 + D22.T @ S.T + D22.T @ Q @ D22


def _ball(matrices: Matrices) -> Matrices:
    """Returns L_Q, L_R and the centre −Q⁻¹Sᵀ."""
    Q, S, R = matrices
    centre = -np.linalg.solve(Q, S.T)
    return np.linalg.cholesky(-Q).T, np.linalg.cholesky(R + S @ centre).T, centre


class Guarantee:
    """An immutable description of an IQC. A subclass needs only `_matrices` and `get_config`."""

    def get_config(self) -> dict[str, Any]:
        raise NotImplementedError

    def _matrices(self, inputs: int, outputs: int) -> Matrices:
        """Returns Q, S and R, or raises `ValueError` for sizes that the guarantee rules out."""
        raise NotImplementedError

    @classmethod
    def from_config(cls, config: dict[str, Any]) -> Self:
        return cls(**config)

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.get_config().items())
        return f"{type(self).__name__}({arguments})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, type(self)) and self.get_config() == other.get_config()

    def __hash__(self) -> int:
        return hash(type(self))

    def _rescaled(self, ratio: float) -> "Guarantee":
        """Returns the guarantee that y = ratio · f(u) meets if f meets this one."""
        raise NotImplementedError

    def _built_matrices(self, inputs: int, outputs: int) -> Matrices:
        """Returns the IQC that the weights are built for, which may be stricter than the one
        promised.
        """
        return self._matrices(inputs, outputs)

    def _own_parameters(self) -> dict[str, np.ndarray]:
        """Returns the first values of any direct parameters that change the guarantee itself."""
        return {}

    def _at(self, direct: dict[str, np.ndarray]) -> "Guarantee":
        """Returns the guarantee that holds at these direct parameters."""
        return self

    def _allows_zero_feedthrough(self) -> bool:
        """Says whether R is positive definite."""
        return is_definite(self._matrices(1, 1)[2])

    def _gain(self, inputs: int, outputs: int) -> float | None:
        """Returns the ℓ2 gain implied by the IQC, or `None` if there is none."""
        Q, S, R = self._built_matrices(inputs, outputs)
        promised = self._matrices(inputs, outputs)[0]
        if not np.array_equal(Q, promised) or not is_definite(-Q):
            return None
        L_Q, L_R, centre = _ball((Q, S, R))
        return spectral_norm(centre) + spectral_norm(np.linalg.inv(L_Q)) * spectral_norm(L_R)

    def _scale(self, direct: dict[str, Tensor]) -> Tensor:
        """Returns the c for which these direct parameters turn (Q, S, R) into (Q/c², S, c²R)."""
        return 1.0

    def _feedthrough(
        self, direct: dict[str, Tensor], inputs: int, outputs: int, epsilon: float
    ) -> Feedthrough:
        """Builds D22 from `X3`, `Y3` and `Z3`, or takes D22 = 0 if there are none."""
        matrices = self._built_matrices(inputs, outputs)
        L_Q, L_R, centre = _ball(matrices)
        dtype, c = dtype_name(direct["by"]), self._scale(direct)

        def tensor(array: np.ndarray) -> Tensor:
            return impl.constant(array, dtype)

        if "X3" in direct:
            free = direct["X3"], direct["Y3"], direct["Z3"]
            N, whiten = contraction(*free, tall=outputs >= inputs, epsilon=epsilon)
            spread = impl.matmul(tensor(np.linalg.inv(L_Q)), impl.matmul(N, tensor(L_R)))
            D22, factor = c * c * (tensor(centre) + spread), L_R
        else:
            D22, whiten = tensor(np.zeros_like(centre)), lambda T: T
            factor = np.linalg.cholesky(matrices[2]).T
        unfactor = tensor(np.linalg.inv(factor).T) / c
        return Feedthrough(
            D22, tensor(matrices[1]), tensor(L_Q) / c, lambda T: whiten(impl.matmul(unfactor, T))
        )

    def _small_feedthrough(self, inputs: int, outputs: int) -> np.ndarray:
        """Returns an admissible D22 near zero, yet well inside the admissible set."""
        L_Q, L_R, centre = _ball(self._built_matrices(inputs, outputs))
        left, values, right = np.linalg.svd(-L_Q @ centre @ np.linalg.inv(L_R), full_matrices=False)
        # Along each direction, stay inside the edge by half a unit of gain, or half the radius.
        radii = np.linalg.norm(np.linalg.solve(L_Q, left), axis=0)
        radii *= np.linalg.norm(right @ L_R, axis=1)
        N = left * np.minimum(values, 1 - 0.5 / np.maximum(radii, 1)) @ right
        return centre + np.linalg.solve(L_Q, N @ L_R)

    def _feedthrough_parameters(self, D22: np.ndarray, epsilon: float) -> dict[str, np.ndarray]:
        """Returns the direct parameters that give an admissible D22."""
        L_Q, L_R, centre = _ball(self._built_matrices(*D22.shape[::-1]))
        X3, Y3, Z3 = free_matrices(L_Q @ (D22 - centre) @ np.linalg.inv(L_R), epsilon)
        return {"X3": X3, "Y3": Y3, "Z3": Z3}


# The guarantees are public classes, so their methods have private names. Other packages ask them
# through these functions, in which `None` stands for contraction alone.


def built_supply(guarantee: Guarantee | None, inputs: int, outputs: int) -> Matrices | None:
    """Returns Q, S and R of the IQC that the weights are built for.

    It refuses sizes that cannot fit.
    """
    return None if guarantee is None else guarantee._built_matrices(inputs, outputs)


def rescaled(guarantee: Guarantee | None, ratio: float) -> Guarantee | None:
    return None if guarantee is None else guarantee._rescaled(ratio)


def own_parameters(guarantee: Guarantee | None) -> dict[str, np.ndarray]:
    return {} if guarantee is None else guarantee._own_parameters()


def current_guarantee(guarantee: Guarantee, direct: dict[str, np.ndarray]) -> Guarantee:
    return guarantee._at(direct)


def needs_feedthrough(guarantee: Guarantee | None) -> bool:
    return guarantee is not None and not guarantee._allows_zero_feedthrough()


def small_feedthrough(guarantee: Guarantee, inputs: int, outputs: int) -> np.ndarray:
    return guarantee._small_feedthrough(inputs, outputs)


def feedthrough_parameters(
    guarantee: Guarantee, D22: np.ndarray, epsilon: float
) -> dict[str, np.ndarray]:
    return guarantee._feedthrough_parameters(D22, epsilon)
