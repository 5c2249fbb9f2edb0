"""Goes on from the models of an earlier fit, in place of a search."""

import functools

import numpy as np

from keras_robust.families.recurrent._ren_arrays import ProvenREN
from keras_robust.identification.fitting._problem import Problem, Recipe
from keras_robust.identification.fitting._records import FOLDS
from keras_robust.identification.fitting._refinement import Refinement
from keras_robust.identification.fitting._workers import Deadline, SearchResources
from keras_robust.identification.fitting.search._search import Search
from keras_robust.identification.fitting.search._sizes import Candidate

_STEPS, _PATIENCE = 25, 3
_MOST_MEMBERS = 8


def _resumed(problem: Problem, model: ProvenREN, fold: int) -> Refinement:
    """Puts an old model on the new records, from the first states that suit them best."""
    return problem.refinement(model, np.zeros((0, len(model.P))), fold).with_likeliest_starts()


def _continued(problem: Problem, model: ProvenREN, fold: int, deadline: Deadline) -> Refinement:
    return _resumed(problem, model, fold).advanced(_STEPS, _PATIENCE, deadline)


class WarmSearch(Search):
    final_steps = 2, 8

    def __init__(
        self,
        members: list[ProvenREN],
        linear: ProvenREN,
        problem: Problem,
        resources: SearchResources,
    ) -> None:
        super().__init__(problem, resources)
        self._members, self._old_linear = members[:_MOST_MEMBERS], linear
        self._recipe = Recipe(len(linear.P), *members[0].sizes[1:3])

    def _continue(self, models: list[ProvenREN], share: float) -> list[Refinement]:
        """Refines each of the models, holding out one fold after another in turn."""
        deadline = self._budget.deadline(share)
        tasks = [
            functools.partial(_continued, self._leading, model, k % FOLDS, deadline)
            for k, model in enumerate(models)
        ]
        return [*self._resources.workers.run(tasks)]

    def linear_start(self, states: int | None) -> Refinement:
        if not self._linear:
            for fit in self._continue([self._old_linear] * FOLDS, 0.15):
                self._linear[fit.fold, self._recipe.order] = fit
        return self._linear[0, self._recipe.order]

    def _pilot_starts(self, states: int | None) -> list[Refinement]:
        return [_resumed(self._leading, self._members[0], 0)]

    def by_fold(self, states: int | None) -> list[Refinement]:
        return self._continue(self._members[:1] * len(self._racing_folds()), 0.25)

    def _rehearsed(self, recipe: Recipe) -> list[Refinement]:
        return self._continue(self._members[:2], 0.6)

    def run(self, states: int | None, neurons: int | None, share: float) -> None:
        self._budget = self._resources.budget.rest(share)
        self.linear_start(states)
        count = max(len(self._members), FOLDS)
        fits = self._continue([self._members[k % len(self._members)] for k in range(count)], 0.7)
        self._budget.is_past(0.7)
        self._candidates = [Candidate(self._recipe, fits)]
        self._show("refitted", fits)
        self._finish()
