"""Solves w = σ(D w + b) for a strictly lower triangular D, and the adjoint of that equation.

Both are exact: neuron i depends on earlier neurons only. Samples are rows.
"""

from collections.abc import Callable

from keras_robust.backend import Tensor, impl

_BLOCK = 64
_SWEEPS_PER_CHECK = 3


def solve(activation: Callable, D: Tensor, b: Tensor) -> Tensor:
    """Returns w. Differentiate it with `solve_adjoint`: autodiff would store every iterate."""
    if D.shape[0] == 0:
        return b
    if not impl.COMPILES_LOOPS:
        return _sweep_blocks(lambda _: activation, D, b, reverse=False)
    return _substitute(lambda v, _: activation(v), D, b, reverse=False)


def solve_adjoint(D_transposed: Tensor, slopes: Tensor, g: Tensor) -> Tensor:
    """Returns λ = J (g + Dᵀλ), where J = diag(`slopes`): the gradient of b, given that of w."""
    if D_transposed.shape[0] == 0:
        return g
    if not impl.COMPILES_LOOPS:
        return _sweep_blocks(lambda block: slopes[:, block].mul, D_transposed, g, reverse=True)
    rows = impl.transpose(slopes)
    return _substitute(lambda v, i: v * impl.get_row(rows, i), D_transposed, g, reverse=True)


def _substitute(respond: Callable, D: Tensor, b: Tensor, reverse: bool) -> Tensor:
    """One rolled loop over the neurons, which lead so that each one's batch is contiguous."""
    count = D.shape[0]

    def solve_neuron(step: Tensor, w: Tensor) -> Tensor:
        # Rows not yet solved still hold b, and D gives them no weight.
        i = count - 1 - step if reverse else step
        v = impl.matmul(impl.get_row(D, i), w) + impl.get_row(w, i)
        return impl.set_row(w, i, respond(v, i))

    return impl.transpose(impl.repeat(count, solve_neuron, impl.transpose(b)))


def _sweep_blocks(responder: Callable, D: Tensor, b: Tensor, reverse: bool) -> Tensor:
    """Fixed-point sweeps within blocks of neurons, for backends that pay for every call.

    Each sweep settles at least one more neuron, so a block of k needs at most k. Most need far
    fewer, and stop once a sweep changes no bit.
    """
    count = D.shape[0]
    same = impl.equality_test(b)
    blocks = [slice(i, min(i + _BLOCK, count)) for i in range(0, count, _BLOCK)]
    solved = None
    for block in blocks[::-1] if reverse else blocks:
        drive, respond, within = b[:, block], responder(block), D[block, block].T
        if solved is not None:
            done = slice(block.stop, count) if reverse else slice(0, block.start)
            drive = impl.add_product(drive, solved, D[block, done].T)
        w = respond(drive)
        for sweep in range(1, block.stop - block.start):
            previous, w = w, respond(impl.add_product(drive, w, within))
            if sweep % _SWEEPS_PER_CHECK == 0 and same(w, previous):
                break
        if solved is not None:
            w = impl.concatenate([w, solved] if reverse else [solved, w], 1)
        solved = w
    return solved
