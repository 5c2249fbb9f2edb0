"""Trades a REN's error for a lower proven gain, with the optimiser that fitted it.

The squared gain is one more variable of the barrier. Each stage minimises error²/2 + price ×
log(gain), where the error starts near 1. So at a price of 0.1, halving the gain may cost 7%. The
price falls from stage to stage, as in an interior-point method: a weak barrier would jam at once.
"""

import copy
import functools
from collections.abc import Iterator, Sequence

import numpy as np

from keras_robust.families.recurrent._ren_arrays import ProvenREN
from keras_robust.identification.fitting._barrier import Barrier
from keras_robust.identification.fitting._equilibrium import linearized, linearized_along
from keras_robust.identification.fitting._records import FOLDS, Data
from keras_robust.identification.fitting._refinement import Refinement
from keras_robust.identification.fitting._workers import Deadline, SearchResources

# These weigh the gain in the barrier, for each row of the certificate. With more, the proof is
# nearer to the best one, but the steps are shorter.
_WEIGHT, _FINAL_WEIGHT = 2.0, 300.0
_STEPS, _MOST_ROUNDS = 5, 20
_SETTLED = 0.05  # A round that lowers the cost by less than this, in log(gain), ends a stage.
_HOPELESS = 1.5  # A start drops out if log(gain) is this far behind.
_WINDOWS, _WINDOW = 8, 150


def with_a_gain(model: ProvenREN) -> ProvenREN:
    """Scales up the model's proof of contraction, until it also proves some large gain."""
    for factor in np.geomspace(1e-6, 1e24, 31):
        for square in factor * np.geomspace(1, 1e18, 7):
            trial = ProvenREN(model.G, factor * model.P, factor * model.Lambda, square)
            if Barrier(trial, None).value(trial) < np.inf:
                return centred(trial, _WEIGHT)
    raise np.linalg.LinAlgError("The model is too near to instability for any gain to be proven.")


def centred(model: ProvenREN, weight: float = _FINAL_WEIGHT) -> ProvenREN:
    """Finds a proof of a lower gain for the same weights.

    The barrier prices the gain linearly, so this takes several rounds.
    """
    for _ in range(60):
        before = model
        try:
            model = Barrier(model, None, weight).centre(model).model
        except np.linalg.LinAlgError:  # The proof is as near to its edge as rounding allows.
            break
        if abs(np.log(model.gain / before.gain)) < 0.01 / weight:
            break
    return model


class Tightening(Refinement):
    """Imitates the free runs of a fit. The data's weights make that fit's own errors 1."""

    def __init__(self, model: ProvenREN, data: Data, feedthrough: bool) -> None:
        starts = np.zeros((0, len(model.P)))
        super().__init__(with_a_gain(model), starts, data, FOLDS, None, feedthrough)
        self.price = 0.0
        self.with_likeliest_starts()

    @property
    def error(self) -> float:
        """The error relative to that of the imitated fit, if their difference adds at random."""
        return (1 + self._mean_square(self.best, self._fitted)) ** 0.5

    @property
    def cost(self) -> float:
        return self.error**2 / (2 * self.price) + np.log(self.best.model.gain)

    def _penalties(self) -> tuple[np.ndarray, float]:
        count = sum(weighting.count for weighting in self._fitted)
        return 0 * self._precision, self.price * count / (2 * self._barrier.gain_weight)

    def at_price(self, price: float, deadline: Deadline) -> "Tightening":
        fit = copy.copy(self)
        fit.price = price
        for _ in range(_MOST_ROUNDS):
            before, model = fit.cost, fit.best.model
            fit._barrier, fit._caution = Barrier(model, None, _WEIGHT), 1.0
            try:
                fit._now = fit._evaluate(fit._barrier.centre(model), fit.best.starts)
            except np.linalg.LinAlgError:
                break
            for _ in range(_STEPS):
                if deadline.is_past or not fit._iterate():
                    fit._damping = 0.0
                    break
            fit.best = fit._now
            if before - fit.cost < _SETTLED or deadline.is_past:
                break
        return fit


def stages(
    starts: list[Tightening], prices: Sequence[float], resources: SearchResources
) -> Iterator[Tightening]:
    """Yields the best of the starts at each price. A stage may take half the time that is left."""
    for price in prices:
        deadline = resources.budget.rest().deadline(0.45)
        tasks = [functools.partial(fit.at_price, price, deadline) for fit in starts]
        starts = sorted(resources.workers.run(tasks), key=lambda fit: fit.cost)
        if deadline.is_past:
            resources.budget.ran_out.set()
        yield starts[0]
        # One that is far behind in its gain has jammed.
        starts = [
            fit
            for fit in starts
            if fit.best.model.gain < np.exp(_HOPELESS) * starts[0].best.model.gain
        ]


def gain_found(model: ProvenREN, signals: np.ndarray) -> float:
    """Returns a lower bound on the gain, from small changes at rest and along a run's signals."""
    (nu, nx, _, _), found = model.sizes, []
    firsts = np.linspace(0, max(len(signals) - _WINDOW, 0), _WINDOWS).astype(int)
    for window in (signals[first : first + _WINDOW] for first in firsts):
        A, B, C, D = linearized(model, window[0, 1 : 1 + nu])
        angles = np.r_[0, np.geomspace(1e-3, np.pi, 50), np.angle(np.linalg.eigvals(A))]
        states = np.linalg.solve(np.exp(1j * angles)[:, None, None] * np.eye(nx) - A, B[None])
        found.append(np.linalg.norm(C @ states + D, 2, axis=(1, 2)).max())
        if not len(model.Lambda):
            break
        moves, rows = np.zeros((nx, len(window) * nu)), []
        for t, (A, B, C, D) in enumerate(zip(*linearized_along(model, window), strict=True)):
            own = slice(t * nu, (t + 1) * nu)
            rows.append(C @ moves)
            moves = A @ moves
            rows[-1][:, own], moves[:, own] = D, B
        jacobian = np.vstack(rows)
        found.append(np.linalg.eigvalsh(jacobian.T @ jacobian)[-1] ** 0.5)
    return float(max(found))
