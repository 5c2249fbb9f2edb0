"""The race among the plainest candidates: models of lags, from the plainest up."""

import dataclasses
from typing import NamedTuple

import numpy as np
import scipy.stats

from keras_robust.identification._options import Options
from keras_robust.identification.fitting._equilibrium import resting_state
from keras_robust.identification.fitting._records import FOLDS
from keras_robust.identification.fitting._refinement import Iterate, simulator_of
from keras_robust.identification.fitting._workers import Deadline
from keras_robust.identification.fitting.classical._as_ren import as_ren, taps_for
from keras_robust.identification.fitting.classical._lags import (
    BALANCE,
    DEAD_TIME,
    ONE_LAG,
    ZERO,
    Lags,
)
from keras_robust.identification.judging._judge import Judge, Trial
from keras_robust.identification.judging._outcome import Outcome, gain_errors_of_lags
from keras_robust.identification.judging._setup import Setup, set_up, with_full_delays

_CURVES = 1, 2, 3, 4, 6  # The neurons for each input.
_LEAST_DAMPED, _LARGEST_ZERO = 5.0, 5.0  # Bounds on the shape's b and a.
_SMOOTH = 0.8  # An input's correlation from one sample to the next.
_FALSE_ALARMS, _LAGS, _OUTLIER = 1e-3, 10, 6.0


class Entry(NamedTuple):
    setup: Setup  # Its inputs are not delayed, since the lags hold their own dead times.
    lags: Lags
    trial: Trial

    def named(self, name: str) -> Trial:
        return dataclasses.replace(self.trial, name=name, rehearse=lambda: self.trial.later)


class ClassicalRace:
    """`best` can be read at any time."""

    def __init__(
        self, setup: Setup, options: Options, judge: Judge, is_later: np.ndarray, deadline: Deadline
    ) -> None:
        self._options, self._judge, self._is_later = options, judge, is_later
        self._deadline, problem = deadline, setup.problem
        guess = Lags.guess(problem.data, options.delays, problem.feedthrough, deadline)
        self.best = self._entry(setup, dataclasses.replace(guess, whitens=problem.whitens))

    def _entry(self, setup: Setup, lags: Lags, only: int | None = None) -> Entry:
        lags = dataclasses.replace(lags, data=setup.problem.data).fitted(self._deadline, only=only)

        def rehearse() -> np.ndarray:
            earlier = lags.fitted(self._deadline, setup.earlier_weights(self._is_later))
            return np.where(self._is_later[:, None], setup.on_the_log(earlier.errors), np.nan)

        errors = setup.on_the_log(lags.errors)
        for rows, skipped in zip(setup.rows, lags.skipped, strict=True):
            errors[rows][:skipped] = np.nan
        name = "two lags and a dead time" + ", after a curve" * (lags.neurons > 0)
        return Entry(setup, lags, Trial(name, errors, lags.parameters, rehearse))

    def _choose(self, question: str, **named: tuple[str, Entry]) -> Entry:
        richer, plainer = (named[role][1].named(named[role][0]) for role in ("richer", "plainer"))
        winner = self._judge.choose(question, richer, plainer, self.best.lags.whitens)
        return named["richer" if winner is richer else "plainer"][1]

    def _enrich(self) -> None:
        setup, lags, _ = self.best
        lags = lags.with_bounds(np.s_[..., BALANCE], ONE_LAG, _LEAST_DAMPED)
        lags = lags.with_bounds(np.s_[..., ZERO], -_LARGEST_ZERO, _LARGEST_ZERO)
        for neurons in _CURVES if self._options.neurons != 0 else ():
            curved, count = self.best.lags.with_curves(neurons), self.best.lags.neurons
            if curved.neurons > count and not self._deadline.is_past:
                self.best = self._choose(
                    "Curve",
                    richer=(_of_curves(curved.neurons), self._entry(setup, curved)),
                    plainer=(_of_curves(count), self.best),
                )
        lags = dataclasses.replace(lags, shapes=self.best.lags.shapes, curves=self.best.lags.curves)
        self.best = self._choose(
            "Lags",
            richer=("a zero and overshoot", self._entry(setup, lags)),
            plainer=("two plain lags", self.best),
        )

    def _drop_dead_times(self) -> None:
        log = self.best.setup.screening.log
        for output, channel in np.ndindex(self.best.lags.shapes.shape[:2]):
            (setup, lags, _), place = self.best, (output, channel, DEAD_TIME)
            if lags.shapes[place] < 1 or self._options.delays[channel] is not None:
                continue
            prompt = self._entry(setup, lags.with_bounds(place, lags.least[place], 0.999), output)
            self.best = self._choose(
                f"Dead time from {log.inputs[channel]} to {log.outputs[output]}",
                richer=(f"{lags.shapes[place]:.1f} samples", self.best),
                plainer=("none", prompt),
            )

    def run(self, free: Setup | None) -> None:
        """`free` is the same log with free first states, if the plant may not have been at rest."""
        plainest = self.best.lags
        self._enrich()
        if free is not None:
            released = self._entry(free, self.best.lags)
            self.best = self._choose(
                "Start", richer=("a free first state", released), plainer=("at rest", self.best)
            )
            if self.best is released:  # What was added may only have made up for the first state.
                self.best = self._entry(
                    free, dataclasses.replace(plainest, shapes=released.lags.shapes)
                )
                self._enrich()
        self._drop_dead_times()

    def leaves_only_noise(self) -> bool:
        """Whether the errors are white, or no more than rounding, so that no model can do better.

        That follows only if the inputs are smooth, since a fault of the model then persists.
        """
        setup, lags, trial = self.best
        u = np.vstack([record.u for record in lags.data.records])
        if np.any(
            np.var(np.diff(u, axis=0), axis=0) / 2 > (1 - _SMOOTH) * lags.data.input_spread**2
        ):
            return False
        measured = np.vstack([piece.y for piece in setup.pieces])
        return all(map(_is_noise, trial.errors.T, measured.T))

    def straight(self, deadline: Deadline) -> Entry:
        """The best model without its curves. It keeps the whole samples of its dead times."""
        self._deadline = deadline
        setup, lags, _ = self.best
        return (
            self._entry(setup, _with_same_taps(lags).with_curves(0)) if lags.neurons else self.best
        )

    def outcome(self, straight: Entry) -> Outcome:
        (undelayed, lags, _), taps = self.best, taps_for(self.best.lags)
        rest = next((r.u[0] for r in lags.data.records if r.at_rest), None)
        of_u = with_full_delays(
            undelayed.of_u, taps, None if rest is None else undelayed.of_u.restore(rest)
        )
        scalings, shift = (of_u, undelayed.of_y), undelayed.of_u.remove(of_u.offset)
        setup = set_up(undelayed.screening, self._options, taps, undelayed.at_rest, scalings)
        setup = setup.asking(whitens=lags.whitens)
        data = setup.problem.data

        def errors_of(fit: Lags) -> list[np.ndarray]:
            """On the records of the delayed setup, which may begin later."""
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
        starts = np.array([resting_state(model, record.u[0]) for record in data.records])
        runs = zip(data.records, starts, strict=True)
        signals = [simulator_of(model).run(model.G, record.u, start)[1] for record, start in runs]
        return Outcome(
            setup,
            [Iterate(starts, model, 0.0, errors_of(lags), signals)],
            held_out,
            unseen,
            as_ren(straight.lags, shift),
            by_fold(straight.lags)[0] if lags.neurons else held_out,
            gain_errors_of_lags(undelayed, lags),
            is_classical=True,
        )


def _of_curves(neurons: int) -> str:
    return f"{neurons} neuron{'s' * (neurons > 1)} on the inputs" if neurons else "none"


def _with_same_taps(lags: Lags) -> Lags:
    whole = np.floor(np.maximum(lags.shapes[..., DEAD_TIME], 0))
    least = np.where(whole > 0, whole, lags.least[..., DEAD_TIME])
    return lags.with_bounds(np.s_[..., DEAD_TIME], least, whole + 0.999)


def _is_noise(errors: np.ndarray, measured: np.ndarray) -> bool:
    """By the test of Box and Pierce (1970), with no outlier, or else by the output's resolution."""
    errors, steps = errors[~np.isnan(errors)], np.diff(np.unique(measured[~np.isnan(measured)]))
    size = np.sqrt(np.mean(errors**2)) + 1e-300
    if abs(errors).max() < max(0.8 * steps.min(), 1e-4 * steps.sum()):
        return True
    correlations = np.array([errors[k:] @ errors[:-k] for k in range(1, _LAGS + 1)])
    statistic = np.sum((correlations / size**2) ** 2) / len(errors)
    is_white = scipy.stats.chi2.sf(statistic, _LAGS) > _FALSE_ALARMS
    return bool(is_white and abs(errors).max() < max(_OUTLIER * size, 1.5 * steps.min()))
