import keras
import numpy as np
import pytest

import keras_robust as kr
from tests import reference
from tests.helpers import (
    assert_close,
    built,
    largest_gain,
    normal,
    numpy,
    randomize,
    sequential,
    train_to_expand,
)

CASES = [
    ((4, 4), (3, 3), (1, 1), "relu"),
    ((5, 3), (5, 3), (1, 1), "relu"),
    ((3, 6), (1, 2), (1, 1), None),
    ((6, 4), (2, 2), (2, 2), "relu"),
    ((6, 5), (3, 2), (2, 1), None),
]


@pytest.mark.sweep
@pytest.mark.parametrize(("size", "kernel", "strides", "activation"), CASES)
def test_matches_complex_ffts_and_is_one_lipschitz(size, kernel, strides, activation):
    layer = randomize(built(kr.SandwichConv2D(3, kernel, strides, activation), *size, 2))
    x = normal(2, *size, 2)
    expected = reference.convolution(layer.get_direct(), x, strides, activation and reference.relu)
    assert_close(layer(x), expected, 1e-4)
    assert_close(kr.to_explicit(layer)(x), expected, 1e-4)
    assert largest_gain(layer, x[0]) <= 1 + 1e-4


@pytest.mark.parametrize(("length", "strides"), [(7, 1), (8, 2)])
def test_one_dimension(length, strides):
    layer = randomize(built(kr.SandwichConv1D(3, 3, strides, "tanh"), length, 2))
    direct, x = layer.get_direct(), normal(2, length, 2)
    direct["XY"] = direct["XY"][:, None]
    expected = reference.convolution(direct, x[:, :, None], (strides, 1), np.tanh)
    assert_close(layer(x), expected[:, :, 0], 1e-4)


@pytest.mark.long
@pytest.mark.parametrize(("kind", "size"), [(kr.SandwichConv1D, (6,)), (kr.SandwichConv2D, (4, 6))])
def test_channels_first(kind, size):
    last = randomize(built(kind(3, 4, 2, "relu"), *size, 2))
    first = built(kind(3, 4, 2, "relu", data_format="channels_first"), 2, *size)
    first.set_direct(last.get_direct())
    x = normal(2, *size, 2)
    for layer in (first, kr.to_explicit(first)):
        assert_close(layer(np.moveaxis(x, -1, 1)), np.moveaxis(numpy(last(x)), -1, 1))


def test_commutes_with_circular_shifts():
    layer, x = randomize(built(kr.SandwichConv2D(3, 3, 1, "relu"), 5, 4, 2)), normal(2, 5, 4, 2)
    assert_close(layer(np.roll(x, (2, 1), (1, 2))), np.roll(numpy(layer(x)), (2, 1), (1, 2)))


def test_training_reaches_the_bound_but_cannot_pass_it():
    model = sequential((4, 4, 1), kr.SandwichConv2D(3, 3, activation="relu"))
    x, _ = train_to_expand(model, (4, 4, 1))
    assert 0.99 < max(largest_gain(model, image) for image in x[:3]) <= 1 + 1e-4


def test_stock_layers_give_a_pool_that_keeps_the_norm_of_smooth_images():
    pool = sequential((4, 4, 1), keras.layers.AveragePooling2D(2), keras.layers.Rescaling(2))
    assert kr.lipschitz_bound(pool) == pytest.approx(1)
    assert np.linalg.norm(numpy(pool(np.ones((1, 4, 4, 1))))) == pytest.approx(4)


def test_wide_layers_train_side_by_side():
    # Two large batched LAPACK calls at once would deadlock JAX on two cores.
    a, b, x = kr.SandwichConv2D(32, 3), kr.SandwichConv2D(32, 3), normal(2, 14, 14, 1)
    model = sequential((14, 14, 1), a, b)
    model.compile("adam", lambda _, y: keras.ops.mean(y * y))
    losses = [model.train_on_batch(x, x) for _ in range(5)]
    assert losses[-1] < losses[0]


@pytest.mark.parametrize(
    ("arguments", "shape", "message"),
    [
        ({}, (None, 4, 1), "known spatial size"),
        ({"strides": 2}, (5, 4, 1), r"divisor of the input's size, \(5, 4\)"),
        ({"kernel_size": 5}, (4, 4, 1), "at most the input's size"),
        ({"kernel_size": (1, 2, 3)}, (4, 4, 1), "kernel_size="),
        ({"filters": 0}, (4, 4, 1), "filters=0"),
        ({"padding": "full"}, (4, 4, 1), "padding='full'"),
        ({"data_format": "NHWC"}, (4, 4, 1), "data_format='NHWC'"),
        ({"activation": "silu"}, (4, 4, 1), "slope"),
    ],
)
def test_bad_arguments_and_shapes(arguments, shape, message):
    with pytest.raises(ValueError, match=message):
        kr.SandwichConv2D(**{"filters": 2, "kernel_size": 2} | arguments)(keras.Input(shape))


def test_another_image_size_is_refused():
    with pytest.raises(ValueError, match="expected shape"):
        built(kr.SandwichConv2D(2, 2), 4, 4, 1)(normal(1, 8, 4, 1))
