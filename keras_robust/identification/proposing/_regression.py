"""What the tests for dead time and for feedback share: regressions on past samples."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from keras_robust.identification.grid._gaps import Piece, interpolated

# Each pair of an input and an output is scanned, so more channels get fewer samples.
_MOST_SAMPLES, _FEWEST_SAMPLES = 12_000, 4000
_FEW_STEPS = 20


class Signals(NamedTuple):
    """The leading pieces, scaled and with no gaps, and which of their outputs are real."""

    u: list[np.ndarray]
    y: list[np.ndarray]
    known: np.ndarray

    @classmethod
    def of(cls, pieces: Sequence[Piece]) -> "Signals":
        pairs = pieces[0].u.shape[1] * pieces[0].y.shape[1]
        kept, left = [], max(_MOST_SAMPLES // pairs, _FEWEST_SAMPLES)
        for piece in pieces:
            if left > 0 and len(measured := np.flatnonzero(~np.isnan(piece.y).all(axis=1))):
                part = slice(measured[0], measured[:left][-1] + 1)
                # Holding a command across a gap makes its step late, which can shift a dead time.
                # So here the gaps get straight lines.
                u = np.where(piece.doubt > 0, np.nan, piece.u)
                kept.append((u[part], piece.y[part]))
                left -= len(measured)
        scaled = []
        for parts in zip(*kept, strict=True):
            joined = np.ma.masked_invalid(np.vstack(parts))
            mean, deviation = joined.mean(axis=0).filled(0), joined.std(axis=0).filled(0)
            scaled.append([interpolated((x - mean) / (deviation + 1e-300)) for x in parts])
        return cls(scaled[0], scaled[1], ~np.isnan(np.vstack([y for _, y in kept])))

    def rows(self, skip: int) -> np.ndarray:
        """Says whether each sample has at least `skip` others before it in its piece."""
        return np.concatenate([np.arange(len(u)) >= skip for u in self.u])


def lagged(pieces: Sequence[np.ndarray], lags: range) -> np.ndarray:
    """Returns past values, as (samples, channels, lags).

    Before a piece, its first value is held.
    """
    blocks = []
    for signal in pieces:
        padded = np.pad(signal, [(lags.stop - 1, 0), (0, 0)], "edge")
        windows = np.lib.stride_tricks.sliding_window_view(padded, lags.stop, axis=0)
        blocks.append(windows[..., ::-1][..., lags.start :])
    return np.concatenate(blocks)


def flat(block: np.ndarray) -> np.ndarray:
    return block.reshape(len(block), -1)


def span_of(*blocks: np.ndarray) -> np.ndarray:
    """Returns an orthonormal basis for a constant and these columns."""
    columns = np.hstack([np.ones((len(blocks[0]), 1)), *map(flat, blocks)])
    left, values, _ = np.linalg.svd(columns, full_matrices=False)
    return left[:, values > 1e-7 * values[0]]


def unexplained(signals: np.ndarray, span: np.ndarray) -> np.ndarray:
    return signals - span @ (span.T @ signals)


def is_step_test(pieces: Sequence[Piece]) -> bool:
    """Says whether nearly all the movement of each input lies in a few steps."""
    moves = np.sort(np.vstack([np.diff(piece.u, axis=0) ** 2 for piece in pieces]), axis=0)
    return bool(np.all(moves[-_FEW_STEPS:].sum(axis=0) >= 0.95 * moves.sum(axis=0)))
