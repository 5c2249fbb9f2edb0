"""Johansson's quadruple tank (IEEE TCST, 2000), fed through equal-percentage valves.

Each valve fills one lower tank, and the upper tank above the other. The outputs are the lower
levels, in cm. A drifting flow that nobody measures enters each lower tank.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.signal

SAMPLE_TIME = 5.0  # Seconds.
LIMITS = np.array([[0.0, 0.0], [1.0, 1.0]])  # Each valve, from shut to open.
NOISE = 0.05  # Of a level sensor, in cm.
HOLD = 60  # Samples for which a set point lasts.
MOVE_WEIGHT = 50.0  # The cost of a valve's squared move, beside squared errors in cm.
_AREAS = 28.0, 32.0, 28.0, 32.0
_DRAINS = 3.14, 2.52, 3.14, 2.52  # The outflow in cm³/s, at a level of 1 cm.
_SPLITS = 0.7, 0.6


def _inflows(u: Any, d: Any, outflows: list) -> list:
    first, second = (4 * 4 ** u[k] for k in range(2))
    return [
        _SPLITS[0] * first + outflows[2] + d[0],
        _SPLITS[1] * second + outflows[3] + d[1],
        (1 - _SPLITS[1]) * second,
        (1 - _SPLITS[0]) * first,
    ]


def step(levels: Any, u: Any, d: Any) -> list:
    """The four levels after one sample. It takes numbers, or CasADi's symbols."""
    levels = [levels[k] for k in range(4)]
    for _ in range(2):
        outflows = [drain * level**0.5 for drain, level in zip(_DRAINS, levels, strict=True)]
        parts = zip(levels, _inflows(u, d, outflows), outflows, _AREAS, strict=True)
        levels = [h + SAMPLE_TIME / 2 * (into - out) / area for h, into, out, area in parts]
    return levels


def at_rest(u: np.ndarray) -> np.ndarray:
    """The levels that these valves hold, with no disturbance."""
    upper = _inflows(u, (0, 0), [0] * 4)
    return (np.array(_inflows(u, (0, 0), upper)) / _DRAINS) ** 2


class Scenario(NamedTuple):
    set_points: np.ndarray
    disturbances: np.ndarray
    noise: np.ndarray

    @classmethod
    def draw(cls, rng: np.random.Generator, holds: int) -> "Scenario":
        shape = holds * HOLD, 2
        # Set points wander over the range. After a long jump, any controller only saturates.
        walk = rng.uniform(0, 2, 2) + np.cumsum(rng.uniform(-0.2, 0.2, (holds, 2)), axis=0)
        targets = np.array([at_rest(u)[:2] for u in 0.1 + 0.8 * abs(walk % 2 - 1)])
        drift = scipy.signal.lfilter([0.01], [1, -0.998], rng.normal(size=shape), axis=0)
        return cls(targets.repeat(HOLD, 0), drift, NOISE * rng.normal(size=shape))

    @classmethod
    def steady(cls, valves: list[float], disturbance: list[float], length: int) -> "Scenario":
        rows = at_rest(np.array(valves))[:2], disturbance, (0.0, 0.0)
        return cls(*(np.tile(row, (length, 1)) for row in rows))


class Moment(NamedTuple):
    """All that is so at one sample. Only the ideal controller reads the last two."""

    measured: np.ndarray
    set_point: np.ndarray
    levels: np.ndarray
    disturbance: np.ndarray


Controller = Callable[[Moment], np.ndarray]


def run(controller: Controller, scenario: Scenario) -> tuple[np.ndarray, np.ndarray]:
    """The valves and the true outputs, from rest with both valves half open."""
    levels, inputs, outputs = at_rest(LIMITS.mean(0)), [], []
    for set_point, d, noise in zip(*scenario, strict=True):
        inputs.append(
            np.clip(controller(Moment(levels[:2] + noise, set_point, levels, d)), *LIMITS)
        )
        outputs.append(levels[:2])
        levels = np.array(step(levels, inputs[-1], d))
    return np.array(inputs), np.array(outputs)


def cost(u: np.ndarray, y: np.ndarray, scenario: Scenario) -> float:
    """For each sample, after the first set point has given every controller time to start."""
    errors, moves = (y - scenario.set_points)[HOLD:], np.diff(u, axis=0)[HOLD - 1 :]
    return float(np.mean(np.sum(errors**2 + MOVE_WEIGHT * moves**2, axis=1)))


def record_log(rng: np.random.Generator, holds: int) -> tuple[np.ndarray, np.ndarray]:
    """Valves and measured levels, with each valve moved at random, often to a limit."""
    scenario = Scenario.draw(rng, holds)
    length = len(scenario.noise)
    columns = [
        np.repeat(rng.uniform(-0.2, 1.2, length), rng.choice([2, 6, 20, 60], length))[:length]
        for _ in range(2)
    ]
    planned = iter(np.stack(columns, 1))
    u, y = run(lambda _: next(planned), scenario)
    return u, y + scenario.noise
