"""`Lipschitz`, `Passive` and `IQC`. They are frozen: one that changed after a build would lie."""

import dataclasses
import math
from typing import Any

import keras
import numpy as np

from keras_robust import _arguments
from keras_robust.backend import Tensor, impl
from keras_robust.families._gain import check_gamma, gamma_from_log, root_gamma
from keras_robust.families._supply import Feedthrough, Guarantee, Matrices
from keras_robust.numerics._contraction import definite_gram
from keras_robust.numerics._linalg import (
    identity_like,
    inverse_factor,
    is_definite,
    psd_root,
    skew,
    spectral_norm,
)

_register = keras.saving.register_keras_serializable(package="keras_robust")
# An eigenvalue of Q counts as zero below this fraction of its norm.
_SINGULAR = 1e-7


@_register
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Lipschitz(Guarantee):
    """For two runs from one state, `Σ ‖Δy‖² ≤ gamma² · Σ ‖Δu‖²` over every horizon.

    Args:
        gamma: The bound, or its first value if it is trained.
        trainable: Whether training may change the bound. Read it from `layer.gamma`.

    Example:

    >>> keras_robust.REN(4, 8, 1, guarantee=keras_robust.Lipschitz(2.0)).gamma
    2.0
    """

    gamma: float
    trainable: bool = False

    def __post_init__(self) -> None:
        trainable = _arguments.flag("trainable", self.trainable)
        vars(self).update(gamma=check_gamma(self.gamma, trainable), trainable=trainable)

    def get_config(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    def _matrices(self, inputs: int, outputs: int) -> Matrices:
        Q, R = -np.eye(outputs) / self.gamma, self.gamma * np.eye(inputs)
        return Q, np.zeros((inputs, outputs)), R

    def _rescaled(self, ratio: float) -> "Lipschitz":
        if self.trainable:
            raise _arguments.refuse("guarantee", self, "a fixed bound, in the data's own units")
        # The new γ is a hair less, so that the scaled model's bound is not rounded to above it.
        return Lipschitz(self.gamma * ratio * (1 - 1e-12))

    def _own_parameters(self) -> dict[str, np.ndarray]:
        return {"log_gamma": np.array(math.log(self.gamma))} if self.trainable else {}

    def _at(self, direct: dict[str, np.ndarray]) -> "Lipschitz":
        return Lipschitz(gamma_from_log(direct["log_gamma"])) if self.trainable else self

    def _gain(self, inputs: int, outputs: int) -> float:
        return self.gamma

    def _scale(self, direct: dict[str, Tensor]) -> Tensor:
        return root_gamma(direct, self.gamma) / math.sqrt(self.gamma)


@_register
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Passive(Guarantee):
    """For two runs from one state, `Σ ΔuᵀΔy ≥ input_index · Σ ‖Δu‖² + output_index · Σ ‖Δy‖²`.

    The layer needs feedthrough, and as many outputs as inputs.

    Args:
        input_index: The excess of input passivity, at least 0.
        output_index: The excess of output passivity, at least 0. Above 0, it also bounds the gain.
            The product of the two must be below 1/4.

    Example:

    >>> layer = keras_robust.REN(4, 8, 2, guarantee=keras_robust.Passive(input_index=0.1))
    """

    input_index: float = 0.0
    output_index: float = 0.0

    def __post_init__(self) -> None:
        for name, value in dataclasses.asdict(self).items():
            vars(self)[name] = _arguments.non_negative(name, value)
        if self.input_index * self.output_index >= 0.25:
            raise ValueError(
                "Expected `input_index * output_index < 1/4`, which every strictly passive system "
                f"meets. Received: input_index={self.input_index}, output_index={self.output_index}"
            )

    def get_config(self) -> dict[str, Any]:
        return dataclasses.asdict(self)

    def _matrices(self, inputs: int, outputs: int) -> Matrices:
        if inputs != outputs:
            raise ValueError(
                "Passivity needs as many outputs as inputs. "
                f"Received: output_units={outputs}, input features={inputs}"
            )
        identity = np.eye(inputs)
        return -2 * self.output_index * identity, identity, -2 * self.input_index * identity

    def _rescaled(self, ratio: float) -> "Passive":
        return Passive(self.input_index * ratio, self.output_index / ratio)

    # With Q = 0 the admissible D22 form a half-space, νI + X3ᵀX3 + Y3 − Y3ᵀ + εI, and not a ball.

    def _feedthrough(
        self, direct: dict[str, Tensor], inputs: int, outputs: int, epsilon: float
    ) -> Feedthrough:
        if self.output_index:
            return super()._feedthrough(direct, inputs, outputs, epsilon)
        excess = definite_gram(direct["X3"], epsilon)
        identity = identity_like(excess)
        D22 = self.input_index * identity + excess + skew(direct["Y3"])
        factor = inverse_factor(2 * excess)
        return Feedthrough(D22, identity, 0 * identity, lambda T: impl.matmul(factor, T))

    def _small_feedthrough(self, inputs: int, outputs: int) -> np.ndarray:
        if self.output_index:
            return super()._small_feedthrough(inputs, outputs)
        return (self.input_index + 0.5) * np.eye(inputs)

    def _feedthrough_parameters(self, D22: np.ndarray, epsilon: float) -> dict[str, np.ndarray]:
        if self.output_index:
            return super()._feedthrough_parameters(D22, epsilon)
        X3 = psd_root(D22 - (self.input_index + epsilon) * np.eye(len(D22)))
        return {"X3": X3, "Y3": (D22 - D22.T) / 4}


@_register
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class IQC(Guarantee):
    """For two runs from one state, `Σ ΔyᵀQΔy + 2ΔuᵀSΔy + ΔuᵀRΔu ≥ 0` over every horizon.

    Args:
        Q: Symmetric and negative semidefinite, of shape (outputs, outputs). If it is singular, the
            layer is built for the stricter `Q − δI`, with δ about 1% of the matrices' scale.
        S: Of shape (inputs, outputs).
        R: Symmetric, of shape (inputs, inputs), with `R − SQ⁻¹Sᵀ` positive definite.

    Example:

    >>> sector = keras_robust.IQC(Q=[[-1.0]], S=[[1.0]], R=[[0.0]])  # A gain between 0 and 2.
    >>> layer = keras_robust.REN(4, 8, 1, guarantee=sector)
    """

    Q: Any
    S: Any
    R: Any

    def __post_init__(self) -> None:
        Q, S, R = (_arguments.matrix(name, getattr(self, name)) for name in "QSR")
        for name, matrix in (("Q", Q), ("R", R)):
            square = matrix.size and matrix.shape[0] == matrix.shape[1]
            if not square or abs(matrix - matrix.T).max() > 1e-6 * abs(matrix).max():
                raise _arguments.refuse(name, matrix.tolist(), "square and symmetric")
        if S.shape != (len(R), len(Q)):
            raise _arguments.refuse(
                "S", S.tolist(), f"of shape (inputs, outputs) = {len(R), len(Q)}"
            )
        Q, R = (Q + Q.T) / 2, (R + R.T) / 2
        # The slack admits a singular Q that was computed in float32.
        if np.linalg.eigvalsh(Q)[-1] > _SINGULAR * spectral_norm(Q):
            raise _arguments.refuse("Q", Q.tolist(), "negative semidefinite")
        for matrix in (Q, S, R):
            matrix.setflags(write=False)
        vars(self).update(Q=Q, S=S, R=R, _definite_Q=_definite_replacement(Q, S, R))

    def get_config(self) -> dict[str, Any]:
        return {name: getattr(self, name).tolist() for name in "QSR"}

    def _matrices(self, inputs: int, outputs: int) -> Matrices:
        if (inputs, outputs) != self.S.shape:
            raise ValueError(
                f"The IQC's matrices are for {len(self.R)} inputs and {len(self.Q)} outputs. "
                f"Received: input features={inputs}, output_units={outputs}"
            )
        return self.Q, self.S, self.R

    def _rescaled(self, ratio: float) -> "IQC":
        # A multiple of a supply rate says the same. Near unit size, it is well above `epsilon`.
        matrices = self.Q / ratio, self.S, self.R * ratio
        return IQC(*(matrix / max(map(spectral_norm, matrices)) for matrix in matrices))

    def _built_matrices(self, inputs: int, outputs: int) -> Matrices:
        return vars(self)["_definite_Q"], *self._matrices(inputs, outputs)[1:]

    def _allows_zero_feedthrough(self) -> bool:
        return is_definite(self.R)


def _definite_replacement(Q: np.ndarray, S: np.ndarray, R: np.ndarray) -> np.ndarray:
    """Returns Q, or Q − δI if Q is singular.

    A small δ makes D22 huge, so the largest one that works is taken.
    """
    q, s, r = map(spectral_norm, (Q, S, R))
    singular = np.linalg.eigvalsh(Q)[-1] >= -_SINGULAR * q
    scale = q or (min(s, s * s / r) if s and r else s or r or 1.0)
    for delta in scale * np.geomspace(1e-2, 1e-6, 9) if singular else [0.0]:
        # Twice δ must work too, or the admissible set could be a sliver.
        if is_definite(R - S @ np.linalg.solve(Q - 2 * delta * np.eye(len(Q)), S.T)):
            return Q - delta * np.eye(len(Q))
    raise ValueError(
        "Expected `R − S Q⁻¹ Sᵀ` to be positive definite; otherwise no system meets the IQC "
        f"strictly. Received: Q={Q.tolist()}, S={S.tolist()}, R={R.tolist()}"
    )
