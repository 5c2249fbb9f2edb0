"""Picks which of many fits to average, and which of them stand for each fold's error."""

import numpy as np

from keras_robust.identification.fitting._problem import overall
from keras_robust.identification.fitting._records import FOLDS
from keras_robust.identification.fitting._refinement import Refinement

OUTLIER = 1.3  # A fit is left out if its error is this many times the lower quartile.
_SLACK = 0.02  # On a short record, it may exceed that quartile by this share of the deviation.
_MOST_UNITS = 200  # The average has at most this many states and neurons.


def without_outliers(fits: list[Refinement], ratio: float = OUTLIER) -> list[Refinement]:
    """Returns the good fits, best first.

    Folds differ in difficulty, so this compares errors over all the samples.
    """
    ranked = sorted(fits, key=overall)
    return [fit for fit in ranked if overall(fit) <= ratio * overall(ranked[len(fits) // 4])]


def members_for_a_short_record(fits: list[Refinement]) -> list[Refinement]:
    """Keeps more fits than `without_outliers` would, since the lowest error may be overfitted."""
    ranked = sorted(fits, key=overall)
    good = overall(ranked[len(fits) // 4])
    kept = [fit for fit in ranked if overall(fit) <= good + min(good, _SLACK)]
    units = np.cumsum([sum(fit.sizes) for fit in kept])
    return kept[: max(int(np.sum(units <= _MOST_UNITS)), FOLDS)]


def sound_in_a_free_run(fits: list[Refinement]) -> list[Refinement]:
    """Drops the fits with large plain errors, which a noise model's whitening can hide."""
    if not fits[0].whitens:
        return fits
    sizes = []
    for fit in fits:
        errors, weights = np.vstack(fit.unseen_errors), np.vstack(fit.data.weights(FOLDS))
        errors = np.ma.array(errors, mask=weights[: len(errors)] == 0)
        sizes.append(np.log(errors.std(axis=0) + 1e-12).mean())
    limit = sorted(sizes)[len(fits) // 4] + np.log(OUTLIER) / 2
    return [fit for fit, size in zip(fits, sizes, strict=True) if size <= limit]


def _sound_by_fold(fits: list[Refinement]) -> dict[int, list[Refinement]]:
    folds = sorted({fit.fold for fit in fits})
    return {k: sound_in_a_free_run([fit for fit in fits if fit.fold == k]) for k in folds}


def median_fits(fits: list[Refinement]) -> list[Refinement]:
    """Returns each fold's median fit, by its held-out error."""
    ranked = [sorted(own, key=lambda fit: fit.score) for own in _sound_by_fold(fits).values()]
    return [own[(len(own) - 1) // 2] for own in ranked]


def unseen_errors(fits: list[Refinement]) -> dict[int, list[np.ndarray]]:
    """Returns, by fold and then by record, the errors of the mean of the fits that held it out."""
    found = {}
    for fold, own in _sound_by_fold(fits).items():
        limit = OUTLIER * np.median([fit.score for fit in own])
        by_record = zip(*(fit.unseen_errors for fit in own if fit.score <= limit), strict=True)
        found[fold] = [np.mean(errors, axis=0) for errors in by_record]
    return found
