"""Simulated plants to identify. Each gives an input of some length, and its clean output."""

from collections.abc import Callable

import numpy as np
import scipy.signal

Record = tuple[np.ndarray, np.ndarray]


def _held(rng: np.random.Generator, length: int, hold: int) -> np.ndarray:
    return np.repeat(rng.uniform(-1, 1, length // hold + 1), hold)[:length]


def saturated(rng: np.random.Generator, length: int) -> Record:
    """An oscillator behind a saturating actuator."""
    u = 2 * _held(rng, length, 16)
    return u, scipy.signal.lfilter([0, 0.07], [1, -1.75, 0.82], np.tanh(u))


def spring(rng: np.random.Generator, length: int) -> Record:
    """An oscillator with a damping ratio of 0.05, and a spring that hardens."""
    u, y, position, speed = 0.4 * _held(rng, length, 3), np.zeros(length), 0.0, 0.0
    for t in range(length):
        y[t] = position
        for _ in range(10):
            speed += 0.04 * (u[t] - 0.1 * speed - position - 0.1 * position**3)
            position += 0.04 * speed
    return u, y


def motor(rng: np.random.Generator, length: int) -> Record:
    """A motor with Coulomb friction, whose position nearly integrates its speed."""
    u, y, position, speed = _held(rng, length, 25), np.zeros(length), 0.0, 0.0
    for t in range(length):
        y[t], free = position, 0.85 * speed + 0.15 * u[t]
        speed = np.sign(free) * max(abs(free) - 0.03, 0)
        position = 0.999 * position + 0.05 * speed
    return u, y


def delay(rng: np.random.Generator, length: int) -> Record:
    """A valve with a quadratic term, a pipe that takes 12 samples, and a lag."""
    u = _held(rng, length, 4)
    return u, scipy.signal.lfilter([0] * 12 + [0.2], [1, -0.8], u + 0.3 * u**2)


def coupled(rng: np.random.Generator, length: int) -> Record:
    """Two inputs and two outputs, in units far apart, with a flow between two stores."""
    u, x = np.stack([_held(rng, length, 10), _held(rng, length, 7)], 1), np.zeros((length + 1, 3))
    for t, (a, b) in enumerate(u):
        first, second, lagged = x[t]
        flow = 0.1 * np.tanh(2 * (first - second))
        x[t + 1] = (
            0.9 * first - flow + 0.2 * a,
            0.95 * second + flow + 0.1 * lagged,
            0.6 * lagged + 0.4 * b,
        )
    y = np.stack([x[:-1, 0], x[:-1, 1] + 0.2 * x[:-1, 1] ** 2], 1)
    return u * [100, 0.01] + [300, 0], y * [0.001, 50] + [0, 1000]


PLANTS: dict[str, Callable[[np.random.Generator, int], Record]] = {
    plant.__name__: plant for plant in (saturated, spring, motor, delay, coupled)
}


def measured(
    name: str, seed: int, length: int, noise: float = 0.02
) -> tuple[Record, Record, np.ndarray]:
    """A training and a test record, and their noise's deviation: this share of the output's."""
    rng = np.random.default_rng(seed)
    records = [[x.reshape(length, -1) for x in PLANTS[name](rng, length)] for _ in range(2)]
    deviation = noise * records[0][1].std(axis=0)
    train, test = ((u, y + deviation * rng.normal(size=y.shape)) for u, y in records)
    return train, test, deviation
