"""Chooses sizes on held-out data, and then fits several models of the best sizes.

Candidates race on the leading samples, and the slower half drops out each round. A short record is
cross-validated on every fold, and on a long one the winner grows for as long as that pays. The
winners end by training on all the samples, to be averaged.
"""

import dataclasses
import time
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from keras_robust.families._linear_system import LinearSystem
from keras_robust.families._supply import Guarantee, built_supply
from keras_robust.identification.fitting._linear_start import (
    Autoregression,
    chain_of_lags,
    linear_ren,
    with_neurons,
)
from keras_robust.identification.fitting._records import FOLDS, Data
from keras_robust.identification.fitting._refinement import Refinement

_RACE_SAMPLES = 12_000
_ORDERS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 17, 20, 24)
# States beyond the linear model's, and neurons.
_SIZES = ((0, 4), (0, 12), (1, 8), (2, 12), (0, 3), (1, 18), (2, 6), (0, 6))
_ROUNDS = (20, 30, 50)
_PATIENCE = 20
_GROWS_FROM, _GROWTH_PAYS = 2000, 0.85  # Samples, and the ratio of the errors.
_MOST_MEMBERS, _MOST_UNITS = 20, 120  # Of the average: its fits, and its states and neurons.
_OUTLIER = 1.3  # A fit is left out if its error is this many times the lower quartile.


class Recipe(NamedTuple):
    order: int  # Of the linear model.
    states: int
    neurons: int


class Search:
    """Its results can be read at any time, even after `run` is interrupted."""

    def __init__(
        self,
        data: Data,
        guarantee: Guarantee | None,
        seconds: float,
        seed: int,
        say: Callable[[str], None],
    ) -> None:
        self._data, self._few, self._guarantee = data, data.first(_RACE_SAMPLES), guarantee
        self._began, self._seconds, self._say = time.monotonic(), seconds, say
        self._rng = np.random.default_rng(seed)
        self._supply = built_supply(guarantee, len(data.input_spread), len(data.output_spread))
        self.autoregressions: dict[int, Autoregression] = {}
        self._linear: dict[tuple[int, int], Refinement] = {}  # By fold and order.
        self._entries: list[tuple[Recipe, list[Refinement]]] = []
        self.ran_out_of_time = False

    def _deadline(self, share: float) -> float:
        """Each stage must end within a share of the time. Most end far sooner."""
        return self._began + share * self._seconds

    def _is_past(self, share: float) -> bool:
        is_past = time.monotonic() > self._deadline(share)
        self.ran_out_of_time |= is_past
        return is_past

    def _from_system(self, system: LinearSystem, fold: int) -> Refinement:
        starts = np.zeros((0, len(system.A)))
        try:
            model = linear_ren(system, self._guarantee)
            return Refinement(model, starts, self._few, fold, self._supply)
        except np.linalg.LinAlgError:  # Too ill-conditioned to prove, so it starts with no memory.
            model = linear_ren(dataclasses.replace(system, A=0 * system.A), self._guarantee)
            return Refinement(model, starts, self._few, fold, self._supply)

    def _from_autoregression(self, fold: int, order: int) -> Refinement:
        if fold not in self.autoregressions:
            self.autoregressions[fold] = Autoregression.fit(self._few, fold)
        return self._from_system(self.autoregressions[fold].reduced(self._few, order), fold)

    def _fit_linear(self, fold: int, order: int, share: float) -> Refinement:
        if (fold, order) not in self._linear:
            lags = self._from_system(chain_of_lags(self._few, fold, order), fold)
            fits = [self._from_autoregression(fold, order), lags]
            try:
                for fit in fits:
                    fit.advance(20, 5, self._deadline(share))
            finally:  # So that Ctrl-C leaves a model.
                self._linear[fold, order] = min(fits, key=_overall)
        return self._linear[fold, order]

    def _start(self, fold: int, recipe: Recipe, share: float) -> Refinement:
        linear, spread = self._fit_linear(fold, recipe.order, share), self._data.input_spread
        model, change = with_neurons(
            linear.best.model, linear.states, recipe[1:], spread, self._guarantee, self._rng
        )
        starts = change[:, 0] + linear.best.starts @ change[:, 1:].T
        try:
            return Refinement(model, starts, self._few, fold, self._supply)
        except np.linalg.LinAlgError:
            if recipe.order == 1:
                raise
            return self._start(fold, recipe._replace(order=recipe.order - 1), share)

    def _recipes(self, states: int | None, neurons: int | None) -> list[Recipe]:
        most, errors = states or max(int(np.sqrt(len(self._few)) / 2), 2), dict[int, float]()
        for order in sorted({*(n for n in _ORDERS if n <= most), min(most, _ORDERS[-1])}):
            # A high order is slow to refine, so it has to show promise first.
            if order <= 6 or self._from_autoregression(0, order).overall < min(errors.values()):
                errors[order] = _overall(self._fit_linear(0, order, 0.15)) + 1e-9
            if self._is_past(0.15):
                break
        # Each state must pay for its weights, as in the Bayesian information criterion. A linear
        # model can also spend states on what is really nonlinear, so a leaner one races too.
        worth = (
            len(self._few) / self._linear[0, min(errors, key=errors.__getitem__)].correlation_time()
        )
        channels = len(self._data.input_spread) / len(self._data.output_spread) + 1
        cost = max(channels * np.log(worth + 1) / (2 * worth), 0.02)

        def best(orders: Iterable[int], cost: float) -> int:
            return min(orders, key=lambda n: np.log(errors[n]) + cost * n)

        lean, full = best(errors, max(2 * cost, 0.1)), best(errors, cost)
        self._say(f"linear model of order {full}: error {errors[full]:.3%}")
        recipes = []
        for k, (more, count) in enumerate(_SIZES):
            least = full if k % 2 else lean
            size = states or least + more
            order = best((n for n in errors if least <= n <= size), cost - 0.015)
            recipes.append(Recipe(order, size, count if neurons is None else neurons))
        if neurons == 0:
            return recipes[1:2]
        return recipes if states is None or neurons is None else list(dict.fromkeys(recipes))

    def _rank(self) -> None:
        """By held-out error. A larger model has to earn its size, more so if the folds disagree."""
        count = min(len(fits) for _, fits in self._entries)
        scores = np.log(
            [[_held_out(fit) + 1e-9 for fit in fits[:count]] for _, fits in self._entries]
        )
        doubt = np.mean(np.std(scores - scores.mean(axis=0), axis=1)) / np.sqrt(count)
        sizes = np.log([recipe.states + recipe.neurons for recipe, _ in self._entries])
        order = np.argsort(scores.mean(axis=1) + (0.03 + 2 * doubt) * sizes, kind="stable")
        self._entries = [self._entries[k] for k in order]

    def _race(self, recipes: list[Recipe]) -> None:
        folds = range(int(np.clip(6000 // len(self._few), 1, FOLDS)))
        for k, recipe in enumerate(recipes):
            if not k or not self._is_past(0.25):
                self._entries.append((recipe, [self._start(fold, recipe, 0.25) for fold in folds]))
        for iterations, share in zip(_ROUNDS, (0.35, 0.45, 0.5), strict=True):
            # In turns, so that all have had their chance when time runs out.
            for _ in range(iterations // 5):
                for fit in [fit for _, fits in self._entries for fit in fits]:
                    fit.advance(5, _PATIENCE, self._deadline(share))
            self._is_past(share)
            self._rank()
            self._show(f"best of {len(self._entries)} sizes", self._entries[0][1])
            del self._entries[(len(self._entries) + 1) // 2 :]

    def _grow(self, states: int | None, neurons: int | None) -> None:
        """Nonlinearity can hide states from the linear model, on whose order the race was built."""
        while not self._is_past(0.5):
            del self._entries[1:]
            [(recipe, fits)] = self._entries
            size, count = recipe.states, recipe.neurons
            larger = [Recipe(min(size + 2, _ORDERS[-1]), size + 2, count)] * (states is None)
            larger += [recipe._replace(neurons=2 * count)] * (neurons is None)
            for trial in larger:
                if trial.states + trial.neurons > _MOST_UNITS // 2 or self._is_past(0.5):
                    continue
                rivals = [self._start(fit.fold, trial, 0.6) for fit in fits]
                for rival in rivals:
                    rival.advance(sum(_ROUNDS), _PATIENCE, self._deadline(0.6))
                self._show("a larger model", rivals)
                if _error(rivals) < _GROWTH_PAYS * _error(fits):
                    self._entries = [(trial, rivals)]
                    break
            else:
                return

    def _show(self, what: str, fits: list[Refinement]) -> None:
        error, (states, neurons) = _error(fits), fits[0].sizes
        self._say(f"{what}: {states} states, {neurons} neurons, held-out error {error:.3%}")

    def run(self, states: int | None, neurons: int | None) -> None:
        self._race(self._recipes(states, neurons))
        if len(self._few) >= _GROWS_FROM:
            self._grow(states, neurons)
        recipe, members = self._entries[0]
        # The fewer the samples, the more the fits differ, and the more an average gains.
        wanted = min(
            20_000 // len(self._few), _MOST_UNITS // (recipe.states + recipe.neurons), _MOST_MEMBERS
        )
        while len(members) < (
            FOLDS if states or neurons is not None else max(wanted, FOLDS)
        ) and not self._is_past(0.7):
            fit = self._start(len(members) % FOLDS, recipe, 0.7)
            fit.advance(sum(_ROUNDS), _PATIENCE, self._deadline(0.7))
            members.append(fit)
            self._show(f"fit {len(members)}", [fit])
        finalists = _without_outliers(members, 2 * _OUTLIER)
        for k, fit in enumerate(finalists, start=1):
            fit.finish(self._data, self._deadline(0.7 + 0.25 * k / len(finalists)))
            self._say(f"fit {k} of {len(finalists)} on all the samples: error {_overall(fit):.3%}")

    def results(self) -> tuple[list[Refinement], list[Refinement], list[Refinement]]:
        """The fits to average, best first. Then, for each fold, its median fit and linear model."""
        if not self._entries:
            best = sorted(self._linear.values(), key=lambda fit: fit.score)[:1]
            return best, best, best
        self._rank()
        recipe, fits = self._entries[0]
        finished = [fit for fit in fits if fit.is_finished] or fits
        for fit in finished:
            fit.extend(self._data)
        typical = []
        for fold in sorted({fit.fold for fit in fits}):
            ranked = sorted((fit for fit in fits if fit.fold == fold), key=lambda fit: fit.score)
            typical.append(ranked[(len(ranked) - 1) // 2])
        linear = [self._linear[fit.fold, recipe.order] for fit in typical]
        return _without_outliers(finished, _OUTLIER), typical, linear


def _held_out(fit: Refinement) -> float:
    return fit.in_use(fit.score)


def _overall(fit: Refinement) -> float:
    return fit.in_use(fit.overall)


def _error(fits: list[Refinement]) -> float:
    return float(np.mean([_held_out(fit) ** 2 for fit in fits]) ** 0.5)


def _without_outliers(fits: list[Refinement], ratio: float) -> list[Refinement]:
    """Folds differ in difficulty, so this compares errors over all the samples."""
    ranked = sorted(fits, key=_overall)
    return [fit for fit in ranked if _overall(fit) <= ratio * _overall(ranked[len(fits) // 4])]
