"""The conversions in NumPy agree with the portable ones, and keep every derivative."""

import keras
import numpy as np
import pytest

import keras_robust as kr
from keras_robust.backend import impl
from keras_robust.dynamics import _sequence, kernel
from tests.helpers import (
    assert_close,
    built,
    gradients,
    normal,
    numpy,
    once,
    only_on,
    randomize,
    sequential,
    tensor,
    with_extreme_weights,
)

on_torch = only_on("torch", reason="only torch takes this route")


def sizes(rng, *highest):
    return [round(np.exp(rng.uniform(0, np.log(high)))) for high in highest]


@once
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_products_of_any_shape_and_layout(dtype):
    rng = np.random.default_rng(0)
    layouts = [np.copy, np.asfortranarray, lambda x: np.repeat(x, 2, 1)[:, ::2]]
    layouts += [
        lambda x: x[::-1].copy()[::-1],
        lambda x: np.hstack([x, x + np.nan])[:, : x.shape[1]],
    ]
    for _ in range(200):
        m, k, n = (size - 1 for size in sizes(rng, 70, 70, 70))
        a, b = (rng.integers(-9, 9, shape).astype(dtype) for shape in ((m, k), (k, n)))
        found = kernel.algebra().product(rng.choice(layouts)(a), rng.choice(layouts)(b))
        np.testing.assert_array_equal(found, a @ b, strict=True)
    with pytest.raises(ValueError, match="Cannot multiply"):
        kernel.algebra().product(np.ones((2, 3)), np.ones((2, 3)))


@once
def test_the_inverse_pivots_and_gives_nan_where_there_is_none():
    for size in (1, 2, 9, 70):
        matrix = normal(size, size, dtype="float64") * (1 - np.eye(size) * (size > 1))
        assert_close(kernel.algebra().inverse(matrix), np.linalg.inv(matrix), 1e-9)
    assert not np.isfinite(kernel.algebra().inverse(np.zeros((3, 3)))).any()


def generated_ren(rng, dtype):
    nu, nx, nv, ny = sizes(rng, 5, 20, 40, 5)
    guarantee = rng.choice([None, None, kr.Lipschitz(2.0, trainable=True), kr.Passive()])
    is_passive = isinstance(guarantee, kr.Passive)
    options = {name: bool(rng.random() < 0.7) for name in ("polar", "use_bias", "feedthrough")}
    options |= {"contraction_rate": rng.choice([1, 0.8]), "initialization": "random"}
    options["feedthrough"] |= is_passive
    outputs = nu if is_passive else ny if guarantee or rng.random() < 0.8 else None
    layer = kr.REN(nx, nv - 1, outputs, guarantee, activation="tanh", dtype=dtype, **options)
    return built(layer, None, nu), (3, 4, nu)


def generated_feedforward(rng, dtype):
    inputs, width, outputs, rows = sizes(rng, 40, 40, 9, 60)
    options = {"activation": "tanh", "use_bias": bool(rng.random() < 0.7), "dtype": dtype}
    hidden, trains = [width] * rng.integers(3), bool(rng.integers(2))
    makers = [
        lambda: kr.LBDNLayer(hidden, outputs, 3.0, trainable_gamma=trains, **options),
        lambda: kr.SandwichDense(width, **options | {"activation": "tanh" if trains else None}),
        lambda: kr.MonotoneLayer([width, outputs, 3, 5][: rng.integers(1, 5)], 0.5, 3.0, **options),
    ]
    return built(rng.choice(makers)(), inputs), (rows, inputs)


GENERATED = [generated_ren, generated_feedforward]


def output_and_gradients(layer, x):
    weights = tensor(normal(*layer(x).shape, seed=1, dtype=layer.dtype))
    return [numpy(layer(x)), *gradients(lambda: impl.total(layer(x) * weights), layer.weights)]


@pytest.fixture
def inversions(monkeypatch):
    seen, original = [], kernel.algebra().inverse
    monkeypatch.setattr(kernel.algebra(), "inverse", lambda x: (seen.append(1), original(x))[1])
    return seen


@pytest.mark.sweep
@on_torch
@pytest.mark.parametrize("generated", GENERATED)
@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 2e-4), ("float64", 1e-9)])
def test_both_routes_agree_on_generated_layers(
    generated, dtype, tolerance, inversions, monkeypatch, x64
):
    for seed in range(40):
        layer, shape = generated(np.random.default_rng(seed), dtype)
        x, found = tensor(normal(*shape, dtype=dtype)), {}
        randomize(layer, 0.5, seed)
        for setting in ("auto", "off"):
            monkeypatch.setenv("KERAS_ROBUST_KERNEL", setting)
            inversions.clear()
            found[setting] = output_and_gradients(layer, x)
            assert bool(inversions) == (setting == "auto")
        scale = max(abs(x).max() for x in found["off"])
        assert_close(*([x / scale for x in each] for each in found.values()), tolerance)


@on_torch
@pytest.mark.parametrize("generated", GENERATED)
def test_it_is_what_verify_checks_and_it_passes_at_extreme_weights(generated, inversions):
    for seed in range(60):
        rng = np.random.default_rng(seed)
        layer, _ = generated(rng, "float32")
        with_extreme_weights(layer, rng, seed)
        inversions.clear()
        assert kr.verify(layer) and inversions, seed


@on_torch
@pytest.mark.parametrize("generated", GENERATED)
def test_second_derivatives_agree_with_differences_of_the_gradient(generated):
    import torch

    layer, shape = generated(np.random.default_rng(1), "float64")
    x, first = tensor(normal(*shape, dtype="float64")), layer.weights[0]
    start, direction = numpy(first.value), normal(*first.shape, dtype="float64")

    def loss():
        return impl.total(layer(x) ** 2)

    def along_direction():
        [gradient] = torch.autograd.grad(loss(), first.value, create_graph=True)
        return impl.total(gradient * tensor(direction))

    [found], ends = gradients(along_direction, [first]), []
    for step in (1e-5, -1e-5):
        first.assign(tensor(start + step * direction))
        ends += gradients(loss, [first])
    assert abs(found).max() > 1e-3
    assert_close(found, (ends[0] - ends[1]) / 2e-5, 1e-5)


@on_torch
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("value", [0, np.nan, 1e30])
def test_degenerate_weights_raise_nothing_and_only_zeros_stay_finite(value):
    for layer in (kr.REN(2, 3, 1), kr.LBDNLayer([3], 1)):
        model, x = sequential((4, 2), layer), normal(2, 4, 2)
        model.set_weights([np.full(w.shape, value) for w in model.weights])
        found = gradients(lambda: keras.ops.sum(model(x)), model.weights)  # noqa: B023
        assert np.isfinite(found[0]).all() == (value == 0)


@on_torch
def test_a_long_run_has_the_gradient_of_a_short_one(monkeypatch):
    """Only a short one is a single node with its conversion."""
    layer, shape = generated_ren(np.random.default_rng(0), "float64")
    x = tensor(normal(*shape, dtype="float64"))
    short = output_and_gradients(randomize(layer), x)
    monkeypatch.setattr(_sequence, "_MOST_WORK", 0)
    monkeypatch.setattr(_sequence, "run_in_numpy", None)
    assert_close(output_and_gradients(layer, x), short, 1e-9)


@on_torch
def test_a_weight_that_changes_before_the_backward_pass_is_an_error():
    layer = built(kr.REN(2, 3, 1), None, 1)
    y = layer(normal(1, 2, 1))
    randomize(layer)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        y.sum().backward()
