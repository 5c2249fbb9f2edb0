"""Runs one REN on one record in float64 NumPy, with derivatives for Gauss–Newton. Needs Numba.

The model is [y; x⁺; v] = G [1; u; x; w], and its parameters are G's entries and the first state.
"""

import functools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from keras_robust.dynamics import kernel
from keras_robust.dynamics._schedule import (
    Wiring,
    adjoint_matrices,
    adjoint_schedule,
    forward_matrices,
    forward_schedule,
)

_CHUNK = 2**18  # One piece of the Jacobian holds this many numbers, so that it stays in the cache.


class Simulator(NamedTuple):
    wiring: Wiring
    activation: str

    def _matrices(self, G: np.ndarray) -> list[np.ndarray]:
        ny, nx = self.wiring.outputs, self.wiring.states
        return [G[:ny], G[ny : ny + nx], G[ny + nx :]]

    def row_lengths(self) -> np.ndarray:
        """Returns how many of each row's entries are free. The rest are D11's upper triangle."""
        nu, nx, ny, (nv,), *_ = self.wiring
        return 1 + nu + nx + np.concatenate([np.full(ny + nx, nv), np.arange(nv)])

    def run(self, G: np.ndarray, u: np.ndarray, start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Returns the outputs, and each step's [1; u; x; w]."""
        shapes = (len(u), 1, self.wiring.outputs), (1, len(start)), (len(u), 1, G.shape[1])
        y, _, z = outputs = [np.empty(shape) for shape in shapes]
        step = forward_schedule(self.wiring), forward_matrices(self._matrices(G)), self.activation
        kernel.run(*step, u[:, None], start[None], (), None, outputs)
        return y[:, 0], z[:, 0]

    def _adjoint(self, G: np.ndarray, z: np.ndarray, g_y: np.ndarray, g_last: np.ndarray) -> tuple:
        shapes = (*z.shape[:2], self.wiring.inputs), g_last.shape, (*z.shape[:2], len(G))
        _, g_start, g = outputs = [np.empty(shape) for shape in shapes]
        matrices = adjoint_matrices(self.wiring, self._matrices(G), np)
        kernel.run(
            adjoint_schedule(self.wiring), matrices, self.activation, g_y, g_last, (), z, outputs
        )
        return g_start, g

    def pullback(self, G: np.ndarray, z: np.ndarray, g_y: np.ndarray) -> tuple:
        """Returns the gradients of Σ g_y·y, for G and for the first state."""
        g_start, g = self._adjoint(G, z[:, None], g_y[:, None], np.zeros((1, self.wiring.states)))
        return g[:, 0].T @ z, g_start[0]

    def jacobian(
        self, G: np.ndarray, z: np.ndarray, of_weights: bool = True
    ) -> Iterator[tuple[slice, np.ndarray]]:
        """Yields the outputs' derivatives, a few steps at a time, as (steps, outputs, parameters).

        The parameters are G's free entries by rows, unless they are left out, and the first state.
        """
        nx, ny = self.wiring.states, self.wiring.outputs
        lengths = self.row_lengths() * of_weights
        state = np.hstack([np.zeros((nx, lengths.sum())), np.eye(nx)])
        size = min(max(_CHUNK // (ny * state.shape[1]), 256), 2048)
        for first in range(0, len(z), size):
            part = z[first : first + size]
            # One step of the adjoint, from each entry of [y; x⁺], linearises each step.
            units = np.tile(np.eye(ny + nx), (len(part), 1))
            repeated = np.repeat(part, ny + nx, axis=0)[None]
            by_state, by_rows = self._adjoint(G, repeated, units[None, :, :ny], units[:, ny:])
            found = np.empty((len(part), ny, state.shape[1]))
            _propagator()(by_state, by_rows[0], part, lengths, state, found)
            yield slice(first, first + size), found


@functools.cache
def _propagator() -> Callable:
    from keras_robust.dynamics.kernel._loops import array_type, compile_now

    def propagate(
        by_state: np.ndarray,
        by_rows: np.ndarray,
        z: np.ndarray,
        lengths: np.ndarray,
        state: np.ndarray,
        found: np.ndarray,
    ) -> None:
        """Applies [δy; δx⁺] = by_state δx + by_rows δG z, at each step in turn."""
        (steps, ny, count), nx = found.shape, len(state)
        following = np.empty_like(state)
        for t in range(steps):
            for i in range(ny + nx):
                row, at = t * (ny + nx) + i, 0
                out = found[t, i] if i < ny else following[i - ny]
                for r in range(len(lengths)):
                    factor, part, signals = by_rows[row, r], out[at:], z[t]
                    for c in range(lengths[r]):
                        part[c] = factor * signals[c]
                    at += lengths[r]
                out[at:] = 0
                for j in range(nx):
                    factor, source = by_state[row, j], state[j]
                    for p in range(count):
                        out[p] += factor * source[p]
            for j in range(nx):
                source, out = following[j], state[j]
                for p in range(count):
                    out[p] = source[p] if abs(source[p]) > 1e-100 else 0  # Denormals are slow.

    matrix = array_type("float64", 2)
    written = array_type("float64", 2, written=True), array_type("float64", 3, written=True)
    return compile_now(propagate, matrix, matrix, matrix, array_type("int64"), *written)
