"""The solver and its gradient, through the layers that use them."""

import re

import keras
import numpy as np
import pytest
from keras import ops

import keras_robust as kr
from keras_robust.backend import impl
from keras_robust.dynamics._equilibrium import solver
from tests.helpers import assert_close, built, gradients, normal, numpy, only_on, randomize, tensor
from tests.recurrent import R2DN, REN


@pytest.mark.parametrize("neurons", [1, 5, 150])
def test_solves_exactly_even_when_every_neuron_depends_on_the_last(neurons, x64):
    D = np.eye(neurons, k=-1) + 0.01 * np.tril(normal(neurons, neurons, dtype="float64"), -1)
    F, s = (1 + abs(normal(*shape, dtype="float64")) for shape in [(neurons, 2), (2, 3)])
    slopes = np.full((neurons, 3), 0.999)
    z = numpy(solver(tensor(np.hstack([F, D])), upper=False)(tensor(s), impl.ACTIVATIONS["relu"]))
    np.testing.assert_allclose(z, np.vstack([s, np.maximum(F @ s + D @ z[2:], 0)]), rtol=1e-12)
    z = numpy(solver(tensor(np.hstack([F, D.T])), upper=True)(tensor(s), tensor(slopes)))
    np.testing.assert_allclose(z, np.vstack([s, slopes * (F @ s + D.T @ z[2:])]), rtol=1e-12)


def half_leaky(x):
    return 0.25 * x + 0.25 * abs(x) + 0.1 * x


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("family", "activation", "masked", "batch", "neurons"),
    [
        (REN, "tanh", False, 2, 11),
        (REN, "relu", True, 2, 4),
        (REN, "sigmoid", False, 1, 4),
        (REN, half_leaky, False, 2, 4),
        (R2DN, "tanh", True, 2, 4),
    ],
)
def test_gradients_match_finite_differences(family, activation, masked, batch, neurons, x64):
    options = {"return_sequences": True, "return_state": True, "dtype": "float64"}
    layer = family.layer(2, neurons, 2, kr.Lipschitz(2, True), activation=activation, **options)
    randomize(built(layer, None, 3))
    x, start = (
        keras.Variable(normal(*s, dtype="float64"), dtype="float64")
        for s in [(batch, 4, 3), (batch, 2)]
    )
    mask = tensor(np.array([[1, 0, 1, 1], [1, 1, 1, 0]], bool)) if masked else None

    def loss():
        outputs = layer(x.value + 0, initial_state=[start.value + 0], mask=mask)
        return sum(impl.total(y * y * y) for y in outputs)

    variables = [x, start, *layer.weights]
    for k, (variable, gradient) in enumerate(
        zip(variables, gradients(loss, variables), strict=True)
    ):
        centre, direction = numpy(variable.value), normal(*variable.shape, seed=k, dtype="float64")
        values = []
        for step in (1e-6, -1e-6, 0):
            variable.assign(np.array(centre + step * direction))
            values.append(float(numpy(loss())))
        slope = (values[0] - values[1]) / 2e-6
        assert np.sum(gradient * direction) == pytest.approx(slope, rel=1e-5, abs=1e-6), (
            variable.name
        )


@only_on("torch", reason="only torch sweeps")
def test_derivatives_are_exact_where_a_sweep_changes_no_value():
    import torch

    layer = randomize(built(kr.REN(2, 30, 1, activation="tanh", use_bias=False), None, 1))
    x = torch.zeros(1, 3, 1, requires_grad=True)
    assert_close(
        torch.func.grad(lambda x: layer(x).sum())(x), torch.autograd.grad(layer(x).sum(), x)
    )


@only_on("jax", reason="looks at the traced program")
@pytest.mark.parametrize("wrapped", [False, True])
def test_training_holds_nothing_of_size_neurons_squared_for_each_step(wrapped):
    import jax

    layer = keras.layers.RNN(kr.RENCell(2, 101, 1)) if wrapped else kr.REN(2, 101, 1)
    built(layer, None, 1)

    def loss(values):
        return ops.sum(layer.stateless_call(values, [], ops.ones((3, 53, 1)))[0])

    program = str(jax.make_jaxpr(jax.grad(loss))([v.value for v in layer.weights]))
    assert "[53,3,105]" in program or "[53,1,3,105]" in program
    assert not re.search(r"\[53,(1,)?\d{3},\d{3}\]", program)
    assert program.count("\n") < 2000
