"""Makes a fit from the verdict of the model selection."""

import dataclasses
from collections.abc import Sequence

import keras
import numpy as np

from keras_robust.bounds._verify import verify
from keras_robust.families._supply import Guarantee
from keras_robust.families.recurrent import _ren_arrays
from keras_robust.families.recurrent._ren_arrays import ProvenREN
from keras_robust.identification._options import Options
from keras_robust.identification.fitting._equilibrium import from_rest, resting_state
from keras_robust.identification.fitting._first_state import StatePrior
from keras_robust.identification.fitting._records import RACE_SAMPLES, Scaling, spread_of
from keras_robust.identification.fitting._refinement import Iterate, simulator_of
from keras_robust.identification.fitting._workers import Budget
from keras_robust.identification.judging._outcome import Outcome
from keras_robust.identification.judging._selection import Verdict
from keras_robust.identification.judging._setup import Setup
from keras_robust.identification.prediction._kept_runs import KeptRuns, rms_error
from keras_robust.identification.prediction._learning import learn
from keras_robust.identification.prediction._start import Priors
from keras_robust.identification.proposing._dead_time import Tap
from keras_robust.identification.result import _log_notes, _notes
from keras_robust.identification.result._findings import Findings, Judgement, TrainingState
from keras_robust.identification.result._model import current_ren, keras_model, with_delays
from keras_robust.identification.result._responses import gains_at, half_widths, responses


def certified_model(
    members: list[Iterate],
    guarantee: Guarantee | None,
    scalings: tuple[Scaling, Scaling],
    taps: Sequence[Tap],
    rest: np.ndarray | None,
) -> tuple[keras.Model, StatePrior]:
    """Returns the Keras model of the members' mean, and the states that it took in the data.

    If inputs are given as `rest`, their equilibrium becomes the zero state.
    """
    fitted = _ren_arrays.average([member.model for member in members])
    states = np.hstack([member.states for member in members])
    if rest is not None:
        fitted, origin = from_rest(fitted, rest)
        states = states - origin
    T, prior = _coordinates(fitted, states)
    model = keras_model(fitted.in_coordinates(T), guarantee, *scalings, taps)
    if not (report := verify(model)).ok:
        raise ValueError(f"The identified model fails its certificate in float32:\n{report}")
    return model, prior


def _as_on_fresh_samples(
    held_out: np.ndarray, kept_runs: KeptRuns, before: Findings
) -> tuple[np.ndarray, KeptRuns]:
    """Raises a refit's held-out errors, since its model may have seen those samples before.

    Those errors are taken to exceed the fitted ones by at least as much as the first time.
    """
    assert before._training is not None
    old = before._training.kept_runs
    change = rms_error(kept_runs.fitted) ** 2 - rms_error(old.fitted) ** 2

    def at_least(new: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(new**2, earlier**2 + change))

    found = rms_error(kept_runs.held_out) + 1e-300
    excess = at_least(found, rms_error(old.held_out)) / found - 1
    wider = [
        one._replace(free=one.free + excess * np.nan_to_num(one.free - one.y))
        for one in kept_runs.held_out
    ]
    earlier = before.held_out_rmse / before._scalings[1].scale
    return at_least(held_out, earlier), kept_runs._replace(held_out=wider)


def _rms(errors: np.ndarray, otherwise: np.ndarray) -> np.ndarray:
    """Returns each output's RMS error, or its figure in `otherwise` if it has no errors."""
    found = np.sqrt((np.ma.masked_invalid(errors) ** 2).mean(axis=0).filled(np.nan))
    return np.where(np.isnan(found), otherwise, found)


def assemble(
    verdict: Verdict, options: Options, budget: Budget, before: Findings | None = None
) -> Findings:
    outcome, setup = verdict.outcome, verdict.outcome.setup
    log, data, of_u, of_y = setup.screening.log, setup.problem.data, setup.of_u, setup.of_y
    members = _centred(outcome.members, setup) if setup.problem.whitens else outcome.members
    errors = [np.mean(each, axis=0) for each in zip(*(m.errors for m in members), strict=True)]
    channels = [tap.channel for tap in setup.taps]
    rest = None if setup.rest is None else of_u.remove(setup.rest)[channels]
    model, states = certified_model(
        members, setup.problem.guarantee, (of_u, of_y), setup.taps, rest
    )
    held_out, linear_error = (
        np.sqrt(np.mean(squares, axis=0)) for squares in (outcome.held_out, outcome.linear_held_out)
    )
    kept_runs = KeptRuns.of(data.first(RACE_SAMPLES), errors, outcome.unseen)
    forward = _rms(verdict.later, held_out * of_y.scale)
    if before is not None:
        held_out, kept_runs = _as_on_fresh_samples(held_out, kept_runs, before)
        forward = np.maximum(forward, held_out * of_y.scale)
    training = TrainingState(
        options,
        setup.problem.feedthrough,
        [member.model for member in members],
        outcome.linear,
        kept_runs,
        learn(kept_runs, current_ren(model), budget.deadline(0.95)),
        rest,
        outcome.is_classical,
    )
    judgement = Judgement(
        tuple(f"{question}: {ruling}" for question, ruling in verdict.rulings.items()),
        of_y.scale * data.output_spread,
        _rms(verdict.linear_later, linear_error * of_y.scale),
        outcome.gain_errors,
    )

    residuals, m = _notes.Residuals.of(setup, errors), outcome.linear.blocks()
    A, B, C, D = with_delays([m[name] for name in ("A", "B2", "C2", "D22")], setup.taps)
    to_y, inputs = of_y.scale[:, None], np.vstack([piece.u for piece in setup.pieces])
    findings = Findings(
        model,
        held_out * of_y.scale,
        linear_error * of_y.scale,
        (A, B / of_u.scale, to_y * C, to_y * D / of_u.scale),
        (),
        _summary(outcome, options, budget),
        (of_u, of_y),
        states,
        log.is_flat,
        log.input_names,
        log.output_names,
        log.sample_time,
        _input_effects(setup, members),
        np.stack([inputs.min(axis=0), inputs.max(axis=0)]),
        _priors(states, of_u.remove(inputs), held_out, residuals, data.output_spread),
        training,
        forward,
        judgement,
        log.input_units,
        log.output_units,
        log.between,
    )
    return dataclasses.replace(
        findings, notes=_all_notes(findings, verdict, options, residuals, budget)
    )


def _summary(outcome: Outcome, options: Options, budget: Budget) -> str:
    count, log = len(outcome.members), outcome.setup.screening.log
    samples = len(outcome.setup.problem.data) - log.rests_before * len(log.runs)
    summary = _notes.of_size(
        *np.sum([member.model.sizes[1:3] for member in outcome.members], axis=0).tolist()
    )
    if count > 1:
        summary += f" (the mean of {count} fits)"
    if outcome.is_classical:
        summary += " (lags and a dead time)"
    if options.guarantee is not None:
        summary += f", meeting {options.guarantee}"
    return f"{summary}, from {samples:,} samples in {budget.elapsed:.0f} s."


def _centred(members: list[Iterate], setup: Setup) -> list[Iterate]:
    """Centres each model on the log, since whitened errors say little of the level."""
    trust, found = np.vstack([record.trust for record in setup.problem.data.records]), []
    for member in members:
        level = np.average(np.vstack(member.errors), axis=0, weights=trust)
        G = member.model.G.copy()
        G[: len(level), 0] -= level
        errors = [e - level for e in member.errors]
        found.append(member._replace(model=member.model._replace(G=G), errors=errors))
    return found


def _all_notes(
    findings: Findings,
    verdict: Verdict,
    options: Options,
    residuals: _notes.Residuals,
    budget: Budget,
) -> tuple[str, ...]:
    outcome, setup, notes = verdict.outcome, verdict.outcome.setup, []
    if budget.cancelled.is_set():
        notes.append("The fit was interrupted. This is the best model so far.")
    if budget.ran_out.is_set():
        notes.append("Time ran short. A larger `max_seconds` may give a better model.")
    # One bad fold may only hold a rare event, such as an overflow. A wrong model fails on most.
    spread = setup.problem.data.output_spread
    typical = np.sqrt(np.median(outcome.held_out, axis=0)) / spread
    linear_error = float(np.sqrt(np.mean(outcome.linear_held_out / spread**2)))
    system = tuple(outcome.linear.blocks()[name] for name in ("A", "B2", "C2", "D22"))
    is_useless = _notes.no_better_than_the_mean(setup, residuals, verdict.later)
    mean = findings._mean_input
    log, time_constants = setup.screening.log, responses(findings, mean).time_constant
    notes += [
        *_notes.of_the_errors(setup, options, residuals, typical, is_useless),
        *_notes.of_the_linear_model(setup, system, linear_error),
        *_notes.of_the_inputs(setup, options),
        *_notes.of_the_gains(setup, gains_at(findings, mean[None])[0], half_widths(findings, mean)),
        *_log_notes.of_the_rate(log, time_constants / (log.sample_time or 1)),
        *_log_notes.of_the_log(setup.screening),
    ]
    return tuple(sorted(notes, key=lambda note: _notes.NO_BETTER not in note))


def _coordinates(fitted: ProvenREN, states: np.ndarray) -> tuple[np.ndarray, StatePrior]:
    """Returns a map to states with P = I, and their mean and deviation in the data.

    They are uncorrelated too, so that in float32 no small state hides in a large one's rounding.
    """
    root = np.linalg.cholesky(fitted.P).T
    values, vectors = np.linalg.eigh(root @ np.atleast_2d(np.cov(states.T)) @ root.T)
    T = vectors.T @ root
    return T, StatePrior(T @ states.mean(axis=0), np.diag(np.sqrt(np.maximum(values, 0))))


def _input_effects(setup: Setup, members: list[Iterate]) -> np.ndarray:
    """Returns how far the free run moves when one input is held at its mean."""
    data, model = setup.problem.data, _ren_arrays.average([member.model for member in members])
    channels = np.array([tap.channel for tap in setup.taps])
    mean = np.vstack([record.u for record in data.records]).mean(axis=0)

    def run(is_kept: np.ndarray) -> np.ndarray:
        outputs = []
        for record, start in zip(data.records, np.hstack([m.starts for m in members]), strict=True):
            u = np.where(is_kept, record.u, mean)
            state = resting_state(model, u[0]) if record.at_rest else start
            outputs.append(simulator_of(model).run(model.G, u, state)[0])
        return np.vstack(outputs)

    whole = run(channels >= 0)
    moves = [np.std(run(channels != k) - whole, axis=0) for k in range(channels.max() + 1)]
    return np.transpose(moves / data.output_spread)


def _priors(
    states: StatePrior,
    inputs: np.ndarray,
    held_out: np.ndarray,
    residuals: _notes.Residuals,
    spread: np.ndarray,
) -> Priors:
    # About its present level, a drifting output strays by a few of its innovations.
    nearby = 3 * np.array([found.deviation for found in residuals.disturbances])
    noise = np.maximum(np.where(residuals.drifts, np.minimum(nearby, held_out), held_out), 1e-6)
    # A random walk goes further in time than it did in the log.
    drift = 2 * residuals.drifts * residuals.sizes * spread
    memory = 1 - np.var(np.diff(inputs, axis=0), axis=0) / (2 * np.var(inputs, axis=0))
    return Priors(states, noise, drift, spread_of(inputs), np.clip(memory, 0, 0.999))
