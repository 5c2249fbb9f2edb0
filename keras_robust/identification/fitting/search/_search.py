"""Chooses sizes on held-out data, and then fits several models of the best sizes.

Candidates race on the leading samples, and the slower half drops out each round. A short record is
cross-validated on every fold, and on a long one the winner grows for as long as that pays. The
winners end by training on all the samples, to be averaged.

Fits run side by side. Each has a seed of its own, and choices are made only between batches, so the
number of workers changes nothing but the time.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from keras_robust.identification.fitting._linear_start import Autoregression
from keras_robust.identification.fitting._problem import (
    PATIENCE,
    Problem,
    Recipe,
    held_out,
    overall,
)
from keras_robust.identification.fitting._records import FOLDS, RACE_SAMPLES
from keras_robust.identification.fitting._refinement import Refinement
from keras_robust.identification.fitting._workers import SearchResources
from keras_robust.identification.fitting.search import _ensemble, _sizes
from keras_robust.identification.fitting.search._sizes import ORDERS, Candidate

_LOW_ORDER = 6  # A linear model of a higher order has to show promise before it is refined.
_ROUNDS, _TURN = (20, 30, 50), 10  # These count the steps of each round, and of one turn in it.
_LONG_RECORD = 2000  # With this many samples the winner may grow, and with fewer more fits count.
_GROWTH_PAYS = 0.85  # A larger model must cut the error to this share.
_MOST_MEMBERS = 20
_MOST_UNITS = 120  # The winning size's fits have at most this many states and neurons in all.
_PILOT_NEURONS, _PILOT_STEPS, _PILOT_STARTS = 6, 15, 2
_IMITATING_TURNS, _REHEARSALS = 8, 4
_WHITENED_RESOLUTION = 0.2


class Results(NamedTuple):
    members: list[Refinement]  # These are the fits to average, best first.
    tested: list[Refinement]  # These are the median fits of the folds.
    linear: list[Refinement]  # These are the linear models of the same folds.
    # For each fold, these are the errors of the mean of its sound fits.
    unseen: dict[int, list[np.ndarray]]


class Search:
    """The search for a model's sizes. Its results can be read even after an interrupt."""

    final_steps = 4, 40  # The fit to all the samples takes between these many steps.

    def __init__(self, problem: Problem, resources: SearchResources) -> None:
        self.problem, self._resources = problem, resources
        self._leading = dataclasses.replace(problem, data=problem.data.first(RACE_SAMPLES))
        self._samples, self._budget, self._seeds = (
            len(self._leading.data),
            resources.budget.rest(),
            0,
        )
        self._autoregressions: dict[int, Autoregression] = {}
        self._linear: dict[tuple[int, int], Refinement] = {}  # Its keys are a fold and an order.
        self._candidates: list[Candidate] = []  # These are still in the race, best first.
        self._raced: list[Candidate] = []
        self._others: list[Refinement] = []  # These fits of other sizes may join the average.
        # These are the winners before they saw all the samples.
        self._unfinished: list[Refinement] = []
        # The linear models' errors are kept by the highest order allowed, and then by order.
        self._errors: dict[int, dict[int, float]] = {}
        self._pilot: Refinement | None = None
        # Whitened errors are mostly noise, so a smaller gain in them is worth as much.
        self._resolution = _WHITENED_RESOLUTION if problem.whitens else 1.0

    def _autoregression(self, fold: int = 0) -> Autoregression:
        if fold not in self._autoregressions:
            data, feedthrough = self._leading.data, self._leading.feedthrough
            self._autoregressions[fold] = Autoregression.fit(data, fold, feedthrough)
        return self._autoregressions[fold]

    def _fit_linear(self, wanted: Iterable[tuple[int, int]], share: float) -> None:
        missing = [pair for pair in dict.fromkeys(wanted) if pair not in self._linear]
        deadline = self._budget.deadline(share)
        tasks = [
            functools.partial(
                self._leading.linear, self._autoregression(fold), fold, order, deadline
            )
            for fold, order in missing
        ]
        for pair, fit in zip(missing, self._resources.workers.run(tasks), strict=True):
            self._linear[pair] = fit

    def _start(
        self, wanted: Sequence[tuple[int, Recipe]], iterations: int, share: float
    ) -> Iterator[Refinement]:
        """Yields a new fit for each fold and recipe, after so many iterations."""
        self._fit_linear([(fold, recipe.order) for fold, recipe in wanted], share)
        tasks = []
        for fold, recipe in wanted:
            self._seeds += 1
            given = self._linear[fold, recipe.order], recipe, (self._resources.seed, self._seeds)
            deadline = self._budget.deadline(share)
            tasks.append(functools.partial(self._leading.nonlinear, *given, iterations, deadline))
        for (fold, recipe), fit in zip(wanted, self._resources.workers.run(tasks), strict=True):
            if fit is None and recipe.order == 1:
                raise ValueError(f"No starting model with the sizes {recipe[1:]} can be certified.")
            leaner = [(fold, recipe._replace(order=recipe.order - 1))]
            yield fit or [*self._start(leaner, iterations, share)][0]

    def _linear_errors(self, most: int) -> dict[int, float]:
        """Fits linear models up to order `most`, and returns the error of each order."""
        orders = sorted({*(n for n in ORDERS if n <= most), min(most, ORDERS[-1])})
        if not self._linear:  # With this quick first model, Ctrl-C always leaves a result.
            self._linear[0, 0] = self._leading.from_autoregression(self._autoregression(), 0, 1)
        errors: dict[int, float] = {}
        low = [n for n in orders if n <= _LOW_ORDER]
        for batch in [low[:1], low[1:], *([n] for n in orders[len(low) :])]:
            if not batch or (batch[0] > _LOW_ORDER and self._budget.is_past(0.15)):
                break
            # A high order is slow to refine, so it has to show promise first.
            if batch[0] > _LOW_ORDER:
                start = self._leading.from_autoregression(self._autoregression(), 0, batch[0])
                if start.overall >= min(errors.values()):
                    continue
            self._fit_linear([(0, order) for order in batch], 0.15)
            errors |= {order: overall(self._linear[0, order]) + 1e-9 for order in batch}
        return errors

    def _recipes(self, states: int | None, neurons: int | None) -> list[Recipe]:
        most = states or max(int(np.sqrt(self._samples) / 2), 2)
        errors = self._errors[most] = self._errors.get(most) or self._linear_errors(most)
        closest = self._linear[0, min(errors, key=errors.__getitem__)]
        independent, data = self._samples / closest.samples_per_independent(), self._leading.data
        return _sizes.first_recipes(errors, data, independent, self._resolution, states, neurons)

    def _racing_folds(self) -> range:
        return range(int(np.clip(6000 // self._samples, 1, FOLDS)))

    def _pilot_recipe(self, states: int | None) -> Recipe:
        return self._recipes(states, _PILOT_NEURONS)[1]

    def linear_start(self, states: int | None) -> Refinement:
        order = self._pilot_recipe(states).order
        return self._linear[0, order]

    def _pilot_starts(self, states: int | None) -> list[Refinement]:
        return [*self._start([(0, self._pilot_recipe(states))] * _PILOT_STARTS, 0, 0.2)]

    def pilot(self, states: int | None) -> Refinement:
        """Makes a quick fit to the samples of the race.

        It has two starts, since one may be unlucky.
        """
        if self._pilot is None:
            self._budget = self._resources.budget.rest()
            starts, steps = self._pilot_starts(states), min(_PILOT_STEPS, self.final_steps[1])
            given = self._leading.data, self._budget.deadline(0.2), steps
            tasks = [functools.partial(fit.finished, *given) for fit in starts]
            self._pilot = min(self._resources.workers.run(tasks), key=overall)
        return self._pilot

    def by_fold(self, states: int | None) -> list[Refinement]:
        """Makes a quick fit for each of some folds. A longer record needs fewer."""
        self._budget, recipe = self._resources.budget.rest(), self._pilot_recipe(states)
        folds = range(int(np.clip(RACE_SAMPLES // self._samples, 1, FOLDS)))
        return [*self._start([(fold, recipe) for fold in folds], _PILOT_STEPS, 0.1)]

    def rehearsal(self, search: "Search") -> list[Refinement]:
        """Returns fits like that search's winners, but to this one's samples alone, best first."""
        if search is self:
            return _ensemble.without_outliers(self._unfinished)
        self._budget, recipe = self._resources.budget.rest(), search._candidates[0].recipe
        deadline, steps = self._budget.deadline(0.9), search._steps_to_finish()
        tasks = [
            functools.partial(fit.finished, self._leading.data, deadline, steps)
            for fit in self._rehearsed(recipe)
        ]
        return _ensemble.without_outliers(
            [*self._resources.workers.run(tasks)], 2 * _ensemble.OUTLIER
        )

    def _rehearsed(self, recipe: Recipe) -> list[Refinement]:
        wanted = [(fold, recipe) for fold in range(_REHEARSALS)]
        return [*self._start(wanted, sum(_ROUNDS), 0.6)]

    def _advance_all(self, iterations: int, share: float, judge: bool) -> None:
        places = [(fits, k) for _, fits in self._candidates for k in range(len(fits))]
        # The slowest go first, so that the workers end together.
        places.sort(key=lambda place: -sum(place[0][0].sizes))
        arguments = iterations, PATIENCE, self._budget.deadline(share), judge
        tasks = [functools.partial(fits[k].advanced, *arguments) for fits, k in places]
        for (fits, k), fit in zip(places, self._resources.workers.run(tasks), strict=True):
            fits[k] = fit

    def _race(self, recipes: list[Recipe]) -> None:
        folds = self._racing_folds()
        recipes = recipes[:1] if self._budget.is_past(0.3) else recipes
        fits = [*self._start([(fold, recipe) for recipe in recipes for fold in folds], 0, 0.3)]
        self._candidates = [
            Candidate(recipe, fits[k * len(folds) :][: len(folds)])
            for k, recipe in enumerate(recipes)
        ]
        self._raced = list(self._candidates)
        for iterations, share in zip(_ROUNDS, (0.4, 0.46, 0.5), strict=True):
            # The candidates advance in turns, so that all have had their chance when time runs out.
            for left in reversed(range(iterations // _TURN)):
                self._advance_all(_TURN, share, judge=not left)
            self._budget.is_past(share)
            self._candidates = _sizes.ranked(self._candidates, self._resolution)
            self._show(f"best of {len(self._candidates)} sizes", self._candidates[0].fits)
            del self._candidates[(len(self._candidates) + 1) // 2 :]

    def _grow(self, states: int | None, neurons: int | None) -> None:
        """Tries larger models for as long as one pays.

        Nonlinearity can hide states from the linear model, on whose order the race was built.
        """
        while not self._budget.is_past(0.5):
            del self._candidates[1:]
            [(recipe, fits)] = self._candidates
            for trial in _sizes.larger_recipes(recipe, self._leading.data, states, neurons):
                if self._budget.is_past(0.5):
                    continue
                rivals = [*self._start([(fit.fold, trial) for fit in fits], sum(_ROUNDS), 0.6)]
                self._show("a larger model", rivals)
                if _error(rivals) < _GROWTH_PAYS**self._resolution * _error(fits):
                    self._candidates = [Candidate(trial, rivals)]
                    break
            else:
                return

    def _show(self, what: str, fits: list[Refinement]) -> None:
        error, (states, neurons) = _error(fits), fits[0].sizes
        self._resources.say(
            f"{what}: {states} states, {neurons} neurons, held-out error {error:.3%}"
        )

    def run(self, states: int | None, neurons: int | None, share: float) -> None:
        """Runs the whole search, within that share of the time that is left."""
        self._budget = self._resources.budget.rest(share)
        recipes = self._recipes(states, neurons)
        linear = self.linear_start(states)
        self._resources.say(f"linear model of order {linear.sizes[0]}: error {overall(linear):.3%}")
        if neurons == 0:
            recipes = recipes[1:2]
        elif states is not None and neurons is not None:
            recipes = list(dict.fromkeys(recipes))
        self._race(recipes)
        if self._samples >= _LONG_RECORD:
            self._grow(states, neurons)
        del self._candidates[1:]
        is_averaged = states is None and neurons is None
        if is_averaged and self._samples < _LONG_RECORD:
            self._others = _sizes.close_rivals(self._candidates[0], self._raced)
        self._add_members(is_averaged)
        self._finish()

    def imitate(self, states: int, neurons: int, enough: float) -> Refinement:
        """Fits one model to outputs with no noise, which need no race.

        An error of `enough` ends it.
        """
        recipe = self._recipes(states, neurons)[1]
        self._candidates = [Candidate(recipe, [*self._start([(0, recipe), (1, recipe)], 0, 0.5)])]
        for _ in range(_IMITATING_TURNS):
            self._advance_all(_TURN, 0.8, judge=False)
            self._show("a small model", self._candidates[0].fits)
            if min(fit.score for fit in self._candidates[0].fits) < enough:
                break
        best = min(self._candidates[0].fits, key=overall)
        return best.finished(self.problem.data, self._budget.deadline(0.95), _TURN)

    def _add_members(self, is_averaged: bool) -> None:
        """Fits the winning size on every fold, and several times if it is to be averaged."""
        [(recipe, members)], count = self._candidates, FOLDS
        if is_averaged:
            # The fewer the samples, the more the fits differ, and the more an average gains.
            fitting = _MOST_UNITS // recipe.units
            count = max(min(20_000 // self._samples, fitting, _MOST_MEMBERS), FOLDS)
        self._add_folds([k % FOLDS for k in range(len(members), count)])
        if len(members) == FOLDS and recipe.neurons:
            # A fold's only fit may be in a poor local minimum, so that gets a second start.
            good = _ensemble.sound_in_a_free_run(_ensemble.without_outliers(members))
            self._add_folds([fit.fold for fit in members if fit not in good])

    def _add_folds(self, folds: list[int]) -> None:
        [(recipe, members)] = self._candidates
        if folds and not self._budget.is_past(0.7):
            for fit in self._start([(fold, recipe) for fold in folds], sum(_ROUNDS), 0.7):
                if fit.steps or not self._budget.is_past(0.7):
                    members.append(fit)
                    self._show(f"fit {len(members)}", [fit])

    def _steps_to_finish(self) -> int:
        """Returns the steps to take on all the samples.

        Where held-out errors soon stopped falling, many more steps would only fit the noise.
        """
        useful = np.median([fit.useful_steps for fit in self._candidates[0].fits])
        return int(np.clip(2 * useful, *self.final_steps))

    def _finish(self) -> None:
        """Trains the good fits on all the samples."""
        [(_, members)], workers = self._candidates, self._resources.workers
        good = _ensemble.without_outliers(members + self._others, 2 * _ensemble.OUTLIER)
        finalists = good[:_MOST_MEMBERS]
        self._unfinished, steps = list(members), self._steps_to_finish()
        waves, tasks = math.ceil(len(finalists) / workers.count), []
        for k, fit in enumerate(finalists):
            deadline = self._budget.deadline(0.7 + 0.25 * (k // workers.count + 1) / waves)
            tasks.append(functools.partial(fit.finished, self.problem.data, deadline, steps))
        for k, old, fit in zip(itertools.count(1), finalists, workers.run(tasks)):
            fits = members if old in members else self._others
            fits[fits.index(old)] = fit
            self._resources.say(
                f"fit {k} of {len(tasks)} on all the samples: error {overall(fit):.3%}"
            )

    def results(self) -> Results | None:
        """Returns the best results so far, or `None` if there is no model yet."""
        if not self._linear:
            return None
        if not self._candidates:
            best = min(self._linear.values(), key=lambda fit: fit.score)
            return Results([self._pilot or best], [best], [best], _ensemble.unseen_errors([best]))
        self._candidates = _sizes.ranked(self._candidates, self._resolution)
        recipe, fits = self._candidates[0]
        finished = [fit for fit in fits + self._others if fit.is_finished]
        finished = finished or [fit.extended(self.problem.data) for fit in fits]
        if self._samples >= _LONG_RECORD:
            members = _ensemble.without_outliers(finished)
        else:
            members = _ensemble.members_for_a_short_record(finished)
        typical = _ensemble.median_fits(fits)
        linear = [self._linear[fit.fold, recipe.order] for fit in typical]
        return Results(members, typical, linear, _ensemble.unseen_errors(fits + self._others))


def _error(fits: list[Refinement]) -> float:
    return float(np.mean([held_out(fit) ** 2 for fit in fits]) ** 0.5)
