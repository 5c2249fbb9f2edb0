"""A linear system to start from, and a metric in which it meets the layer's guarantee."""

import dataclasses
import sys
from typing import Any

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from keras_robust import _arguments
from keras_robust.families._supply import remainder
from keras_robust.families.recurrent._recurrent import RecurrentSpec
from keras_robust.numerics._linalg import is_definite, machine_epsilon, psd_root, spectral_norm


@dataclasses.dataclass(frozen=True)
class LinearSystem:
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    D: np.ndarray
    keep_coordinates: bool = False

    @classmethod
    def checked(
        cls, A: ArrayLike, B: ArrayLike, C: ArrayLike, D: ArrayLike, keep_coordinates: bool
    ) -> "LinearSystem":
        A, B, C, D = map(_arguments.matrix, "ABCD", (A, B, C, D))
        nx, nu, ny = len(A), B.shape[1], len(C)
        D = np.zeros((ny, nu)) if D.size == 1 and not D.any() else D
        expected = ((nx, nx), (nx, nu), (ny, nx), (ny, nu))
        for name, matrix, shape in zip("ABCD", (A, B, C, D), expected, strict=True):
            if matrix.shape != shape or not matrix.size:
                raise ValueError(
                    f"Expected `{name}` to be a non-empty matrix of shape {shape}, to match the "
                    f"others. Received: {name}.shape={matrix.shape}"
                )
        return cls(A, B, C, D, _arguments.flag("keep_coordinates", keep_coordinates))

    @classmethod
    def of(
        cls, system: Any, keep_coordinates: bool = False, continuous: bool = False
    ) -> "LinearSystem":
        """Reads `(A, B, C, D)`, or a python-control or SciPy system in the right kind of time."""
        if isinstance(system, list | tuple) and len(system) == 4:
            return cls.checked(system[0], system[1], system[2], system[3], keep_coordinates)
        # A system of python-control's can exist only if that is loaded already.
        control = sys.modules.get("control")
        if control is not None and hasattr(system, "isdtime"):
            fits = system.isctime() if continuous else system.isdtime()
            matrices = control.ss(system)
        elif type(system).__module__.startswith("scipy.signal") and hasattr(system, "to_ss"):
            fits, matrices = (system.dt is None) == continuous, system.to_ss()
        else:
            raise _arguments.refuse(
                "system", system, "(A, B, C, D), or a python-control or SciPy system"
            )
        if not fits:
            fix = (
                "Use `REN`"
                if continuous
                else "Discretise it first, or start a `ContinuousREN` from it"
            )
            raise ValueError(
                f"Expected a system in {'continuous' if continuous else 'discrete'} time. {fix}. "
                f"Received: a system with dt={system.dt}"
            )
        return cls.checked(matrices.A, matrices.B, matrices.C, matrices.D, keep_coordinates)

    def get_config(self) -> dict[str, Any]:
        matrices = {name: getattr(self, name).tolist() for name in "ABCD"}
        return matrices | {"keep_coordinates": self.keep_coordinates}


def with_metric(spec: RecurrentSpec, system: LinearSystem) -> tuple[LinearSystem, np.ndarray]:
    """Returns the system and a storage matrix, in new coordinates if the dtype needs them."""
    radius = max(abs(np.linalg.eigvals(system.A)))
    if radius >= spec.rate:
        fix = "The system is unstable." if radius >= 1 else "Raise `contraction_rate`."
        raise ValueError(
            f"Expected the spectral radius of `A` to be below `contraction_rate`. {fix} "
            f"Received: spectral radius={radius:.8g}, contraction_rate={spec.rate}"
        )
    factor = contraction_factor(system.A / spec.rate)
    P = factor.T @ factor
    if spec.guarantee is not None:
        P = dissipation_metric(spec, system)
        factor = psd_root(P)
    if system.keep_coordinates or np.linalg.cond(factor) ** 2 * machine_epsilon(spec.dtype) < 1e-4:
        return system, P
    back = np.linalg.inv(factor)
    moved = LinearSystem(factor @ system.A @ back, factor @ system.B, system.C @ back, system.D)
    return moved, np.eye(spec.nx)


def contraction_factor(A: np.ndarray) -> np.ndarray:
    """Returns T with ‖T A T⁻¹‖ < 1: a factor of Σ (Aᵏ)ᵀAᵏ, which solves the Lyapunov equation.

    Summing the factor by doubling stays accurate where the equation itself is too ill-conditioned
    to solve, as for the companion form of a slow system.
    """
    factor, power = np.eye(len(A)), A
    for _ in range(64):
        factor = np.linalg.qr(np.vstack([factor, factor @ power])).R
        power = power @ power
        if spectral_norm(power) < 1e-9:
            break
    return factor / np.exp(np.mean(np.log(abs(np.diag(factor)))))


def dissipation_metric(spec: RecurrentSpec, system: LinearSystem) -> np.ndarray:
    """Solves the IQC's Riccati equation, with as much slack on the state as it will take."""
    assert spec.guarantee is not None
    A, B, C, D = system.A, system.B, system.C, system.D
    Q, S, _ = matrices = spec.guarantee._built_matrices(spec.nu, spec.ny)
    cross, room = (D.T @ Q + S) @ C, remainder(matrices, D)
    scale = spectral_norm(room) / (spectral_norm(B) or 1) ** 2
    for slack in scale * np.geomspace(1, 1e-12, 25):
        weight = slack * np.eye(spec.nx) - C.T @ Q @ C
        try:
            P = scipy.linalg.solve_discrete_are(
                A / spec.rate, B / spec.rate, (weight + weight.T) / 2, -room, s=-cross.T
            )
        except (np.linalg.LinAlgError, ValueError):
            continue
        P, step = P / spec.rate**2, np.hstack([A, B])
        form = np.block([[spec.rate**2 * P + C.T @ Q @ C, cross.T], [cross, room]])
        if is_definite(P) and is_definite(form - step.T @ P @ step):
            return P
    raise ValueError(
        "Expected the linear system to meet the guarantee strictly, at this contraction rate. "
        f"Received: guarantee={spec.guarantee}, contraction_rate={spec.rate}"
    )
