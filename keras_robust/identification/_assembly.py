"""Makes a fit from what a study found."""

from collections.abc import Sequence

import keras
import numpy as np

from keras_robust.certify._verify import verify
from keras_robust.families._supply import Guarantee
from keras_robust.families.recurrent import _ren_arrays
from keras_robust.families.recurrent._ren_arrays import ProvenREN
from keras_robust.identification import _notes
from keras_robust.identification._basis import Basis
from keras_robust.identification._fit import Fit
from keras_robust.identification._model import current_ren, keras_model, with_delays
from keras_robust.identification._options import Options
from keras_robust.identification._start import Priors
from keras_robust.identification._study import Setup
from keras_robust.identification.cleaning._dead_time import Tap
from keras_robust.identification.fitting._first_state import StatePrior
from keras_robust.identification.fitting._records import Scaling
from keras_robust.identification.fitting._refinement import Refinement, simulator_of
from keras_robust.identification.fitting._search import RACE_SAMPLES, Results
from keras_robust.identification.fitting._workers import Budget
from keras_robust.identification.prediction._evidence import Evidence, rms_error
from keras_robust.identification.prediction._learning import learn


def certified_model(
    fitted: ProvenREN,
    members: list[Refinement],
    guarantee: Guarantee | None,
    scalings: tuple[Scaling, Scaling],
    taps: Sequence[Tap],
) -> tuple[keras.Model, StatePrior]:
    """The Keras model of the members' mean, and the states that it took in the data."""
    T, states = _coordinates(fitted, members)
    model = keras_model(fitted.in_coordinates(T), guarantee, *scalings, taps)
    if not (report := verify(model)).ok:
        raise ValueError(f"The identified model fails its certificate in float32:\n{report}")
    return model, states


def _as_on_fresh_samples(
    held_out: np.ndarray, evidence: Evidence, before: Fit
) -> tuple[np.ndarray, Evidence]:
    """A refitted model may have seen its held-out samples before, which flatters it.

    So those errors are taken to exceed the fitted ones by at least as much as the first time.
    """
    assert before._basis is not None
    old = before._basis.evidence
    change = rms_error(evidence.fitted) ** 2 - rms_error(old.fitted) ** 2

    def at_least(new: np.ndarray, earlier: np.ndarray) -> np.ndarray:
        return np.sqrt(np.maximum(new**2, earlier**2 + change))

    found = rms_error(evidence.held_out) + 1e-300
    excess = at_least(found, rms_error(old.held_out)) / found - 1
    wider = [
        one._replace(free=one.free + excess * np.nan_to_num(one.free - one.y))
        for one in evidence.held_out
    ]
    earlier = before.held_out_rmse / before._scalings[1].scale
    return at_least(held_out, earlier), evidence._replace(held_out=wider)


def assemble(
    setup: Setup, results: Results, options: Options, budget: Budget, before: Fit | None = None
) -> Fit:
    log, data, of_u, of_y = setup.screening.log, setup.problem.data, setup.of_u, setup.of_y
    is_averaged = options.states is None and options.neurons is None
    members = results.members if is_averaged else results.members[:1]
    fitted, errors = _mean_of(members, setup)
    model, states = certified_model(
        fitted, members, setup.problem.guarantee, (of_u, of_y), setup.taps
    )
    held_out, linear_error = (
        np.sqrt(np.mean([fit.held_out_squares for fit in fits], axis=0))
        for fits in (results.tested, results.linear)
    )
    evidence = Evidence.of(data.first(RACE_SAMPLES), errors, results.unseen)
    if before is not None:
        held_out, evidence = _as_on_fresh_samples(held_out, evidence, before)
    basis = Basis(
        options,
        setup.problem.feedthrough,
        [fit.best.model for fit in members],
        results.linear[0].best.model,
        evidence,
        learn(evidence, current_ren(model)),
    )

    residuals = _notes.Residuals.of(setup, errors)
    m = results.linear[0].best.model.blocks()
    A, B, C, D = with_delays([m[name] for name in ("A", "B2", "C2", "D22")], setup.taps)
    to_y = of_y.scale[:, None]

    summary = _notes.of_size(*fitted.sizes[1:3])
    summary += f" (the mean of {len(members)} fits)" * (len(members) > 1)
    summary += f", meeting {options.guarantee}" * (options.guarantee is not None)
    summary += f", from {len(data):,} samples in {budget.elapsed:.0f} s."
    inputs = np.vstack([piece.u for piece in setup.pieces])
    return Fit(
        model,
        held_out * of_y.scale,
        linear_error * of_y.scale,
        (A, B / of_u.scale, to_y * C, to_y * D / of_u.scale),
        _all_notes(setup, results, options, residuals, budget),
        summary,
        (of_u, of_y),
        states,
        log.is_flat,
        log.input_names,
        log.output_names,
        log.sample_time,
        _input_effects(setup, fitted, np.hstack([fit.best.starts for fit in members])),
        np.stack([inputs.min(axis=0), inputs.max(axis=0)]),
        _priors(states, of_u.remove(inputs), held_out, residuals, data.output_spread),
        basis,
    )


def _mean_of(members: list[Refinement], setup: Setup) -> tuple[ProvenREN, list[np.ndarray]]:
    """The members as one model, and its errors on each record."""
    model = _ren_arrays.average([fit.best.model for fit in members])
    by_record = zip(*(fit.best.errors for fit in members), strict=True)
    errors = [np.mean(each, axis=0) for each in by_record]
    if not setup.problem.whitens:
        return model, errors
    # Whitened errors say little of the level, so the model is centred on the log.
    trust = np.vstack([record.trust for record in setup.problem.data.records])
    level, G = np.average(np.vstack(errors), axis=0, weights=trust), model.G.copy()
    G[: len(level), 0] -= level
    return model._replace(G=G), [e - level for e in errors]


def _all_notes(
    setup: Setup, results: Results, options: Options, residuals: _notes.Residuals, budget: Budget
) -> tuple[str, ...]:
    notes = []
    if budget.cancelled.is_set():
        notes.append("The fit was interrupted. This is the best model so far.")
    if budget.ran_out.is_set():
        notes.append("Time ran short. A larger `max_seconds` may give a better model.")
    # One bad fold may only hold a rare event, such as an overflow. A wrong model fails on most.
    spread = setup.problem.data.output_spread
    typical = np.sqrt(np.median([fit.held_out_squares for fit in results.tested], axis=0)) / spread
    linear = results.linear[0]
    system = tuple(linear.best.model.blocks()[name] for name in ("A", "B2", "C2", "D22"))
    return (
        *notes,
        *_notes.of_the_errors(setup, options, residuals, typical),
        *_notes.of_the_linear_model(setup, system, linear.overall),
        *_notes.of_the_inputs(setup, options),
        *_notes.of_the_log(setup.screening),
    )


def _coordinates(fitted: ProvenREN, members: list[Refinement]) -> tuple[np.ndarray, StatePrior]:
    """A map to states with P = I, and their mean and deviation in the data.

    They are uncorrelated too, so that in float32 no small state hides in a large one's rounding.
    """
    states = np.hstack([fit.states for fit in members])
    root = np.linalg.cholesky(fitted.P).T
    values, vectors = np.linalg.eigh(root @ np.atleast_2d(np.cov(states.T)) @ root.T)
    T = vectors.T @ root
    return T, StatePrior(T @ states.mean(axis=0), np.diag(np.sqrt(np.maximum(values, 0))))


def _input_effects(setup: Setup, model: ProvenREN, starts: np.ndarray) -> np.ndarray:
    """How far the free run moves when one input is held at its mean."""
    data, simulator = setup.problem.data, simulator_of(model)
    channels = np.array([tap.channel for tap in setup.taps])

    def run(kept: np.ndarray) -> np.ndarray:
        pairs = zip(data.records, starts, strict=True)
        return np.vstack([simulator.run(model.G, r.u * kept, start)[0] for r, start in pairs])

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
    # About its present level, a drifting output strays by a few of its surprises.
    nearby = 3 * np.array([found.deviation for found in residuals.disturbances])
    noise = np.maximum(np.where(residuals.drifts, np.minimum(nearby, held_out), held_out), 1e-6)
    # A random walk goes further in time than it did in the log.
    drift = 2 * residuals.drifts * residuals.sizes * spread
    memory = 1 - np.var(np.diff(inputs, axis=0), axis=0) / (2 * np.var(inputs, axis=0))
    return Priors(states, noise, drift, inputs.std(axis=0), np.clip(memory, 0, 0.999))
