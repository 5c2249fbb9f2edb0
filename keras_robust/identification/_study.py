"""From a log to fitted models: looks for faults, feedback, dead time and drift, and then searches.

A quick pilot fit shows what is wrong with the samples. It is repeated while its verdict changes.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from keras_robust.families.recurrent._ren_arrays import ProvenREN
from keras_robust.identification._options import Options, require_enough
from keras_robust.identification.cleaning._dead_time import Tap, delayed, find_taps
from keras_robust.identification.cleaning._feedback import under_feedback
from keras_robust.identification.cleaning._gaps import Piece, stretches
from keras_robust.identification.cleaning._log import Log
from keras_robust.identification.cleaning._regression import Signals
from keras_robust.identification.cleaning._screening import Screening
from keras_robust.identification.fitting._noise import disturbances_of
from keras_robust.identification.fitting._records import FOLDS, Data, Scaling, scaling_of
from keras_robust.identification.fitting._refinement import Refinement, simulator_of
from keras_robust.identification.fitting._search import Means, Results, Search
from keras_robust.identification.fitting._tasks import Problem, warm_up
from keras_robust.identification.fitting._warm_search import WarmSearch

_MOST_PILOTS = 4
_SAME_DELAY = 3  # Samples, by which two estimates of one dead time may differ.
_NEAR_ZERO = 0.3  # Of an input's deviation.
_DRAWS = 8  # Of the guessed inputs, to see how much they move the outputs.
# A noise model is tried if the errors are this large, and their past predicts this much of them.
_DISTURBED, _PREDICTABLE = 0.03, 0.75
# A disturbance swamps the held-out free runs, so only a clear loss there counts against whitening.
_WHITENING_MAY_COST = 1.1
_SLOW = 10  # Time constants in a record.


class OtherStructure(Exception):
    """A new log calls for another kind of model than the one that was to be refitted."""


class Earlier(NamedTuple):
    """A fit to go on from."""

    taps: tuple[Tap, ...]
    feedthrough: bool
    scalings: tuple[Scaling, Scaling]
    members: list[ProvenREN]
    linear: ProvenREN

    def require_like(self, taps: tuple[Tap, ...], feedthrough: bool) -> None:
        pairs = zip(taps, self.taps, strict=False)
        is_alike = all(
            a.channel == b.channel and abs(a.delay - b.delay) <= _SAME_DELAY for a, b in pairs
        )
        if not is_alike or len(taps) != len(self.taps) or (self.feedthrough and not feedthrough):
            raise OtherStructure


class Setup(NamedTuple):
    """A log as it is fitted, and all that was decided on the way."""

    screening: Screening
    feedback: list[int]  # The inputs that answer to the outputs.
    taps: tuple[Tap, ...]
    pieces: list[Piece]  # One for each record of the data, which begins `lead` samples into it.
    of_u: Scaling
    of_y: Scaling
    problem: Problem
    integrates: bool = False  # Whether a noise model showed that the plant does.

    @property
    def lead(self) -> int:
        return max(tap.delay for tap in self.taps)

    def asking(self, **changes: Any) -> "Setup":
        return self._replace(problem=dataclasses.replace(self.problem, **changes))

    def on_the_log(self, errors: list[np.ndarray]) -> list[np.ndarray]:
        """The scaled errors of the data's records, as errors against the log's own outputs.

        Those that a guessed input may explain are shrunk.
        """
        runs = self.screening.log.runs
        found = [np.full(run.y.shape, np.nan) for run in runs]
        for piece, record, e in zip(self.pieces, self.problem.data.records, errors, strict=True):
            part = slice(piece.first + self.lead, piece.first + len(piece.u))
            missed = self.of_y.restore(record.y + e) - runs[piece.run].y[part]
            found[piece.run][part] = missed * np.where(record.known, record.trust, 1)
        return found


def _taps(signals: Signals, has_feedback: bool, options: Options) -> tuple[Tap, ...]:
    given = options.delays if options.allows_delay else (0,) * len(options.delays)
    found = find_taps(signals, has_feedback)[0] if None in given else []
    taps = []
    for channel, delay in enumerate(given):
        own = [tap for tap in found if tap.channel == channel]
        # A second copy of an input would raise the gain.
        taps += (
            [Tap(channel, delay)] if delay is not None else own[: 1 if options.guarantee else None]
        )
    return tuple(taps)


def _require_enough(log: Log, pieces: list[Piece], lead: int) -> None:
    where = ", once gaps, faults and dead time are left out"
    require_enough("y", log.outputs, [piece.y[lead:] for piece in pieces], where)
    require_enough("u", log.inputs, [piece.u for piece in pieces], where)


def _set_up(screening: Screening, options: Options, earlier: Earlier | None) -> Setup:
    _require_enough(screening.log, screening.pieces(), 0)
    signals = Signals.of(screening.pieces())
    feedback = under_feedback(signals) if options.feedback is None else []
    has_feedback = bool(feedback or options.feedback)
    taps = _taps(signals, has_feedback, options)
    feedthrough = options.feedthrough
    if feedthrough is None:
        feedthrough = not has_feedback or options.needs_feedthrough
    if earlier is not None:
        earlier.require_like(taps, feedthrough)
        taps, feedthrough = earlier.taps, earlier.feedthrough
    # Nobody knows what was on its way when a record began, so those outputs are not fitted.
    lead = max(tap.delay for tap in taps)
    pieces = [piece for piece in screening.pieces(taps) if not np.isnan(piece.y[lead:]).all()]
    pieces = [piece for piece in pieces if len(piece.u) > lead + 1]
    _require_enough(screening.log, pieces, lead)
    is_shared = options.guarantee is not None
    of_u = scaling_of([piece.u for piece in pieces], is_shared)
    # A dead time starts full of the offset. For an input that swings about zero, rest is zero.
    is_late = np.isin(np.arange(len(of_u.scale)), [tap.channel for tap in taps if tap.delay])
    is_centred = abs(of_u.offset) < _NEAR_ZERO * of_u.scale
    of_u = of_u._replace(offset=np.where(is_late & is_centred, 0.0, of_u.offset))
    of_y = scaling_of([piece.y[lead:] for piece in pieces], is_shared)
    of_u, of_y = earlier.scalings if earlier else (of_u, of_y)
    data = Data.of(
        [delayed(of_u.remove(piece.u), taps)[lead:] for piece in pieces],
        [of_y.remove(piece.y[lead:]) for piece in pieces],
    )
    whitens = has_feedback if options.noise_model is None else options.noise_model
    return Setup(
        screening, feedback, taps, pieces, of_u, of_y, Problem(data, None, feedthrough, whitens)
    )


def _trusting(setup: Setup, pilot: Refinement) -> Data:
    """The data, with less weight on the outputs that a guessed input may have spoiled."""
    data, model, rng = setup.problem.data, pilot.best.model, np.random.default_rng(0)
    trust = np.vstack([record.trust for record in data.records])
    errors = np.ma.array(abs(np.vstack(pilot.best.errors)) * trust, mask=trust == 0)
    noise = 1.48 * np.ma.median(errors, axis=0).filled(1) + 1e-4
    records = []
    for piece, record, start in zip(setup.pieces, data.records, pilot.best.starts, strict=True):
        doubt = piece.doubt / setup.of_u.scale
        signs = [np.zeros(doubt.shape), *(rng.choice([-1, 1], doubt.shape) for _ in range(_DRAWS))]
        inputs = [record.u + delayed(doubt * s, setup.taps)[setup.lead :] for s in signs]
        given, *others = (simulator_of(model).run(model.G, u, start)[0] for u in inputs)
        variance = np.mean((np.array(others) - given) ** 2, axis=0)
        records.append(record._replace(trust=record.known / np.sqrt(1 + 4 * variance / noise**2)))
    return dataclasses.replace(data, records=records)


def _error_within_blocks(fits: list[Refinement]) -> float:
    """The held-out free runs' error, with each block's own level taken off, since it may drift."""
    logs = []
    for fit in fits:
        parts = []
        for record, errors in zip(fit.data.records, fit.best.errors, strict=True):
            masked = np.ma.array(errors / fit.data.output_spread, mask=~record.known)
            blocks = [masked[first:end] for first, end in stretches(record.folds == fit.fold)]
            parts += [(block - block.mean(axis=0)).compressed() for block in blocks]
        logs.append(np.log(np.mean(np.concatenate(parts) ** 2) + 1e-30) / 2)
    return float(np.exp(np.mean(logs)))


class Study:
    """`results` can be read at any time, even after `run` is interrupted."""

    def __init__(self, log: Log, options: Options, means: Means, earlier: Earlier | None) -> None:
        self._log, self._options, self._means, self._earlier = log, options, means, earlier
        self._searches: list[tuple[Setup, Search]] = []

    def _new_search(self, problem: Problem) -> Search:
        if self._earlier is None:
            return Search(problem, self._means)
        return WarmSearch(self._earlier.members, self._earlier.linear, problem, self._means)

    def _search(self, setup: Setup) -> Search:
        if not self._searches or self._searches[-1][0] is not setup:
            self._searches.append((setup, self._new_search(setup.problem)))
        return self._searches[-1][1]

    def _pilot(self, setup: Setup) -> Refinement:
        return self._search(setup).pilot(self._options.states)

    def _weighed(self, screening: Screening) -> Setup:
        setup = _set_up(screening, self._options, self._earlier)
        # The first pilot is itself spoiled by guessed inputs, so it overstates the noise.
        for _ in range(2 if any(piece.doubt.any() for piece in setup.pieces) else 0):
            setup = setup.asking(data=_trusting(setup, self._pilot(setup)))
        return setup

    def _screened(self) -> Setup:
        if not self._options.drop_faults:
            return self._weighed(Screening.none(self._log))
        suspects = Screening.suspects(self._log)
        setup = self._weighed(suspects)
        for _ in range(_MOST_PILOTS):
            errors = setup.on_the_log(self._pilot(setup).best.errors)
            deviations = setup.of_y.scale * setup.problem.data.output_spread
            verdict = suspects.judged(errors, deviations, setup.taps)
            if verdict.same_as(setup.screening):
                break
            setup = self._weighed(verdict)
            if self._means.budget.is_past(0.2):
                break
        return setup

    def _with_noise_model(self, setup: Setup) -> Setup:
        """Whitening helps against a disturbance, and can harm if the errors are the model's own."""
        pilot, data = self._pilot(setup), setup.problem.data
        errors = [e * r.trust for e, r in zip(pilot.best.errors, data.records, strict=True)]
        weights = data.weights(FOLDS)
        sizes = np.ma.array(np.vstack(errors), mask=np.vstack(weights) == 0).std(axis=0)
        surprises = np.array([found.deviation for found in disturbances_of(errors, weights)])
        is_coloured = (sizes > _DISTURBED * data.output_spread) & (surprises < _PREDICTABLE * sizes)
        if not is_coloured.any() or self._means.budget.is_past(0.2):
            return setup
        whitened = setup.asking(whitens=True)
        searches = self._search(setup), self._new_search(whitened.problem)
        plain, white = (_error_within_blocks(one.trial(self._options.states)) for one in searches)
        self._means.say(f"held-out error {plain:.3%}, and with a noise model {white:.3%}")
        if white > _WHITENING_MAY_COST * plain:
            return setup
        self._searches.append((whitened, searches[1]))
        return whitened

    def _unless_integrating(self, setup: Setup) -> Setup:
        """A noise model leaves the level open, and an integrating plant would run off with it."""
        pilot, data = self._pilot(setup), setup.problem.data
        A = self._search(setup).linear_start(self._options.states).best.model.blocks()["A"]
        is_slow = min(abs(1 - np.linalg.eigvals(A))) * max(len(r.u) for r in data.records) < _SLOW
        errors = np.vstack(pilot.best.errors) * np.vstack(data.weights(FOLDS))
        if is_slow and np.sqrt(np.mean(errors**2)) > 1:
            return setup.asking(whitens=False)._replace(integrates=True)
        return setup

    def run(self) -> None:
        warm_up()
        self._means = self._means._replace(budget=self._means.budget.rest())
        options, setup = self._options, self._screened()
        if options.noise_model is None:
            choose = self._unless_integrating if setup.problem.whitens else self._with_noise_model
            setup = choose(setup)
        self._search(self._guaranteed(setup)).run(options.states, options.neurons)

    def _guaranteed(self, setup: Setup) -> Setup:
        """The pilots have no guarantee, since too tight a one would look like faults."""
        if (guarantee := self._options.guarantee) is None or setup.problem.guarantee is not None:
            return setup
        ratio = float(setup.of_u.scale[0] / setup.of_y.scale[0])
        return setup.asking(guarantee=guarantee._rescaled(ratio))

    def results(self) -> tuple[Setup, Results] | None:
        """Of the latest search that has a model."""
        for setup, search in reversed(self._searches):
            if not (results := search.results()):
                continue
            if (asked := self._guaranteed(setup)) is not setup:  # Ctrl-C came during a pilot.
                search = self._new_search(asked.problem)
                search.linear_start(self._options.states)
                results = search.results()
            return results and (asked, results)
        return None
