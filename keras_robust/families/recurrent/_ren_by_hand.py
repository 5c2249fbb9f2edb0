"""A REN's conversion and its gradient in NumPy. `_ren.py` has the formulas and the portable form.

Each `g_` is a gradient.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from keras_robust.backend import Tensor
from keras_robust.dynamics import _sequence, kernel
from keras_robust.families.recurrent._recurrent import RecurrentSpec, state_margin
from keras_robust.numerics._linalg import LEAST_SQUARE, rounding_margin


class Parts(NamedTuple):
    """The direct parameters, once any guarantee has given D22 and its part of H."""

    X: Tensor
    Y1: Tensor
    B2: Tensor
    D12: Tensor
    C2: Tensor
    D21: Tensor
    D22: Tensor
    bx: Tensor
    bv: Tensor
    by: Tensor
    rho: Tensor = None
    F: Tensor = None  # The guarantee adds FᵀF to H.


class Layout(NamedTuple):
    spec: RecurrentSpec
    names: tuple[str, ...]  # These name the parts that are given, in order.

    def parts(self, given: tuple) -> Parts:
        return Parts(**dict(zip(self.names, given, strict=False)))


@functools.lru_cache(maxsize=32)
def _below_diagonal(size: int, dtype: np.dtype) -> np.ndarray:
    return np.tri(size, k=-1, dtype=dtype)


def _state_matrix(spec: RecurrentSpec, H: np.ndarray, Y1: np.ndarray) -> tuple:
    """Returns E, what H33's diagonal is raised by, and the margin, as in `state_equation`."""
    nx, size, rate, algebra = spec.nx, len(H), spec.rate**2, kernel.algebra()
    turning = Y1 - Y1.T
    E = (H[:nx, :nx] + H[-nx:, -nx:] / rate + turning) / 2
    diagonal = algebra.diagonal(E)
    diagonal += spec.epsilon * (1 + 1 / rate) / 2
    scale, trial = diagonal + abs(turning).sum(1) / 2, E.copy()
    algebra.add_to_diagonal(trial, rounding_margin(spec.dtype, size) * scale)
    condition = float((scale * abs(algebra.inverse(trial).diagonal())).sum())
    margin = state_margin(spec, size, math.sqrt(condition))
    raised = np.maximum(margin * scale - spec.epsilon, 0)
    diagonal += raised
    return E, spec.epsilon + rate * raised, margin


def convert(layout: Layout, *given: np.ndarray) -> tuple[tuple, Callable]:
    """Returns the matrices to the output, the state and the neurons, and then E, H33 and Λ."""
    spec, p, algebra = layout.spec, layout.parts(given), kernel.algebra()
    nu, nx, known, product = spec.nu, spec.nx, spec.nx + spec.nv, algebra.product
    H = square = product(p.X.T, p.X)
    if p.rho is not None:
        rho, total = float(p.rho), max(float(square.trace()), LEAST_SQUARE)
        H = square * (rho * rho / total)
    if p.F is not None:
        H = H + product(p.F.T, p.F)

    (E, raised, margin), H33 = _state_matrix(spec, H, p.Y1), H[known:, known:].copy()
    algebra.add_to_diagonal(H33, raised)
    inverse, right = algebra.inverse(E), np.concatenate([p.B2, H[known:, :known]], 1)
    state = product(inverse, right)
    for _ in range(2):  # This is the refinement of `refined_solve`.
        state += product(inverse, right - product(E, state))

    H21, H22, below = H[nx:known, :nx], H[nx:known, nx:known], _below_diagonal(spec.nv, H.dtype)
    diagonal = H22.diagonal()
    Lambda = (diagonal + np.maximum(margin * diagonal, spec.epsilon)) / 2
    scale, neurons = -1 / Lambda[:, None], np.concatenate([-p.D12, H21, H22 * below], 1)
    neurons *= scale
    rows = (p.by, p.D22, p.C2, p.D21), (p.bx, state), (p.bv, neurons)
    matrices = [np.concatenate([bias[:, None], *blocks], 1) for bias, *blocks in rows]

    def pull(g_y: np.ndarray, g_x: np.ndarray, g_v: np.ndarray, *_: np.ndarray) -> list:
        """Maps the matrices' gradients to the parts'. The proof and the margins have none."""
        g_right, g_rows = product(inverse.T, g_x[:, 1:]), g_v[:, 1:] * scale
        g_E, g_H = product(g_right, state.T) / -2, np.zeros(square.shape, square.dtype)
        g_H[:nx, :nx], g_H[known:, known:] = g_E, g_E / spec.rate**2
        g_H[known:, :known], g_H[nx:known, :known] = g_right[:, nu:], g_rows[:, nu:]
        g_H22 = g_H[nx:known, nx:known]
        g_H22 *= below
        algebra.add_to_diagonal(g_H22, np.einsum("ij,ij->i", g_rows, neurons) / 2)
        # The gradient of a Gram matrix's factor is that factor times this.
        both = g_H + g_H.T

        found = {} if p.F is None else {"F": product(p.F, both)}
        if p.rho is not None:
            along = algebra.inner(g_H, square) / total
            found["rho"] = 2 * rho * along
            algebra.add_to_diagonal(both, -2 * along if total > LEAST_SQUARE else 0)
            both *= rho * rho / total
        found |= {"X": product(p.X, both), "Y1": g_E - g_E.T}
        found |= {"B2": g_right[:, :nu], "D12": -g_rows[:, :nu], "D22": g_y[:, 1 : 1 + nu]}
        found |= {"C2": g_y[:, 1 + nu : 1 + nu + nx], "D21": g_y[:, 1 + nu + nx :]}
        found |= {"bx": g_x[:, 0], "bv": g_v[:, 0], "by": g_y[:, 0]}
        return [found[name] for name in layout.names]

    return (*matrices, E, H33, Lambda), pull


def convert_and_run(static: tuple, u: np.ndarray, start: np.ndarray, *given: np.ndarray) -> tuple:
    """Returns the outputs and the last state.

    `static` is the layout, the wiring and the activation.
    """
    layout, wiring, activation = static
    converted, pull_conversion = convert(layout, *given)
    outputs, pull_run = _sequence.run_in_numpy(wiring, activation, converted[:3], u, start)

    def pull(*cotangents: np.ndarray) -> list:
        g_u, g_start, *g_matrices = pull_run(*cotangents)
        return [g_u, g_start, *pull_conversion(*g_matrices)]

    return outputs, pull
