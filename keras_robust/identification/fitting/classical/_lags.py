"""The classical model of a process: from each input to each output, two lags and a dead time.

A path may also have a zero and overshoot, and an input may pass through a curve, as a valve's does.
Only the shapes of the paths are searched for. For given shapes, the gains and any first states are
found by linear least squares (variable projection, after Golub and Pereyra, 1973).
"""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.optimize
import scipy.signal

from keras_robust.identification.fitting._noise import Disturbance, Weighting, long_run_variance
from keras_robust.identification.fitting._records import FOLDS, Data
from keras_robust.identification.fitting._workers import Deadline

# A shape is four numbers, for (1 + a·T·s)·exp(−θ·s) / (1 + T·s + (b·T·s)²), with time in samples.
LOG_TIME, BALANCE, ZERO, DEAD_TIME = range(4)  # They are log T, b, a and θ.
ONE_LAG, EQUAL_LAGS = 0.003, 0.5  # These are values of b. Above a half, the response overshoots.
_SLOWEST_DECAY = 2.5e-4  # A float32 REN cannot be proven to contract if it forgets more slowly.
_LONGEST_DEAD_TIME = 1000
_NUDGE = 1e-6


def _poles(shape: Sequence[float]) -> np.ndarray:
    time, square = np.exp(shape[LOG_TIME]), shape[BALANCE] ** 2
    root = np.sqrt(complex(1 - 4 * square + 1e-9))  # The formulas need two distinct poles.
    poles = -np.array([2 / (1 + root), (1 + root) / (2 * square)]) / time
    return np.minimum(poles.real, [-_SLOWEST_DECAY, -1.01 * _SLOWEST_DECAY]) + 1j * poles.imag


def step_response(shape: Sequence[float], times: np.ndarray) -> np.ndarray:
    (p, q), lead = _poles(shape), shape[ZERO] * np.exp(shape[LOG_TIME])
    since = np.maximum(times - shape[DEAD_TIME], 0)
    modes = q * (1 + lead * p) * np.exp(p * since) - p * (1 + lead * q) * np.exp(q * since)
    return np.where(since > 0, 1 + (modes / (p - q)).real, 0)


def sampled(shape: Sequence[float]) -> tuple[int, np.ndarray, np.ndarray]:
    """Returns the first lag that answers, and the filter from there on, for a held input."""
    first, (p, q) = int(np.floor(shape[DEAD_TIME])) + 1, np.exp(_poles(shape))
    denominator = np.array([1, -(p + q).real, (p * q).real])
    impulse = np.diff(step_response(shape, first + np.arange(-1.0, 3)))
    return first, np.convolve(impulse, denominator)[:3], denominator


def _filtered(shape: Sequence[float], signals: np.ndarray) -> np.ndarray:
    """Returns the path's response to each column, from rest at that column's first value."""
    first, numerator, denominator = sampled(shape)
    result = np.repeat(signals[:1], len(signals), axis=0)
    if first < len(signals):
        moves = signals[: len(signals) - first] - signals[0]
        result[first:] += scipy.signal.lfilter(numerator, denominator, moves, axis=0)
    return result


def _modes(shape: Sequence[float], length: int) -> np.ndarray:
    """Returns two columns that span all that a first state can add."""
    modes = scipy.signal.lfilter([1], sampled(shape)[2], np.eye(length, 2), axis=0)
    return modes / (np.linalg.norm(modes, axis=0) + 1e-300)


class Curve(NamedTuple):
    """A static nonlinearity on one input: a mix of the input and of tanh(slope · input + bias)."""

    slope: float
    biases: np.ndarray

    @classmethod
    def over(cls, values: np.ndarray, neurons: int) -> "Curve":
        """Spreads neurons evenly over the values. Each needs a distinct input level beyond two."""
        count = max(min(neurons, len(np.unique(values)) - 2), 0)
        middle, half = (values.max() + values.min()) / 2, np.ptp(values) / 2 or 1.0
        slope = max(0.8, count / 2.5) / half
        centres = middle + half * np.linspace(0.9, -0.9, count)
        return cls(slope, -slope * centres)

    def terms(self, u: np.ndarray) -> np.ndarray:
        return np.column_stack([u, np.tanh(self.slope * u[:, None] + self.biases)])

    def slopes(self, u: np.ndarray) -> np.ndarray:
        return np.column_stack([np.ones(len(u)), self.slope * (1 - self.terms(u)[:, 1:] ** 2)])


class _Output:
    """The least-squares problem of one output."""

    def __init__(self, lags: "Lags", output: int, weights: list[np.ndarray]) -> None:
        self._records = lags.data.records
        self._targets = [record.y[:, [output]] for record in self._records]
        self.weightings = [Weighting(w[:, [output]]) for w in weights]
        terms = [[c.terms(r.u[:, k]) for r in self._records] for k, c in enumerate(lags.curves)]

        # A derivative changes one path, so the answers of the others are kept.
        @functools.lru_cache(maxsize=6 * len(terms))
        def path(channel: int, shape: tuple[float, ...]) -> list[tuple[np.ndarray, np.ndarray]]:
            return [
                (_filtered(shape, x), x[:, :0] if r.at_rest else _modes(shape, len(x)))
                for x, r in zip(terms[channel], self._records, strict=True)
            ]

        self._path = path

    def columns(self, shapes: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """Returns the columns [terms, 1, y], less what a first state explains.

        They come twice: as they are for each record, and then weighted and stacked.
        """
        paths = [self._path(k, tuple(shape)) for k, shape in enumerate(shapes.tolist())]
        plain, weighted = [], []
        for y, weighting, *parts in zip(self._targets, self.weightings, *paths, strict=True):
            answers, modes = zip(*parts, strict=True)
            columns, free = np.hstack([*answers, np.ones_like(y), y]), np.hstack(modes)
            if free.size:
                columns -= free @ np.linalg.lstsq(weighting(free), weighting(columns), 1e-7)[0]
            plain.append(columns)
            weighted.append(weighting(columns))
        return plain, np.vstack(weighted)

    def solve(self, shapes: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
        """Returns the best gains, the weighted errors, and the errors of each record."""
        plain, weighted = self.columns(shapes)
        gains = np.linalg.lstsq(weighted[:, :-1], weighted[:, -1], 1e-7)[0]
        mix = np.append(gains, -1)
        return gains, weighted @ mix, [columns @ mix for columns in plain]

    def whiten(self, shapes: np.ndarray) -> None:
        counted = [w.weights[:, 0] > 0 for w in self.weightings]
        disturbance = Disturbance.of(self.solve(shapes)[2], counted)
        self.weightings = [w.whitened([disturbance], np.ones(1)) for w in self.weightings]

    def refine(
        self, shapes: np.ndarray, least: np.ndarray, most: np.ndarray, deadline: Deadline
    ) -> np.ndarray:
        is_free, start = least < most, np.clip(shapes, least, most)
        size = np.linalg.norm(self.solve(start)[1]) + 1e-12

        def moved(values: np.ndarray) -> np.ndarray:
            result = start.copy()
            result[is_free] = values
            return result

        def errors(values: np.ndarray) -> np.ndarray:
            if deadline.is_past:  # Errors that no longer change end the search where it stands.
                return latest[0]
            latest[0] = self.solve(moved(values))[1] / size
            return latest[0]

        latest, scales = [self.solve(start)[1] / size], np.ones_like(start)
        scales[:, DEAD_TIME] += np.exp(start[:, LOG_TIME]) / 2
        found = scipy.optimize.least_squares(
            errors,
            start[is_free],
            bounds=(least[is_free], most[is_free]),
            x_scale=scales[is_free],
            ftol=1e-5,
            max_nfev=40,
        )
        return moved(found.x)


@dataclasses.dataclass(frozen=True)
class Lags:
    """A model and the data that it is fitted to, whose inputs have not been delayed."""

    data: Data
    shapes: np.ndarray  # Its shape is (outputs, inputs, 4).
    least: np.ndarray  # These two bound the shapes. Where they meet, a number is fixed.
    most: np.ndarray
    curves: list[Curve]
    whitens: bool = False
    # `fitted` fills in these two.
    # Each output has gains for the curves' terms, and then its level.
    gains: Sequence[np.ndarray] = ()
    errors: Sequence[np.ndarray] = ()  # These are the errors of each record's free run.

    @classmethod
    def plainest(
        cls,
        data: Data,
        weights: list[np.ndarray],
        delays: Sequence[int | None],
        whitens: bool,
        deadline: Deadline,
    ) -> "Lags":
        """Fits two lags to each path. A dead time that is given gains only a fraction."""
        length = max(len(record.u) for record in data.records)
        # With a free first state, a lag longer than the record could pass for any drift.
        is_known = all(record.at_rest for record in data.records)
        slowest = min(length * (10 if is_known else 1), 1 / _SLOWEST_DECAY)
        size = len(data.output_spread), len(data.input_spread), 1
        least = np.tile([np.log(0.02), ONE_LAG, 0, 0], size)
        most = np.tile([np.log(slowest), EQUAL_LAGS, 0, 0], size)
        for k, delay in enumerate(delays):
            least[:, k, DEAD_TIME] = delay or 0
            longest = min(length // (2 if is_known else 4), _LONGEST_DEAD_TIME)
            most[:, k, DEAD_TIME] = 0.999 + (longest if delay is None else delay)
        lags = cls(data, least, least, most, [], whitens).with_curves(0)
        scanned = [_scanned(data, weights, k, least[k], most[k], deadline) for k in range(size[0])]
        # A free first state can mislead the scan, so a slow path with no dead time starts too.
        prompt = np.clip([np.log(length / 20), 0.25, 0, 0], least, most)
        fits = [
            dataclasses.replace(lags, shapes=np.array(start)).fitted(deadline, weights)
            for start in (scanned, prompt)
        ]
        first, second = (np.sum((np.vstack(f.errors) * np.vstack(weights)) ** 2, 0) for f in fits)
        shapes = np.where((first < second)[:, None, None], fits[0].shapes, fits[1].shapes)
        return dataclasses.replace(lags, shapes=shapes).fitted(deadline, weights)

    def with_curves(self, neurons: int) -> "Lags":
        inputs = np.vstack([record.u for record in self.data.records])
        return dataclasses.replace(self, curves=[Curve.over(u, neurons) for u in inputs.T])

    def with_bounds(
        self, place: tuple, least: float | np.ndarray, most: float | np.ndarray
    ) -> "Lags":
        result = dataclasses.replace(self, least=self.least.copy(), most=self.most.copy())
        result.least[place], result.most[place] = least, most
        return result

    @property
    def neurons(self) -> int:
        return sum(len(curve.biases) for curve in self.curves)

    @property
    def parameters(self) -> float:
        """The number of parameters, for an information criterion.

        A long dead time is picked from among many, so each of its digits counts as one more.
        """
        outputs, inputs, _ = self.shapes.shape
        states = 2 * inputs * sum(not record.at_rest for record in self.data.records)
        # A path with a zero may overshoot too, which is one more freedom.
        overshoots = np.sum(self.most[..., BALANCE] > EQUAL_LAGS)
        digits = np.log10(np.maximum(self.shapes[..., DEAD_TIME], 1)).sum()
        return float(np.sum(self.least < self.most) + overshoots + digits) + outputs * (
            inputs + self.neurons + 1 + states
        )

    def _output(self, output: int, shapes: np.ndarray, weights: list[np.ndarray] | None) -> _Output:
        problem = _Output(self, output, weights or self.data.weights(FOLDS))
        if self.whitens:
            problem.whiten(shapes)
        return problem

    def fitted(
        self, deadline: Deadline, weights: list[np.ndarray] | None = None, only: int | None = None
    ) -> "Lags":
        """Goes on from the present shapes. With `only`, those of the other outputs stay."""
        shapes = self.shapes.copy()
        for k in range(len(shapes)) if only is None else [only]:
            for _ in range(1 + self.whitens):  # The noise model follows the shapes in turn.
                output = self._output(k, shapes[k], weights)
                shapes[k] = output.refine(shapes[k], self.least[k], self.most[k], deadline)
        fit = dataclasses.replace(self, shapes=np.clip(shapes, self.least, self.most))
        gains, _, errors = zip(
            *(fit._output(k, own, weights).solve(own) for k, own in enumerate(fit.shapes)),
            strict=True,
        )
        by_record = [np.column_stack(columns) for columns in zip(*errors, strict=True)]
        return dataclasses.replace(fit, gains=gains, errors=by_record)

    def information(self, output: int) -> np.ndarray:
        """Returns JᵀJ over the errors' long-run variance.

        The gains come first, and the shapes last.
        """
        shapes = self.shapes[output]
        problem = self._output(output, shapes, None)
        columns, mix = problem.columns(shapes)[1], np.append(self.gains[output], -1)
        errors, by_shape = columns @ mix, []
        for place in np.flatnonzero(self.least[output] < self.most[output]):
            nudge = _NUDGE * (np.arange(shapes.size) == place).reshape(shapes.shape)
            by_shape.append((problem.columns(shapes + nudge)[1] @ mix - errors) / _NUDGE)
        jacobian = np.column_stack([columns[:, :-1], *by_shape])
        return jacobian.T @ jacobian / long_run_variance(errors[errors != 0])


def _scanned(
    data: Data,
    counted: list[np.ndarray],
    output: int,
    least: np.ndarray,
    most: np.ndarray,
    deadline: Deadline,
) -> np.ndarray:
    """Finds each input's lag and dead time in turn, to explain what the other inputs leave."""
    shapes = np.clip([0, 0.25, 0, 0], least, most)
    weights = [w[:, output] for w in counted]
    left = [record.y[:, output] for record in data.records]
    explained = [[0 * y for y in left] for _ in shapes]
    for k in [*range(len(shapes))] * min(len(shapes), 2):
        left = [y + part for y, part in zip(left, explained[k], strict=True)]
        first, last, best = max(int(least[k, DEAD_TIME]), 0), int(most[k, DEAD_TIME]), -1.0
        for log_time in np.linspace(most[k, LOG_TIME] - 2, -1, 14):
            shape = [log_time, 0.25, 0, 0]
            answers = [_filtered(shape, record.u[:, [k]])[:, 0] for record in data.records]
            scores, gains = _by_dead_time(answers, left, weights, last)
            if scores[dead_time := first + int(np.argmax(scores[first:]))] > best:
                best, gain = scores[dead_time], gains[dead_time]
                shapes[k] = *shape[:3], dead_time
            if deadline.is_past:
                break
        explained[k] = [gain * _filtered(shapes[k], r.u[:, [k]])[:, 0] for r in data.records]
        left = [y - part for y, part in zip(left, explained[k], strict=True)]
    return shapes


def _by_dead_time(
    answers: list[np.ndarray], targets: list[np.ndarray], weights: list[np.ndarray], longest: int
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the explained sum of squares and the best gain, for each whole dead time."""
    count = sum(w.sum() for w in weights) + 1e-300
    mean = sum(w @ y for w, y in zip(weights, targets, strict=True)) / count
    sums = np.zeros((3, longest + 1))
    for answer, y, w in zip(answers, targets, weights, strict=True):
        x = np.pad(answer, (longest, 0), "edge")
        for row, pair in zip(sums, [(x, w * (y - mean)), (x, w), (x**2, w)], strict=True):
            row += scipy.signal.correlate(*pair, "valid")[::-1]
    variation = np.maximum(sums[2] - sums[1] ** 2 / count, 0) + 1e-9 * count
    return sums[0] ** 2 / variation, sums[0] / variation
