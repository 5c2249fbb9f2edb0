"""Searches for a certificate of a REN's gain, apart from the one that it was built with.

For a metric P and multipliers Λ, the gain is at most √t if this form in (Δx, Δw, Δu) is positive:

    |Δx|²_P − |Δx⁺|²_P + 2 ΔwᵀΛ(Δw − Δv) + t |Δu|² − |Δy|²
"""

import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from keras_robust.bounds.search._semidefinite import Inequality, minimize
from keras_robust.certificates._dissipation import searched_gain
from keras_robust.families.recurrent._ren import RENExplicit
from keras_robust.numerics._linalg import is_definite, spectral_norm
from keras_robust.program._signal import Dynamics, Taps

# P has at most this many entries. Past 64 states it is a band, since time goes with the cube of
# this.
_MOST_ENTRIES = 2100
_RIDGE = 1e-7  # P and Λ have this cost, or an unused state or neuron would let them grow for ever.


def scaled(m: RENExplicit, before: np.ndarray, after: np.ndarray) -> RENExplicit:
    """Returns the same weights, with a matrix on their input and one on their output."""
    driven = m._replace(B2=m.B2 @ before, D12=m.D12 @ before, D22=m.D22 @ before)
    return driven._replace(C2=after @ m.C2, D21=after @ m.D21, D22=after @ driven.D22)


def _in_coordinates(m: RENExplicit, T: np.ndarray, roots: np.ndarray) -> RENExplicit:
    """Returns the same REN with the state T x, and with its neurons scaled by `roots`."""
    back, rows = np.linalg.inv(T), roots[:, None]
    return m._replace(
        A=T @ m.A @ back,
        B1=T @ m.B1 / roots,
        B2=T @ m.B2,
        C1=rows * m.C1 @ back,
        D11=rows * m.D11 / roots,
        D12=rows * m.D12,
        C2=m.C2 @ back,
        D21=m.D21 / roots,
    )


def _scales(m: RENExplicit) -> tuple[float, float]:
    """Factors for the input and the output, which bring P, Λ and t near to 1."""
    slowest = sorted(np.linalg.eigvals(m.A), key=abs)[-16:]
    angles = np.concatenate([[0, np.pi], np.angle(slowest)])
    states = np.linalg.solve(
        np.exp(1j * angles)[:, None, None] * np.eye(len(m.A)) - m.A, m.B2[None]
    )
    reach = scipy.linalg.solve_discrete_lyapunov(m.A, m.B2 @ m.B2.T) if m.A.size else m.A
    of_input = math.sqrt(abs(np.trace(reach)) + np.sum(m.D12**2)) or 1.0
    linear = np.linalg.norm(m.C2 @ states + m.D22, axis=(1, 2)).max() / of_input
    return 1 / of_input, 1 / (max(linear, spectral_norm(np.hstack([m.C2, m.D21]))) or 1.0)


def _inequality(m: RENExplicit, rows: np.ndarray, columns: np.ndarray) -> Inequality:
    """Builds the gain's inequality. Its variables are these entries of P, Λ's diagonal, and t."""
    (nx, nv), nu, entries = m.B1.shape, m.D22.shape[1], len(rows)
    x, w, u = np.split(np.eye(nx + nv + nu), [nx, nx + nv])
    following, v = np.hstack([m.A, m.B1, m.B2]), np.hstack([m.C1, m.D11, m.D12])
    y = np.hstack([m.C2, m.D21, m.D22])
    neurons, inputs = 2 * nx + np.arange(nv), 2 * nx + 2 * nv + np.arange(nu)
    halves = np.where(rows == columns, 0.5, 1.0)
    weights = np.concatenate([halves, -halves, np.ones(nv), np.full(nu, 0.5)])
    owners = np.concatenate([np.arange(entries), np.arange(entries + nv), [entries + nv] * nu])
    return Inequality(
        -y.T @ y,
        np.vstack([x, following, w, w - v, u]),
        np.concatenate([rows, nx + rows, neurons, inputs]),
        np.concatenate([columns, nx + columns, nv + neurons, inputs]),
        scipy.sparse.csr_array((weights, (np.arange(len(owners)), owners))),
    )


class GainProof(NamedTuple):
    """A proposed proof of a REN's gain, which has not yet been checked."""

    metric_root: np.ndarray
    multipliers: np.ndarray
    gain: float


def recurrent_gain(dynamics: Dynamics) -> float:
    """Returns a proven bound, or infinity."""
    m = dynamics.explicit
    if is_static(m):
        return spectral_norm(m.D22)
    for root, multipliers, gain in gain_proofs(dynamics):
        if (found := searched_gain(m, root, np.eye(len(root)), multipliers, gain**2)) < math.inf:
            return found
    return math.inf


def is_static(m: RENExplicit) -> bool:
    return not (m.C2.any() or m.D21.any()) or not (m.B2.any() or m.D12.any())


def gain_proofs(dynamics: Dynamics) -> Iterator[GainProof]:
    """Yields the search's iterates, the best first."""
    m, T, multipliers = dynamics
    (ny, nu), nx = m.D22.shape, len(m.A)
    moved = _in_coordinates(m, T, np.sqrt(multipliers))
    of_input, of_output = _scales(moved)
    factors = of_input * np.eye(nu), of_output * np.eye(ny)
    rows, columns = np.triu_indices(nx)
    nearest = np.argsort(columns - rows, kind="stable")[: max(_MOST_ENTRIES, nx)]
    rows, columns = rows[nearest], columns[nearest]
    cost = np.concatenate([_RIDGE * (rows == columns), np.full(len(multipliers), _RIDGE), [1]])
    for found in minimize(_inequality(scaled(moved, *factors), rows, columns), cost):
        P = np.zeros((nx, nx))
        P[rows, columns] = P[columns, rows] = found[: len(rows)]
        if is_definite(P) and found[-1] > 0:
            yield GainProof(
                np.linalg.cholesky(P).T @ T / of_output,
                multipliers * found[len(rows) : -1] / of_output**2,
                math.sqrt(found[-1]) / (of_input * of_output),
            )


def gain_with_surroundings(links: Sequence[np.ndarray | Taps | Dynamics]) -> float:
    """Bounds one REN together with the linear maps on either side.

    Channels in different units need this.
    """
    places = [k for k, link in enumerate(links) if isinstance(link, Dynamics)]
    if len(places) != 1 or isinstance(dynamics := links[places[0]], np.ndarray | Taps):
        return math.inf
    ny, nu = dynamics.explicit.D22.shape
    before, after = as_matrix(links[: places[0]], nu), as_matrix(links[places[0] + 1 :], ny)
    if before is None or after is None or any(isinstance(x, Taps) for x in links[places[0] :]):
        return math.inf
    if before.shape == after.shape == (1, 1):
        return math.inf  # The product of the layers' own bounds is as good.
    if (len(before), after.shape[1]) != (nu, ny):
        return math.inf
    return recurrent_gain(dynamics._replace(explicit=scaled(dynamics.explicit, before, after)))


def as_matrix(links: Sequence[Any], size: int) -> np.ndarray | None:
    """Returns the links as one matrix on columns.

    If none of them shows its size, it has the given one.
    """
    total = np.array(1.0)  # It stays a number or a vector for as long as the matrix is diagonal.
    for link in links:
        if isinstance(link, Taps):
            if total.ndim == 2:
                return None
            # Each tap counts as an input of its own, with its share of its channel's energy.
            channels = np.array(link.channels)
            copies = np.sqrt(np.bincount(channels)[channels])
            total = copies * (total[channels] if total.size > 1 else total)
        elif link.ndim == 2:
            total = link.T @ total if total.ndim == 2 else link.T * total
        else:
            total = np.reshape(link, (-1, 1)) * total if total.ndim == 2 else link * total
    if total.ndim == 2:
        return total
    return np.diag(total.ravel() if total.size > 1 else [total.item()] * size)
