"""Finds the one equilibrium of a REN of tanh neurons under a constant input, and its slopes."""

import numpy as np

from keras_robust.families.recurrent._ren_arrays import ProvenREN

_NUDGE = 1e-4


def _slopes(model: ProvenREN, z: np.ndarray) -> np.ndarray:
    """Returns the slopes of [x⁺; w] with respect to [x⁺; v], at the signals z = [1; u; x; w]."""
    nu, nx, _, _ = model.sizes
    return np.concatenate([np.ones(nx), 1 - z[1 + nu + nx :] ** 2])


def equilibrium(model: ProvenREN, u: np.ndarray) -> np.ndarray:
    """Returns the signals z = [1; u; x; w] at rest, by Newton's method with a line search."""
    nu, nx, nv, ny = model.sizes
    G, unknown = model.G[ny:], slice(1 + nu, None)

    def miss(z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        following = G @ z
        following[nx:] = np.tanh(following[nx:])
        return following - z[unknown], np.concatenate([z[: 1 + nu], following])

    z = np.concatenate([[1], u, np.zeros(nx + nv)])
    error, following = miss(z)
    for _ in range(100):
        if abs(error).max() < 1e-12 * (1 + abs(z).max()):
            break
        jacobian = np.eye(nx + nv) - _slopes(model, following)[:, None] * G[:, unknown]
        step = np.concatenate([np.zeros(1 + nu), np.linalg.solve(jacobian, error)])
        for _ in range(30):
            if np.linalg.norm(miss(z + step)[0]) < np.linalg.norm(error):
                break
            step /= 2
        z = z + step
        error, following = miss(z)
    return z


def resting_state(model: ProvenREN, u: np.ndarray) -> np.ndarray:
    return equilibrium(model, u)[1 + len(u) :][: len(model.P)]


def _by_rows(model: ProvenREN, z: np.ndarray) -> np.ndarray:
    """Returns how [y; x] at rest move with a number that is added to each row of G z."""
    nu, nx, nv, ny = model.sizes
    slopes, own = np.diag(_slopes(model, z)), model.G[:, 1 + nu :]
    moves = np.linalg.solve(np.eye(nx + nv) - slopes @ own[ny:], slopes)
    return np.block([[np.eye(ny), own[:ny] @ moves], [np.zeros((nx, ny)), moves[:nx]]])


def resting_slopes(model: ProvenREN, z: np.ndarray) -> np.ndarray:
    """Returns the derivatives of [y; x] at the equilibrium z, of shape (ny + nx, *G.shape)."""
    return _by_rows(model, z)[..., None] * z


def static_gains(model: ProvenREN, u: np.ndarray) -> np.ndarray:
    """Returns the slopes of the outputs at rest, of shape (outputs, inputs)."""
    by_rows = _by_rows(model, equilibrium(model, u))[: model.sizes[3]]
    return by_rows @ model.G[:, 1 : 1 + len(u)]


def static_gain_slopes(model: ProvenREN, u: np.ndarray, direction: np.ndarray) -> np.ndarray:
    """Returns the derivatives of `static_gains(model, u) @ direction`, of shape (outputs,
    *G.shape).
    """
    above, below = (
        resting_slopes(model, equilibrium(model, u + h * direction)) for h in (_NUDGE, -_NUDGE)
    )
    return (above - below)[: model.sizes[3]] / (2 * _NUDGE)


def linearized_along(model: ProvenREN, signals: np.ndarray) -> tuple[np.ndarray, ...]:
    """Returns (A, B, C, D) at each row of the signals z = [1; u; x; w]."""
    m, nv = model.blocks(), len(model.Lambda)
    slopes = (1 - signals[..., signals.shape[-1] - nv :, None] ** 2) * np.eye(nv)
    K = np.linalg.solve(np.eye(nv) - slopes @ m["D11"], slopes)
    of_x, of_u = K @ m["C1"], K @ m["D12"]
    A, B = m["A"] + m["B1"] @ of_x, m["B2"] + m["B1"] @ of_u
    return A, B, m["C2"] + m["D21"] @ of_x, m["D22"] + m["D21"] @ of_u


def linearized(model: ProvenREN, u: np.ndarray) -> tuple[np.ndarray, ...]:
    """Returns (A, B, C, D) about the equilibrium."""
    return linearized_along(model, equilibrium(model, u))


def from_rest(model: ProvenREN, u: np.ndarray) -> tuple[ProvenREN, np.ndarray]:
    """Returns the same model with its equilibrium for `u` as the zero state, and that state as it
    was.
    """
    (nu, nx, _, ny), state, G = model.sizes, resting_state(model, u), model.G.copy()
    G[:, 0] += G[:, 1 + nu : 1 + nu + nx] @ state
    G[ny : ny + nx, 0] -= state
    return model._replace(G=G), state
