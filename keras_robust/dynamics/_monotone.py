"""Runs a monotone network F(x) = μx + Y z + by, and inverts it. Samples are rows.

As ‖ΔF‖ ≥ μ‖Δx‖, the error of any guess x is at most ‖F(x) − y‖ / μ, and that is when to stop.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from keras_robust.backend import Routine, Tensor, impl
from keras_robust.numerics._linalg import dtype_name, identity_like, machine_epsilon

_times = impl.times_transpose


class Network(NamedTuple):
    """Describes a monotone network, whose weights are the tensors (U, Y, b, by, psi, *W)."""

    widths: tuple[int, ...]
    lower: float
    upper: float
    activation: Callable

    def hidden(self, weights: Sequence[Tensor], x: Tensor) -> tuple[list[Tensor], Tensor]:
        """Returns each layer's input to σ, and z."""
        U, _, b, _, _, *W = weights
        v, z = list(impl.split(_times(x, U) + b, self.widths, -1)), list[Tensor]()
        for k in range(len(v)):
            v[k] = v[k] + _times(z[-1], W[k - 1]) if k else v[k]
            z.append(self.activation(v[k]))
        return v, impl.concatenate(z, -1)

    def apply(self, weights: Sequence[Tensor], x: Tensor) -> Tensor:
        return self.lower * x + _times(self.hidden(weights, x)[1], weights[1]) + weights[3]


apply = impl.fuse(Network.apply)


class Inversion(NamedTuple):
    network: Network
    tolerance: float | None
    max_iterations: int | None
    splits: bool

    def allowance(self, dtype: str) -> float:
        """Returns the error allowed, relative to the signals.

        By default, a little above their rounding.
        """
        return self.tolerance or 8 * machine_epsilon(dtype) * (
            1 + self.network.upper / self.network.lower
        )

    def limit(self, dtype: str) -> int:
        """Returns the most iterations. The default is enough to gain all the dtype's digits."""
        ratio = self.network.upper / self.network.lower
        return self.max_iterations or math.ceil(-ratio * math.log(machine_epsilon(dtype)))

    def has_converged(self, x: Tensor, residual: Tensor, y: Tensor, floor: float = 1.0) -> Tensor:
        scale = floor + _norm(x) + _norm(y) / self.network.upper
        return _norm(residual) <= self.allowance(dtype_name(x)) * self.network.lower * scale


def _norm(rows: Tensor) -> Tensor:
    return impl.sqrt(impl.total(rows * rows, -1))[..., None]


def _iterate(how: Inversion, y: Tensor, first: Tensor, step: Callable, floor: float = 1.0) -> tuple:
    """Runs `state, x, residual = step(state)`. Returns x, or NaN where it failed, and the count."""

    def body(carry: tuple) -> tuple:
        count, state, best, done = carry
        state, x, residual = step(state)
        # A row that is not finite never will be, and a row that is done stays as it is.
        passes = how.has_converged(x, residual, y, floor)
        best = impl.where(passes & ~done, x, best)
        return count + 1, state, best, done | passes | ~(_norm(residual) < math.inf)

    def goes_on(carry: tuple) -> Tensor:
        return (carry[0] < how.limit(dtype_name(y))) & (
            impl.total(impl.cast(~carry[3], "int32")) > 0
        )

    unknown = impl.zeros_like(y) + math.nan
    start = impl.constant(0, "int32"), first, unknown, _norm(unknown) < 0
    count, _, x, _ = impl.repeat_while(goes_on, body, start)
    return x, count


def _descend(network: Network, function: Callable, y: Tensor, x: Tensor) -> tuple:
    """Takes one step on the residual. Returns the new x, the old x and the old residual.

    A step t shrinks the residual by 1 − tμ. At the longest t, rounding would make it cycle.
    """
    residual = function(x) - y
    return x - residual * (1.6 / (network.lower + network.upper)), x, residual


def solve(how: Inversion, y: Tensor, *weights: Tensor) -> tuple:
    """Returns the x with F(x) = y, or NaN where that failed, and the number of iterations."""
    network = how.network

    def function(x: Tensor) -> Tensor:
        return network.apply(weights, x)

    if not how.splits:
        return _iterate(how, y, impl.zeros_like(y), lambda x: _descend(network, function, y, x))

    # For ReLU, this is Davis–Yin splitting in the variables Ψz.
    U, Y, b, by, psi, *W = weights
    edges = np.cumsum([0, *network.widths]).tolist()
    a = network.lower / (network.upper - network.lower)
    V = impl.zeros_like(psi[:, None] * psi)
    for k, block in enumerate(W):
        V = V + impl.pad(
            block, [(edges[k + 1], edges[-1] - edges[k + 2]), (edges[k], edges[-1] - edges[k + 1])]
        )
    resolvent = impl.inverse((1 + a) * identity_like(V) - a * V * (psi[:, None] / psi))
    to_hidden, from_hidden = a * psi[:, None] * U, Y / psi

    def split(u: Tensor) -> tuple:
        z = network.activation(u)
        x = (y - by - _times(z, from_hidden)) / network.lower
        following = u - z + _times(2 * z - u + _times(x, to_hidden) + a * psi * b, resolvent)
        return following, x, function(x) - y

    # That x has its rounding magnified by 1/μ, so the last digits come from the plain iteration.
    reach = (network.upper / network.lower) ** 2 * machine_epsilon(dtype_name(y))
    rough = how._replace(tolerance=max(how.allowance(dtype_name(y)), reach))
    x, count = _iterate(rough, y, _times(impl.zeros_like(y), U), split)
    x = impl.where(_norm(x) < math.inf, x, impl.zeros_like(x))
    x, more = _iterate(how, y, x, lambda x: _descend(network, function, y, x))
    return x, count + more


def _backward(how: Inversion, inputs: tuple, residuals: tuple, cotangents: tuple) -> tuple:
    """Solves Jᵀλ = g by the plain iteration, with J the Jacobian of F at the solution."""
    network, (x,), (g,), weights = how.network, residuals, cotangents, inputs[1:]
    U, Y, _, _, _, *W = weights
    slopes = [impl.slopes(network.activation, v) for v in network.hidden(weights, x)[0]]

    def transposed(multiplier: Tensor) -> Tensor:
        parts = list(impl.split(impl.matmul(multiplier, Y), network.widths, -1))
        for k in reversed(range(len(parts))):
            if k < len(W):
                parts[k] = parts[k] + impl.matmul(parts[k + 1], W[k])
            parts[k] = slopes[k] * parts[k]
        return network.lower * multiplier + impl.matmul(impl.concatenate(parts, -1), U)

    exact = how._replace(max_iterations=None)
    multiplier, _ = _iterate(
        exact, g, impl.zeros_like(g), lambda m: _descend(network, transposed, g, m), 1e-30
    )
    of_weights = impl.pullback(lambda w: [network.apply(w, x)], weights, lambda _: [-multiplier])[1]
    return multiplier, *of_weights


def _unrolled(how: Inversion, y: Tensor, *weights: Tensor) -> tuple:
    """Inverts by a fixed number of plain steps. The derivatives of every order converge too."""

    def step(x: Tensor) -> tuple:
        return _descend(how.network, lambda x: how.network.apply(weights, x), y, x)

    count = how._replace(max_iterations=None).limit(dtype_name(y))
    _, x, residual = step(impl.repeat(count, lambda _, x: step(x)[0], impl.zeros_like(y)))
    return (impl.where(how.has_converged(x, residual, y), x, impl.zeros_like(x) + math.nan),)


def _record(how: Inversion, *inputs: Tensor) -> tuple:
    x, _ = solve(how, *inputs)
    return (x,), (impl.copy(x),)


invert = impl.with_gradient(Routine(lambda *a: solve(*a)[:1], _record, _backward, _unrolled))
