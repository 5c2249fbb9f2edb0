"""Puts each proposal about the log to the judge in turn, with a pilot fit for each answer."""

import contextlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from keras_robust.families._supply import rescaled
from keras_robust.families.recurrent._ren_arrays import ProvenREN
from keras_robust.identification._options import Options
from keras_robust.identification.fitting._noise import is_coloured
from keras_robust.identification.fitting._problem import Problem
from keras_robust.identification.fitting._records import FOLDS, Scaling
from keras_robust.identification.fitting._workers import SearchResources
from keras_robust.identification.fitting.search._search import Search
from keras_robust.identification.fitting.search._warm_search import WarmSearch
from keras_robust.identification.judging._judge import Judge
from keras_robust.identification.judging._pilot import Pilot
from keras_robust.identification.judging._setup import (
    Setup,
    set_up,
)
from keras_robust.identification.proposing import _dead_time
from keras_robust.identification.proposing._dead_time import Tap
from keras_robust.identification.proposing._regression import Signals
from keras_robust.identification.proposing._screening import Screening

_MOST_SCREENINGS = 4
_SAME_DELAY = 3  # Two estimates of one dead time may differ by this many samples.
_DISTURBED = 0.03  # Errors below this share of an output's deviation get no noise model.
_SLOW = 10  # A pole is slow if a record lasts fewer time constants than this.
_SHARE_OF_TIME = 0.4


class OtherStructure(Exception):
    """A new log may call for another kind of model than the one that was to be refitted."""


class WarmStart(NamedTuple):
    """A fit to go on from."""

    taps: tuple[Tap, ...]
    feedthrough: bool
    scalings: tuple[Scaling, Scaling]
    members: list[ProvenREN]
    linear: ProvenREN

    def is_like(self, taps: Sequence[Tap]) -> bool:
        return len(taps) == len(self.taps) and all(
            a.channel == b.channel and abs(a.delay - b.delay) <= _SAME_DELAY
            for a, b in zip(taps, self.taps, strict=True)
        )


class Questions:
    """Asks in turn about dead time, the first state, faults and the noise.

    `pilot` fits the log as the answers so far have it, and can be read at any time.
    """

    def __init__(
        self,
        suspects: Screening,
        is_later: np.ndarray,
        options: Options,
        resources: SearchResources,
        warm_start: WarmStart | None,
        judge: Judge,
    ) -> None:
        self._suspects, self._log, self._is_later = suspects, suspects.log, is_later
        self._options, self._resources = options, resources
        self._warm_start, self._judge = warm_start, judge
        self.pilot: Pilot | None = None

    def settle(self, at_rest: bool, taps_of_lags: Sequence[Tap]) -> Pilot:
        """Answers every question, starting from what the models of lags propose."""
        pilot = self._with_first_states(self._with_dead_times(at_rest, taps_of_lags))
        return self._with_noise_model(self._screened(pilot))

    def guaranteed(self, pilot: Pilot) -> Pilot:
        """Gives a pilot the user's guarantee.

        It had none, since a tight one would look like faults.
        """
        setup, guarantee = pilot.setup, self._options.guarantee
        if guarantee is None or setup.problem.guarantee is not None:
            return pilot
        ratio = float(setup.of_u.scale[0] / setup.of_y.scale[0])
        return self._pilot(setup.asking(guarantee=rescaled(guarantee, ratio)))

    def new_search(self, problem: Problem) -> Search:
        if self._warm_start is None:
            return Search(problem, self._resources)
        return WarmSearch(
            self._warm_start.members, self._warm_start.linear, problem, self._resources
        )

    def _pilot(self, setup: Setup) -> Pilot:
        budget, states = self._resources.budget, self._options.states
        return Pilot(setup, self._is_later, self.new_search, states, budget)

    def _trying(self, screening: Screening, taps: Sequence[Tap], at_rest: bool) -> Pilot:
        warm_start = self._warm_start
        setup = set_up(screening, self._options, taps, at_rest, warm_start and warm_start.scalings)
        if warm_start is not None:
            if warm_start.feedthrough and not setup.problem.feedthrough:
                raise OtherStructure
            setup = setup.asking(feedthrough=warm_start.feedthrough)
        return self._pilot(setup)

    def _accept(self, pilot: Pilot) -> Pilot:
        self.pilot = pilot
        return pilot

    def _is_late(self) -> bool:
        return self._resources.budget.is_past(_SHARE_OF_TIME)

    def _first_pilot(self, taps: Sequence[Tap], at_rest: bool) -> Pilot:
        try:
            return self._accept(self._trying(self._suspects, taps, at_rest))
        except ValueError:  # Without the suspects, too little of the log is left.
            self._suspects = self._suspects.only_bursts()
            return self._accept(self._trying(self._suspects, taps, at_rest))

    def _with_dead_times(self, at_rest: bool, of_lags: Sequence[Tap]) -> Pilot:
        options, log = self._options, self._log
        given = _dead_time.as_given([], options.given_delays)
        pilot = self._first_pilot(self._warm_start.taps if self._warm_start else given, at_rest)
        if None not in options.given_delays:
            return pilot
        has_feedback = bool(pilot.setup.feedback or options.feedback)
        found = _dead_time.find_taps(Signals.of(self._suspects.pieces()), has_feedback)[0]
        proposals = [
            _dead_time.as_given(taps, options.given_delays, options.guarantee is not None)
            for taps in (found, of_lags)
        ]
        if self._warm_start is not None:
            if not self._warm_start.is_like(proposals[0]):
                raise OtherStructure
            return pilot

        def choose(question: str, richer: Pilot, plainer: Pilot) -> Pilot:
            if self._is_late():  # With no time to judge, a proposal is the better guess.
                return richer
            first, second = (
                one.trial(_dead_time.described(one.setup.taps, log)) for one in (richer, plainer)
            )
            wins = self._judge.choose(question, first, second, whitens=True) is first
            return richer if wins else plainer

        for taps in dict.fromkeys(taps for taps in proposals if taps != given):
            with contextlib.suppress(ValueError):  # It leaves too little of the log.
                rival = self._trying(self._suspects, taps, at_rest)
                for channel in sorted({tap.channel for tap in {*taps} - {*given}}):
                    fewer = _dead_time.without_delay(rival.setup.taps, channel)
                    if fewer != given:
                        plainer = self._trying(self._suspects, fewer, at_rest)
                        rival = choose(f"Dead time of {log.inputs[channel]}", rival, plainer)
                pilot = self._accept(choose("Dead time", rival, pilot))
        return pilot

    def _with_first_states(self, pilot: Pilot) -> Pilot:
        setup = pilot.setup
        if not setup.at_rest or self._log.rests_before or self._is_late():
            return pilot
        try:
            free = self._trying(setup.screening, setup.taps, at_rest=False)
        except ValueError:  # Its dead time leaves too little of the log.
            return pilot
        trials = free.trial("a free first state"), pilot.trial("at rest")
        wins = self._judge.choose("Start", *trials, setup.problem.whitens) is trials[0]
        return self._accept(free if wins else pilot)

    def _weighed(self, pilot: Pilot) -> Pilot:
        """Lowers the weight of the outputs that a guessed input may have spoiled."""
        # The first pilot is itself spoiled by guessed inputs, so it overstates the noise.
        for _ in range(2 if any(piece.doubt.any() for piece in pilot.setup.pieces) else 0):
            pilot = pilot if self._is_late() else self._pilot(pilot.trusting())
        return pilot

    def _screened(self, pilot: Pilot) -> Pilot:
        """Leaves out the spikes and stuck stretches that the pilot's errors confirm."""
        pilot, taps, at_rest = self._weighed(pilot), pilot.setup.taps, pilot.setup.at_rest
        for _ in range(_MOST_SCREENINGS * self._options.drop_faults):
            errors = pilot.setup.on_the_log(pilot.fit.best.errors, everywhere=True)
            faults = self._suspects.judged(errors, self._judge.deviations, taps)
            if faults.same_as(pilot.setup.screening):
                break
            pilot = self._accept(self._weighed(self._trying(faults, taps, at_rest)))
            if self._is_late():
                break
        # A model that never saw a stretch may miss it only for that reason.
        if (bursts := pilot.setup.screening.only_bursts()).same_as(pilot.setup.screening):
            return pilot
        kept = self._weighed(self._trying(bursts, taps, at_rest))
        trials = pilot.trial("leaving them out"), kept.trial("keeping them")
        wins = self._judge.choose_samples("Stretches that look stuck", *trials) is trials[0]
        return self._accept(pilot if wins else kept)

    def _with_noise_model(self, pilot: Pilot) -> Pilot:
        """Tries whitening, which helps against a disturbance but harms if the model is at fault."""
        if self._options.noise_model is not None:
            return pilot
        setup, data, errors = pilot.setup, pilot.setup.problem.data, pilot.fit.best.errors
        if setup.problem.whitens:
            return self._unless_integrating(pilot)
        trusted = [e * record.trust for e, record in zip(errors, data.records, strict=True)]
        least = _DISTURBED * data.output_spread
        if not is_coloured(trusted, data.weights(FOLDS), least) or self._is_late():
            return pilot
        whitened = self._pilot(setup.asking(whitens=True))
        trials = whitened.trial("a noise model"), pilot.trial("none")
        unseen = [*zip(whitened.unseen_errors(), pilot.unseen_errors(), strict=True)]
        wins = self._judge.choose_noise_model(*trials, unseen) is trials[0]
        return self._accept(whitened if wins else pilot)

    def _unless_integrating(self, pilot: Pilot) -> Pilot:
        """Drops the noise model if the plant integrates, since the level would then run away."""
        A = pilot.search.linear_start(self._options.states).best.model.blocks()["A"]
        length = max(len(record.u) for record in pilot.setup.problem.data.records)
        is_slow = min(abs(1 - np.linalg.eigvals(A))) * length < _SLOW
        if not is_slow or not self._judge.is_worse_than_the_mean(pilot.trial("")):
            return pilot
        return self._accept(
            self._pilot(pilot.setup.asking(whitens=False)._replace(integrates=True))
        )
