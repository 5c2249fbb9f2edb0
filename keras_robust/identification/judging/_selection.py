"""From a log to the winning model. Detectors propose, models are fitted, and the judge chooses.

The models of lags race first, and on a clean step test that is all. Otherwise each question about
the log is put to the judge in turn, with a quick pilot fit for each answer. Then RENs are searched
for, and they must beat the linear model and the lags.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from keras_robust.identification._options import Options
from keras_robust.identification.fitting._problem import warm_up
from keras_robust.identification.fitting._records import RACE_SAMPLES
from keras_robust.identification.fitting._refinement import Refinement
from keras_robust.identification.fitting._workers import SearchResources
from keras_robust.identification.fitting.classical._as_ren import taps_for
from keras_robust.identification.fitting.search._search import Search
from keras_robust.identification.grid._log import Log
from keras_robust.identification.judging._classical import ClassicalRace
from keras_robust.identification.judging._judge import Judge, Trial
from keras_robust.identification.judging._outcome import Outcome, gain_errors_of_rens
from keras_robust.identification.judging._pilot import Pilot
from keras_robust.identification.judging._questions import Questions, WarmStart
from keras_robust.identification.judging._setup import (
    Setup,
    later_samples,
    require_enough_between_gaps,
    set_up,
)
from keras_robust.identification.proposing import _dead_time
from keras_robust.identification.proposing._dead_time import Tap
from keras_robust.identification.proposing._regression import is_step_test
from keras_robust.identification.proposing._screening import Screening

# These are shares of the time that is left. On a step test the lags are likely to win, so they get
# more.
_FOR_LAGS, _FOR_LAGS_OF_STEPS, _FOR_SEARCH = 0.12, 0.6, 0.85


class Verdict(NamedTuple):
    """The result of a model selection. Its errors on later samples have a row for each sample."""

    outcome: Outcome
    later: np.ndarray
    linear_later: np.ndarray
    rulings: dict[str, str]


def _rms(errors: list[np.ndarray]) -> np.ndarray:
    return np.sqrt(np.mean(np.square(errors), axis=0))


class ModelSelection:
    """Chooses the model for one log. `verdict` can be read even after `run` is interrupted."""

    def __init__(
        self, log: Log, options: Options, resources: SearchResources, warm_start: WarmStart | None
    ) -> None:
        require_enough_between_gaps(log)
        warm_up()
        self._log, self._options, self._warm_start = log, options, warm_start
        self._resources = resources._replace(budget=resources.budget.for_fitting(len(log.outputs)))
        self._is_later = later_samples(log)
        suspects = (Screening.suspects if options.drop_faults else Screening.none)(log)
        self._undelayed = tuple(Tap(k, 0) for k in range(len(log.inputs)))
        self._plain = set_up(suspects.only_bursts(), options, self._undelayed, at_rest=True)
        self._deviations = self._plain.of_y.scale * self._plain.problem.data.output_spread
        self._judge, self._judge_of_lags = self._new_judge(), self._new_judge()
        self._questions = Questions(
            suspects, self._is_later, options, self._resources, warm_start, self._judge
        )
        # Sizes that were asked for are kept, and lags have no way to meet a guarantee.
        is_open = options.states is None and not options.neurons and options.guarantee is None
        self._lags_may_win = is_open and warm_start is None
        self._conclude: Callable[[], Verdict] | None = None

    def _new_judge(self) -> Judge:
        return Judge(self._deviations, bool(self._plain.feedback or self._options.feedback))

    # These methods race the plainest candidates.

    def _race_lags(self, at_rest: Setup) -> ClassicalRace:
        share = _FOR_LAGS_OF_STEPS if is_step_test(at_rest.pieces) else _FOR_LAGS
        budget, judge = self._resources.budget.rest(share), self._judge_of_lags
        judge.rulings.clear()
        race = ClassicalRace(at_rest, self._options, judge, self._is_later, budget.deadline(1))
        if self._lags_may_win:
            self._conclude = lambda: self._verdict_for_lags(race, judge.rulings)
        free = None
        if at_rest.at_rest and not self._log.rests_before:
            free = set_up(at_rest.screening, self._options, self._undelayed, at_rest=False)
        race.run(free)
        budget.is_past(1)  # It notes if time ran short.
        return race

    def _verdict_for_lags(self, race: ClassicalRace, rulings: dict[str, str]) -> Verdict:
        straight = race.straight(self._resources.budget.deadline(1.05))
        later = race.best.later(), straight.later()
        return Verdict(race.outcome(straight), *later, rulings)

    # These methods search for linear models and RENs.

    def _verdict_for_search(
        self,
        pilot: Pilot,
        search: Search | None,
        count: int = 1,
        later: np.ndarray | None = None,
        linear: Trial | None = None,
    ) -> Verdict:
        """Concludes with the first `count` members.

        If the search was cut short, the pilot stands in.
        """
        pilot = self._questions.guaranteed(pilot)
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
        search = pilot.search if is_long else self._questions.new_search(setup.problem)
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

    def _choose_model(self, pilot: Pilot, race: ClassicalRace | None) -> None:
        """Chooses among the lags, a linear model and RENs."""
        setup, options, judge = pilot.setup, self._options, self._judge
        whitens, linear = setup.problem.whitens, pilot.linear_trial()
        plainest = linear
        if race is not None:
            undelayed = set_up(setup.screening, options, self._undelayed, at_rest=True)
            is_same = setup.screening.same_as(self._plain.screening)
            if not is_same or whitens != self._plain.problem.whitens:
                undelayed = undelayed.asking(whitens=whitens)._replace(integrates=setup.integrates)
                race = self._race_lags(undelayed)
            plainest = judge.choose("Linear model", linear, race.best.trial(), whitens)
        is_promising = options.neurons != 0
        if is_promising and race is not None and is_step_test(setup.pieces):
            # A few steps seldom show enough for neurons, so the pilot must earn a search.
            quick = pilot.trial("a REN")
            is_promising = judge.choose("Neurons", quick, plainest, whitens) is quick
        if is_promising:
            nonlinear, tested = self._searched(pilot, options.neurons, linear)
            if options.neurons is not None or self._warm_start is not None:
                return
            rival = tested if plainest is linear else plainest
            if judge.choose("Neurons", nonlinear, rival, whitens) is nonlinear:
                return
            judge.rulings.pop("Average", None)
        if race is None or plainest is linear:
            self._searched(pilot, 0, linear)
        else:
            # The lags have their own rulings on dead time and on the start.
            own = {k: v for k, v in judge.rulings.items() if not k.startswith(("Dead", "Start"))}
            self._conclude = lambda: self._verdict_for_lags(race, self._judge_of_lags.rulings | own)

    def run(self) -> None:
        race, at_rest, taps = None, self._log.rests_before, self._undelayed
        has_few_steps = is_step_test(self._plain.pieces)
        if self._lags_may_win or has_few_steps:
            race = self._race_lags(self._plain)
            is_clean = self._plain.screening.same_as(Screening.none(self._log))
            if self._lags_may_win and is_clean and race.leaves_only_noise():
                return
            # Among many steps a free first state costs a REN nothing, and a wrong one costs much.
            if has_few_steps:
                at_rest = race.best.setup.at_rest
                taps = _dead_time.cautious(taps_for(race.best.lags))
        pilot = self._questions.guaranteed(self._questions.settle(at_rest, taps))
        for question, ruling in self._judge.rulings.items():
            self._resources.say(f"{question}: {ruling}")
        self._choose_model(pilot, race if self._lags_may_win else None)

    def verdict(self) -> Verdict | None:
        """Returns the best verdict so far, or `None` if there is no model yet."""
        if self._conclude is not None:
            return self._conclude()
        pilot = self._questions.pilot
        return self._verdict_for_search(pilot, None) if pilot else None
