"""From a log to the winning model. Detectors propose, models are fitted, and the judge chooses.

The models of lags race first, and on a clean step test that is all. Otherwise each question about
the log is put to the judge in turn, with a quick pilot fit for each answer. Then RENs are searched
for, and they must beat the linear model and the lags.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from keras_robust.families.recurrent._ren_arrays import ProvenREN
from keras_robust.identification._options import Options
from keras_robust.identification.fitting._noise import is_coloured
from keras_robust.identification.fitting._records import FOLDS, Scaling
from keras_robust.identification.fitting._refinement import Refinement
from keras_robust.identification.fitting._search import RACE_SAMPLES, Means, Search
from keras_robust.identification.fitting._tasks import Problem, warm_up
from keras_robust.identification.fitting._warm_search import WarmSearch
from keras_robust.identification.fitting.classical._as_ren import taps_for
from keras_robust.identification.grid._log import Log
from keras_robust.identification.judging._classical import ClassicalRace
from keras_robust.identification.judging._judge import Judge, Trial
from keras_robust.identification.judging._outcome import Outcome, gain_errors_of_rens
from keras_robust.identification.judging._pilot import Pilot
from keras_robust.identification.judging._setup import (
    Setup,
    later_samples,
    require_enough_between_gaps,
    set_up,
)
from keras_robust.identification.proposing import _dead_time
from keras_robust.identification.proposing._dead_time import Tap
from keras_robust.identification.proposing._regression import Signals, is_step_test
from keras_robust.identification.proposing._screening import Screening

_MOST_SCREENINGS = 4
_SAME_DELAY = 3  # Samples, by which two estimates of one dead time may differ.
_DISTURBED = 0.03  # Of an output's deviation. Smaller errors get no noise model.
_SLOW = 10  # Time constants in a record.
# Shares of the time: for the lags, for the questions about the log, and for the search.
_FOR_LAGS, _FOR_QUESTIONS, _FOR_SEARCH = 0.12, 0.4, 0.85


class OtherStructure(Exception):
    """A new log may call for another kind of model than the one that was to be refitted."""


class Earlier(NamedTuple):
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


class Verdict(NamedTuple):
    """What a study ends with. The errors on later samples have a row for each of the log's."""

    outcome: Outcome
    later: np.ndarray
    linear_later: np.ndarray
    rulings: dict[str, str]


def _rms(errors: list[np.ndarray]) -> np.ndarray:
    return np.sqrt(np.mean(np.square(errors), axis=0))


class Study:
    """`verdict` can be read at any time, even after `run` is interrupted."""

    def __init__(self, log: Log, options: Options, means: Means, earlier: Earlier | None) -> None:
        require_enough_between_gaps(log)
        self._log, self._options, self._means, self._earlier = log, options, means, earlier
        self._is_later = later_samples(log)
        self._suspects = (Screening.suspects if options.drop_faults else Screening.none)(log)
        self._undelayed = tuple(Tap(k, 0) for k in range(len(log.inputs)))
        self._plain = set_up(self._suspects.only_bursts(), options, self._undelayed, at_rest=True)
        self._deviations = self._plain.of_y.scale * self._plain.problem.data.output_spread
        self._judge = self._new_judge()
        # Sizes that were asked for are kept, and lags have no way to meet a guarantee.
        is_open = options.states is None and not options.neurons and options.guarantee is None
        self._lags_may_win = is_open and earlier is None
        self._conclude: Callable[[], Verdict] | None = None

    def _new_judge(self) -> Judge:
        return Judge(self._deviations, bool(self._plain.feedback or self._options.feedback))

    # The plainest candidates.

    def _race_lags(self, at_rest: Setup, judge: Judge) -> ClassicalRace:
        deadline = self._means.budget.rest().deadline(_FOR_LAGS)
        race = ClassicalRace(at_rest, self._options, judge, self._is_later, deadline)
        if self._lags_may_win and self._conclude is None:
            self._conclude = lambda: self._verdict_for_lags(race, judge.rulings)
        free = None
        if at_rest.at_rest and not self._log.rests_before:
            free = set_up(at_rest.screening, self._options, self._undelayed, at_rest=False)
        race.run(free)
        return race

    def _verdict_for_lags(self, race: ClassicalRace, rulings: dict[str, str]) -> Verdict:
        straight = race.straight(self._means.budget.deadline(1.05))
        later = race.best.later(), straight.later()
        return Verdict(race.outcome(straight), *later, rulings)

    # The questions about the log.

    def _new_search(self, problem: Problem) -> Search:
        if self._earlier is None:
            return Search(problem, self._means)
        return WarmSearch(self._earlier.members, self._earlier.linear, problem, self._means)

    def _pilot(self, setup: Setup) -> Pilot:
        budget, states = self._means.budget, self._options.states
        return Pilot(setup, self._is_later, self._new_search, states, budget)

    def _trying(self, screening: Screening, taps: Sequence[Tap], at_rest: bool) -> Pilot:
        earlier = self._earlier
        setup = set_up(screening, self._options, taps, at_rest, earlier and earlier.scalings)
        if earlier is not None:
            if earlier.feedthrough and not setup.problem.feedthrough:
                raise OtherStructure
            setup = setup.asking(feedthrough=earlier.feedthrough)
        return self._pilot(setup)

    def _accept(self, pilot: Pilot) -> Pilot:
        if not self._lags_may_win:
            self._conclude = lambda: self._verdict_for_search(pilot, None)
        return pilot

    def _is_late(self) -> bool:
        return self._means.budget.is_past(_FOR_QUESTIONS)

    def _first_pilot(self, taps: Sequence[Tap], at_rest: bool) -> Pilot:
        try:
            return self._accept(self._trying(self._suspects, taps, at_rest))
        except ValueError:  # Without the suspects, too little of the log is left.
            self._suspects = self._suspects.only_bursts()
            return self._accept(self._trying(self._suspects, taps, at_rest))

    def _with_dead_times(self, at_rest: bool, of_lags: Sequence[Tap]) -> Pilot:
        options, log = self._options, self._log
        given = _dead_time.as_given([], options.given_delays)
        pilot = self._first_pilot(self._earlier.taps if self._earlier else given, at_rest)
        if None not in options.given_delays:
            return pilot
        has_feedback = bool(pilot.setup.feedback or options.feedback)
        found = _dead_time.find_taps(Signals.of(self._suspects.pieces()), has_feedback)[0]
        proposals = [
            _dead_time.as_given(taps, options.given_delays, options.guarantee is not None)
            for taps in (found, of_lags)
        ]
        if self._earlier is not None:
            if not self._earlier.is_like(proposals[0]):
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
        # The first pilot is itself spoiled by guessed inputs, so it overstates the noise.
        for _ in range(2 if any(piece.doubt.any() for piece in pilot.setup.pieces) else 0):
            pilot = pilot if self._is_late() else self._pilot(pilot.trusting())
        return pilot

    def _screened(self, pilot: Pilot) -> Pilot:
        pilot, taps, at_rest = self._weighed(pilot), pilot.setup.taps, pilot.setup.at_rest
        for _ in range(_MOST_SCREENINGS * self._options.drop_faults):
            errors = pilot.setup.on_the_log(pilot.fit.best.errors, everywhere=True)
            faults = self._suspects.judged(errors, self._deviations, taps)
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
        """Whitening helps against a disturbance, and can harm if the errors are the model's own."""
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
        """Feedback calls for a noise model. But that leaves the level open, so an integrating plant
        would run off with it."""
        A = pilot.search.linear_start(self._options.states).best.model.blocks()["A"]
        length = max(len(record.u) for record in pilot.setup.problem.data.records)
        is_slow = min(abs(1 - np.linalg.eigvals(A))) * length < _SLOW
        if not is_slow or not self._judge.is_worse_than_the_mean(pilot.trial("")):
            return pilot
        return self._accept(
            self._pilot(pilot.setup.asking(whitens=False)._replace(integrates=True))
        )

    # The models.

    def _guaranteed(self, pilot: Pilot) -> Pilot:
        """The pilots have no guarantee, since too tight a one would look like faults."""
        setup, guarantee = pilot.setup, self._options.guarantee
        if guarantee is None or setup.problem.guarantee is not None:
            return pilot
        ratio = float(setup.of_u.scale[0] / setup.of_y.scale[0])
        return self._pilot(setup.asking(guarantee=guarantee._rescaled(ratio)))

    def _verdict_for_search(
        self,
        pilot: Pilot,
        search: Search | None,
        count: int = 1,
        later: np.ndarray | None = None,
        linear: Trial | None = None,
    ) -> Verdict:
        """With the first `count` members. If the search was cut short, the pilot stands in."""
        pilot = self._guaranteed(pilot)
        linear = linear or pilot.linear_trial()
        results = (search and search.results()) or pilot.search.results()
        assert results is not None
        data, unseen = pilot.setup.problem.data, results.unseen
        if len(results.tested[0].data) < len(data.first(RACE_SAMPLES)):  # It is the pilot's.
            unseen = {fit.fold: fit.extended(data).best.errors for fit in results.tested}
        members = [
            fit if fit.data is data else fit.extended(data) for fit in results.members[:count]
        ]
        outcome = Outcome(
            pilot.setup,
            [fit.best for fit in members],
            np.array([fit.held_out_squares for fit in results.tested]),
            unseen,
            results.linear[0].best.model,
            np.array([fit.held_out_squares for fit in results.linear]),
            gain_errors_of_rens(pilot.setup, members),
            is_classical=False,
        )
        later = pilot.trial("").later if later is None else later
        return Verdict(outcome, later, linear.later, self._judge.rulings)

    def _searched(self, pilot: Pilot, neurons: int | None, linear: Trial) -> tuple[Trial, Trial]:
        """Searches for RENs, and concludes with the best of them or with their mean.

        Their weights are held back by a prior, so to count them would be far too harsh. Errors on
        held-out folds take the criterion's place (Stone, 1977): it returns the trials of the RENs
        and of the linear model with those.
        """
        setup, states = pilot.setup, self._options.states
        is_long = (
            pilot.search.problem.data is setup.problem.data and neurons == self._options.neurons
        )
        search = pilot.search if is_long else self._new_search(setup.problem)
        self._conclude = lambda: self._verdict_for_search(pilot, search, linear=linear)
        search.run(states, neurons, 1.0 if is_long else _FOR_SEARCH)
        results = search.results()
        assert results is not None
        members, rehearsed = results.members, pilot.search.rehearsal(search)
        parameters = members[0].parameters

        def trial_of(name: str, fits: list[Refinement], earlier: list[Refinement]) -> Trial:
            errors = np.mean([setup.on_the_log(fit.best.errors) for fit in fits], axis=0)
            return Trial(name, errors, parameters, lambda: pilot.later_errors(earlier))

        count, name = 1, "a REN" if members[0].sizes[1] else "a linear model"
        best = trial_of(name, members[:1], rehearsed[:1])
        if states is None and neurons is None and len(members) > 1:
            mean = trial_of(f"the mean of {len(members)} RENs", members, rehearsed)
            # The best member owes its place to chance in part, so a typical one is the rival.
            each = [setup.on_the_log(fit.best.errors) for fit in members]
            later = [pilot.later_errors([fit]) for fit in rehearsed]
            typical = Trial("one", _rms(each), parameters, lambda: _rms(later))
            if self._judge.choose("Average", mean, typical) is mean:
                best, count = mean, len(members)
        self._conclude = lambda: self._verdict_for_search(pilot, search, count, best.later, linear)
        of_linear = {fit.fold: fit.unseen_errors for fit in results.linear}
        return (
            Trial(best.name, setup.held_out(results.unseen), 0, lambda: best.later, True),
            Trial(linear.name, setup.held_out(of_linear), 0, lambda: linear.later, True),
        )

    def _choose_model(self, pilot: Pilot, race: ClassicalRace | None, of_lags: Judge) -> None:
        setup, options, judge = pilot.setup, self._options, self._judge
        whitens, linear = setup.problem.whitens, pilot.linear_trial()
        plainest = linear
        if race is not None:
            undelayed = set_up(setup.screening, options, self._undelayed, at_rest=True)
            is_same = setup.screening.same_as(self._plain.screening)
            if not is_same or whitens != self._plain.problem.whitens:
                of_lags.rulings.clear()
                undelayed = undelayed.asking(whitens=whitens)._replace(integrates=setup.integrates)
                race = self._race_lags(undelayed, of_lags)
            plainest = judge.choose("Linear model", linear, race.best.trial(), whitens)
        is_promising = options.neurons != 0
        if is_promising and race is not None and is_step_test(setup.pieces):
            # A few steps seldom show enough for neurons, so the pilot must earn a search.
            quick = pilot.trial("a REN")
            is_promising = judge.choose("Neurons", quick, plainest, whitens) is quick
        if is_promising:
            nonlinear, tested = self._searched(pilot, options.neurons, linear)
            if options.neurons is not None or self._earlier is not None:
                return
            if (
                judge.choose(
                    "Neurons", nonlinear, tested if plainest is linear else plainest, whitens
                )
                is nonlinear
            ):
                return
            judge.rulings.pop("Average", None)
        if race is None or plainest is linear:
            self._searched(pilot, 0, linear)
        else:
            own = {k: v for k, v in judge.rulings.items() if not k.startswith(("Dead", "Start"))}
            self._conclude = lambda: self._verdict_for_lags(race, of_lags.rulings | own)

    def run(self) -> None:
        warm_up()
        self._means = self._means._replace(
            budget=self._means.budget.for_fitting(len(self._log.outputs))
        )
        race, of_lags = None, self._new_judge()
        at_rest, taps = self._log.rests_before, self._undelayed
        has_few_steps = is_step_test(self._plain.pieces)
        if self._lags_may_win or has_few_steps:
            race = self._race_lags(self._plain, of_lags)
            is_clean = self._plain.screening.same_as(Screening.none(self._log))
            if self._lags_may_win and is_clean and race.leaves_only_noise():
                return
            # Among many steps a free first state costs a REN nothing, and a wrong one costs much.
            if has_few_steps:
                at_rest, taps = (
                    race.best.setup.at_rest,
                    _dead_time.cautious(taps_for(race.best.lags)),
                )
        pilot = self._with_first_states(self._with_dead_times(at_rest, taps))
        pilot = self._guaranteed(self._with_noise_model(self._screened(pilot)))
        for question, ruling in self._judge.rulings.items():
            self._means.say(f"{question}: {ruling}")
        self._choose_model(pilot, race if self._lags_may_win else None, of_lags)

    def verdict(self) -> Verdict | None:
        """`None` if there is no model yet."""
        return self._conclude() if self._conclude else None
