"""Levenberg–Marquardt on a REN's free-run error, over its explicit weights and first states.

Every iterate is certified, and a barrier keeps it so. Steps in the direct parameters would be too,
but they crawl where a mode is slow. Geodesic acceleration is due to Transtrum & Sethna (2012).
"""

import contextlib
import copy
from typing import NamedTuple

import numpy as np
import scipy.fft
import scipy.linalg

from keras_robust.dynamics._schedule import Wiring
from keras_robust.dynamics._sensitivities import Simulator
from keras_robust.families._supply import Matrices
from keras_robust.families.recurrent._ren_arrays import ProvenREN
from keras_robust.identification.fitting._barrier import Barrier, Centred
from keras_robust.identification.fitting._equilibrium import resting_slopes, resting_state
from keras_robust.identification.fitting._first_state import StatePrior
from keras_robust.identification.fitting._linear_start import free_entries
from keras_robust.identification.fitting._noise import Weighting, disturbances_of, long_run_variance
from keras_robust.identification.fitting._records import FOLDS, Data, Record, lead_of
from keras_robust.identification.fitting._workers import Deadline

ACTIVATION = "tanh"
_PROBE = 0.1  # A step's curvature is measured at this fraction of it.
_PRIOR_SPREAD = 2.0
_TYPICAL_ERROR = 0.05
_BARRIER_WEIGHT = 0.2
# A weak barrier lets a nonlinear fit jam against its wall. A firm one damps the slow modes of a
# poor start. So it firms up by a factor at each step, and eases off once the fit has settled.
_FIRMEST, _FIRMING, _EASES_AFTER = 20.0, 1.5, 5
_FIRMS_FROM = 2000  # With fewer samples than this, firming gains nothing on held-out ones.
_RESTARTS, _RESTART_LENGTH = 6, 3000


def simulator_of(model: ProvenREN) -> Simulator:
    nu, nx, nv, ny = model.sizes
    return Simulator(Wiring(nu, nx, ny, (nv,), triangular=True), ACTIVATION)


def run_from_zero(model: ProvenREN, u: np.ndarray) -> np.ndarray:
    return simulator_of(model).run(model.G, u, np.zeros(len(model.P)))[0]


class Iterate(NamedTuple):
    starts: np.ndarray  # It has a row for each record's first state.
    model: ProvenREN
    barrier: float
    errors: list[np.ndarray]  # These are the errors of each record's free run.
    signals: list[np.ndarray]

    @property
    def states(self) -> np.ndarray:
        """The states that the model passes through, along all the records."""
        nu, nx, _, _ = self.model.sizes
        return np.vstack([z[:, 1 + nu : 1 + nu + nx] for z in self.signals])


class Refinement:
    """One model being fitted to all but one fold. `best` is its best iterate on that fold.

    With `whitens`, a model of the disturbance is refitted between steps, and every relative error
    is that of the prediction one step ahead. Fields are replaced and never changed in place, so a
    shallow copy can go on by itself.
    """

    def __init__(
        self,
        model: ProvenREN,
        starts: np.ndarray,
        data: Data,
        fold: int,
        supply: Matrices | None,
        feedthrough: bool = True,
        whitens: bool = False,
    ) -> None:
        self.fold, self.sizes, self.whitens = fold, model.sizes[1:3], whitens
        self._simulator = simulator_of(model)
        self.free = free_entries(model.sizes, feedthrough)
        self._barrier = Barrier(model, supply)
        self._damping, self._caution = 0.0, 1.0
        # The useful steps led to the last real gain on the fold.
        self.steps = self.useful_steps = 0
        self._firmness, self._is_easing = 1.0, len(data) < _FIRMS_FROM or not self.sizes[1]
        self._measured: tuple[Iterate | None, float, float] = None, 0.0, 0.0
        self._unseen: list[np.ndarray] = []
        self._centre = model.G.copy()
        self._centre[len(model.G) - self.sizes[1] :] = 0
        self._centre[:, model.G.shape[1] - self.sizes[1] :] = 0
        self._use(data, self._barrier.centre(model), starts, fold)
        self._precision = self._prior_precision(data)
        self.score, self.held_out_squares = self._held_out_errors()
        self._mark, self._stalled, self._is_stuck, self.is_finished = self.score, 0, False, False

    def _prior_precision(self, data: Data) -> np.ndarray:
        """Returns the precisions of a Gaussian prior on G, which is centred on the linear model.

        Each entry is scaled by the spreads of the signals in its row and in its column.
        """
        (nx, nv), nu = self.sizes, len(data.input_spread)
        moves = np.vstack([np.diff(z[:, 1 + nu : 1 + nu + nx], axis=0) for z in self._now.signals])
        rows = np.concatenate(
            [data.output_spread, np.sqrt(np.mean(moves**2, 0)) + 1e-6, np.ones(nv)]
        )
        columns = np.concatenate([[1], data.input_spread, np.ones(nx + nv)])
        return (columns / rows[:, None]) ** 2

    def _use(self, data: Data, centred: Centred, starts: np.ndarray, fold: int) -> None:
        starts = np.pad(starts, [(0, len(data.records) - len(starts)), (0, 0)])
        self.data, self._fitted = data, [*map(Weighting, data.weights(fold))]
        self._held_out = [*map(Weighting, data.weights(fold, held_out=True))]
        self._now = self.best = self._evaluate(centred, starts)
        self._rewhiten()

    def _rewhiten(self) -> None:
        if self.whitens:
            found = disturbances_of(self._now.errors, [w.weights for w in self._fitted])
            self._fitted, self._held_out = (
                [w.whitened(found, self.data.output_spread) for w in weightings]
                for weightings in (self._fitted, self._held_out)
            )

    def extended(self, data: Data) -> "Refinement":
        """Returns a copy that goes on from the best iterate, on data that extends the old data."""
        fit = copy.copy(self)
        fit._unseen = self.unseen_errors
        starts = [*self.best.starts, *self._likeliest_starts(data.records[len(self.best.starts) :])]
        fit._use(data, Centred(self.best.model, self.best.barrier), np.array(starts), FOLDS)
        return fit

    def _likeliest_starts(self, records: list[Record]) -> list[np.ndarray]:
        """Estimates each record's first state from its first few outputs."""
        prior, G, starts = StatePrior.of(self.best.states), self.best.model.G, []
        for record in records:
            lead = max(lead_of(len(record.u)), 1)
            weights = record.trust[:lead] / self.data.output_spread / _TYPICAL_ERROR
            given = record.u[:lead], record.y[:lead], weights
            starts.append(prior.likeliest(self._simulator, G, *given))
        return starts

    def with_likeliest_starts(self) -> "Refinement":
        """Estimates the first states, for a model that is already good but lacks them."""
        starts = self._likeliest_starts(self.data.records)
        self._use(
            self.data, Centred(self.best.model, self.best.barrier), np.array(starts), self.fold
        )
        self.score, self.held_out_squares = self._held_out_errors()
        self._mark, self._is_easing = self.score, True
        return self

    def _held_out_errors(self) -> tuple[float, np.ndarray]:
        """Returns the current iterate's relative error on the held-out fold, and each channel's
        square.
        """
        weights = np.vstack([w.weights for w in self._held_out]) ** 2
        squares = np.sum(np.vstack(self._now.errors) ** 2 * weights, axis=0)
        score = self._mean_square(self._now, self._held_out) ** 0.5
        return score, squares / np.maximum(weights.sum(0), 1e-300)

    def _evaluate(self, centred: Centred, starts: np.ndarray) -> Iterate:
        errors, signals, starts = [], [], starts.copy()
        for record, start in zip(self.data.records, starts, strict=True):
            if record.at_rest:
                start[:] = resting_state(centred.model, record.u[0])
            y, z = self._simulator.run(centred.model.G, record.u, start)
            errors.append(y - record.y)
            signals.append(z)
        return Iterate(starts, *centred, errors, signals)

    @staticmethod
    def _squares(point: Iterate, weightings: list[Weighting]) -> float:
        return sum(np.sum(w(e) ** 2) for e, w in zip(point.errors, weightings, strict=True))

    def _mean_square(self, point: Iterate, weightings: list[Weighting]) -> float:
        return self._squares(point, weightings) / max(sum(w.count for w in weightings), 1)

    def _overall_errors(self) -> tuple[float, float]:
        if self._measured[0] is not self.best:
            squares = sum(self._squares(self.best, w) for w in (self._fitted, self._held_out))
            overall = (squares / max(sum(w.count for w in self._fitted + self._held_out), 1)) ** 0.5
            self._measured = self.best, overall, 0.0 if self.whitens else self._restart(overall)
        return self._measured[1:]

    @property
    def overall(self) -> float:
        """The best iterate's relative error, over all the samples."""
        return self._overall_errors()[0]

    @property
    def unseen_errors(self) -> list[np.ndarray]:
        """The errors of the best iterate that has not been fitted to its held-out fold."""
        return self._unseen or self.best.errors

    @property
    def restart_cost(self) -> float:
        """How much the squared relative error rises if the state comes from a few leading outputs.

        Training fits each first state to its whole record, so a slow state can soak up a drift that
        the model does not explain. Held-out blocks miss that, but a user's run does not.
        Whitened errors hold no drift.
        """
        return self._overall_errors()[1]

    def _restart(self, overall: float) -> float:
        """Measures `restart_cost`, by starting again at several places in the records."""
        prior, G, records = StatePrior.of(self.best.states), self.best.model.G, self.data.records
        weights, deviation = self.data.weights(FOLDS), max(overall, 1e-6)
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
        """Raises a relative error to what it would be in a run whose first state is estimated."""
        return (error**2 + self.restart_cost) ** 0.5

    def samples_per_independent(self) -> float:
        """Returns how many of the correlated errors count as one, in estimating their variance."""
        errors = np.vstack([w(e) for e, w in zip(self._now.errors, self._fitted, strict=True)])
        size = 2 * scipy.fft.next_fast_len(len(errors[:20_000]), real=True)
        power = abs(np.fft.rfft(errors[:20_000], size, axis=0)) ** 2
        covariance = np.fft.irfft(power.sum(axis=1))[: min(len(errors) // 10, 1000) + 1]
        correlation = covariance / (covariance[0] + 1e-300)
        return 2 * np.sum(correlation**2) - 1

    def _start_slopes(self, record: int) -> np.ndarray:
        """Returns how the first state of a record that begins at rest follows from G's free
        entries.
        """
        slopes = resting_slopes(self._now.model, self._now.signals[record][0])
        return slopes[-self.sizes[0] :, self.free]

    def _normal_matrix(self) -> np.ndarray:
        """Returns SᵀS, for the Jacobian S of the weighted errors.

        Only a few rows of S exist at a time.
        """
        count, nx = self.free.sum(), self.sizes[0]
        given = np.arange(self.free.shape[1]) < self._simulator.row_lengths()[:, None]
        wanted = np.concatenate([self.free[given], np.ones(nx, bool)])
        normal = np.zeros((count + self._now.starts.size,) * 2)
        for k, (z, weighting) in enumerate(zip(self._now.signals, self._fitted, strict=True)):
            gram = np.zeros((len(wanted),) * 2)
            for S in weighting.of_jacobian(self._simulator.jacobian(self._now.model.G, z)):
                gram += S.T @ S
            gram = gram if wanted.all() else gram[wanted][:, wanted]
            if self.data.records[k].at_rest:
                chain = np.vstack([np.eye(count), self._start_slopes(k)])
                normal[:count, :count] += chain.T @ gram @ chain
                continue
            own = slice(count + k * nx, count + (k + 1) * nx)
            normal[:count, :count] += gram[:count, :count]
            normal[own, :count], normal[:count, own] = gram[count:, :count], gram[:count, count:]
            normal[own, own] = gram[count:, count:]
        return normal

    def _pull(self, errors: list[np.ndarray]) -> np.ndarray:
        """Multiplies the weighted errors by Sᵀ, where S is their Jacobian."""
        G, runs = self._now.model.G, zip(self._now.signals, errors, self._fitted, strict=True)
        of_G, of_starts = zip(
            *(self._simulator.pullback(G, z, w.there_and_back(e)) for z, e, w in runs), strict=True
        )
        of_weights = np.sum(of_G, axis=0)[self.free]
        for k, record in enumerate(self.data.records):
            if record.at_rest:
                of_weights += of_starts[k] @ self._start_slopes(k)
                of_starts[k][:] = 0
        return np.concatenate([of_weights, *of_starts])

    def information(self) -> np.ndarray:
        """Returns SᵀS at the best iterate, over the long-run variance of each output's errors."""
        fit = copy.copy(self)
        fit._now = self.best
        errors = np.vstack([w(e) for e, w in zip(self.best.errors, self._fitted, strict=True)])
        variances = np.array([long_run_variance(e[e != 0]) for e in errors.T])
        if self.whitens:  # Whitening has already made the outputs alike.
            return fit._normal_matrix() / variances.mean()
        fit._fitted = [Weighting(w.weights / np.sqrt(variances)) for w in self._fitted]
        return fit._normal_matrix()

    @property
    def parameters(self) -> int:
        """Counts the linear parameters, and a few for each neuron. The prior holds the rest."""
        nu, nx, nv, ny = self.best.model.sizes
        free_starts = sum(not record.at_rest for record in self.data.records)
        return nx * (nu + ny + free_starts) + ny * (nu + 1) + nv * (nu + ny + 1)

    def _moved(self, step: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        G, count = self._now.model.G.copy(), self.free.sum()
        G[self.free] += step[:count]
        return G, self._now.starts + step[count:].reshape(self._now.starts.shape)

    def _penalties(self) -> tuple[np.ndarray, float]:
        """Returns the weights of the prior and of the barrier.

        Both fade as the errors shrink and whiten.
        """
        noise = self._mean_square(self._now, self._fitted) * self.samples_per_independent()
        prior = (self.sizes[1] > 0) * noise * self._precision / _PRIOR_SPREAD**2
        return prior, _BARRIER_WEIGHT * noise * self._firmness

    @np.errstate(all="ignore")
    def _iterate(self) -> bool:
        """Takes one step. Says whether any lowered the cost."""
        now, count = self._now, self.free.sum()
        prior, pressure = self._penalties()

        def cost(point: Iterate) -> float:
            distance = np.sum(prior * (point.model.G - self._centre) ** 2)
            return self._squares(point, self._fitted) + distance + 2 * pressure * point.barrier

        normal, gradient = self._normal_matrix(), self._pull(now.errors)
        try:
            slope, curvature = self._barrier.derivatives(now.model, self.free)
        except np.linalg.LinAlgError:  # It is too near the wall for another step.
            return False
        gradient[:count] += (prior * (now.model.G - self._centre))[self.free] + pressure * slope
        hessian = normal.copy()
        hessian[:count, :count] += np.diag(prior[self.free]) + self._caution * pressure * curvature
        metric = np.concatenate([self._precision[self.free], np.ones(now.starts.size)])
        self._damping = self._damping or 1e-3 * np.mean(np.diag(normal) / metric)
        for _ in range(20):
            with contextlib.suppress(np.linalg.LinAlgError, ValueError):  # It went out of range.
                # NumPy's factorisation releases the GIL.
                damped = np.linalg.cholesky(hessian + np.diag(self._damping * metric)).T, False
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
                        self._now, self.steps = new, self.steps + 1
                        # A step that the barrier cut short makes the next one keep further off.
                        self._caution = max(self._caution * (0.5 if share == 1 else 4), 1)
                        self._damping /= 3 if share == 1 else 1
                        self._rewhiten()
                        return True
            self._damping *= 2.5
        return False

    def advance(self, iterations: int, patience: int, deadline: Deadline) -> None:
        """Iterates, until `patience` steps in a row gain next to nothing on the held-out fold."""
        for _ in range(iterations):
            if self._is_stuck or self._stalled >= patience or deadline.is_past:
                return
            self._is_stuck = not self._iterate()
            score, squares = self._held_out_errors()
            self._stalled += 1
            if score < 0.997 * self._mark:
                self._mark, self._stalled, self.useful_steps = score, 0, self.steps
            self._adjust_barrier(has_settled=self._stalled >= _EASES_AFTER)
            if score < self.score:
                self.best, self.score, self.held_out_squares = self._now, score, squares

    def _adjust_barrier(self, has_settled: bool) -> None:
        self._is_easing |= has_settled
        factor = 1 / _FIRMING if self._is_easing else _FIRMING
        self._firmness = min(max(self._firmness * factor, 1), _FIRMEST)

    def advanced(
        self, iterations: int, patience: int, deadline: Deadline, judge: bool = True
    ) -> "Refinement":
        """Returns an advanced copy.

        With `judge`, it also measures its errors, in a few more runs.
        """
        fit = copy.copy(self)
        fit.advance(iterations, patience, deadline)
        if judge:
            fit._overall_errors()
        return fit

    def finished(self, data: Data, deadline: Deadline, iterations: int) -> "Refinement":
        """Returns a copy that is trained on all the samples. It keeps its old held-out score.

        Only the prior holds it back.
        """
        fit, errors = self.extended(data), list[float]()
        fit._damping = 0.0
        while len(errors) < iterations and not deadline.is_past and fit._iterate():
            fit.best = fit._now
            fit._adjust_barrier(has_settled=len(errors) >= _EASES_AFTER)
            errors.append(fit._mean_square(fit.best, fit._fitted) ** 0.5)
            if len(errors) > 12 and errors[-1] > 0.998 * errors[-6]:
                break
        fit.is_finished = True
        fit._overall_errors()
        return fit
