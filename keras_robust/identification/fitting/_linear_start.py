"""The linear model that identification starts from, and the REN that equals it."""

import dataclasses

import numpy as np
import scipy.linalg

from keras_robust.dynamics._schedule import Wiring
from keras_robust.dynamics._sensitivities import Simulator
from keras_robust.families._supply import Guarantee, built_supply, small_feedthrough
from keras_robust.families.recurrent import _ren_arrays
from keras_robust.families.recurrent._linear_system import (
    LinearSystem,
    contraction_factor,
    dissipation_metric,
)
from keras_robust.families.recurrent._recurrent import RecurrentSpec
from keras_robust.families.recurrent._ren_arrays import ProvenREN
from keras_robust.identification.fitting._barrier import Barrier
from keras_robust.identification.fitting._records import Data
from keras_robust.numerics._linalg import spectral_norm

_LAGS = 30
_SLOWEST = 1 - 2e-4  # A starting pole is at most this large.
_NEURON_SPREAD = 0.7


@dataclasses.dataclass(frozen=True)
class Autoregression:
    """y_t = Σ_k of_outputs[k] y_{t−1−k} + Σ_k of_inputs[k] u_{t−k} + a constant."""

    of_outputs: np.ndarray
    of_inputs: np.ndarray

    @classmethod
    def fit(cls, data: Data, fold: int, feedthrough: bool = True) -> "Autoregression":
        """Fits the autoregression by least squares, on all the folds but one."""
        nu, ny = len(data.input_spread), len(data.output_spread)
        typical = int(np.median([len(record.u) for record in data.records]))
        lags = max(min(_LAGS, len(data) // (6 * (nu + ny)), typical // 2), 1)
        width = 1 + (lags + 1) * (nu + ny)
        gram, rows = np.zeros((width, width)), 0
        for record in data.records:
            u, y, known, folds = record.u, record.y, record.known, record.folds
            # Gaps are bridged here only: this model is just a start.
            steps = np.arange(len(y))
            if len(y) <= lags or not known.any(axis=0).all():
                continue
            filled = [np.interp(steps, steps[k], x[k]) for x, k in zip(y.T, known.T, strict=True)]
            both = np.hstack([np.transpose(filled) / data.output_spread, u / data.input_spread])
            windows = np.lib.stride_tricks.sliding_window_view(both, lags + 1, axis=0)[..., ::-1]
            measured = np.flatnonzero(known[lags:].any(axis=1) & (folds[lags:] != fold))
            for part in np.array_split(measured, len(measured) // 4096 + 1):
                block = windows[part].swapaxes(1, 2).reshape(len(part), width - 1)
                block = np.hstack([block, np.ones((len(part), 1))])
                gram, rows = gram + block.T @ block, rows + len(part)
        if not feedthrough:
            gram[ny : ny + nu] = gram[:, ny : ny + nu] = 0
        ridge = (1e-9 * rows + 1e-9) * np.eye(width - ny)
        solution = np.linalg.solve(gram[ny:, ny:] + ridge, gram[ny:, :ny])
        taps = np.vstack([np.zeros((ny, ny)), solution[:-1]]).reshape(lags + 1, ny + nu, ny)
        taps = taps.swapaxes(1, 2)
        return cls(taps[1:, :, :ny], taps[:, :, ny:])

    def impulse_response(self, length: int) -> np.ndarray:
        lags, response = len(self.of_outputs), np.zeros((length, *self.of_inputs.shape[1:]))
        response[: lags + 1] = self.of_inputs
        for t in range(1, length):
            past = response[max(t - lags, 0) : t][::-1]
            response[t] += np.einsum("kij,kjl->il", self.of_outputs[: len(past)], past)
            response[t] = np.clip(response[t], -1e50, 1e50)
        return response

    def reduced(self, data: Data, order: int) -> LinearSystem:
        """Returns a system of this order, from the Hankel matrix of the impulse response."""
        side = max(4 * len(self.of_outputs), 2 * order)
        response = self.impulse_response(2 * side + 1)
        ny, nu = response.shape[1:]
        hankel, shifted = (
            response[first + np.add.outer(np.arange(side), np.arange(side))]
            .swapaxes(1, 2)
            .reshape(side * ny, side * nu)
            for first in (1, 2)
        )
        left, values, right = np.linalg.svd(hankel, full_matrices=False)
        root = np.sqrt(np.maximum(values[:order], 1e-12 * values[0] + 1e-30))
        A = left[:, :order].T @ shifted @ right[:order].T / np.outer(root, root)
        B = root[:, None] * right[:order, :nu] / data.input_spread
        C = data.output_spread[:, None] * left[:ny, :order] * root
        D = data.output_spread[:, None] * response[0] / data.input_spread
        return LinearSystem(A, B, C, D)


def chain_of_lags(data: Data, fold: int, order: int, feedthrough: bool = True) -> LinearSystem:
    """Fits equal lags in series, choosing the pole and the outputs that best fit the free run.

    It suits smooth inputs and slow plants, where an autoregression mostly fits the noise.
    """
    nu, weights, found = len(data.input_spread), np.vstack(data.weights(fold)), []
    y = np.vstack([record.y for record in data.records])
    feeding = (np.arange(order)[:, None] == np.arange(nu) % order) / data.input_spread
    for pole in 1 - np.geomspace(1, 0.003, 12):
        A, B = pole * np.eye(order) + (1 - pole) * np.eye(order, k=-nu), (1 - pole) * feeding
        simulator = Simulator(Wiring(nu, order, 0, (0,), triangular=True), "tanh")
        G = np.hstack([np.zeros((order, 1)), B, A])
        z = np.vstack([simulator.run(G, record.u, np.zeros(order))[1] for record in data.records])
        z[:, 1 : 1 + nu] *= feedthrough
        rows = np.array(
            [
                np.linalg.lstsq(z * w[:, None], x * w, 1e-4)[0]
                for x, w in zip(y.T, weights.T, strict=True)
            ]
        )
        system = LinearSystem(A, B, rows[:, 1 + nu :], rows[:, 1 : 1 + nu])
        found.append((np.sum(((z @ rows.T - y) * weights) ** 2), system))
    return min(found, key=lambda pair: pair[0])[1]


def _stable(A: np.ndarray) -> np.ndarray:
    """Reflects each pole that is too slow into the unit circle, and leaves the others alone."""
    T, U = scipy.linalg.schur(A)
    k = 0
    while k < len(T):
        block = slice(k, k + (2 if k + 1 < len(T) and T[k + 1, k] else 1))
        radius = max(abs(np.linalg.eigvals(T[block, block])))
        T[block, block] *= min(1 / radius, _SLOWEST) / radius if radius > _SLOWEST else 1
        k = block.stop
    return U @ T @ U.T


def linear_ren(system: LinearSystem, guarantee: Guarantee | None) -> ProvenREN:
    """Writes the system as a REN with no neurons, and shrinks it until it meets the guarantee."""
    (nx, nu), ny = system.B.shape, len(system.C)
    A, B, C, D = _stable(system.A), system.B, system.C, system.D
    rate = 1 - 3 * _ren_arrays.MARGIN
    factor = contraction_factor(A / rate)
    P = factor.T @ factor
    if guarantee is not None:
        spec = RecurrentSpec(nu, nx, 0, ny, guarantee, rate, "float64", False)
        centre = small_feedthrough(guarantee, nu, ny)
        for share in [1, *(1 - np.geomspace(0.02, 0.5, 8)), *np.geomspace(0.3, 1e-9, 30)]:
            C, D = share * system.C, centre + share * (system.D - centre)
            try:
                P = dissipation_metric(spec, LinearSystem(A, B, C, D))
                break
            except ValueError:
                continue
    G = np.block([[np.zeros((ny, 1)), D, C], [np.zeros((nx, 1)), B, A]])
    return ProvenREN(G, (P + P.T) / 2, np.zeros(0))


def free_entries(sizes: tuple[int, int, int, int], feedthrough: bool) -> np.ndarray:
    """Returns a mask of the entries of G that are fitted. The others stay zero.

    With no feedthrough, the output reads only the first third of the neurons, and those do not
    read the input.
    """
    nu, nx, nv, ny = sizes
    free = np.ones((ny + nx + nv, 1 + nu + nx + nv), bool)
    free[ny + nx :, 1 + nu + nx :] = np.tri(nv, k=-1, dtype=bool)
    if not feedthrough:
        blind = (nv + 1) // 3
        free[:ny, 1 : 1 + nu] = free[ny + nx : ny + nx + blind, 1 : 1 + nu] = False
        free[:ny, 1 + nu + nx + blind :] = False
    return free


def with_neurons(
    linear: ProvenREN,
    states: np.ndarray,
    sizes: tuple[int, int],
    data: Data,
    guarantee: Guarantee | None,
    rng: np.random.Generator,
    feedthrough: bool = True,
) -> tuple[ProvenREN, np.ndarray]:
    """Adds states and neurons that read the others, and that nothing reads yet.

    Args:
        linear, states: A linear model, and its states along the data.
        sizes: The states and neurons to end with.
        data, guarantee, rng: The samples, the guarantee, and the generator.
        feedthrough: Whether the input may reach the output within a step.

    Returns:
        The REN, whose old states are centred and white, and the affine map [t T] to those.
    """
    m, (nu, old, _, ny), (nx, nv) = linear.blocks(), linear.sizes, sizes
    mean, covariance = states.mean(axis=0), np.atleast_2d(np.cov(states.T))
    values, vectors = np.linalg.eigh(covariance)
    back = vectors * np.sqrt(np.maximum(values, 1e-6 * values[-1] + 1e-30))
    T = np.linalg.inv(back)

    def reading(rows: int, columns: int) -> tuple[np.ndarray, np.ndarray]:
        """Weights on some states and on the inputs, which give unit variance."""
        weights = rng.normal(size=(rows, columns + nu)) / np.sqrt(columns + nu)
        return weights[:, :columns], weights[:, columns:] / data.input_spread

    # Each new state is a lag of a mix of the old signals, no slower than the old states are.
    slowest = min(max(abs(np.linalg.eigvals(m["A"]))), 0.98)
    poles = 1 - np.exp(rng.uniform(np.log(1 - slowest), 0, (nx - old, 1)))
    from_x, from_u = ((1 - poles) * weights for weights in reading(nx - old, old))
    A = np.block([[T @ m["A"] @ back, np.zeros((old, nx - old))], [from_x, np.diagflat(poles)]])
    B, C = np.vstack([T @ m["B2"], from_u]), np.pad(m["C2"] @ back, [(0, 0), (0, nx - old)])
    wider = linear_ren(LinearSystem(A, B, C, m["D22"]), guarantee)
    C1, D12 = (_NEURON_SPREAD * weights for weights in reading(nv, nx))
    usual = np.vstack([record.u for record in data.records]).mean(axis=0)
    bx = np.concatenate([T @ (m["bx"] + m["A"] @ mean - mean), -from_u @ usual])
    blocks = wider.blocks() | {"bx": bx, "by": m["by"] + m["C2"] @ mean, "C1": C1, "D12": D12}
    blocks |= {"B1": np.zeros((nx, nv)), "D21": np.zeros((ny, nv)), "D11": np.zeros((nv, nv))}
    G = _ren_arrays.joined(blocks | {"bv": _NEURON_SPREAD * rng.normal(size=nv) - D12 @ usual})
    G *= free_entries((nu, nx, nv, ny), feedthrough)
    supply = built_supply(guarantee, nu, ny)
    for multiplier in np.geomspace(1, 1e-15, 50) * spectral_norm(wider.P):
        model = ProvenREN(G, wider.P, np.full(nv, multiplier))
        if Barrier(model, supply).value(model._replace(Lambda=2 * model.Lambda)) < np.inf:
            break
    change = np.pad(np.hstack([-T @ mean[:, None], T]), [(0, nx - old), (0, 0)])
    return model, change
