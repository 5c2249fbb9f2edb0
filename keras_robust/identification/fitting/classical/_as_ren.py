"""Writes a model of lags as a REN, so that it is certified, saved and exported like any other."""

import numpy as np
import scipy.linalg

from keras_robust.families.recurrent._linear_system import contraction_factor
from keras_robust.families.recurrent._ren_arrays import MARGIN, ProvenREN
from keras_robust.identification.fitting._equilibrium import resting_state
from keras_robust.identification.fitting._records import Data
from keras_robust.identification.fitting._refinement import Iterate, simulator_of
from keras_robust.identification.fitting.classical._lags import DEAD_TIME, Lags, sampled
from keras_robust.identification.proposing._dead_time import Tap

_NEGLIGIBLE = 1e-5  # A state is dropped below this share of the largest Hankel singular value.


def taps_for(lags: Lags) -> tuple[Tap, ...]:
    """Returns the whole samples of each path's dead time.

    A state holds the fraction that is left.
    """
    delays = np.maximum(lags.shapes[..., DEAD_TIME], 0).astype(int)
    return tuple(
        Tap(k, delay) for k, own in enumerate(delays.T) for delay in sorted({*own.tolist()})
    )


def _path(shape: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Returns a minimal (A, B, C, D) from the path's tap to its output, with ‖A‖ < 1."""
    first, numerator, denominator = sampled(shape.tolist())
    numerator = np.insert(numerator, 0 if first else 3, 0)
    A = np.vstack([-np.append(denominator[1:], 0), np.eye(2, 3)])
    B, C = np.eye(3)[0], numerator[1:] + numerator[0] * A[0]
    # The balanced form comes from factors of the two Gramians, which are summed by doubling.
    reached, seen, power = B[None], C[None], A
    for _ in range(20):
        reached = np.linalg.qr(np.vstack([reached, reached @ power.T]), "r")
        seen, power = np.linalg.qr(np.vstack([seen, seen @ power]), "r"), power @ power
    left, values, right = np.linalg.svd(seen @ reached.T)
    if values[0] < _NEGLIGIBLE:  # The path has no memory.
        return np.zeros((1, 1)), np.zeros(1), np.zeros(1), numerator[0]
    kept = values > _NEGLIGIBLE * values[0]
    there = (left.T @ seen)[kept] / np.sqrt(values[kept, None])
    back = (reached.T @ right.T)[:, kept] / np.sqrt(values[kept])
    A, B, C = there @ A @ back, there @ B, C @ back
    T = contraction_factor(A / (1 - 3 * MARGIN))
    return T @ A @ np.linalg.inv(T), T @ B, C @ np.linalg.inv(T), numerator[0]


def as_ren(lags: Lags, shift: np.ndarray) -> ProvenREN:
    """Returns a REN that reads `taps_for(lags)`.

    The lags were fitted to its inputs plus `shift`.
    """
    taps, (outputs, inputs, _) = taps_for(lags), lags.shapes.shape
    paths = {pair: _path(lags.shapes[pair]) for pair in np.ndindex(outputs, inputs)}
    counts = [len(lags.curves[tap.channel].biases) for tap in taps]
    nu, nx, nv = len(taps), sum(len(path[0]) for path in paths.values()), sum(counts)
    G = np.zeros((outputs + nx + nv, 1 + nu + nx + nv))
    of_y, of_x, of_v = np.split(G, [outputs, outputs + nx])
    neurons = np.split(np.arange(nv), np.cumsum(counts)[:-1])  # Each tap has its own neurons.
    for k, (tap, own) in enumerate(zip(taps, neurons, strict=True)):
        curve = lags.curves[tap.channel]
        of_v[own, 0], of_v[own, 1 + k] = (
            curve.biases + curve.slope * shift[tap.channel],
            curve.slope,
        )
    of_y[:, 0] = [gains[-1] for gains in lags.gains]
    edges, at = np.cumsum([1 + len(curve.biases) for curve in lags.curves]), 0
    for (output, channel), (A, B, C, D) in paths.items():
        k = taps.index(Tap(channel, max(int(lags.shapes[output, channel, DEAD_TIME]), 0)))
        direct, *curved = np.split(lags.gains[output], edges)[channel]
        drive = np.zeros(G.shape[1])  # This row gives the curve's output from [1; u; x; w].
        drive[[0, 1 + k]] = direct * shift[channel], direct
        drive[1 + nu + nx + neurons[k]] = curved
        rows, columns = slice(at, at + len(A)), slice(1 + nu + at, 1 + nu + at + len(A))
        of_x[rows], of_y[output] = np.outer(B, drive), of_y[output] + D * drive
        of_x[rows, columns], of_y[output, columns], at = A, C, at + len(A)
    # With P = I, multipliers that outweigh what the neurons add to the states prove contraction.
    A, B1 = of_x[:, 1 + nu : 1 + nu + nx], of_x[:, 1 + nu + nx :]
    room = (1 - 3 * MARGIN) * np.eye(nx) - A @ A.T
    needed = scipy.linalg.eigvalsh(B1.T @ np.linalg.solve(room, B1)).max(initial=1e-6)
    return ProvenREN(G, np.eye(nx), np.full(nv, 2 * needed))


def along(model: ProvenREN, data: Data, errors: list[np.ndarray]) -> Iterate:
    """Returns the model's runs that make these errors. A run is affine in its first state."""
    simulator, starts, signals = simulator_of(model), [], []
    for record, e in zip(data.records, errors, strict=True):
        start = resting_state(model, record.u[0])
        if not record.at_rest:
            y, z = simulator.run(model.G, record.u, start)
            slopes = np.concatenate([S for _, S in simulator.jacobian(model.G, z, False)])
            misses = (record.y + e - y)[record.known]
            start += np.linalg.lstsq(slopes[record.known], misses, 1e-4)[0]
        starts.append(start)
        signals.append(simulator.run(model.G, record.u, start)[1])
    return Iterate(np.array(starts), model, 0.0, errors, signals)
