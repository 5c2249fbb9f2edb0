"""Levenberg–Marquardt on a REN's free-run error, over its explicit weights and first states.

Every iterate is certified, and a barrier keeps it so. Steps in the direct parameters would be too,
but they crawl where a mode is slow. Geodesic acceleration is due to Transtrum & Sethna (2012).
"""

import contextlib
import time
from typing import NamedTuple

import numpy as np
import scipy.linalg

from keras_robust.dynamics._program import Wiring
from keras_robust.dynamics._sensitivities import Simulator
from keras_robust.families._ren_arrays import ProvenREN
from keras_robust.families._supply import Matrices
from keras_robust.identification.fitting._barrier import Barrier, Centred
from keras_robust.identification.fitting._first_state import StatePrior
from keras_robust.identification.fitting._records import FOLDS, Data, lead_of

ACTIVATION = "tanh"
_PROBE = 0.1  # The fraction of a step at which its curvature is measured.
_PRIOR_SPREAD = 2.0
_BARRIER_WEIGHT = 0.2
_RESTARTS, _RESTART_LENGTH = 6, 3000


def simulator_of(model: ProvenREN) -> Simulator:
    nu, nx, nv, ny = model.sizes
    return Simulator(Wiring(nu, nx, ny, (nv,), triangular=True), ACTIVATION)


class Iterate(NamedTuple):
    starts: np.ndarray  # Each record's first state.
    model: ProvenREN
    barrier: float
    errors: list[np.ndarray]  # Of the free run of each record.
    signals: list[np.ndarray]


class Refinement:
    """One model being fitted to all but one fold. `best` is its best iterate on that fold."""

    def __init__(
        self, model: ProvenREN, starts: np.ndarray, data: Data, fold: int, supply: Matrices | None
    ) -> None:
        self.fold, self.sizes = fold, model.sizes[1:3]
        self._simulator = simulator_of(model)
        self._free = np.arange(model.G.shape[1]) < self._simulator.row_lengths()[:, None]
        self._barrier = Barrier(model, supply)
        self._damping, self._caution = 0.0, 1.0
        self._restarted: tuple[Iterate | None, float] = None, 0.0
        self._centre = model.G.copy()
        self._centre[len(model.G) - self.sizes[1] :] = 0
        self._use(data, self._barrier.centre(model), starts)
        self._precision = self._prior_precision(data)
        self.score, self.held_out_squares = self._test()
        self._mark, self._stalled, self._is_stuck, self.is_finished = self.score, 0, False, False

    def _prior_precision(self, data: Data) -> np.ndarray:
        """Each entry of G is expected near the linear model's, in its row's and column's scale."""
        (nx, nv), nu = self.sizes, len(data.input_spread)
        moves = np.vstack([np.diff(z[:, 1 + nu : 1 + nu + nx], axis=0) for z in self._now.signals])
        rows = np.concatenate(
            [data.output_spread, np.sqrt(np.mean(moves**2, 0)) + 1e-6, np.ones(nv)]
        )
        columns = np.concatenate([[1], data.input_spread, np.ones(nx + nv)])
        return (columns / rows[:, None]) ** 2

    def _use(self, data: Data, centred: Centred, starts: np.ndarray) -> None:
        self.data, self._weights = data, data.weights(self.fold)
        starts = np.pad(starts, [(0, len(data.records) - len(starts)), (0, 0)])
        self._now = self.best = self._evaluate(centred, starts)

    def extend(self, data: Data) -> None:
        """Goes on from the best iterate, on data that begins with the old."""
        if len(data) != len(self.data):
            self._use(data, Centred(self.best.model, self.best.barrier), self.best.starts)

    def _test(self) -> tuple[float, np.ndarray]:
        """The current iterate's relative error on the held-out fold, and each channel's square."""
        weights = self.data.weights(self.fold, held_out=True)
        counted = np.vstack(weights) > 0
        squares = np.sum((np.vstack(self._now.errors) * counted) ** 2, axis=0)
        return self._mean_square(self._now, weights) ** 0.5, squares / np.maximum(counted.sum(0), 1)

    def _evaluate(self, centred: Centred, starts: np.ndarray) -> Iterate:
        errors, signals = [], []
        for record, start in zip(self.data.records, starts, strict=True):
            y, z = self._simulator.run(centred.model.G, record.u, start)
            errors.append(y - record.y)
            signals.append(z)
        return Iterate(starts, *centred, errors, signals)

    @staticmethod
    def _squares(point: Iterate, weights: list[np.ndarray]) -> float:
        return sum(np.sum((e * w) ** 2) for e, w in zip(point.errors, weights, strict=True))

    def _mean_square(self, point: Iterate, weights: list[np.ndarray]) -> float:
        return self._squares(point, weights) / max(sum(map(np.count_nonzero, weights)), 1)

    @property
    def overall(self) -> float:
        """The best iterate's relative error, over all the samples."""
        return self._mean_square(self.best, self.data.weights(FOLDS)) ** 0.5

    @property
    def states(self) -> np.ndarray:
        """The best iterate's, along all the records."""
        first = 1 + len(self.data.input_spread)
        return np.vstack([z[:, first : first + self.sizes[0]] for z in self.best.signals])

    @property
    def restart_cost(self) -> float:
        """How much the squared relative error rises if the state comes from a few leading outputs.

        Training fits each first state to its whole record, so a slow state can soak up a drift that
        the model does not explain. Held-out blocks miss that, but a user's run does not.
        """
        if self._restarted[0] is not self.best:
            self._restarted = self.best, self._restart()
        return self._restarted[1]

    def _restart(self) -> float:
        prior, G, records = StatePrior.of(self.states), self.best.model.G, self.data.records
        weights, deviation = self.data.weights(FOLDS), max(self.overall, 1e-6)
        edges, rise, count = np.cumsum([0, *(len(record.u) for record in records)]), 0.0, 0
        for place in np.arange(_RESTARTS) * edges[-1] // _RESTARTS:
            k = int(np.searchsorted(edges, place, "right")) - 1
            part = slice(place - edges[k], place - edges[k] + _RESTART_LENGTH)
            parts = records[k].u, records[k].y, weights[k], self.best.errors[k]
            (u, y, w, errors), lead = (x[part] for x in parts), lead_of(len(records[k].u))
            if len(u) > lead > 0 and w[:lead].any():
                start = prior.likeliest(
                    self._simulator, G, u[:lead], y[:lead], w[:lead] / deviation
                )
                again = self._simulator.run(G, u, start)[0] - y
                rise += np.sum(((again**2 - errors**2) * w**2)[lead:])
                count += int(np.count_nonzero(w[lead:]))
        return max(rise, 0) / max(count, 1)

    def in_use(self, error: float) -> float:
        """One of its relative errors, as it would be in a run whose first state is estimated."""
        return (error**2 + self.restart_cost) ** 0.5

    def correlation_time(self) -> float:
        """Errors that a model has not explained are correlated: this many count as one sample."""
        errors = np.vstack([e * w for e, w in zip(self._now.errors, self._weights, strict=True)])
        power = abs(np.fft.rfft(errors[:20_000], 2 * len(errors[:20_000]), axis=0)) ** 2
        covariance = np.fft.irfft(power.sum(axis=1))[: min(len(errors) // 10, 1000) + 1]
        correlation = covariance / (covariance[0] + 1e-300)
        return 2 * np.sum(correlation**2) - 1

    def _normal_matrix(self) -> np.ndarray:
        """SᵀS, for the Jacobian S of the weighted errors. Only a few rows of S exist at a time."""
        count, nx = self._free.sum(), self.sizes[0]
        normal = np.zeros((count + self._now.starts.size,) * 2)
        for k, (z, weights) in enumerate(zip(self._now.signals, self._weights, strict=True)):
            gram = np.zeros((count + nx, count + nx))
            for steps, S in self._simulator.jacobian(self._now.model.G, z):
                rows = np.flatnonzero(weights[steps])
                S = S.reshape(-1, count + nx)[rows]
                S *= weights[steps].reshape(-1, 1)[rows]
                gram += S.T @ S
            own = np.r_[:count, count + k * nx : count + (k + 1) * nx]
            normal[np.ix_(own, own)] += gram
        return normal

    def _pull(self, errors: list[np.ndarray]) -> np.ndarray:
        """Sᵀ times weighted errors."""
        runs = zip(self._now.signals, errors, self._weights, strict=True)
        of_G, of_starts = zip(
            *(self._simulator.pullback(self._now.model.G, z, e * w**2) for z, e, w in runs),
            strict=True,
        )
        return np.concatenate([np.sum(of_G, axis=0)[self._free], *of_starts])

    def _moved(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        G, count = self._now.model.G.copy(), self._free.sum()
        G[self._free] += step[:count]
        return G, self._now.starts + step[count:].reshape(self._now.starts.shape)

    @np.errstate(all="ignore")
    def _iterate(self) -> bool:
        """Takes one step. Says whether any lowered the cost."""
        now, count = self._now, self._free.sum()
        # The prior and the barrier fade as the errors shrink and whiten.
        noise = self._mean_square(now, self._weights) * self.correlation_time()
        prior = (self.sizes[1] > 0) * noise * self._precision / _PRIOR_SPREAD**2
        pressure = _BARRIER_WEIGHT * noise

        def cost(point: Iterate) -> float:
            distance = np.sum(prior * (point.model.G - self._centre) ** 2)
            return self._squares(point, self._weights) + distance + 2 * pressure * point.barrier

        normal, gradient = self._normal_matrix(), self._pull(now.errors)
        slope, curvature = self._barrier.derivatives(now.model, self._free)
        gradient[:count] += (prior * (now.model.G - self._centre))[self._free] + pressure * slope
        hessian = normal.copy()
        hessian[:count, :count] += np.diag(prior[self._free]) + self._caution * pressure * curvature
        metric = np.concatenate([self._precision[self._free], np.ones(now.starts.size)])
        self._damping = self._damping or 1e-3 * np.mean(np.diag(normal) / metric)
        for _ in range(20):
            with contextlib.suppress(np.linalg.LinAlgError, ValueError):  # It went out of range.
                damped = scipy.linalg.cho_factor(hessian + np.diag(self._damping * metric))
                step = -scipy.linalg.cho_solve(damped, gradient)
                G, starts = self._moved(_PROBE * step)
                probe = self._evaluate(Centred(now.model._replace(G=G), 0), starts)
                secant = self._pull([a - b for a, b in zip(probe.errors, now.errors, strict=True)])
                bend = -scipy.linalg.cho_solve(
                    damped, 2 * (secant / _PROBE - normal @ step) / _PROBE
                )
                if metric @ bend**2 < 1.5**2 * metric @ step**2:
                    centred, share = self._barrier.follow(
                        now.model, self._moved(step + bend / 2)[0]
                    )
                    new = self._evaluate(centred, self._moved(share * (step + bend / 2))[1])
                    if share and cost(new) < cost(now):
                        self._now = new
                        # A step that the barrier cut short makes the next one keep further off.
                        self._caution = max(self._caution * (0.5 if share == 1 else 4), 1)
                        self._damping /= 3 if share == 1 else 1
                        return True
            self._damping *= 2.5
        return False

    def advance(self, iterations: int, patience: int, deadline: float) -> None:
        """Iterates, until `patience` steps in a row gain next to nothing on the held-out fold."""
        for _ in range(iterations):
            if self._is_stuck or self._stalled >= patience or time.monotonic() > deadline:
                return
            self._is_stuck = not self._iterate()
            score, squares = self._test()
            self._stalled += 1
            if score < 0.997 * self._mark:
                self._mark, self._stalled = score, 0
            if score < self.score:
                self.best, self.score, self.held_out_squares = self._now, score, squares

    def finish(self, data: Data, deadline: float) -> None:
        """Trains on all the samples, held back by the prior alone. The score stays as it was."""
        self.extend(data)
        self._weights, self._damping, errors = data.weights(FOLDS), 0.0, list[float]()
        while len(errors) < 40 and time.monotonic() < deadline and self._iterate():
            self.best = self._now
            errors.append(self.overall)
            if len(errors) > 12 and errors[-1] > 0.998 * errors[-6]:
                break
        self.is_finished = True
