"""Bounds each run of dense layers, convolutions, scalings and activations as a whole."""

import collections
import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from keras_robust.bounds.search._blocks import block_gain
from keras_robust.bounds.search._multipliers import candidates
from keras_robust.bounds.search._recurrent import gain_with_surroundings
from keras_robust.bounds.search._spatial_chains import spatial_gain
from keras_robust.certificates._chain import gap_bounds, output_factor
from keras_robust.numerics._linalg import spectral_norm
from keras_robust.program._signal import Link, Signal, Slopes, SpatialLink, in_order


@dataclasses.dataclass(frozen=True)
class Chain:
    """Matrices that act on columns, with an activation of slope in [0, 1] between each two.

    It stands for `scale` times their composition, which may have activations at its ends too.
    """

    matrices: list[np.ndarray]
    scale: float
    hints: list[np.ndarray | None]
    ends_linear: bool

    @classmethod
    def of(cls, links: Sequence[Link]) -> "Chain":
        matrices: list[np.ndarray] = []
        hints: list[np.ndarray | None] = []
        scale, waiting = 1.0, list[Slopes]()
        for link in links:
            if isinstance(link, Slopes):
                # Two such activations in a row are one.
                scale, waiting = scale * link.largest, [*waiting, link]
                continue
            assert isinstance(link, np.ndarray)
            if link.size == 1 and link.ndim < 2:
                scale *= abs(link.item())  # A change of sign keeps slopes in [0, 1], too.
            else:
                matrix = np.diag(link) if link.ndim == 1 else link.T
                if matrices and not waiting:
                    matrices[-1] = matrix @ matrices[-1]
                else:
                    hints += [waiting[0].hint] if matrices else []
                    matrices, waiting = [*matrices, matrix], []
        return cls(matrices, scale, hints, ends_linear=not waiting)

    def factors(self, for_gaps: bool = False, searches: bool = True) -> list[np.ndarray]:
        """Returns proven factors R, with |cᵀΔy| ≤ ‖R c‖ ‖Δx‖ for the last matrix's output y."""
        if not self.matrices:
            return []
        trials = [*candidates(self.matrices, for_gaps, searches)] if self.hints else [[]]
        hints = [hint for hint in self.hints if hint is not None]
        if hints and len(hints) == len(self.hints):
            # They are on the edge of what proves anything, so each is drawn in a little.
            trials += [[h * (1 - 1e-5) ** k for k, h in enumerate(hints, 1)]]
        found = (output_factor(self.matrices, multipliers) for multipliers in trials)
        return [self.scale * factor for factor in found if factor is not None]


def _runs(
    outputs: Sequence[Signal], links_of: Callable[[Signal], list[Link] | None]
) -> dict[Signal, tuple[Signal, list[Link]]]:
    """Returns each run's start and links, by its end. A signal that is used twice ends one."""
    order = in_order(outputs)
    uses = collections.Counter([*outputs, *(s for signal in order for s in signal.sources)])
    runs: dict[Signal, tuple[Signal, list[Link]]] = {}
    for signal in order:
        if (links := links_of(signal) if len(signal.sources) == 1 else None) is not None:
            [source] = signal.sources
            goes_on = source in runs and uses[source] == 1
            start, before = runs.pop(source) if goes_on else (source, [])
            runs[signal] = start, [*before, *links]
    return runs


def _is_spatial(links: list[Link] | None) -> bool:
    return any(isinstance(link, SpatialLink) for link in links or [])


def _linear_or_in_time(signal: Signal, links: list[Link] | None) -> list[Any] | None:
    if (step := signal.in_time()) is not None:
        return [step]
    return links if all(isinstance(link, np.ndarray) for link in links or []) else None


class Chains:
    """Finds the chains behind some outputs. `along_time` adds those that hold a REN."""

    def __init__(self, outputs: Sequence[Signal], along_time: bool) -> None:
        links_of = functools.cache(lambda signal: signal.links())
        self._dense_links = lambda s: None if _is_spatial(links_of(s)) else links_of(s)
        dense = _runs(outputs, self._dense_links)
        self.ending_at = {end: (start, Chain.of(links)) for end, (start, links) in dense.items()}
        self._spatial = {
            e: run for e, run in _runs(outputs, links_of).items() if _is_spatial(run[1])
        }
        self._recurrent: dict[Signal, tuple[Signal, list[Any]]] = {}
        if along_time:
            self._recurrent = _runs(outputs, lambda s: _linear_or_in_time(s, links_of(s)))
        self._factors: dict[Signal, list[np.ndarray]] = {}

    def gains(self, end: Signal) -> Iterator[tuple[Signal, float]]:
        """Yields the start and the gain of each chain or residual block that ends at `end`."""
        if end in self.ending_at:
            start, chain = self.ending_at[end]
            self._factors[end] = chain.factors()
            yield start, min(map(spectral_norm, self._factors[end]), default=np.inf)
        if end.factors and (block := block_gain(end, self._dense_links)):
            yield block
        if end in self._spatial:
            yield self._spatial[end][0], spatial_gain(self._spatial[end][1])
        if end in self._recurrent and len(self._recurrent[end][1]) > 1:
            yield self._recurrent[end][0], gain_with_surroundings(self._recurrent[end][1])

    def gap_gains(self, end: Signal) -> np.ndarray | None:
        """Bounds each pair's difference over the dense chain that ends here. Call `gains` first."""
        chain = self.ending_at[end][1]
        if not chain.ends_linear or not chain.matrices or len(chain.matrices[-1]) < 2:
            return None
        factors = itertools.chain(self._factors[end], chain.factors(for_gaps=True))
        bounds = [gap_bounds(factor) for factor in factors]
        return np.min(bounds, axis=0) if bounds else None
