"""The hand-written derivatives of large matrices agree with autodiff of the plain formulas."""

import pytest
from keras import ops

import keras_robust as kr
from keras_robust.backend import impl
from keras_robust.numerics._linalg import gram, times_inverse
from tests.helpers import assert_close, built, gradients, normal, numpy, only_on, tensor

SIZE = 128


def with_rules(X, rows):
    matrix = gram(X) + X
    return times_inverse(rows, matrix, impl.inverse(matrix + 3 * ops.eye(SIZE)))


def plain(X, rows):
    return rows @ ops.inv(ops.transpose(X) @ X + X + 3 * ops.eye(SIZE))


@pytest.fixture
def inputs():
    return tensor(normal(SIZE, SIZE) / SIZE**0.5), tensor(normal(3, SIZE, seed=1))


def test_first_derivatives(inputs):
    found = [
        ops.grad(lambda *a, f=f: ops.sum(f(*a) ** 2), (0, 1))(*inputs) for f in (with_rules, plain)
    ]
    assert abs(numpy(found[1][0])).max() > 0.1
    assert_close(*map(list, found), 1e-4)


@only_on("jax", reason="the others use the plain formulas")
def test_second_derivatives(inputs):
    def second(f):
        first = ops.grad(lambda X, rows: ops.sum(f(X, rows) ** 2), 1)
        return ops.grad(lambda X, rows: ops.sum(first(X, rows) ** 2))(*inputs)

    assert abs(numpy(second(plain))).max() > 0.01
    assert_close(second(with_rules), second(plain), 1e-4)


@only_on("jax", reason="forward mode is JAX's")
def test_forward_mode(inputs):
    import jax

    assert_close(*(jax.jvp(f, inputs, inputs)[1] for f in (with_rules, plain)), 1e-4)


def test_a_wide_lbdn_has_the_gradient_of_its_merged_form():
    layer, x = built(kr.LBDNLayer([SIZE], 2, activation="tanh"), 9), normal(4, 9)

    def merged():
        with layer.freeze_explicit():
            return ops.sum(layer(x) ** 2)

    factored = gradients(lambda: ops.sum(layer(x) ** 2), layer.weights)
    assert_close(factored, gradients(merged, layer.weights), 1e-4)
