"""The race among the plainest candidates: models of lags, from the plainest up."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
import scipy.stats

from keras_robust.identification._options import Options
from keras_robust.identification.fitting._records import FOLDS
from keras_robust.identification.fitting._workers import Deadline
from keras_robust.identification.fitting.classical._as_ren import along, as_ren, taps_for
from keras_robust.identification.fitting.classical._lags import (
    BALANCE,
    DEAD_TIME,
    LOG_TIME,
    ONE_LAG,
    ZERO,
    Lags,
)
from keras_robust.identification.judging._judge import Judge, Trial
from keras_robust.identification.judging._outcome import Outcome, gain_errors_of_lags
from keras_robust.identification.judging._setup import Setup, set_up, with_full_delays
from keras_robust.identification.proposing._regression import is_step_test
from keras_robust.identification.reading._names import counted

_CURVES = 1, 2, 3, 4, 6  # A curve on each input may have so many neurons.
_LEAST_DAMPED, _LARGEST_ZERO = 5.0, 5.0  # These bound the shape's b and a.
_FIRST_ZERO = 0.3
_SAMPLES_A_PARAMETER = 8  # With fewer, curves could make any errors look white.
_SMOOTH = 0.8  # A smooth input has this correlation from one sample to the next.
_FALSE_ALARMS, _LAGS, _OUTLIER = 1e-2, 10, 6.0


Change = Callable[[Lags], Lags]


class LagFit:
    """A model of lags that is fitted to all the samples, and on demand to the earlier ones alone.

    The second fit descends from other such fits, so that it owes nothing to the later samples.
    """

    def __init__(
        self, setup: Setup, lags: Lags, fit_earlier: Callable[[], Lags], is_later: np.ndarray
    ) -> None:
        self.setup, self.lags = setup, lags  # The setup has no dead times, since the lags do.
        self.earlier, self._is_later = functools.cache(fit_earlier), is_later
        self.errors = setup.on_the_log(lags.errors)

    def later(self) -> np.ndarray:
        errors = self.setup.on_the_log(self.earlier().errors)
        return np.where(self._is_later[:, None], errors, np.nan)

    def trial(self, name: str = "") -> Trial:
        if not name:
            name = "two lags and a dead time" + (" after a curve" if self.lags.neurons else "")
        return Trial(name, self.errors, self.lags.parameters, self.later)


class ClassicalRace:
    """Adds one feature at a time to a model of lags, and keeps it if the judge agrees.

    `best` can be read at any time.
    """

    def __init__(
        self, setup: Setup, options: Options, judge: Judge, is_later: np.ndarray, deadline: Deadline
    ) -> None:
        self._options, self._judge, self._is_later = options, judge, is_later
        self._deadline = deadline
        self.best = self._plainest(setup)

    def _plainest(self, setup: Setup) -> LagFit:
        def fit(weights: list[np.ndarray]) -> Lags:
            given = setup.problem.data, weights, self._options.delays, setup.problem.whitens
            return Lags.plainest(*given, self._deadline)

        earlier, whole = setup.earlier_weights(self._is_later), setup.problem.data.weights(FOLDS)
        return LagFit(setup, fit(whole), lambda: fit(earlier), self._is_later)

    def _changed(
        self, parent: LagFit, change: Change, setup: Setup | None = None, only: int | None = None
    ) -> LagFit:
        setup = setup or parent.setup

        def fit(lags: Lags, weights: list[np.ndarray] | None) -> Lags:
            lags = dataclasses.replace(change(lags), data=setup.problem.data)
            return lags.fitted(self._deadline, weights, only)

        earlier = setup.earlier_weights(self._is_later)
        whole = fit(parent.lags, None)
        return LagFit(setup, whole, lambda: fit(parent.earlier(), earlier), self._is_later)

    def _choose(
        self,
        question: str,
        richer: tuple[str, LagFit],
        plainer: tuple[str, LagFit],
        is_usual: bool = False,
    ) -> None:
        first, second = (entry.trial(name) for name, entry in (richer, plainer))
        # A dead time is usual. Other additions are rare, and many are tried, so they pay more.
        first = dataclasses.replace(first, parameters=first.parameters + (not is_usual))
        wins = self._judge.choose(question, first, second, self.best.lags.whitens) is first
        self.best = (richer if wins else plainer)[1]

    def _try_zeros(self, plain: LagFit) -> None:
        # A small zero is just like a change of the dead time, so the search starts on either side.
        changes = [functools.partial(_with_zeros, zero) for zero in (-_FIRST_ZERO, _FIRST_ZERO)]
        best = min(
            (self._changed(plain, change) for change in changes),
            key=lambda entry: np.log(np.nanmean(entry.errors**2, axis=0) + 1e-300).sum(),
        )
        self._choose("Lags", ("a zero and overshoot", best), ("two plain lags", plain))

    def _enrich(self) -> None:
        """Tries curves on the inputs, and zeros in the paths."""
        plain = self.best
        sizes = () if self._options.neurons == 0 else _CURVES
        for neurons in sizes:
            change = functools.partial(Lags.with_curves, neurons=neurons)
            count = self.best.lags.neurons
            grown = change(self.best.lags)
            has_room = _SAMPLES_A_PARAMETER * grown.parameters <= np.sum(~np.isnan(plain.errors))
            if grown.neurons > count and has_room and not self._deadline.is_past:
                curved = self._changed(self.best, change)
                richer = _of_curves(curved.lags.neurons), curved
                self._choose("Curve", richer, (_of_curves(count), self.best))
        if (curved := self.best) is plain:
            return self._try_zeros(plain)
        # A curve may only have passed for a zero, so each side gets its zeros before they meet.
        self._try_zeros(plain)
        straight, ruling = self.best, self._judge.rulings["Lags"]
        self._try_zeros(curved)
        self._choose("Curve", (_of_curves(curved.lags.neurons), self.best), ("none", straight))
        if self.best is straight:
            self._judge.rulings["Lags"] = ruling

    def _try_feedthrough(self) -> None:
        is_prompt = self.best.lags.shapes[..., DEAD_TIME] < 0.5
        if self.best.setup.problem.feedthrough and is_prompt.any():
            richer = self._changed(self.best, functools.partial(_with_feedthrough, is_prompt))
            self._choose("Feedthrough", ("some", richer), ("none", self.best))

    def _drop_dead_times(self) -> None:
        log = self.best.setup.screening.log
        for output, channel in np.ndindex(self.best.lags.shapes.shape[:2]):
            place = output, channel, DEAD_TIME
            dead_time = self.best.lags.shapes[place]
            if dead_time < 1 or self._options.delays[channel] is not None:
                continue
            change = functools.partial(Lags.with_bounds, place=place, least=0, most=0.999)
            prompt = self._changed(self.best, change, only=output)
            question = f"Dead time from {log.inputs[channel]} to {log.outputs[output]}"
            self._choose(
                question, (f"{dead_time:.1f} samples", self.best), ("none", prompt), is_usual=True
            )

    def run(self, free: Setup | None) -> None:
        """Runs the race. `free` is the log with free first states, if it may not begin at rest."""
        at_rest = self.best
        # After one early step, a free first state can pass for a zero, so rest gets its zero first.
        if is_step_test(at_rest.setup.pieces):
            self._enrich()
        if free is not None:
            plainest, rivals = self._plainest(free), []
            if self.best is not at_rest:
                rivals.append(self._changed(self.best, lambda lags: lags, free))
            for rival in [plainest, *rivals]:
                self._choose("Start", ("a free first state", rival), ("at rest", self.best))
                if self.best is rival:
                    self.best = plainest
                    break
        if not self.best.setup.at_rest or not is_step_test(at_rest.setup.pieces):
            self._enrich()
        self._drop_dead_times()
        self._try_feedthrough()

    def leaves_only_noise(self) -> bool:
        """Says whether the errors are white, or no more than rounding, so that no model can do
        better.

        That follows only if the inputs are smooth, since a fault of the model then persists.
        """
        setup, lags = self.best.setup, self.best.lags
        u = np.vstack([record.u for record in lags.data.records])
        is_smooth = np.var(np.diff(u, axis=0), axis=0) / 2 < (1 - _SMOOTH) * np.var(u, axis=0)
        if not is_smooth.all() and not is_step_test(setup.pieces):
            return False
        measured = np.vstack([piece.y for piece in setup.pieces])
        return all(map(_is_noise, self.best.errors.T, measured.T))

    def straight(self, deadline: Deadline) -> LagFit:
        """Returns the best model without its curves.

        It keeps the whole samples of its dead times.
        """
        self._deadline, whole = deadline, np.maximum(self.best.lags.shapes[..., DEAD_TIME], 0) // 1
        if not self.best.lags.neurons:
            return self.best
        return self._changed(self.best, lambda lags: _with_dead_times(whole, lags).with_curves(0))

    def outcome(self, straight: LagFit) -> Outcome:
        undelayed, lags, taps = self.best.setup, self.best.lags, taps_for(self.best.lags)
        of_u = with_full_delays(undelayed.of_u, taps, undelayed.rest)
        scalings, shift = (of_u, undelayed.of_y), undelayed.of_u.remove(of_u.offset)
        setup = set_up(undelayed.screening, self._options, taps, undelayed.at_rest, scalings)
        setup = setup.asking(whitens=lags.whitens)._replace(integrates=undelayed.integrates)
        data = setup.problem.data

        def errors_of(fit: Lags) -> list[np.ndarray]:
            """Returns the errors on the records of the delayed setup, which may begin later."""
            errors = undelayed.on_the_log(fit.errors, everywhere=True) / setup.of_y.scale
            return [np.nan_to_num(errors[rows]) for rows in setup.rows]

        def by_fold(fit: Lags) -> tuple[np.ndarray, dict[int, list[np.ndarray]]]:
            squares, unseen = [], {}
            for fold in range(FOLDS):
                is_held_out = np.zeros(len(self._is_later), bool)
                for rows, record in zip(setup.rows, data.records, strict=True):
                    is_held_out[rows] = record.folds == fold
                pairs = zip(fit.data.weights(FOLDS), undelayed.rows, strict=True)
                kept = [w * ~is_held_out[rows, None] for w, rows in pairs]
                unseen[fold] = errors_of(fit.fitted(self._deadline, kept))
                weights = np.vstack(data.weights(fold, held_out=True)) ** 2
                total = np.sum(np.vstack(unseen[fold]) ** 2 * weights, axis=0)
                squares.append(total / np.maximum(weights.sum(axis=0), 1e-300))
            return np.array(squares), unseen

        model, (held_out, unseen) = as_ren(lags, shift), by_fold(lags)
        return Outcome(
            setup,
            [along(model, data, errors_of(lags))],
            held_out,
            unseen,
            as_ren(straight.lags, shift),
            by_fold(straight.lags)[0] if lags.neurons else held_out,
            gain_errors_of_lags(undelayed, lags),
            is_classical=True,
        )


def _of_curves(neurons: int) -> str:
    return f"{counted(neurons, 'neuron')} on the inputs" if neurons else "none"


def _with_zeros(zero: float, lags: Lags) -> Lags:
    lags = lags.with_bounds(np.s_[..., BALANCE], ONE_LAG, _LEAST_DAMPED)
    lags = lags.with_bounds(np.s_[..., ZERO], -_LARGEST_ZERO, _LARGEST_ZERO)
    shapes = lags.shapes.copy()
    shapes[..., DEAD_TIME] += zero * np.exp(shapes[..., LOG_TIME]) / (1 + (zero > 0))
    shapes[..., ZERO] = zero
    return dataclasses.replace(lags, shapes=np.clip(shapes, lags.least, lags.most))


def _with_feedthrough(paths: np.ndarray, lags: Lags) -> Lags:
    """Lets these paths respond within the sample, which is a dead time of down to −1."""
    shapes, least = lags.shapes.copy(), lags.least.copy()
    shapes[paths, DEAD_TIME], least[paths, DEAD_TIME] = -0.5, -1
    return dataclasses.replace(lags, shapes=shapes, least=least)


def _with_dead_times(whole: np.ndarray, lags: Lags) -> Lags:
    least = np.where(whole > 0, whole, lags.least[..., DEAD_TIME])
    return lags.with_bounds(np.s_[..., DEAD_TIME], least, whole + 0.999)


def _is_noise(errors: np.ndarray, measured: np.ndarray) -> bool:
    """Says whether the errors are only noise.

    They must pass the test of Box and Pierce (1970) with no outlier, or else lie within the
    output's resolution.
    """
    errors, steps = errors[~np.isnan(errors)], np.diff(np.unique(measured[~np.isnan(measured)]))
    size = np.sqrt(np.mean(errors**2)) + 1e-300
    if abs(errors).max() < max(0.8 * steps.min(), 1e-4 * steps.sum()):
        return True
    correlations = np.array([errors[k:] @ errors[:-k] for k in range(1, _LAGS + 1)])
    # A model's faults persist, so only positive correlations count.
    statistic = np.sum((np.maximum(correlations, 0) / size**2) ** 2) / len(errors)
    is_white = scipy.stats.chi2.sf(statistic, _LAGS) > _FALSE_ALARMS
    return bool(is_white and abs(errors).max() < max(_OUTLIER * size, 1.5 * steps.min()))
