"""Proposes the sizes that race against one another, and ranks them by their held-out errors.

`resolution` scales every price here. It is below 1 where a small gain in the error is worth more.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from keras_robust.identification.fitting._linear_start import free_entries
from keras_robust.identification.fitting._problem import Recipe, held_out
from keras_robust.identification.fitting._records import Data
from keras_robust.identification.fitting._refinement import Refinement

ORDERS = (1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 14, 17, 20, 24)  # A linear model has one of these.
# Each pair is a number of states beyond the linear model's, and a number of neurons.
_SIZES = ((0, 4), (0, 12), (1, 8), (2, 12), (0, 3), (1, 18), (2, 6), (0, 6))
_SAMPLES_A_WEIGHT = 4  # A model may grow only while it has this many samples for each weight.
_MOST_UNITS = 60  # One model has at most this many states and neurons.


class Candidate(NamedTuple):
    """One size in the race, with its fits so far. Each of those holds out one fold."""

    recipe: Recipe
    fits: list[Refinement]


def first_recipes(
    errors: dict[int, float],
    data: Data,
    independent: float,
    resolution: float,
    states: int | None,
    neurons: int | None,
) -> list[Recipe]:
    """Returns the sizes that start the race.

    Args:
        errors: The error of the linear model of each order.
        data, independent: The samples, and how many independent ones they are worth.
        resolution: See the top of this file.
        states, neurons: Any sizes that the user asked for.
    """
    # Each state must pay for its weights, as in the Bayesian information criterion. A linear
    # model can also spend states on what is really nonlinear, so a leaner one races too.
    channels = len(data.input_spread) / len(data.output_spread) + 1
    price = max(channels * np.log(independent + 1) / (2 * independent), 0.02 * resolution)

    def best(orders: Iterable[int], price: float) -> int:
        return min(orders, key=lambda n: np.log(errors[n]) + price * n)

    lean, full = best(errors, max(2 * price, 0.1 * resolution)), best(errors, price)
    recipes = []
    for k, (more, count) in enumerate(_SIZES):
        least = full if k % 2 else lean
        size = states or least + more
        order = best((n for n in errors if least <= n <= size), price - 0.015 * resolution)
        recipes.append(Recipe(order, size, count if neurons is None else neurons))
    return recipes


def larger_recipes(
    recipe: Recipe, data: Data, states: int | None, neurons: int | None
) -> list[Recipe]:
    """Returns the recipe with more states, and with more neurons, where the user left that open."""
    larger = []
    if states is None:
        size = recipe.states + 2
        larger.append(Recipe(min(size, ORDERS[-1]), size, recipe.neurons))
    if neurons is None:
        larger.append(recipe._replace(neurons=2 * recipe.neurons))
    return [one for one in larger if not _is_too_large(one, data)]


def _is_too_large(recipe: Recipe, data: Data) -> bool:
    nu, ny = len(data.input_spread), len(data.output_spread)
    weights = free_entries((nu, recipe.states, recipe.neurons, ny), True).sum()
    return recipe.units > _MOST_UNITS or _SAMPLES_A_WEIGHT * weights > ny * len(data)


def _log_errors(fits: list[Refinement]) -> np.ndarray:
    return np.log([held_out(fit) + 1e-9 for fit in fits])


def ranked(candidates: list[Candidate], resolution: float) -> list[Candidate]:
    """Sorts by held-out error. A larger model must earn its size, more so if the folds disagree."""
    count = min(len(one.fits) for one in candidates)
    scores = np.array([_log_errors(one.fits[:count]) for one in candidates])
    doubt = np.mean(np.std(scores - scores.mean(axis=0), axis=1)) / np.sqrt(count)
    sizes = np.log([one.recipe.units for one in candidates])
    costs = scores.mean(axis=1) + (0.03 * resolution + 2 * doubt) * sizes
    return [candidates[k] for k in np.argsort(costs, kind="stable")]


def close_rivals(winner: Candidate, raced: list[Candidate]) -> list[Refinement]:
    """Returns the fits of the other sizes that are within two standard errors of the winner.

    A short record cannot tell some sizes apart, so the average should not rest on one.
    """
    found = []
    for recipe, fits in raced:
        if fits is winner.fits or recipe.units > 2 * winner.recipe.units:
            continue
        behind = _log_errors(fits) - _log_errors(winner.fits)
        if np.mean(behind) < 2 * np.std(behind) / np.sqrt(len(behind)):
            found += fits
    return found
