"""A `Problem` to fit, and the single fits of it that a search hands to its workers.

Each of those depends only on its arguments.
"""

import dataclasses
import functools
import math
from typing import NamedTuple

import numpy as np

from keras_robust.families._supply import Guarantee, built_supply
from keras_robust.families.recurrent._linear_system import LinearSystem
from keras_robust.families.recurrent._ren_arrays import ProvenREN
from keras_robust.identification.fitting._linear_start import (
    Autoregression,
    chain_of_lags,
    linear_ren,
    with_neurons,
)
from keras_robust.identification.fitting._records import Data
from keras_robust.identification.fitting._refinement import Refinement
from keras_robust.identification.fitting._workers import Deadline

PATIENCE = 20
_LINEAR_STEPS, _LINEAR_PATIENCE = 20, 5


class Recipe(NamedTuple):
    order: int  # The fit starts from a linear model of this order.
    states: int
    neurons: int

    @property
    def units(self) -> int:
        return self.states + self.neurons


@dataclasses.dataclass(frozen=True)
class Problem:
    """Scaled data, and what is asked of a model of it."""

    data: Data
    guarantee: Guarantee | None = None
    feedthrough: bool = True
    whitens: bool = False

    def refinement(self, model: ProvenREN, starts: np.ndarray, fold: int) -> Refinement:
        nu, _, _, ny = model.sizes
        supply = built_supply(self.guarantee, nu, ny)
        return Refinement(model, starts, self.data, fold, supply, self.feedthrough, self.whitens)

    def from_system(self, system: LinearSystem, fold: int) -> Refinement:
        starts = np.zeros((0, len(system.A)))
        system = dataclasses.replace(system, D=system.D * self.feedthrough)
        try:
            return self.refinement(linear_ren(system, self.guarantee), starts, fold)
        # It is too ill-conditioned to prove, so it starts with no memory.
        except np.linalg.LinAlgError:
            model = linear_ren(dataclasses.replace(system, A=0 * system.A), self.guarantee)
            return self.refinement(model, starts, fold)

    def from_autoregression(self, start: Autoregression, fold: int, order: int) -> Refinement:
        return self.from_system(start.reduced(self.data, order), fold)

    def linear(
        self, start: Autoregression, fold: int, order: int, deadline: Deadline
    ) -> Refinement:
        """Refines a linear model from two starts, and returns the better one."""
        lags = self.from_system(chain_of_lags(self.data, fold, order, self.feedthrough), fold)
        fits = [self.from_autoregression(start, fold, order), lags]
        fits = [fit.advanced(_LINEAR_STEPS, _LINEAR_PATIENCE, deadline) for fit in fits]
        return min(fits, key=overall)

    def nonlinear(
        self,
        linear: Refinement,
        recipe: Recipe,
        seed: tuple[int, ...],
        iterations: int,
        deadline: Deadline,
    ) -> Refinement | None:
        """Adds neurons to the linear model and refines it, or returns `None` if it has no proof."""
        rng = np.random.default_rng(seed)
        model, change = with_neurons(
            linear.best.model,
            linear.best.states,
            recipe[1:],
            self.data,
            self.guarantee,
            rng,
            self.feedthrough,
        )
        starts = change[:, 0] + linear.best.starts @ change[:, 1:].T
        try:
            fit = self.refinement(model, starts, linear.fold)
        except np.linalg.LinAlgError:
            return None
        return fit.advanced(iterations, PATIENCE, deadline, judge=iterations > 0)


@functools.cache
def warm_up() -> None:
    """Compiles the loops, so that no stage of a search spends its share of the time on that."""
    u = np.sin(np.arange(20.0))[:, None]
    system = LinearSystem(*np.full((4, 1, 1), 0.5))
    Problem(Data.of([u], [u])).from_system(system, 0).advanced(1, 1, Deadline(math.inf))


def held_out(fit: Refinement) -> float:
    """Returns the relative error on the held-out fold, allowing for an estimated first state."""
    return fit.in_use(fit.score)


def overall(fit: Refinement) -> float:
    """Returns the relative error on all the samples, allowing for an estimated first state."""
    return fit.in_use(fit.overall)
