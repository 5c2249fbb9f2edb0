"""Decides whether a richer hypothesis has earned its place over a plainer one.

It uses two tests. The Bayesian information criterion (Schwarz, 1978) weighs the errors on all the
samples against the number of parameters. And each model is fitted once more, to the earlier samples
alone, and run on the later ones, as a user would. The plainer hypothesis wins a tie.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from keras_robust.identification.fitting._noise import Disturbance, correlation_time

# Kass and Raftery (1995) call evidence strong from this value of 2 log(Bayes factor).
_STRONG = 6.0
_CLEAR_GAIN, _CHANCE = np.log(1.2), np.log(1.06)  # These are logs of the ratio of two errors.
# A disturbance swamps a free run, so only a clear loss there counts against a noise model.
_NOISE_MODEL_MAY_COST = np.log(1.1)
_RESOLUTION = 1e-5  # Errors below this share of an output's deviation are all alike.
_FEWEST_INDEPENDENT = 3
_LEAST_PRICE = 2.0  # A parameter costs at least this, as in Akaike's criterion.
_BLOCKS = 10


@dataclasses.dataclass(frozen=True)
class Trial:
    """How a hypothesis did. Errors have a row for each sample of the log, and NaN if unknown."""

    name: str
    # These are the free-run errors of the model that was fitted to all the samples.
    errors: np.ndarray
    parameters: float
    # It gives `later`, and is called only if the criterion leaves a doubt.
    fit_earlier: Callable[[], np.ndarray]
    is_cross_validated: bool = False  # If so, `errors` are on held-out folds instead.

    @functools.cached_property
    def later(self) -> np.ndarray:
        """The errors on the later samples, of the model that was fitted to the earlier ones."""
        return self.fit_earlier()


class _Comparison(NamedTuple):
    gain: float  # It is the log of the errors' ratio, and positive if the richer one is better.
    evidence: float  # It is twice the log of the ratio of the likelihoods.
    independent: float  # That rests on this many independent samples.
    samples: int


def _profit(fitted: _Comparison, richer: float, plainer: float) -> float:
    """Returns the gain that is left once the further parameters are paid for."""
    price = max(richer - plainer, 1) * max(np.log(fitted.independent), _LEAST_PRICE)
    # Parameters cost more as their number nears that of the samples (Hurvich and Tsai, 1989).
    price /= max(1 - richer / fitted.independent, 1 / 2)
    return (fitted.evidence - price) / (2 * fitted.independent)


def _innovations(errors: np.ndarray) -> np.ndarray:
    """Returns what is left of each output's errors once their own past has predicted them."""
    columns = []
    for column in errors.T:
        whitening = Disturbance.of([column], [~np.isnan(column)]).filter
        padded = np.pad(column, (len(whitening) - 1, 0), constant_values=np.nan)
        columns.append(np.convolve(padded, whitening, "valid"))
    return np.transpose(columns)


def _without_levels(errors: np.ndarray) -> np.ndarray:
    """Subtracts the mean of each tenth of the log, since that may only be drift."""
    blocks = np.array_split(np.ma.masked_invalid(errors), _BLOCKS)
    return np.ma.vstack([block - block.mean(axis=0) for block in blocks]).filled(np.nan)


class Judge:
    """Chooses between hypotheses, and keeps its latest ruling on each question for the report."""

    def __init__(self, deviations: np.ndarray, has_feedback: bool) -> None:
        self.deviations, self._has_feedback = deviations, has_feedback
        self.rulings: dict[str, str] = {}

    def _compare(self, richer: np.ndarray, plainer: np.ndarray) -> _Comparison:
        """Compares two sets of errors on the samples that both have.

        Errors that persist count as fewer independent samples.
        """
        gains, counts = [], []
        for rich, plain in zip(*((e / self.deviations).T for e in (richer, plainer)), strict=True):
            if (shared := ~np.isnan(rich + plain)).any():
                squares = [np.mean(e[shared] ** 2) + _RESOLUTION**2 for e in (rich, plain)]
                gains.append(np.log(squares[1] / squares[0]) / 2)
                memory = correlation_time((rich if gains[-1] > 0 else plain)[shared])
                counts.append(max(shared.sum() / memory, min(_FEWEST_INDEPENDENT, shared.sum())))
        evidence = 2 * float(np.dot(gains, counts))
        return _Comparison(
            sum(gains) / max(len(gains), 1),
            evidence,
            max(sum(counts), 2),
            int(np.sum(~np.isnan(richer + plainer))),
        )

    def is_worse_than_the_mean(self, trial: Trial) -> bool:
        return bool(np.ma.masked_invalid(trial.errors / self.deviations).std(axis=0).mean() > 1)

    def _rule(self, question: str, winner: Trial, loser: Trial, gains: list[float]) -> Trial:
        """Records a ruling.

        The gains are the winner's: on all the samples, and on any later ones.
        """
        figures = [f"{np.exp(-gain):.2f}" for gain in gains]
        text = f"{figures[0]} times the error" + "".join(f", {x} later" for x in figures[1:])
        self.rulings[question] = f"{winner.name}, over {loser.name} ({text})"
        return winner

    def _later(self, richer: Trial, plainer: Trial, whitens: bool) -> _Comparison:
        """Compares two trials on the later samples, which their models were not fitted to."""
        if not whitens:
            return self._compare(richer.later, plainer.later)
        if not self._has_feedback:
            return self._compare(_without_levels(richer.later), _without_levels(plainer.later))
        # Under feedback, a biased model has the better free run, so that counts only if by far.
        found = self._compare(_innovations(richer.later), _innovations(plainer.later))
        limit = self._compare(richer.later, plainer.later).gain + _CLEAR_GAIN
        return found if found.gain < limit else found._replace(gain=limit, evidence=0)

    def choose(self, question: str, richer: Trial, plainer: Trial, whitens: bool = False) -> Trial:
        """Returns the winner. With `whitens`, only the unpredictable part of each error counts."""
        fitted = free_run = self._compare(richer.errors, plainer.errors)
        if whitens:
            fitted = self._compare(_innovations(richer.errors), _innovations(plainer.errors))
        profit = _profit(fitted, richer.parameters, plainer.parameters)
        is_close = richer.is_cross_validated and fitted.gain > -_CHANCE
        if profit <= 0 and not is_close and max(fitted.gain, free_run.gain) <= _CLEAR_GAIN:
            return self._rule(question, plainer, richer, [-fitted.gain])
        # Small innovations can go with a free run that has run away.
        if free_run.gain < -_CLEAR_GAIN and self.is_worse_than_the_mean(richer):
            return self._rule(question, plainer, richer, [-free_run.gain])
        later = self._later(richer, plainer, whitens)
        if profit > 0:
            # Later samples may lie where the earlier ones taught nothing, so a large profit excuses
            # some loss there. It excuses more if the errors are many and white, as a true model's.
            is_true = fitted.independent > max(fitted.samples / 3, 5 * richer.parameters)
            wins = later.gain > -_CHANCE - (profit if is_true else min(profit / 2, _CLEAR_GAIN))
        else:  # The criterion is too harsh where errors persist, so later samples may overrule it.
            wins = later.evidence > _STRONG
        # Two tests on samples that were not fitted may also agree on a gain.
        if wins or (is_close and fitted.gain + later.gain > 2 * _CHANCE):
            return self._rule(question, richer, plainer, [fitted.gain, later.gain])
        return self._rule(question, plainer, richer, [-fitted.gain, -later.gain])

    def choose_samples(self, question: str, without: Trial, kept: Trial) -> Trial:
        """Decides whether to leave samples out. Each one left out counts as a parameter."""
        is_dropped = np.isnan(without.errors) & ~np.isnan(kept.errors)
        memory = [correlation_time(column[~np.isnan(column)]) for column in without.errors.T]
        richer = dataclasses.replace(
            without,
            errors=np.where(is_dropped, 0, without.errors),
            parameters=kept.parameters + float(np.sum(is_dropped / memory)),
        )
        return without if self.choose(question, richer, kept) is richer else kept

    def choose_noise_model(
        self, whitened: Trial, plain: Trial, unseen: Sequence[tuple[np.ndarray, np.ndarray]]
    ) -> Trial:
        """Decides whether to keep a noise model.

        The criterion has already found the errors coloured, so what counts is the free run. A
        disturbance makes one stretch a poor test, so `unseen` has both models' errors on several.
        """
        moves = np.mean([self._compare(*map(_without_levels, pair)).gain for pair in unseen])
        whole = np.mean([self._compare(*pair).gain for pair in unseen])
        # Drift decides the levels by chance, so they count only if the moves show no gain.
        does_harm = moves < _CHANCE and min(moves, whole) < -_NOISE_MODEL_MAY_COST
        innovations = self._compare(_innovations(whitened.errors), _innovations(plain.errors))
        gains = [innovations.gain, float(min(moves, whole) if does_harm else moves)]
        if does_harm:
            return self._rule("Noise", plain, whitened, [-gain for gain in gains])
        return self._rule("Noise", whitened, plain, gains)
