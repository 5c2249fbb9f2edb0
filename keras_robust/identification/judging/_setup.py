"""A log as one hypothesis has it: without some samples, delayed, scaled, and at rest or not."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from keras_robust.identification._options import LEAST_SAMPLES, Options, require_enough
from keras_robust.identification.fitting._problem import Problem
from keras_robust.identification.fitting._records import FOLDS, Data, Scaling, scaling_of, spread_of
from keras_robust.identification.grid._gaps import Piece, held
from keras_robust.identification.grid._log import Log
from keras_robust.identification.proposing._dead_time import Tap, delayed
from keras_robust.identification.proposing._feedback import under_feedback
from keras_robust.identification.proposing._regression import Signals, is_step_test
from keras_robust.identification.proposing._screening import Screening

_NEAR_ZERO = 0.3  # An input whose mean is within this share of its deviation swings about zero.
_LATER_SHARE = 0.3
_FIRST_MOVE = 0.1  # An input has moved once it changes by this share of its range.


def later_samples(log: Log) -> np.ndarray:
    """Marks the last samples of the joined records. They count from the inputs' first move."""
    u, y = (np.vstack([getattr(run, name) for run in log.runs]) for name in "uy")
    u = np.ma.masked_invalid(held(u))
    first = np.array([column.compressed()[0] for column in u.T])
    has_moved = (abs(u - first) > _FIRST_MOVE * u.ptp(axis=0)).filled(False).any(axis=1)
    measured = np.flatnonzero(~np.isnan(y).all(axis=1))
    moved = measured[measured >= np.argmax(has_moved)]
    moved = moved if len(moved) >= 10 else measured
    return np.arange(len(y)) >= moved[int((1 - _LATER_SHARE) * len(moved))]


def _rest(pieces: list[Piece], at_rest: list[bool]) -> np.ndarray | None:
    """Returns the inputs at which the model's zero state is to rest, if there are such.

    A step test is run again from its first inputs, even if it did not begin quite at rest.
    """
    if any(at_rest):
        return pieces[at_rest.index(True)].u[0]
    return pieces[0].u[0] if is_step_test(pieces) else None


class Setup(NamedTuple):
    """The problem to fit under one hypothesis, and what relates its data to the log."""

    screening: Screening
    feedback: list[int]  # These inputs respond to the outputs.
    taps: tuple[Tap, ...]
    at_rest: bool  # If so, the plant was at rest before each of the log's records.
    pieces: list[Piece]  # Each record of the data comes from one piece.
    of_u: Scaling
    of_y: Scaling
    problem: Problem
    integrates: bool = False  # If so, a noise model showed that the plant integrates.

    @property
    def leads(self) -> list[int]:
        """How far into its piece each record of the data begins."""
        pairs = zip(self.pieces, self.problem.data.records, strict=True)
        return [len(piece.u) - len(record.u) for piece, record in pairs]

    @property
    def rows(self) -> list[slice]:
        """Where each record of the data lies among the log's joined records."""
        starts = np.cumsum([0, *(len(run.u) for run in self.screening.log.runs)])
        return [
            slice(starts[p.run] + p.first + lead, starts[p.run] + p.first + len(p.u))
            for p, lead in zip(self.pieces, self.leads, strict=True)
        ]

    @property
    def rest(self) -> np.ndarray | None:
        """The inputs whose equilibrium is to be the model's zero state, if there are such."""
        return _rest(self.pieces, [record.at_rest for record in self.problem.data.records])

    def asking(self, **changes: Any) -> "Setup":
        return self._replace(problem=dataclasses.replace(self.problem, **changes))

    def on_the_log(self, errors: Sequence[np.ndarray], everywhere: bool = False) -> np.ndarray:
        """Turns the scaled errors of the data's records into errors on the log's joined outputs.

        Those that a guessed input may explain are shrunk. Samples that were left out get NaN,
        unless the errors are wanted `everywhere`.
        """
        measured = np.vstack([run.y for run in self.screening.log.runs])
        found = np.full(measured.shape, np.nan)
        for rows, record, e in zip(self.rows, self.problem.data.records, errors, strict=True):
            missed = self.of_y.restore(record.y + e) - measured[rows]
            found[rows] = missed * np.where(record.known, record.trust, 1 if everywhere else np.nan)
        return found

    def held_out(self, by_fold: dict[int, list[np.ndarray]]) -> np.ndarray:
        """Puts each fold's own errors on the log.

        They may end early, and a NaN separates any two.
        """
        joined = [np.full(record.y.shape, np.nan) for record in self.problem.data.records]
        for fold, errors in by_fold.items():
            for record, given, found in zip(
                self.problem.data.records, errors, joined, strict=False
            ):
                is_own = record.folds == fold
                follows_another = np.roll(record.folds, 1) == (fold - 1) % FOLDS
                rows = np.flatnonzero((is_own & ~follows_another)[: len(given)])
                found[rows] = given[rows]
        return self.on_the_log(joined)

    def earlier_weights(self, is_later: np.ndarray) -> list[np.ndarray]:
        """Returns weights that are zero on the later samples, bar those that set a first state."""
        data, weights = self.problem.data, []
        for rows, record in zip(self.rows, data.records, strict=True):
            counts = ~is_later[rows] | ((record.folds < 0) & (not record.at_rest))
            weights.append(record.trust * counts[:, None] / data.output_spread)
        return weights


def _require_enough(log: Log, pieces: list[Piece], leads: list[int], least: int) -> None:
    where = ", once gaps, faults and dead time are left out"
    outputs = [piece.y[lead:] for piece, lead in zip(pieces, leads, strict=True)]
    require_enough("y", log.outputs, outputs, where, least)
    require_enough("u", log.inputs, [piece.u for piece in pieces], where, least)


def require_enough_between_gaps(log: Log) -> None:
    pieces = Screening.none(log).pieces()
    _require_enough(log, pieces, [0] * len(pieces), LEAST_SAMPLES)


def set_up(
    screening: Screening,
    options: Options,
    taps: Sequence[Tap],
    at_rest: bool,
    scalings: tuple[Scaling, Scaling] | None = None,
) -> Setup:
    """Builds the setup of a hypothesis. It raises `ValueError` if too little is left to fit."""
    pieces, leads = [], []
    for piece in screening.pieces(taps):
        # Unless it was at rest, nobody knows what was on its way when a piece began.
        lead = 0 if at_rest and not piece.first else max(tap.delay for tap in taps)
        if len(piece.u) > lead + 1 and not np.isnan(piece.y[lead:]).all():
            pieces.append(piece)
            leads.append(lead)
    _require_enough(screening.log, pieces, leads, LEAST_SAMPLES // 3)
    rests = [at_rest and not piece.first for piece in pieces]
    feedback = under_feedback(Signals.of(screening.pieces())) if options.feedback is None else []
    has_feedback = bool(feedback or options.feedback)
    feedthrough = options.feedthrough
    if feedthrough is None:
        feedthrough = not has_feedback or options.needs_feedthrough
    outputs = [piece.y[lead:] for piece, lead in zip(pieces, leads, strict=True)]
    is_shared, joined = options.guarantee is not None, np.vstack([piece.u for piece in pieces])
    of_u, of_y = scalings or (
        scaling_of(joined, spread_of(joined), is_shared),
        scaling_of(np.vstack(outputs), np.nanstd(np.vstack(outputs), axis=0), is_shared),
    )
    if scalings is None:
        of_u = with_full_delays(of_u, taps, _rest(pieces, rests))
    inputs = [
        delayed(of_u.remove(piece.u), taps, holds=True)[lead:]
        for piece, lead in zip(pieces, leads, strict=True)
    ]
    data = Data.of(inputs, [*map(of_y.remove, outputs)], rests)
    whitens = has_feedback if options.noise_model is None else options.noise_model
    problem = Problem(data, None, feedthrough, whitens)
    return Setup(screening, feedback, tuple(taps), any(rests), pieces, of_u, of_y, problem)


def with_full_delays(of_u: Scaling, taps: Sequence[Tap], rest: np.ndarray | None) -> Scaling:
    """Makes each delayed input's offset its resting value, since a delay line starts full of that.

    If the plant was not at rest, an input that swings about zero is taken to rest there.
    """
    is_late = np.isin(np.arange(len(of_u.scale)), [tap.channel for tap in taps if tap.delay])
    if rest is None:
        rest = np.where(abs(of_u.offset) < _NEAR_ZERO * of_u.scale, 0.0, of_u.offset)
    return of_u._replace(offset=np.where(is_late, rest, of_u.offset))
