"""A quick fit of a REN under one hypothesis, by which the judge compares it with another."""

import dataclasses
import functools
from collections.abc import Callable, Sequence

import numpy as np

from keras_robust.identification.fitting._problem import Problem
from keras_robust.identification.fitting._records import RACE_SAMPLES
from keras_robust.identification.fitting._refinement import Refinement, simulator_of
from keras_robust.identification.fitting._workers import Budget
from keras_robust.identification.fitting.search._search import Search
from keras_robust.identification.judging._judge import Trial
from keras_robust.identification.judging._setup import Setup
from keras_robust.identification.proposing._dead_time import delayed

_STEPS_ON_ALL = 10
_DRAWS = 8  # The guessed inputs are drawn this often, to see how much they move the outputs.


class Pilot:
    """A quick fit. It is made on the earlier samples first, and then goes on to all of them."""

    def __init__(
        self,
        setup: Setup,
        is_later: np.ndarray,
        new_search: Callable[[Problem], Search],
        states: int | None,
        budget: Budget,
    ) -> None:
        self.setup, self._is_later, self._states, self._budget = setup, is_later, states, budget
        data = setup.problem.data
        pairs = zip(data.records, setup.rows, strict=True)
        count = sum(int(np.sum(r.known.any(axis=1) & ~is_later[rows])) for r, rows in pairs)
        # A search races on the first samples of a long log, so it has not seen the later ones.
        earlier = data if count >= RACE_SAMPLES else data.first(max(count, len(data) // 5))
        self.search = new_search(dataclasses.replace(setup.problem, data=earlier))

    def later_errors(self, fits: Sequence[Refinement]) -> np.ndarray:
        """Returns the errors of the mean of these fits, on the log's later samples."""
        each = [
            self.setup.on_the_log(f.extended(self.setup.problem.data).best.errors) for f in fits
        ]
        return np.where(self._is_later[:, None], np.mean(each, axis=0), np.nan)

    def _continued(self, fit: Refinement) -> Refinement:
        data, deadline = self.setup.problem.data, self._budget.rest().deadline(0.1)
        if len(fit.data) < len(few := data.first(RACE_SAMPLES)):
            fit = fit.finished(few, deadline, min(_STEPS_ON_ALL, self.search.final_steps[1]))
        if len(few) < len(data):  # Only the first states of further records are left to fit.
            fit = fit.finished(data, deadline, 3 * (len(data.records) > len(few.records)))
        return fit

    @functools.cached_property
    def fit(self) -> Refinement:
        return self._continued(self.search.pilot(self._states))

    def _trial(self, name: str, earlier: Refinement, fit: Refinement) -> Trial:
        dead_times = sum(tap.delay > 0 for tap in self.setup.taps)
        errors, parameters = self.setup.on_the_log(fit.best.errors), fit.parameters + dead_times
        return Trial(name, errors, parameters, lambda: self.later_errors([earlier]))

    def trial(self, name: str) -> Trial:
        return self._trial(name, self.search.pilot(self._states), self.fit)

    def unseen_errors(self) -> list[np.ndarray]:
        """Returns the errors on the later samples, and those of quick fits on their own folds."""
        found, data = [self.trial("").later], self.setup.problem.data
        for fit in self.search.by_fold(self._states):
            errors = self.setup.held_out({fit.fold: fit.extended(data).best.errors})
            found.append(np.where(self._is_later[:, None], np.nan, errors))
        return found

    def linear_trial(self) -> Trial:
        """Returns the trial of the linear model from which the pilot started."""
        start, deadline = self.search.linear_start(self._states), self._budget.rest().deadline(0.2)
        earlier = start.finished(start.data, deadline, _STEPS_ON_ALL)
        name = f"a linear model of order {start.sizes[0]}"
        return self._trial(name, earlier, self._continued(earlier))

    def trusting(self) -> Setup:
        """Returns the setup, with less weight on outputs that a guessed input may have spoiled."""
        setup, best, rng = self.setup, self.fit.best, np.random.default_rng(0)
        data, model = setup.problem.data, best.model
        trust = np.vstack([record.trust for record in data.records])
        errors = np.ma.array(abs(np.vstack(best.errors)) * trust, mask=trust == 0)
        noise = 1.48 * np.ma.median(errors, axis=0).filled(1) + 1e-4
        records = []
        for piece, lead, record, start in zip(
            setup.pieces, setup.leads, data.records, best.starts, strict=True
        ):
            doubt = piece.doubt / setup.of_u.scale
            signs = [0, *(rng.choice([-1, 1], doubt.shape) for _ in range(_DRAWS))]
            inputs = [record.u + delayed(doubt * s, setup.taps)[lead:] for s in signs]
            given, *others = (simulator_of(model).run(model.G, u, start)[0] for u in inputs)
            variance = np.mean((np.array(others) - given) ** 2, axis=0)
            trust = record.known / np.sqrt(1 + 4 * variance / noise**2)
            records.append(record._replace(trust=trust))
        return setup.asking(data=dataclasses.replace(data, records=records))
