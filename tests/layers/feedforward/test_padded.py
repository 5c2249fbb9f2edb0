"""Sandwich convolutions with zero padding."""

import keras
import numpy as np
import pytest
from keras import layers

import keras_robust as kr
from keras_robust.families.feedforward import _lattice
from tests.helpers import (
    BACKEND,
    assert_close,
    built,
    gradients,
    largest_gain,
    normal,
    numpy,
    once,
    only_on,
    randomize,
    sequential,
    tensor,
    train_to_expand,
    with_extreme_weights,
)


def generated(seed):
    rng = np.random.default_rng(seed)
    rank = int(rng.integers(1, 3))
    options = {
        "filters": int(rng.integers(1, 6)),
        "kernel_size": rng.integers(1, 7 - rank, rank).tolist(),
    }
    options[str(rng.choice(["strides", "dilation_rate"]))] = rng.integers(
        1, 5 - rank, rank
    ).tolist()
    options["padding"] = str(rng.choice(["same", "valid", "causal"][: 4 - rank]))
    return (
        rank,
        options,
        (
            *rng.integers(13 if rank == 1 else 7, 16 if rank == 1 else 9, rank).tolist(),
            int(rng.integers(1, 4)),
        ),
    )


@pytest.mark.long
@pytest.mark.parametrize("seed", range(30 if BACKEND == "torch" else 4))
def test_its_toeplitz_matrix_is_that_of_a_stock_layer_and_has_norm_at_most_one(seed):
    rank, options, shape = generated(seed)
    layer = built(
        getattr(kr, f"SandwichConv{rank}D")(use_bias=False, **options), *[None] * rank, shape[-1]
    )
    basis = np.eye(np.prod(shape), dtype="float32").reshape(-1, *shape)
    for scale in (1e3, 0.1, 1):
        matrix = numpy(randomize(layer, scale, seed)(basis))
        assert np.linalg.norm(matrix.reshape(len(basis), -1), 2) <= 1 + 1e-6 and kr.verify(layer)
    stock = built(getattr(layers, f"Conv{rank}D")(use_bias=False, **options), *shape)
    stock.set_weights([numpy(layer.explicit().kernel)])
    assert_close(matrix, stock(basis))
    assert layer.compute_output_shape(basis.shape) == matrix.shape


@pytest.mark.parametrize("seed", range(30 if BACKEND == "torch" else 2))
def test_the_kernel_is_the_lift_times_the_sandwich_layer(seed):
    rank, options, shape = generated(seed)
    layer = built(getattr(kr, f"SandwichConv{rank}D")(activation="relu", **options), *shape)
    found = numpy(randomize(layer, 1.0, seed).explicit())
    assert_close(found.kernel, 2**0.5 * found.lift @ found.B.T / found.psi)
    assert_close(found.mix, 2**0.5 * found.psi[:, None] * found.A)


def wide_layer_and_small_image(seed, **options):
    rng = np.random.default_rng(seed)
    rank = int(rng.integers(1, 3))
    channels, filters = rng.integers(8, 13, 2).tolist()
    options |= {"padding": str(rng.choice(["same", "valid", "causal"][: 4 - rank]))}
    options |= {"activation": [None, "tanh"][rng.integers(2)], "use_bias": bool(rng.integers(2))}
    taps, size = rng.integers(1, 5, rank), rng.integers(1, 5, rank)
    size = np.maximum(size, taps) if options["padding"] == "valid" else size
    layer = getattr(kr, f"SandwichConv{rank}D")(filters, taps.tolist(), **options)
    return built(layer, *[None] * rank, channels), normal(1, *size, channels, seed=seed)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(24 if BACKEND == "torch" else 2))
def test_few_pixels_skip_the_kernel_and_get_its_outputs_and_gradients(seed, monkeypatch):
    layer, x = wide_layer_and_small_image(seed)
    randomize(layer, 1.0, seed)

    def outputs_and_gradients():
        weights = tensor(normal(*layer(x).shape, seed=1))
        return [layer(x), *gradients(lambda: keras.ops.sum(layer(x) * weights), layer.weights)]

    with monkeypatch.context() as patch:
        patch.setattr(_lattice, "kernels", None)
        found = outputs_and_gradients()
    monkeypatch.setattr(_lattice, "has_few_pixels", lambda *_: False)
    assert_close(found, outputs_and_gradients(), 1e-4)


@once
def test_it_verifies_at_extreme_weights():
    for seed in range(100):
        rank, options, shape = generated(seed)
        layer = built(getattr(kr, f"SandwichConv{rank}D")(activation="tanh", **options), *shape)
        assert kr.verify(with_extreme_weights(layer, np.random.default_rng(seed), seed)), seed


@only_on("torch", reason="it takes a Jacobian without a batch of copies")
def test_the_bound_holds_on_few_pixels_at_extreme_weights():
    import torch

    for seed in range(40):
        layer, x = wide_layer_and_small_image(seed)
        with_extreme_weights(layer, np.random.default_rng(seed), seed)
        matrix = torch.autograd.functional.jacobian(layer, tensor(x))
        assert np.linalg.norm(numpy(matrix).reshape(-1, x.size), 2) <= 1 + 1e-5, seed


@pytest.mark.long
@pytest.mark.parametrize(
    "options", [{"padding": "same", "strides": 2}, {"padding": "causal", "dilation_rate": 2}]
)
def test_training_reaches_the_bound_and_cannot_break_it(options):
    model = sequential(
        (None, 2), kr.SandwichConv1D(4, 3, activation="relu", bias_initializer="ones", **options)
    )
    x, _ = train_to_expand(model, (12, 2))
    assert 0.95 < largest_gain(model, x[0]) <= 1 + 1e-5 and kr.verify(model)


def test_a_causal_output_never_depends_on_a_later_input():
    stack = [
        kr.SandwichConv1D(3, k, activation="tanh", padding="causal", dilation_rate=k - 1)
        for k in (2, 3)
    ]
    model, x = sequential((None, 2), *stack), normal(2, 20, 2)
    for layer in stack:
        randomize(layer)
    assert_close(model(x)[:, :7], model(x[:, :7]), 1e-6)
    later = np.concatenate([x[:, :7], x[:, 7:] + 1], 1)
    assert np.flatnonzero(abs(numpy(model(later) - model(x))).max((0, 2)) > 1e-6)[0] == 7


@once
@pytest.mark.parametrize("padding", ["same", "causal"])
def test_eight_new_layers_pass_a_signal_on(padding):
    model = sequential(
        (None, 1), *(kr.SandwichConv1D(8, 3, activation="relu", padding=padding) for _ in range(8))
    )
    x = 1 + np.sin(np.arange(64, dtype="float32") / 4)[None, :, None]
    assert np.linalg.norm(numpy(model(x))) > 0.5 * np.linalg.norm(x)


@pytest.mark.long
@pytest.mark.sweep
@pytest.mark.parametrize("functional", [False, True])
def test_a_chain_is_served_as_an_ordinary_network(functional):
    stack = [
        kr.SandwichConv2D(3, 3, activation="relu", padding="same"),
        kr.SandwichConv2D(4, 2, 2, "relu", padding="valid"),
        *(layers.AveragePooling2D(2), layers.Rescaling(2.0), layers.Flatten()),
        kr.LBDNLayer([5], 2),
    ]
    model, x = sequential((8, 8, 2), *stack), normal(3, 8, 8, 2)
    for layer in (*stack[:2], stack[-1]):
        randomize(layer, 0.5)
    if functional:
        model = keras.Model(model.inputs[0], model.outputs[0])
    served = kr.to_explicit(model)
    assert [tuple(w.shape) for w in served.weights[::2]] == [
        (3, 3, 2, 3),
        (2, 2, 3, 4),
        (16, 5),
        (5, 2),
    ]
    assert all(type(layer).__module__.startswith("keras.") for layer in served.layers)
    assert_close(served(x), model(x))
    assert largest_gain(served, x[0]) <= kr.lipschitz_bound(served, tight=True)


@once
def test_a_mix_stays_where_it_cannot_pass():
    def conv(**options):
        return kr.SandwichConv1D(3, 3, activation="tanh", padding="same", **options)

    x, shared, first = keras.Input((None, 3)), conv(), {"data_format": "channels_first"}
    h = conv()(layers.MaxPooling1D(1)(conv()(x)))
    h = shared(shared(conv()(layers.Add()([h, conv()(h)]))))
    y = conv(**first)(conv(**first)(layers.Permute((2, 1))(h)))
    model = keras.Model(x, [h, layers.Dense(2)(layers.GlobalAveragePooling1D(**first)(y))])
    assert_close(kr.to_explicit(model)(normal(2, 7, 3)), model(normal(2, 7, 3)))


@once
@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"padding": "causal"}, "padding='causal'"),
        ({"dilation_rate": 2}, "dilation_rate=2"),
        ({"padding": "same", "dilation_rate": 2, "strides": 2}, "dilation_rate=2"),
        ({"padding": "valid", "dilation_rate": 3}, "at least as large"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        built(kr.SandwichConv2D(2, 3, **options), 6, 6, 1)
