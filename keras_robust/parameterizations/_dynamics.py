"""Runs an explicit REN or R2DN over a sequence. Tensors are (time, batch, features).

Only the recurrence is sequential: the input terms come before the loop over time, and the outputs
after it. `keep` is a tuple that is empty, or holds a mask of shape (time, batch, 1) in ones and
zeros; the state holds still where it is zero.
"""

from collections.abc import Callable
from typing import Any

from keras_robust.backend import Tensor, impl
from keras_robust.numerics._equilibrium import solve, solve_adjoint
from keras_robust.parameterizations._r2dn import R2DNExplicit
from keras_robust.parameterizations._ren import RENExplicit
from keras_robust.parameterizations._sandwich import apply_mlp

_times = impl.times_transpose


def simulate(activation: Callable, m: Any, u: Tensor, x0: Tensor, keep: tuple) -> tuple:
    """Returns the outputs and the last state, and then every step's x and w."""
    kernels = tuple(map(impl.transpose, m.W)) if isinstance(m, R2DNExplicit) else None

    def respond(v: Tensor) -> Tensor:
        return apply_mlp(activation, kernels, m.b, v) if kernels else solve(activation, m.D11, v)

    def step(x: Tensor, slices: tuple) -> tuple:
        to_neurons, to_state, *kept = slices
        w = respond(_times(x, m.C1) + to_neurons)
        new = _times(x, m.A) + _times(w, m.B1) + to_state
        return (impl.where(kept[0] > 0, new, x) if kept else new), (x, w)

    last, (x, w) = impl.scan(step, x0, (_times(u, m.D12) + m.bv, _times(u, m.B2) + m.bx, *keep))
    return (_times(x, m.C2) + _times(w, m.D21) + _times(u, m.D22) + m.by, last), (x, w)


def _ren_forward(activation: Callable, u: Tensor, x0: Tensor, *rest: Tensor) -> tuple:
    return simulate(activation, RENExplicit(*rest[:12]), u, x0, rest[12:])


def _ren_backward(activation: Callable, inputs: tuple, saved: tuple, cotangents: tuple) -> tuple:
    """Only the adjoints are sequential. Each weight's gradient is one product over all steps."""
    u, m, keep = inputs[0], RENExplicit(*inputs[2:14]), inputs[14:]
    (x, w), (g_y, g_last) = saved, cotangents
    v = _times(x, m.C1) + _times(w, m.D11) + _times(u, m.D12) + m.bv
    slopes = impl.slopes(activation, v)
    D11_transposed, product = impl.transpose(m.D11), impl.matmul

    def step(adjoint: Tensor, slices: tuple) -> tuple:
        g_x, g_w, J, *kept = slices
        g_new = adjoint * kept[0] if kept else adjoint
        g_v = solve_adjoint(D11_transposed, J, g_w + product(g_new, m.B1))
        earlier = g_x + product(g_new, m.A) + product(g_v, m.C1)
        return (earlier + (adjoint - g_new) if kept else earlier), (g_v, g_new)

    sequences = (product(g_y, m.C2), product(g_y, m.D21), slopes, *keep)
    g_x0, (g_v, g_new) = impl.scan(step, g_last, sequences, reverse=True)

    def row_of_gradients(g: Tensor) -> list[Tensor]:
        return [*(impl.sum_of_outer_products(g, z) for z in (x, w, u)), impl.total(g, (0, 1))]

    C1, D11, D12, bv = row_of_gradients(g_v)
    A, B1, B2, bx = row_of_gradients(g_new)
    C2, D21, D22, by = row_of_gradients(g_y)
    g_u = product(g_v, m.D12) + product(g_new, m.B2) + product(g_y, m.D22)
    g_m = RENExplicit(A, B1, B2, C1, C2, D11, D12, D21, D22, bx, bv, by)
    return g_u, g_x0, *g_m, *map(impl.zeros_like, keep)


_ren = impl.with_gradient(_ren_forward, _ren_backward)


@impl.with_compiled_loops
def _r2dn(activation: Callable, m: R2DNExplicit, u: Tensor, x0: Tensor, keep: tuple) -> tuple:
    return simulate(activation, m, u, x0, keep)[0]


def run(activation: Callable, m: Any, u: Tensor, x0: Tensor, keep: tuple) -> tuple:
    """Returns the outputs and the last state, by the fastest differentiable route."""
    if isinstance(m, R2DNExplicit):
        return _r2dn(activation, m, u, x0, keep)
    return _ren(activation, u, x0, *m, *keep)
