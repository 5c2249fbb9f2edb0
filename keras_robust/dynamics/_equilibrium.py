"""Solves w = σ(F s + D w) for a strictly triangular D, given the known signals s.

The solution is exact: each neuron depends only on those solved before it. The adjoint equation has
the same form, with D transposed and each σ replaced by its slope. Samples are columns, so that each
neuron's batch is contiguous.
"""

from collections.abc import Callable

from keras_robust.backend import Tensor, impl

# A response is the activation, or for a linear equation its slopes, which have the shape of w.
Response = Callable | Tensor
Solver = Callable[[Tensor, Response], Tensor]

# A larger block no longer fuses, and its products gain too little to make up for that.
_UNROLLED_BLOCK = 8
_SWEPT_BLOCK = 64
_SWEEPS_PER_CHECK = 3


def solver(matrix: Tensor, upper: bool, exact: bool = False) -> Solver:
    """Returns a function from s and the activation to [s; w], for `matrix` = [F D].

    Make it outside any loop.

    Autodiff stores every iterate, and is right only if `exact` is set.
    """
    if matrix.shape[0] == 0:
        return lambda s, _: s
    if impl.COMPILES_LOOPS:
        return _by_substitution(matrix, upper)
    return _by_sweeps(matrix, upper, exact)


def _substitute(D: Tensor, v: Tensor, response: Response, upper: bool) -> Tensor:
    """Solves w = σ(v + D w) in straight-line code, which XLA fuses into one pass over the batch."""
    rows = range(D.shape[0])
    w: dict[int, Tensor] = {}
    for i in reversed(rows) if upper else rows:
        total = sum((D[i, j] * w[j] for j in w), v[i : i + 1])
        w[i] = response(total) if callable(response) else total * response[i : i + 1]
    return impl.concatenate([w[i] for i in rows], 0)


def _by_substitution(matrix: Tensor, upper: bool) -> Solver:
    """Solves in a rolled loop over blocks of neurons, with one product to feed each block."""
    count, known = matrix.shape[0], matrix.shape[1] - matrix.shape[0]
    size = min(_UNROLLED_BLOCK, count)
    before, after = -known % size, -count % size
    given, blocks = (before + known) // size, (count + after) // size
    width = (given + blocks) * size
    weights = impl.pad(matrix, ((0, after), (before, after)))
    weights = impl.reshape(weights, (blocks, size, given + blocks, size))

    def in_blocks(rows: Tensor, padding: tuple[int, int], number: int) -> Tensor:
        return impl.reshape(impl.pad(rows, (padding, (0, 0))), (number, size, -1))

    def solve(s: Tensor, response: Response) -> Tensor:
        slopes = None if callable(response) else in_blocks(response, (0, after), blocks)

        def solve_block(step: Tensor, signals: Tensor) -> Tensor:
            # The neurons not yet solved still hold zero, so the product leaves them out.
            k = blocks - 1 - step if upper else step
            rows = impl.get_item(weights, k)
            v = impl.matmul(impl.reshape(rows, (size, width)), impl.reshape(signals, (width, -1)))
            own = response if slopes is None else impl.get_item(slopes, k)
            w = _substitute(impl.get_item(rows, given + k, 1), v, own, upper)
            return impl.set_item(signals, given + k, w)

        start = in_blocks(s, (before, count + after), given + blocks)
        signals = impl.reshape(impl.repeat(blocks, solve_block, start), (width, -1))
        return signals[before : width - after]

    return solve


def _times(slopes: Tensor) -> Callable:
    return lambda v: slopes * v


def _by_sweeps(matrix: Tensor, upper: bool, exact: bool) -> Solver:
    """Solves by fixed-point sweeps in blocks of neurons, for backends that pay for every call.

    Each sweep settles at least one more neuron, so a block of k needs at most k. Most need far
    fewer, and stop once a sweep changes no bit. Derivatives may settle later than values do.
    """
    count, same = matrix.shape[0], impl.equality_test(matrix)
    F, D = matrix[:, :-count], matrix[:, -count:]
    blocks = []
    for first in range(0, count, _SWEPT_BLOCK)[:: -1 if upper else 1]:
        rows = slice(first, first + _SWEPT_BLOCK)
        solved = D[rows, rows.stop :] if upper else D[rows, :first]
        blocks.append((rows, impl.concatenate([F[rows], solved], 1), D[rows, rows]))

    def solve(s: Tensor, response: Response) -> Tensor:
        signals, parts = s, [s]
        for rows, feeding, within in blocks:
            respond = response if callable(response) else _times(impl.copy(response[rows]))
            v = impl.matmul(feeding, signals)
            w = respond(v)
            for sweep in range(1, len(within)):
                previous, w = w, respond(impl.add_product(v, within, w))
                if sweep % _SWEEPS_PER_CHECK == 0 and not exact and same(w, previous):
                    break
            parts.insert(1 if upper else len(parts), w)
            signals = impl.concatenate(parts, 0)
        return signals

    return solve
