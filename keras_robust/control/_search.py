"""Chooses sizes on held-out data, and fits a model for each fold.

Candidates race on the leading samples, and the slower half drops out each round. The winner's
sizes are then fitted once for each fold, so that every sample both trains and tests.
"""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from keras_robust.control._linear_start import Autoregression, linear_ren, with_neurons
from keras_robust.control._records import FOLDS, Data
from keras_robust.control._refinement import Refinement
from keras_robust.families._supply import Guarantee

_RACE_SAMPLES = 12_000
_ORDERS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 17, 20, 24)
# States beyond the linear model's, and neurons.
_SIZES = ((1, 8), (2, 12), (0, 4), (0, 12), (2, 6), (3, 10), (1, 18), (4, 16))
_ROUNDS = (30, 50, 100)
_PATIENCE = 25
# A fold's model is left out if its error is this many times the best one's.
_OUTLIER = 1.3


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
        sizes = len(data.input_spread), len(data.output_spread)
        self._supply = guarantee and guarantee._built_matrices(*sizes)
        self.autoregressions: dict[int, Autoregression] = {}
        self._linear: dict[tuple[int, int], Refinement] = {}  # By fold and order.
        self._fits: dict[Refinement, Recipe] = {}
        self.ran_out_of_time = False

    def _deadline(self, share: float) -> float:
        return self._began + share * self._seconds

    def _is_past(self, share: float) -> bool:
        is_past = time.monotonic() > self._deadline(share)
        self.ran_out_of_time |= is_past
        return is_past

    def _fit_linear(self, fold: int, order: int, iterations: int, share: float) -> Refinement:
        if fold not in self.autoregressions:
            self.autoregressions[fold] = Autoregression.fit(self._few, fold)
        if (fold, order) not in self._linear:
            system = self.autoregressions[fold].reduced(self._few, order)
            model, starts = linear_ren(system, self._guarantee), np.zeros((0, order))
            self._linear[fold, order] = Refinement(model, starts, self._few, fold, self._supply)
        self._linear[fold, order].advance(iterations, 6, self._deadline(share))
        return self._linear[fold, order]

    def _start(self, fold: int, recipe: Recipe, share: float) -> Refinement:
        linear = self._fit_linear(fold, recipe.order, 30, share).best
        first = 1 + len(self._data.input_spread)
        states = np.vstack([z[:, first:] for z in linear.signals])
        model, change = with_neurons(
            linear.model, states, recipe[1:], self._data.input_spread, self._guarantee, self._rng
        )
        starts = change[:, 0] + linear.starts @ change[:, 1:].T
        fit = Refinement(model, starts, self._few, fold, self._supply)
        self._fits[fit] = recipe
        return fit

    def _recipes(self, states: int | None, neurons: int | None) -> list[Recipe]:
        most = states or max(int(np.sqrt(len(self._few)) / 2), 2)
        scores = {}
        for order in sorted({*(n for n in _ORDERS if n <= most), min(most, _ORDERS[-1])}):
            scores[order] = self._fit_linear(0, order, 12, 0.15).score
            if self._is_past(0.15):
                break
        least = min(n for n, score in scores.items() if score <= 1.03 * min(scores.values()))
        self._say(f"linear model of order {least}: held-out error {scores[least]:.3%}")
        recipes = []
        for more, count in _SIZES:
            size = states or least + more
            order = min((n for n in scores if least <= n <= size), key=lambda n: scores[n])
            recipes.append(Recipe(order, size, count if neurons is None else neurons))
        return recipes[:1] if neurons == 0 else recipes

    def _race(self, fits: list[Refinement], rounds: tuple[int, ...], share: float) -> Refinement:
        for k, iterations in enumerate(rounds):
            # In turns of a few steps, so that all have had their chance when time runs out.
            end = time.monotonic() + (self._deadline(share) - time.monotonic()) / (len(rounds) - k)
            for _ in range(iterations // 5):
                for fit in fits:
                    fit.advance(5, _PATIENCE, end)
            self.ran_out_of_time |= time.monotonic() > end
            # A larger model has to earn its size.
            fits.sort(key=lambda fit: fit.score * sum(fit.sizes) ** 0.03)
            self._show(fits[0], f"best of {len(fits)}")
            for loser in fits[(len(fits) + 1) // 2 if k + 1 < len(rounds) else 1 :]:
                fits.remove(loser)
                del self._fits[loser]
        return fits[0]

    def _show(self, fit: Refinement, what: str) -> None:
        sizes = "{} states, {} neurons".format(*fit.sizes)
        self._say(f"fold {fit.fold + 1}, {what}: {sizes}, held-out error {fit.score:.3%}")

    def run(self, states: int | None, neurons: int | None) -> None:
        """The shares of the time that its stages get are ceilings, which most fits stay below."""
        recipes = self._recipes(states, neurons)
        fits = [
            self._start(0, r, 0.2) for k, r in enumerate(recipes) if not k or not self._is_past(0.2)
        ]
        members = [self._race(fits, _ROUNDS, 0.45)]
        recipe, is_long = self._fits[members[0]], len(self._data) > len(self._few)
        for fold in range(FOLDS):
            share = 0.45 + (0.3 if is_long else 0.5) * (fold + 1) / FOLDS
            if fold and not self._is_past(share):
                members.append(
                    self._race([self._start(fold, recipe, share) for _ in range(2)], (40,), share)
                )
            members[-1].advance(300, _PATIENCE, self._deadline(share))
        survivors = _without_outliers(members) if is_long else []
        for k, fit in enumerate(survivors):
            fit.extend(self._data)
            fit.advance(100, 8, self._deadline(0.75 + 0.2 * (k + 1) / len(survivors)))
            self._show(fit, f"on all {len(self._data):,} samples")

    def results(self) -> tuple[list[Refinement], list[Refinement]]:
        """The good models so far, best first, and the linear model of each one's fold."""
        pool = list(self._fits) or list(self._linear.values())
        best: dict[int, Refinement] = {}
        for fit in sorted(pool, key=lambda fit: fit.score * sum(fit.sizes) ** 0.03):
            best.setdefault(fit.fold, fit)
        for fit in best.values():
            fit.extend(self._data)
        members = _without_outliers(list(best.values()))
        linear = [self._linear[f.fold, self._fits[f].order] if self._fits else f for f in members]
        for fit in linear:
            fit.extend(self._data)
        return members, linear


def _without_outliers(fits: list[Refinement]) -> list[Refinement]:
    """Folds differ in difficulty, so this compares errors over all the samples."""
    errors = {fit: np.mean(fit.errors(False) / fit.data.output_spread**2) ** 0.5 for fit in fits}
    ranked = sorted(fits, key=lambda fit: errors[fit])
    return [fit for fit in ranked if errors[fit] <= _OUTLIER * errors[ranked[0]]]
