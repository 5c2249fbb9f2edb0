"""Estimates a run's first state, its level and its inputs under way, from its leading outputs."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.signal

from keras_robust.families.recurrent._ren_arrays import ProvenREN
from keras_robust.identification.fitting._first_state import StatePrior, regularised_least_squares
from keras_robust.identification.fitting._refinement import simulator_of
from keras_robust.identification.proposing._dead_time import Tap

_NUDGE = 1e-6


class InitialCondition(NamedTuple):
    state: np.ndarray
    tapped: np.ndarray  # These are the REN's inputs, with a guess for those from before the run.
    level: np.ndarray  # It is added to the outputs.


class Priors(NamedTuple):
    """What is known before a run's outputs are seen. All is scaled."""

    states: StatePrior
    noise: np.ndarray  # Each output has this deviation about the free run.
    drift: np.ndarray  # Each output's level has this deviation.
    input_spread: np.ndarray
    input_memory: np.ndarray  # Each input has this correlation from one sample to the next.

    def _under_way(self, tap: Tap, white: np.ndarray) -> np.ndarray:
        """Makes up the inputs in a tap's delay line, as a first-order process driven by `white`."""
        memory = self.input_memory[tap.channel]
        innovations = np.pad(white, (0, tap.delay - len(white)))
        innovations[1:] *= np.sqrt(1 - memory**2)
        return self.input_spread[tap.channel] * scipy.signal.lfilter([1], [1, -memory], innovations)

    def draw(
        self, taps: Sequence[Tap], tapped: np.ndarray, rng: np.random.Generator
    ) -> InitialCondition:
        """Draws a random initial condition, with no change of level."""
        u = tapped.copy()
        for k, tap in enumerate(taps):
            if tap.delay:
                u[: tap.delay, k] = self._under_way(tap, rng.normal(size=tap.delay))[: len(u)]
        state = self.states.mean + self.states.root @ rng.normal(size=len(self.states.mean))
        return InitialCondition(state, u, 0 * self.noise)

    def likeliest(
        self, model: ProvenREN, taps: Sequence[Tap], tapped: np.ndarray, y: np.ndarray
    ) -> InitialCondition:
        """Estimates how a run began, from its first few outputs `y`, with NaN for a missing one.

        A run often begins after its inputs were held. That is assumed if it explains `y` as well.
        """
        moving, cost = self._likeliest(model, taps, tapped, y)
        if not any(tap.delay for tap in taps):
            return moving
        at_rest = self._replace(input_memory=np.ones_like(self.input_memory))
        held, held_cost = at_rest._likeliest(model, taps, tapped, y)
        # A few outputs cannot tell, since an input does not move far in so short a time.
        can_tell = len(y) * (1 - self.input_memory.max()) > 2
        return held if can_tell and held_cost < 1.5 * cost + len(y) / 4 else moving

    def _likeliest(
        self, model: ProvenREN, taps: Sequence[Tap], tapped: np.ndarray, y: np.ndarray
    ) -> tuple[InitialCondition, float]:
        simulator, weights, nx = simulator_of(model), ~np.isnan(y) / self.noise, len(model.P)
        drifting = np.flatnonzero(self.drift)
        edges = np.cumsum([nx, len(drifting), *(min(tap.delay, len(y)) for tap in taps)])

        def beginning(white: np.ndarray, length: int) -> InitialCondition:
            of_state, of_level, *of_taps = np.split(white, edges[:-1])
            u, level = tapped[:length].copy(), np.zeros(y.shape[1])
            level[drifting] = self.drift[drifting] * of_level
            for k, tap in enumerate(taps):
                if tap.delay:
                    u[: tap.delay, k] = self._under_way(tap, of_taps[k])[:length]
            return InitialCondition(self.states.mean + self.states.root @ of_state, u, level)

        def errors(white: np.ndarray) -> np.ndarray:
            state, u, level = beginning(white, len(y))
            run = simulator.run(model.G, u, state)[0] + level
            return ((run - np.nan_to_num(y)) * weights).ravel()

        def jacobian(white: np.ndarray) -> np.ndarray:
            (state, u, _), now = beginning(white, len(y)), errors(white)
            by_state = self.states.sensitivity(
                simulator, model.G, simulator.run(model.G, u, state)[1]
            )
            nudges = _NUDGE * np.eye(len(white) - nx, len(white), nx)
            others = [(errors(white + nudge) - now) / _NUDGE for nudge in nudges]
            return np.column_stack([(by_state * weights[..., None]).reshape(-1, nx), *others])

        found = regularised_least_squares(errors, jacobian, edges[-1])
        return beginning(found, len(tapped)), float(np.sum(errors(found) ** 2))
