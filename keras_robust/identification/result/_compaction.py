"""Fits one small REN to the free runs of a fit that is the mean of many."""

import dataclasses

import numpy as np

from keras_robust.families._supply import Guarantee, rescaled
from keras_robust.identification.fitting._problem import Problem, warm_up
from keras_robust.identification.fitting._records import Data
from keras_robust.identification.fitting._refinement import Iterate, run_from_zero
from keras_robust.identification.fitting._workers import SearchResources
from keras_robust.identification.fitting.search._search import Search
from keras_robust.identification.prediction._kept_runs import KeptRuns, Stretch, rms_error
from keras_robust.identification.prediction._learning import learn
from keras_robust.identification.result._assembly import certified_model
from keras_robust.identification.result._findings import Findings, TrainingState
from keras_robust.identification.result._model import current_ren, taps_of
from keras_robust.identification.result._notes import counted, of_size

_SAMPLES, _BLOCK = 4000, 100
_WIDER = 1.15  # The small model should follow the large one a little beyond the data too.
_NEGLIGIBLE = 0.25  # Imitation ends at this share of the large model's own error.
_UNMOVED = 0.02  # A smaller rise in the squared error, as a share, counts as no change.
_NOTABLE = 0.15  # A larger rise of the error gets a note.
_SPARE_STATES, _FEWEST_NEURONS = 2, 12


def _inputs(kept_runs: KeptRuns, rng: np.random.Generator) -> list[np.ndarray]:
    """Returns the log's inputs, and blocks of them in a new order, so a short log is no limit."""
    own = np.vstack([one.tapped for one in kept_runs.fitted])
    samples = max(_SAMPLES // kept_runs.fitted[0].y.shape[1], _SAMPLES // 2)
    count = max(samples - len(own), samples // 4) // _BLOCK
    firsts = rng.integers(0, max(len(own) - _BLOCK, 1), count)
    mixed = np.vstack([own[first : first + _BLOCK][:: rng.choice([-1, 1])] for first in firsts])
    middle = own.mean(axis=0)
    return [middle + _WIDER * (mixed - middle), own[: 2 * samples]]


def small_sizes(training: TrainingState) -> tuple[int, int]:
    """Returns the states and neurons of one REN that can stand for the mean of the members."""
    sizes = np.array([member.sizes[1:3] for member in training.members])
    (states, neurons), total = sizes.max(axis=0).tolist(), int(sizes[:, 0].sum())
    states = min(states + _SPARE_STATES, max(total // 3, 1))
    return states, max(neurons, _FEWEST_NEURONS) if neurons else 0


def compacted(
    fit: Findings,
    training: TrainingState,
    sizes: tuple[int | None, int | None],
    resources: SearchResources,
) -> Findings:
    large, (of_u, of_y), usual = current_ren(fit.model), fit._scalings, small_sizes(training)
    states, neurons = sizes[0] or usual[0], usual[1] if sizes[1] is None else sizes[1]
    guarantee = training.options.guarantee
    guarantee = rescaled(guarantee, float(of_u.scale[0] / of_y.scale[0]))
    inputs = _inputs(training.kept_runs, np.random.default_rng(resources.seed))
    data = Data.of(inputs, [run_from_zero(large, u) for u in inputs])
    warm_up()
    search = Search(Problem(data, guarantee, training.feedthrough), resources)
    errors = rms_error(training.kept_runs.fitted) / data.output_spread
    best = search.imitate(states, neurons, _NEGLIGIBLE * float(errors.min()))
    summary = of_size(states, neurons)
    if guarantee is not None:
        summary += f", meeting {training.options.guarantee}"
    summary += f", compacted from one with {counted(len(large.P), 'state')}."
    found = with_model(fit, training, best.best, guarantee, resources)
    notes = fit.notes
    if (rise := np.max(found.held_out_rmse / fit.held_out_rmse) - 1) > _NOTABLE:
        notes += (
            f"Compacting raised the error by {rise:.0%}. Pass larger `state_units` or `neurons`, "
            "or keep the fit that it came from.",
        )
    return dataclasses.replace(found, notes=notes, _summary=summary)


def with_model(
    fit: Findings,
    training: TrainingState,
    new: Iterate,
    guarantee: Guarantee | None,
    resources: SearchResources,
) -> Findings:
    """Returns the fit with another model, and with that model's own errors and predictor."""
    model, prior = certified_model(
        [new], guarantee, fit._scalings, taps_of(fit.model), training.rest
    )
    large, small, of_y = current_ren(fit.model), current_ren(model), fit._scalings[1]
    states, neurons = small.sizes[1:3]

    def moved(stretches: list[Stretch]) -> list[Stretch]:
        changes = [
            run_from_zero(small, one.tapped) - run_from_zero(large, one.tapped) for one in stretches
        ]
        for change in changes:  # At first they differ by their zero states too.
            change[: min(len(change) // 10, _BLOCK)] = 0
        return [one._replace(free=one.free + c) for one, c in zip(stretches, changes, strict=True)]

    kept_runs = KeptRuns(*map(moved, training.kept_runs))
    added = np.maximum(
        rms_error(kept_runs.fitted) ** 2 - rms_error(training.kept_runs.fitted) ** 2, 0
    )
    held_out = np.sqrt(fit.held_out_rmse**2 + added * of_y.scale**2)
    forward = (
        None if fit.forward_rmse is None else np.sqrt(fit.forward_rmse**2 + added * of_y.scale**2)
    )
    predictor = training.predictor
    # Learning it takes longer than tightening a linear model, which hardly moves.
    is_alike = large.sizes == small.sizes and not neurons
    if not is_alike or np.any(added > _UNMOVED * rms_error(kept_runs.fitted) ** 2):
        predictor = learn(kept_runs, small, resources.budget.deadline(1))
    return dataclasses.replace(
        fit,
        model=model,
        held_out_rmse=held_out,
        forward_rmse=forward,
        _tight=None,
        _states=prior,
        _priors=fit._priors and fit._priors._replace(states=prior),
        _training=training._replace(
            options=training.options._replace(states=states, neurons=neurons),
            members=[new.model],
            is_classical=False,
            kept_runs=kept_runs,
            predictor=predictor,
        ),
    )
