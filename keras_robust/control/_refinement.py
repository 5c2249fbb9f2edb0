"""Levenberg–Marquardt on a REN's free-run error, over its direct parameters and first states.

Every iterate is certified. The parameterization is strongly curved, so steps follow it with
geodesic acceleration (Transtrum & Sethna, 2012).
"""

import time
from typing import NamedTuple

import numpy as np
import scipy.linalg

from keras_robust.control._records import FOLDS, Data
from keras_robust.dynamics._program import Wiring
from keras_robust.dynamics._sensitivities import Simulator
from keras_robust.families import _ren_arrays
from keras_robust.families._family import Arrays
from keras_robust.families._ren_arrays import ProvenREN
from keras_robust.families._supply import Matrices

ACTIVATION = "tanh"
_PROBE = 0.1  # The fraction of a step at which its curvature is measured.
_PRIOR_SPREAD = 1.0


def simulator_of(model: ProvenREN) -> Simulator:
    nu, nx, nv, ny = model.sizes
    return Simulator(Wiring(nu, nx, ny, (nv,), triangular=True), ACTIVATION)


class _Layout:
    """Packs the direct parameters that count into one vector, each in its natural unit."""

    def __init__(self, direct: Arrays, data: Data) -> None:
        per_input, per_output = 1 / data.input_spread, data.output_spread[:, None]
        units = {"B2": per_input, "D12": per_input, "D22": per_output * per_input}
        units |= {"C2": per_output, "D21": per_output, "by": per_output[:, 0]}
        self._units = {name: units.get(name, 1.0) * np.ones(x.shape) for name, x in direct.items()}
        self._units["X"] = np.triu(self._units["X"])
        self._units["Y1"] = np.triu(self._units["Y1"], 1)
        direct = direct | {"Y1": np.triu(direct["Y1"] - direct["Y1"].T)}
        self.start = np.concatenate([direct[k][u > 0] / u[u > 0] for k, u in self._units.items()])

    def unpack(self, vectors: np.ndarray) -> Arrays:
        direct, at = {}, 0
        for name, unit in self._units.items():
            used = unit[unit > 0]
            direct[name] = np.zeros((*vectors.shape[:-1], *unit.shape), vectors.dtype)
            direct[name][..., unit > 0] = vectors[..., at : at + len(used)] * used
            at += len(used)
        return direct


class Iterate(NamedTuple):
    vector: np.ndarray
    starts: np.ndarray  # Each record's first state.
    model: ProvenREN
    errors: list[np.ndarray]  # Of the free run of each record.
    signals: list[np.ndarray]


class Refinement:
    """One model being fitted to all but one fold. `best` is its best iterate on that fold."""

    def __init__(
        self, model: ProvenREN, starts: np.ndarray, data: Data, fold: int, supply: Matrices | None
    ) -> None:
        self.fold, self.sizes, self._supply = fold, model.sizes[1:3], supply
        self._simulator = simulator_of(model)
        self._free = np.arange(model.G.shape[1]) < self._simulator.row_lengths()[:, None]
        direct, gram, diagonal = _ren_arrays.unconvert(model, supply)
        gram -= np.diag(diagonal * _ren_arrays.MARGIN / (1 + _ren_arrays.MARGIN))
        self._layout = _Layout(direct | {"X": _ren_arrays.triangular_root(gram)}, data)
        self._damping = 0.0
        self._centre = model.G.copy()
        self._centre[len(model.G) - self.sizes[1] :] = 0
        self._use(data, self._layout.start, starts)
        self._prior = self._prior_precision(data)

    def _prior_precision(self, data: Data) -> np.ndarray:
        """Each entry of G is expected near the linear model's, in the scale of its row and column."""
        (nx, nv), nu = self.sizes, len(data.input_spread)
        moves = np.vstack([np.diff(z[:, 1 + nu : 1 + nu + nx], axis=0) for z in self._now.signals])
        rows = np.concatenate(
            [data.output_spread, np.sqrt(np.mean(moves**2, 0)) + 1e-6, np.ones(nv)]
        )
        columns = np.concatenate([[1], data.input_spread, np.ones(nx + nv)])
        return (nv > 0) * (columns / rows[:, None] / _PRIOR_SPREAD) ** 2

    def _use(self, data: Data, vector: np.ndarray, starts: np.ndarray) -> None:
        self.data, self.stalled, self.is_stuck = data, 0, False
        self._weights, self._held_out = data.weights(self.fold), data.weights(self.fold, True)
        starts = np.pad(starts, [(0, len(data.records) - len(starts)), (0, 0)])
        self._now = self.best = self._evaluate(vector, starts)
        self.score = self._mean_square(self._now, self._held_out) ** 0.5

    def extend(self, data: Data) -> None:
        """Goes on from the best iterate, on data that begins with the old."""
        if len(data) != len(self.data):
            self._use(data, self.best.vector, self.best.starts)

    def _evaluate(self, vector: np.ndarray, starts: np.ndarray) -> Iterate:
        model = _ren_arrays.convert(self._layout.unpack(vector), self._supply)
        errors, signals = [], []
        for record, start in zip(self.data.records, starts, strict=True):
            y, z = self._simulator.run(model.G, record.u, start)
            errors.append(y - record.y)
            signals.append(z)
        return Iterate(vector, starts, model, errors, signals)

    @staticmethod
    def _squares(point: Iterate, weights: list[np.ndarray]) -> float:
        return sum(np.sum((e * w) ** 2) for e, w in zip(point.errors, weights, strict=True))

    def _mean_square(self, point: Iterate, weights: list[np.ndarray]) -> float:
        return self._squares(point, weights) / max(sum(map(np.count_nonzero, weights)), 1)

    def errors(self, held_out: bool) -> np.ndarray:
        """Each channel's mean square at the best iterate, over the held-out samples or over all."""
        weights = self._held_out if held_out else self.data.weights(FOLDS)
        counted = np.vstack(weights) > 0
        return np.sum((np.vstack(self.best.errors) * counted) ** 2, 0) / np.maximum(
            counted.sum(0), 1
        )

    def _noise(self) -> float:
        """The errors' variance times their correlation time, which is how the prior is weighed.

        Errors that the model has not explained are correlated, so they count as fewer samples.
        """
        errors = np.vstack([e * w for e, w in zip(self._now.errors, self._weights, strict=True)])
        power = abs(np.fft.rfft(errors[:20_000], 2 * len(errors[:20_000]), axis=0)) ** 2
        covariance = np.fft.irfft(power.sum(axis=1))[: min(len(errors) // 10, 1000) + 1]
        correlation = covariance / (covariance[0] + 1e-300)
        return self._mean_square(self._now, self._weights) * (2 * np.sum(correlation**2) - 1)

    def _conversion_jacobian(self) -> np.ndarray:
        """Of G's free entries, by complex steps."""
        vector, parts = self._now.vector, []
        for rows in np.array_split(np.eye(len(vector)), len(vector) // 64 + 1):
            stack = self._layout.unpack(vector + 1e-30j * rows)
            parts.append(_ren_arrays.convert(stack, self._supply).G.imag[:, self._free] / 1e-30)
        return np.vstack(parts).T

    def _normal_matrix(self, J: np.ndarray, prior: np.ndarray) -> np.ndarray:
        (entries, count), nx = J.shape, self.sizes[0]
        shared = np.diag(prior[self._free])
        normal = np.zeros((count + self._now.starts.size,) * 2)
        for k, (z, weights) in enumerate(zip(self._now.signals, self._weights, strict=True)):
            gram = np.zeros((entries + nx, entries + nx))
            for steps, S in self._simulator.jacobian(self._now.model.G, z):
                rows = np.flatnonzero(weights[steps])
                S = S.reshape(-1, entries + nx)[rows]
                S *= weights[steps].reshape(-1, 1)[rows]
                gram += S.T @ S
            own = slice(count + k * nx, count + (k + 1) * nx)
            shared += gram[:entries, :entries]
            normal[own, own], normal[:count, own] = (
                gram[entries:, entries:],
                J.T @ gram[:entries, entries:],
            )
            normal[own, :count] = normal[:count, own].T
        normal[:count, :count] = J.T @ shared @ J
        return normal

    def _pull(self, J: np.ndarray, errors: list[np.ndarray], of_prior: np.ndarray) -> np.ndarray:
        """Sᵀ times weighted errors, where S is the Jacobian at the current iterate."""
        of_starts, total = [], of_prior.copy()
        for z, e, w in zip(self._now.signals, errors, self._weights, strict=True):
            of_G, of_start = self._simulator.pullback(self._now.model.G, z, e * w**2)
            total += of_G
            of_starts.append(of_start)
        return np.concatenate([J.T @ total[self._free], *of_starts])

    def _moved(self, step: np.ndarray) -> Iterate:
        vector, starts = self._now[:2]
        return self._evaluate(
            vector + step[: len(vector)], starts + step[len(vector) :].reshape(starts.shape)
        )

    def _iterate(self) -> bool:
        """Takes one step. Says whether any lowered the cost."""
        now, J, prior = self._now, self._conversion_jacobian(), self._noise() * self._prior

        def cost(point: Iterate) -> float:
            return self._squares(point, self._weights) + np.sum(
                prior * (point.model.G - self._centre) ** 2
            )

        normal = self._normal_matrix(J, prior)
        gradient = self._pull(J, now.errors, prior * (now.model.G - self._centre))
        self._damping = self._damping or 1e-3 * np.mean(np.diag(normal))
        for _ in range(25):
            try:
                damped = scipy.linalg.cho_factor(normal + self._damping * np.eye(len(normal)))
                step = -scipy.linalg.cho_solve(damped, gradient)
                probe = self._moved(_PROBE * step)
                changes = [a - b for a, b in zip(probe.errors, now.errors, strict=True)]
                secant = self._pull(J, changes, prior * (probe.model.G - now.model.G)) / _PROBE
                bend = -scipy.linalg.cho_solve(damped, 2 * (secant - normal @ step) / _PROBE)
                if np.linalg.norm(bend) < 1.5 * np.linalg.norm(step):
                    new = self._moved(step + bend / 2)
                    allowed = _ren_arrays.is_admissible(new.model.blocks()["D22"], self._supply)
                    if allowed and cost(new) < cost(now):
                        self._now, self._damping = new, self._damping / 3
                        return True
            except (np.linalg.LinAlgError, ValueError):  # The step went out of range.
                pass
            self._damping *= 2.5
        return False

    def advance(self, iterations: int, patience: int, deadline: float) -> None:
        """Iterates, until `patience` steps in a row have gained next to nothing on the held-out fold."""
        for _ in range(iterations):
            if self.is_stuck or self.stalled >= patience or time.monotonic() > deadline:
                return
            with np.errstate(all="ignore"):
                self.is_stuck = not self._iterate()
            score = self._mean_square(self._now, self._held_out) ** 0.5
            if self.stalled == 0:
                self._mark = self.score
            self.stalled = 0 if score < 0.997 * self._mark else self.stalled + 1
            if score < self.score:
                self.best, self.score = self._now, score
