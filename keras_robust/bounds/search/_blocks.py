"""Bounds a residual block as a whole, from where its branches part to where they are added."""

import math
from collections.abc import Callable, Iterator

import numpy as np
import scipy.optimize
import scipy.sparse

from keras_robust.bounds.search._semidefinite import Inequality, minimize
from keras_robust.certificates._residual import Network, network_gain
from keras_robust.numerics._linalg import spectral_norm
from keras_robust.program._signal import Link, Signal, Slopes, in_order

# These count inputs and neurons together. Past the first, one number scales all the multipliers.
_MOST_FOR_EACH_NEURON, _MOST = 600, 4200


def _members(end: Signal, links_of: Callable) -> list[Signal] | None:
    """Lists the block's signals in order, from the last one that all its branches come from."""
    waiting, members = {end}, list[Signal]()
    for signal in reversed(in_order([end])):
        if signal not in waiting:
            continue
        members.insert(0, signal)
        if waiting == {signal} and signal is not end:
            return members
        if signal.factors:
            is_covered = all(source.shape == signal.shape for source in signal.sources)
        else:
            is_covered = len(signal.sources) == 1 and links_of(signal) is not None
        if not is_covered:
            return None
        waiting = waiting - {signal} | {*signal.sources}
    return None


def _network(members: list[Signal], links_of: Callable) -> Network | None:
    """Writes a block as one `Network`, with each signal as a matrix on the input and neurons."""
    start, *rest = members
    if not start.shape or not isinstance(inputs := start.shape[-1], int):
        return None
    values, drives, width = {start: np.eye(inputs)}, [], inputs

    def widened(matrix: np.ndarray) -> np.ndarray:
        return np.pad(matrix, ((0, 0), (0, width - matrix.shape[1])))

    for signal in rest:
        terms = [widened(values[source]) for source in signal.sources]
        if signal.factors:
            values[signal] = np.tensordot(signal.factors, terms, 1)
            continue
        value = terms[0]
        links: list[Link] = links_of(signal)
        for link in links:
            if isinstance(link, Slopes):
                drives.append(value)
                if (width := width + len(value)) > _MOST:
                    return None
                value = link.largest * np.eye(len(value), width, width - len(value))
            else:
                assert isinstance(link, np.ndarray)
                value = link.T @ value if link.ndim == 2 else np.reshape(link, (-1, 1)) * value
        values[signal] = value
    drive = np.vstack([np.zeros((0, width)), *map(widened, drives)])
    output = widened(values[rest[-1]])
    return Network(drive[:, :inputs], drive[:, inputs:], output[:, :inputs], output[:, inputs:])


def _balanced(network: Network) -> tuple[Network, np.ndarray, float]:
    """Rescales a network's neurons and output to about unit gains, and returns the scales too."""
    A, L, S, B = network
    scales = np.ones(len(A))
    for k in range(len(A)):
        scales[k] = math.hypot(np.linalg.norm(A[k]), np.linalg.norm(L[k] * scales)) or 1
    size = spectral_norm(np.hstack([S, B * scales])) or 1
    scaled = A / scales[:, None], L * scales / scales[:, None], S / size, B * scales / size
    return Network(*scaled), scales, size


def _for_each_neuron(network: Network) -> Iterator[np.ndarray]:
    """Searches for a multiplier for each neuron.

    The variables are Λ and then γ². The last iterates are the best, if they prove anything.
    """
    A, L, S, B = network
    (neurons, inputs), output = A.shape, np.hstack([S, B])
    count = inputs + neurons
    vectors = np.vstack([np.eye(count), np.hstack([-A, np.eye(neurons) - L])])
    right = np.r_[:inputs, count : count + neurons]
    columns, factors = np.r_[[neurons] * inputs, :neurons], np.r_[[0.5] * inputs, [1] * neurons]
    weights = scipy.sparse.csr_array((factors, (np.arange(count), columns)))
    inequality = Inequality(-output.T @ output, vectors, np.arange(count), right, weights)
    for variables in minimize(inequality, np.eye(neurons + 1)[-1])[:4]:
        yield variables[:-1]


def _in_proportion(network: Network, shape: np.ndarray) -> np.ndarray:
    """Returns the best multiple of these multipliers.

    The bound is convex in it, where it is finite.
    """
    least = spectral_norm(network.B / np.sqrt(2 * shape)) ** 2 or 1e-9

    def cost(excess: float) -> float:
        return min(network_gain(network, least * (1 + math.exp(excess)) * shape), 1e9 - excess)

    options = {"xatol": 0.05, "maxiter": 14}
    best = scipy.optimize.minimize_scalar(cost, bounds=(-12, 6), method="bounded", options=options)
    return least * (1 + math.exp(best.x)) * shape


def block_gain(end: Signal, links_of: Callable) -> tuple[Signal, float] | None:
    """Returns the start of the block that ends with this sum, and a proven gain from there."""
    if (members := _members(end, links_of)) is None:
        return None
    if (network := _network(members, links_of)) is None:
        return None
    if not len(network.A):
        return members[0], spectral_norm(network.S) * (1 + 1e-12)
    balanced, scales, size = _balanced(network)
    if sum(network.A.shape) <= _MOST_FOR_EACH_NEURON:
        trials = [found * (size / scales) ** 2 for found in _for_each_neuron(balanced)]
    else:
        trials = [_in_proportion(network, shape) for shape in (scales**0, scales**-2)]
    return members[0], min((network_gain(network, one) for one in trials), default=math.inf)
