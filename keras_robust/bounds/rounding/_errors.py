"""Adds up the rounding of a whole program, for every input in a ball about a sample.

A floating-point run is the exact one with an error put in at each node. That error depends on the
size of the node's sources: their norms at the sample, plus how far the ball and the earlier errors
can move them. It reaches the logits through the exact gain of the rest. All of this is linear, so
it is worked out once, as coefficients on 1, on the radius, and on those norms.
"""

import collections
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from keras_robust.bounds.rounding._operations import RECURRENT, Local, Precision, Site, local
from keras_robust.bounds.search._chains import Chain
from keras_robust.certificates._chain import gap_bounds
from keras_robust.numerics._linalg import spectral_norm
from keras_robust.program._program import Node, Program
from keras_robust.program._signal import Faults, Link, NoBound, Slopes, refusals_name
from keras_robust.program._walk import FOR_ROUNDING
from keras_robust.program.operations._base import Operation
from keras_robust.program.operations._elementwise import Map
from keras_robust.program.operations._moves import Rounded
from keras_robust.program.operations._products import Affine, Convolution, Einsum
from keras_robust.program.operations._slopes import slope_of

# Outside a freeze, a layer converts its weights again at each call, and may round them differently.
# This much of a kernel's norm is allowed for that.
_RECONVERSION = 64 * Precision.of("float32").unit
_OWN_ROUNDING = 1 + 1e-6  # This covers the arithmetic here, and the float64 run at the sample.
_WIDEST_CHAIN = 1024


class Linear(NamedTuple):
    """`constant` + `growth` · radius + `weights` · the norms at the sample."""

    constant: float
    growth: float
    weights: np.ndarray

    @classmethod
    def of(cls, vector: np.ndarray) -> "Linear":
        vector = np.nan_to_num(vector * _OWN_ROUNDING, nan=math.inf, posinf=math.inf)
        return cls(float(vector[0]), float(vector[1]), vector[2:])

    def at_zero_radius(self, norms: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            return self.constant + norms @ self.weights


class Target(NamedTuple):
    """Code that runs the whole program in one dtype, and takes the norms from its own run."""

    dtype: str
    order_of: Callable[[Operation], tuple[int, int] | None]  # It gives the `order` of a `Site`.


def node_dtype(node: Node, target: Target | None) -> str:
    """Returns the dtype that a node runs in. Keras may do a float64 layer's work in float32."""
    return target.dtype if target else node.dtype.replace("float64", "float32")


def _link(operation: Operation | None) -> list[Link] | None:
    if isinstance(operation, Affine) and len(operation.kernels) == 1:
        return [operation.kernels[0]] if max(operation.kernels[0].shape) <= _WIDEST_CHAIN else None
    if isinstance(operation, Map) and operation.rank == 0:
        slope = slope_of(operation)
        return [Slopes(slope.largest)] if slope and slope.rises else None
    return [] if isinstance(operation, Rounded) else None


class Errors:
    """The rounding errors of a program's logits, over a ball of inputs.

    Attributes:
        watched: The nodes whose norms at the sample are needed.
        error: Bounds the error of each logit, or with `of_gaps` only of each difference of two.
        load: Nothing overflows, and so `error` holds, while this is below 1.
    """

    def __init__(
        self, program: Program, logits: int, of_gaps: bool, target: Target | None = None
    ) -> None:
        for state in program.states:
            with refusals_name(program.nodes[state.node].path, FOR_ROUNDING):
                raise NoBound(RECURRENT)
        self._program, self._target, self._shapes = program, target, _shapes(program)
        self._logits, self._locals = logits, self._all_locals(lambda operation: None)
        needed = [one.node for one in program.inputs]
        for k, own in self._locals.items():
            needed += program.nodes[k].sources if np.any(own.load) else []
        self.watched = sorted({*needed})
        # A layer's certificate bounds its nodes together, far better than their gains' product.
        self._shortcuts = {
            claim.nodes[-1]: (claim.nodes, claim.certificate.found * (1 + 1e-5))
            for claim in program.claims
            if claim.nodes and claim.certificate.gain is not None
        }
        with np.errstate(all="ignore"):
            sizes, gains = self._sizes(), self._gains_to(logits, of_gaps)
            total = sum(gain * self._put_in(k, self._locals, sizes) for k, gain in gains.items())
            if target is not None:  # Its run at the sample is rounded too, but in a known order.
                ordered = self._all_locals(target.order_of)
                at_sample = sum(gain * self._put_in(k, ordered, sizes) for k, gain in gains.items())
                total = total + np.where(np.arange(2 + len(self.watched)) == 1, 0, at_sample)
            self.error, self.load = Linear.of(np.asarray(total)), Linear.of(self._load(sizes))

    def _precision(self, k: int) -> Precision:
        return Precision.of(node_dtype(self._program.nodes[k], self._target))

    def _all_locals(self, order_of: Callable) -> dict[int, Local]:
        faults, found = Faults(FOR_ROUNDING), {}
        converted = {k for claim in self._program.claims for k in claim.nodes}
        for k, node in enumerate(self._program.nodes):
            if node.operation is None:
                continue
            shapes = [self._shapes[source] for source in node.sources]
            site = Site(self._precision(k), shapes, self._shapes[k], order_of(node.operation))
            with faults.of(node.path):
                own = local(node.operation, site)
                has_kernel = isinstance(node.operation, Affine | Convolution | Einsum)
                if has_kernel and k in converted and self._target is None:
                    own = own._replace(relative=own.relative + _RECONVERSION * own.gains)
                found[k] = own
        faults.raise_any()
        return found

    def _unit(self, place: int) -> np.ndarray:
        return np.eye(1, 2 + len(self.watched), place)[0]

    def _weighted(self, k: int, factors: np.ndarray | float, sizes: dict) -> np.ndarray:
        sources = self._program.nodes[k].sources
        pairs = zip(np.broadcast_to(factors, len(sources)), sources, strict=True)
        return sum(
            (factor * sizes[source] for factor, source in pairs if factor), 0 * self._unit(0)
        )

    def _put_in(self, k: int, locals_: dict[int, Local], sizes: dict) -> np.ndarray:
        """Returns the node's own error.

        Even one that only moves values may lose the least of them.
        """
        precision = self._precision(k)
        lost = precision.tiny * math.sqrt(math.prod(self._shapes[k])) * self._unit(0)
        if k in locals_:
            own = locals_[k]
            return lost + own.absolute * self._unit(0) + self._weighted(k, own.relative, sizes)
        # For an input, a point of the ball is rounded, and so, perhaps, was the sample.
        norm = self._unit(2 + self.watched.index(k)) + self._unit(1)
        return lost + precision.after(3) * norm

    def _entry(self, nodes: range) -> int:
        [entry] = {s for k in nodes for s in self._program.nodes[k].sources if s not in nodes}
        return entry

    def _sizes(self) -> dict[int, np.ndarray]:
        """Bounds the computed norm of each watched node, anywhere in the ball."""
        reaches = dict[int, float]()
        errors, sizes = dict[int, np.ndarray](), dict[int, np.ndarray]()
        for k, node in enumerate(self._program.nodes):
            gains = self._locals[k].gains if k in self._locals else []
            pairs = list(zip(gains, node.sources, strict=True))
            reaches[k] = sum(gain * reaches[source] for gain, source in pairs) if pairs else 1.0
            if k in self._shortcuts:
                nodes, gain = self._shortcuts[k]
                reaches[k] = min(reaches[k], gain * reaches[self._entry(nodes)])
            errors[k] = sum(
                (gain * errors[source] for gain, source in pairs),
                self._put_in(k, self._locals, sizes),
            )
            if k in self.watched:
                at_sample, runs = self._unit(2 + self.watched.index(k)), 2 if self._target else 1
                sizes[k] = at_sample + reaches[k] * self._unit(1) + runs * errors[k]
        return sizes

    def _load(self, sizes: dict) -> np.ndarray:
        loads = [
            sizes[one.node] / self._precision(one.node).largest for one in self._program.inputs
        ]
        for k, own in self._locals.items():
            loads.append(self._weighted(k, own.load, sizes) + own.fixed_load * self._unit(0))
        return np.max(loads, axis=0)

    def _gains_to(self, logits: int, of_gaps: bool) -> dict[int, float]:
        """Returns the gain to the logits from each node. A gap's gain is √2 times the norm's."""
        nodes, is_single = self._program.nodes, math.prod(self._shapes[logits]) == 1
        gains = collections.defaultdict(float, {logits: 1.0 if is_single else math.sqrt(2)})
        uses = collections.Counter(
            source for node in nodes[: logits + 1] for source in node.sources
        )
        # It holds the chain after each node, and where that ends.
        tails: dict[int, tuple[int, list[Link]]] = {}
        # For a layer's first node, it holds the layer's entry and that entry's gain.
        limits: dict[int, tuple[int, float]] = {}
        for k in range(logits, -1, -1):
            end, links = tails.get(k, (k, []))
            if k in gains and links and isinstance(links[0], np.ndarray):
                for_gaps = of_gaps and end == logits and len(self._shapes[logits]) == 1
                gains[k] = min(gains[k], _chain_gain(links, gains[end], for_gaps))
            if k in gains and k in self._shortcuts:
                span, gain = self._shortcuts[k]
                entry = self._entry(span)
                limits[span[0]] = entry, gains.get(entry, 0) + gain * gains[k]
            if k in gains and k in self._locals:
                for gain, source in zip(self._locals[k].gains, nodes[k].sources, strict=True):
                    gains[source] += gain * gains[k]
                if (link := _link(nodes[k].operation)) is not None and uses[source] == 1:
                    tails[source] = end, [*link, *links]
            if k in limits:
                entry, limit = limits[k]
                gains[entry] = min(gains[entry], limit)
        return gains

    def exactly(self, arrays: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
        """Returns the logits in float64 and the watched norms, each with a row for each sample."""
        norms, logits, places = {}, [], iter(self._locals)

        def keep(k: int, value: np.ndarray) -> np.ndarray:
            rows = value.reshape(len(value), -1)
            if k in self.watched:
                norms[k] = np.linalg.norm(rows, axis=1)
            if k == self._logits:
                logits.append(rows)
            return value

        with np.errstate(all="ignore"):
            pairs = zip(self._program.inputs, arrays, strict=True)
            given = [keep(one.node, array.astype("float64")) for one, array in pairs]
            self._program.evaluate(given, lambda node, *x: keep(next(places), node.operation(*x)))
        return logits[0], np.column_stack([norms[k] for k in self.watched])


def _chain_gain(links: list[Link], gain_of_end: float, for_gaps: bool) -> float:
    chain = Chain.of(links)
    factors = chain.factors(searches=False)
    found = [gain_of_end * spectral_norm(factor) for factor in factors]
    if for_gaps and chain.ends_linear:
        found += [float(gap_bounds(factor).max()) for factor in factors]
    return min(found, default=math.inf)


def _shapes(program: Program) -> list[tuple[int, ...]]:
    empty = {one.node: np.zeros((0, *(n or 0 for n in one.shape))) for one in program.inputs}
    for k, node in enumerate(program.nodes):
        if node.operation is not None:
            empty[k] = node.operation(*(empty[source] for source in node.sources))
    return [empty[k].shape[1:] for k in range(len(program.nodes))]
