"""The report's notes. Each names a likely cause and what to do, and a clean log gets none."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.ndimage

from keras_robust.identification._options import Options
from keras_robust.identification.fitting._noise import Disturbance, disturbances_of
from keras_robust.identification.fitting._records import FOLDS, spread_of
from keras_robust.identification.grid._gaps import stretches
from keras_robust.identification.judging._setup import Setup
from keras_robust.identification.proposing._dead_time import find_taps
from keras_robust.identification.proposing._regression import Signals, lagged, span_of, unexplained
from keras_robust.identification.reading._names import counted
from keras_robust.identification.result._log_notes import joined

# These are shares of an output's deviation.
_NOTICEABLE, _POOR, _USELESS = 0.08, 0.25, 0.7
_WHITE = 0.8  # Errors are white if their own past leaves this much of them.
_STRETCH = 25
# A gain is in doubt if its interval reaches this share of it, and of a gain that would matter.
_DOUBTFUL, _MATTERS = 0.15, 0.1
# A gain that is surely below this share of one that would matter is known. A resonance's may be.
_SMALL = 0.25
NO_BETTER = "no better than the mean"
_OWN_SHARE = 0.02  # The other inputs must leave this share of an input's variance unexplained.


class Residuals(NamedTuple):
    """What a model leaves unexplained. Sizes are shares of each output's deviation."""

    errors: list[np.ndarray]  # Each record's are scaled, and NaN where an output does not count.
    sizes: np.ndarray
    disturbances: list[Disturbance]
    is_coloured: np.ndarray
    drifts: np.ndarray

    @classmethod
    def of(cls, setup: Setup, errors: list[np.ndarray]) -> "Residuals":
        data = setup.problem.data
        # Outputs that a guessed input spoiled say nothing of the plant.
        counted = [record.trust > 0.5 for record in data.records]
        if np.vstack(counted).mean() < 0.2:
            counted = [w > 0 for w in data.weights(FOLDS)]
        masked = [np.where(c, e, np.nan) for e, c in zip(errors, counted, strict=True)]
        stacked = np.ma.masked_invalid(np.vstack(masked))
        sizes = np.sqrt((stacked**2).mean(axis=0).filled(0))
        found = disturbances_of(errors, counted)
        is_coloured = np.array([d.deviation for d in found]) < _WHITE * sizes
        is_coloured &= sizes > _NOTICEABLE * data.output_spread
        # As in Dickey and Fuller's test, a root this near 1 cannot be told from a random walk's.
        nearest = np.array([min(abs(1 - d.roots), default=1) for d in found])
        drifts = is_coloured & (nearest < min(25 / len(data), 0.02)) & setup.problem.whitens
        return cls(masked, sizes / data.output_spread, found, is_coloured, drifts)


def of_size(states: int, neurons: int) -> str:
    return f"A contracting REN with {counted(states, 'state')} and {counted(neurons, 'neuron')}"


def _collinear(setup: Setup) -> list[int]:
    """Returns the inputs that the others all but determine."""
    log, signals = setup.screening.log, Signals.of(setup.pieces)
    inputs = signals.u
    if log.rests_before:  # The first step has no output, and may be the only one.
        inputs = [piece.u[: len(u) + 1] for piece, u in zip(setup.pieces, inputs, strict=False)]
        whole = np.vstack(inputs)
        inputs = [(u - whole.mean(axis=0)) / spread_of(whole) for u in inputs]
    history = lagged(inputs, range(1 if len(signals.known) < 100 * len(log.inputs) else 4))
    return [
        channel
        for channel in range(len(log.inputs) if len(log.inputs) > 1 else 0)
        if np.var(unexplained(history[:, channel, 0], span_of(np.delete(history, channel, 1))))
        < _OWN_SHARE * np.var(history[:, channel, 0])
    ]


def of_the_inputs(setup: Setup, options: Options) -> Iterator[str]:
    log, signals = setup.screening.log, Signals.of(setup.pieces)
    if setup.feedback:
        done = ["has a noise model"] if setup.problem.whitens else []
        if not setup.problem.feedthrough:
            done.append("has no feedthrough")
        remedy = f"So this one {' and '.join(done)}. " if done else ""
        yield (
            f"The log seems to be taken under feedback: {joined(log.inputs, setup.feedback)} "
            f"answers to the outputs, which biases a plain fit. {remedy}"
            "Held-out errors cannot show what bias is left, so check the gain with a step test. "
            "If no controller or operator was acting, pass `feedback=False`."
        )
    if not options.allows_delay and None in options.delays:
        longest = max(tap.delay for tap in find_taps(signals, bool(setup.feedback))[0])
        if longest:
            yield (
                f"The plant seems to have a dead time of {longest} samples, which was left out "
                f"because it would not keep {options.guarantee}. Check that guarantee."
            )
    if alike := _collinear(setup):
        others = " and the other inputs" if len(alike) == 1 else ""
        yield (
            f"The data cannot tell {joined(log.inputs, alike)}{others} apart, since they move "
            "together (they are collinear). The model holds only while they do. Move them "
            "independently in a new experiment, or leave one out."
        )


def _oscillates(disturbance: Disturbance) -> bool:
    """Says whether it has a root that rings for several cycles."""
    roots = disturbance.roots[disturbance.roots.imag > 0]
    return bool(np.any((1 - abs(roots) < 0.1 * np.angle(roots)) & (abs(roots) > 0.9)))


def no_better_than_the_mean(setup: Setup, residuals: Residuals, later: np.ndarray) -> np.ndarray:
    """Says whether each output's model is no better than its mean.

    That is judged on the fitted samples, and on the later ones where it errs widely.
    """
    y = np.ma.masked_invalid(np.vstack([run.y for run in setup.screening.log.runs]))
    is_later = ~np.isnan(later)
    is_kept = ~np.isnan(setup.on_the_log([0 * r.y for r in setup.problem.data.records]))
    earlier_mean = np.ma.array(y, mask=is_later | ~is_kept).mean(axis=0)
    of_model, of_mean = (
        np.sqrt((np.ma.array(errors, mask=~is_later) ** 2).mean(axis=0).filled(0))
        for errors in (np.nan_to_num(later), y - earlier_mean)
    )
    deviation = setup.of_y.scale * setup.problem.data.output_spread
    return (residuals.sizes > 0.97) | (of_model > np.maximum(0.97 * of_mean, deviation / 2))


def of_the_gains(setup: Setup, gains: np.ndarray, half_widths: np.ndarray) -> Iterator[str]:
    log, data = setup.screening.log, setup.problem.data
    inputs = spread_of(np.vstack([piece.u for piece in setup.pieces]))
    matters = (setup.of_y.scale * data.output_spread)[:, None] / inputs
    is_unsure = ~(half_widths <= np.maximum(_DOUBTFUL * abs(gains), _MATTERS * matters))
    is_unsure &= ~(abs(gains) + half_widths < _SMALL * matters)
    is_unsure[:, _collinear(setup)] = False  # Those have a note of their own.
    if is_unsure.any():
        pairs = [
            f"{log.inputs[k]} to {joined(log.outputs, column)}"
            for k, column in enumerate(is_unsure.T)
            if column.any()
        ]
        advice = " If the plant was at rest before this log, pass `u_before`."
        yield (
            f"The log does not determine the static gain from {', or from '.join(pairs)}: see its "
            "interval. To find it, hold the inputs until the plant is at rest, step one of them, "
            f"and record until the outputs have settled again.{'' if setup.at_rest else advice}"
        )


def of_the_errors(
    setup: Setup,
    options: Options,
    residuals: Residuals,
    held_out: np.ndarray,
    is_useless: np.ndarray,
) -> Iterator[str]:
    """Yields notes on large or coloured errors.

    `held_out` is the typical fold's error, as a share of each output's deviation.
    """
    outputs, is_coloured = setup.screening.log.outputs, residuals.is_coloured
    is_open_loop = options.feedback is None and not setup.feedback
    rings = np.array([_oscillates(found) for found in residuals.disturbances])
    misfit = (held_out > _POOR) & is_coloured & (rings | (options.guarantee is not None))
    useless = ""
    if is_useless.any():
        useless = f"The model of {joined(outputs, is_useless)} is {NO_BETTER} in a free run. "
    if useless and not misfit.any():
        yield useless + (
            "A disturbance that the feedback held down can do that to a sound model, so check it "
            "with a step test."
            if setup.feedback or options.feedback
            else "Do not simulate with it. `predict`, which reads recent outputs, may still serve."
        )
    if misfit.any():
        causes = "" if options.guarantee is None else f"it may break {options.guarantee}, or "
        yield (
            "No contracting model fits this plant well: the typical held-out error is "
            f"{held_out[misfit].max():.0%} of the output's deviation. {useless}Check whether "
            f"{causes}it oscillates by itself, is unstable, or has an unmeasured input that is "
            "periodic."
        )
    if (drifts := residuals.drifts & ~misfit).any():
        yield (
            f"The level of {joined(outputs, drifts)} drifts, by "
            f"{residuals.sizes[drifts].max():.0%} of its deviation, for a reason that is not in "
            "the inputs: an unmeasured disturbance, or the sensor. A noise model kept that out of "
            "the dynamics. Pass `y_start` to `simulate`, which then sets the level too."
        )
    if (disturbed := is_coloured & ~misfit & ~residuals.drifts).any() and not setup.integrates:
        advice = "A noise model was fitted for it. " if setup.problem.whitens else ""
        if is_open_loop:
            advice += "If a controller was acting against it, pass `feedback=True`. "
        yield (
            f"The errors in {joined(outputs, disturbed)} are not white noise, and reach "
            f"{residuals.sizes[disturbed].max():.0%} of the output's deviation. An unmeasured "
            "disturbance is the likely cause, so add any other signal that acts on the plant as an "
            f"input. {advice}If you set the model's size, try a larger one."
        )
    if (unfit := ~is_coloured & (residuals.sizes > _USELESS)).any():
        yield (
            f"The inputs explain little of {joined(outputs, unfit)}: the rest looks like noise. "
            "Check that these are the right signals, or move the inputs further."
        )
    if (unsure := ~is_coloured & (held_out > np.maximum(_POOR, 3 * residuals.sizes))).any():
        yield (
            f"The model of {joined(outputs, unsure)} is far worse on held-out samples than on the "
            "others, so the log is too short or uneven for it. Record more, or set smaller sizes."
        )
    yield from _of_stretches(setup, residuals)


def _of_stretches(setup: Setup, residuals: Residuals) -> Iterator[str]:
    log, spread = setup.screening.log, setup.problem.data.output_spread
    local = [
        np.sqrt(abs(scipy.ndimage.uniform_filter1d(np.nan_to_num(e / spread) ** 2, _STRETCH, 0)))
        for e in residuals.errors
    ]
    usual = np.ma.median(
        np.ma.array(np.vstack(local), mask=np.isnan(np.vstack(residuals.errors))), 0
    )
    found = []
    for piece, lead, sizes in zip(setup.pieces, setup.leads, local, strict=True):
        is_bad = (sizes > np.maximum(6 * usual.filled(0), 2 * _NOTICEABLE)).any(axis=1)
        start = piece.first + lead
        found += [(piece.run, start + first, start + end) for first, end in stretches(is_bad)]
    if found:
        yield (
            f"The model fits far worse at {log.places(found)} than elsewhere. Those samples were "
            "kept, since a rare event looks the same. If a sensor was wrong or the plant was "
            "disturbed there, set the outputs to NaN."
        )


def of_the_linear_model(
    setup: Setup, system: tuple[np.ndarray, ...], error: float
) -> Iterator[str]:
    """Yields notes on a scaled linear system that integrates, or that inverts a controller.

    `error` is its relative error.
    """
    (A, B, C, D), length = system, max(len(record.u) for record in setup.problem.data.records)
    poles, settled = np.linalg.eigvals(A), np.linalg.solve(np.eye(len(A)) - A, B)
    gain, late = C @ settled + D, C @ np.linalg.matrix_power(A, length // 2) @ settled
    # A pole that rings for cycles is a resonance, however slowly it decays.
    is_slow = ((1 - abs(poles)) * length < 2) & (abs(np.angle(poles)) * length < 2 * np.pi)
    if setup.integrates or (is_slow.any() and np.linalg.norm(late) > 0.2 * np.linalg.norm(gain)):
        yield (
            "The slowest pole barely decays within a record. If the plant integrates or is "
            "unstable, no contracting model is right over longer times. For an integrator, fit the "
            "output's differences instead."
        )
    # The inverse of a PI controller has no static gain, and that of a P controller no dynamics.
    is_inverse = (abs(gain) < 0.02 * abs(D)) | ((D < 0) & (abs(gain - D) < 0.02 * abs(D)))
    if error < 0.02 and np.any(is_inverse & (abs(D) > 0.1)):
        yield (
            "An output follows an input exactly and at once, as it would under feedback with a "
            "fixed set point. If a controller was on, this model is its inverse and not the plant: "
            "record a log in which the set point moves."
        )
