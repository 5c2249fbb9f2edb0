"""Runs a fit on one record. Signals come in the data's units, and go out scaled."""

import warnings

import numpy as np

from keras_robust.identification.fitting._equilibrium import resting_state
from keras_robust.identification.fitting._refinement import simulator_of
from keras_robust.identification.grid._gaps import held
from keras_robust.identification.grid._run import Run
from keras_robust.identification.prediction import _intervals
from keras_robust.identification.prediction._start import InitialCondition, Priors
from keras_robust.identification.proposing._dead_time import delayed
from keras_robust.identification.result._findings import Findings, TrainingState
from keras_robust.identification.result._model import current_ren, taps_of
from keras_robust.numerics import _rest

_WILD = 30
_LEAST_PRICE = 4.0  # A parameter costs at least this, even where there are few samples.


class FitRunner:
    """Runs a fit on one record, with the weights that its model has now."""

    def __init__(self, fit: Findings) -> None:
        self._fit, self._ren, self._taps = fit, current_ren(fit.model), taps_of(fit.model)
        self._of_u, self._of_y = fit._scalings
        noise, none = np.maximum(fit.held_out_rmse / self._of_y.scale, 1e-6), np.zeros(0)
        self._priors = fit._priors or Priors(fit._states, noise, none, none, none)

    def _from(self, tapped: np.ndarray, state: np.ndarray | None = None) -> np.ndarray:
        state = np.zeros(len(self._ren.P)) if state is None else state
        return simulator_of(self._ren).run(self._ren.G, tapped, state)[0]

    def _beginning(self, run: Run, count: int) -> InitialCondition:
        """Estimates how the run began, from the outputs of its first `count` samples."""
        tapped = delayed(self._of_u.remove(run.filled_u), self._taps)
        if not count:
            return InitialCondition(
                np.zeros(len(self._ren.P)), tapped, np.zeros(len(self._of_y.scale))
            )
        y = self._of_y.remove(run.y[:count])
        if (is_wild := abs(y) > _WILD).any():
            place = run.place(int(is_wild.any(axis=1).argmax()))
            warnings.warn(
                f"The output at {place} is over {_WILD} deviations from those that were fitted, so "
                "it was left out in finding the first state.",
                stacklevel=4,
            )
            y[is_wild] = np.nan
        free = self._priors.likeliest(self._ren, self._taps, tapped, y)
        training = self._fit._training
        if training is None or (training.rest is None and not training.is_classical):
            return free
        steady = delayed(self._of_u.remove(run.filled_u), self._taps, holds=True)
        rests = [InitialCondition(resting_state(self._ren, steady[0]), steady, 0 * free.level)]
        if training.rest is not None:
            rests.append(InitialCondition(0 * free.state, tapped, 0 * free.level))

        def cost(one: InitialCondition) -> float:
            errors = self._from(one.tapped[:count], one.state) + one.level - y
            return np.nansum((errors / self._priors.noise) ** 2)

        # Rest has no parameter, so it wins unless a free state pays for its own, as in the judge.
        price = min(len(free.state), y.size) * max(np.log(y.size), _LEAST_PRICE)
        rest = min(rests, key=cost)
        return rest if cost(rest) <= cost(free) + price else free

    def from_rest(self, run: Run) -> np.ndarray:
        tapped = delayed(self._of_u.remove(run.filled_u), self._taps, holds=True)
        (inputs, size, _, _), twice = self._ren.sizes, np.tile(tapped[0], (2, 1))
        simulator = simulator_of(self._ren)

        def following(states: np.ndarray) -> np.ndarray:
            seconds = [simulator.run(self._ren.G, twice, state)[1][1] for state in states]
            return np.array(seconds)[:, 1 + inputs : 1 + inputs + size]

        return self._from(tapped, _rest.resting_state(following, size))

    def free_run(self, run: Run, count: int | None = None) -> np.ndarray:
        state, tapped, level = self._beginning(run, _measured(run) if count is None else count)
        return self._from(tapped, state) + level

    def free_run_widths(
        self, training: TrainingState, run: Run, level: float, count: int | None = None
    ) -> np.ndarray:
        count = _measured(run) if count is None else count
        tapped = self._beginning(run, 0).tapped
        variance = _intervals.disagreement(training.members, tapped)
        # The outputs that were given cannot show the inputs that were still under way.
        if (delay := max(tap.delay for tap in self._taps)) >= count:
            unknown = _intervals.unknown_start(self._ren, self._priors, self._taps, tapped)
            variance[count:] += unknown[count:] * (not count or delay > count)
        since = np.maximum(np.arange(len(tapped)) - count, 0)
        return _intervals.of_free_run(
            training.kept_runs, level, variance, self._priors.drift > 0, since
        )

    def predictions(self, training: TrainingState, run: Run, steps: int) -> np.ndarray:
        steps = steps_on(run, steps)
        # A straight line across a gap would read a later input.
        tapped = delayed(np.nan_to_num(held(self._of_u.remove(run.u))), self._taps)
        return training.predictor.predict(
            tapped, self._of_y.remove(run.y), self._from(tapped), steps
        )


def _measured(run: Run) -> int:
    """Returns the samples up to the last that has an output."""
    return int(np.flatnonzero(~np.isnan(run.y).all(axis=1)).max(initial=-1)) + 1


def steps_on(run: Run, steps: int) -> int:
    """Returns how many samples ahead to predict, for a horizon of `steps` rows.

    A sample that lies between two rows holds some of the later one, which must stay unseen.
    """
    is_between = np.mean(run.rows % 1 != 0) > 0.5
    return steps + bool(is_between)
