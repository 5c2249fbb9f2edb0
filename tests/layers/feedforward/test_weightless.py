"""`GroupSort`, `SpaceToDepth`, and `OrthogonalDense` with a number of units."""

import keras
import numpy as np
import pytest
from keras import layers

import keras_robust as kr
from keras_robust._graph import all_layers
from tests.bounds import attacks
from tests.helpers import (
    assert_close,
    built,
    jacobian,
    normal,
    numpy,
    once,
    randomize,
    sequential,
)
from tests.serving import agreement
from tests.serving.test_export_c import needs_compiler

CASES = {
    "max_min": ((3, 4), kr.GroupSort),
    "absolute": ((5,), lambda **k: kr.GroupSort(1, **k)),
    "triples": ((6, 2), lambda **k: kr.GroupSort(3, axis=1, **k)),
    "whole": ((2, 5), lambda **k: kr.GroupSort(None, **k)),
    "signal": ((7, 2), lambda **k: kr.SpaceToDepth(3, **k)),
    "image": ((4, 5, 2), kr.SpaceToDepth),
    "first": ((2, 3, 4), lambda **k: kr.SpaceToDepth((1, 2), "channels_first", **k)),
    "volume": ((2, 2, 3, 1), kr.SpaceToDepth),
    "taller": ((3,), lambda **k: kr.OrthogonalDense(units=7, **k)),
}


def test_known_values():
    x = np.float32([[3, -1, 2, 0, -5, 4]])
    expected = {1: abs(x), 2: [-1, 3, 0, 2, -5, 4], 3: [-1, 2, 3, -5, 0, 4], None: np.sort(x)}
    for size, values in expected.items():
        assert_close(kr.GroupSort(size)(x), np.reshape(values, (1, 6)), 0)
    image = np.arange(1.0, 7).reshape(1, 2, 3, 1)
    assert_close(kr.SpaceToDepth()(image), np.array([[[[1, 2, 4, 5], [3, 0, 6, 0]]]]), 0)
    first = kr.SpaceToDepth(2, "channels_first")(np.moveaxis(x := normal(2, 4, 6, 3), -1, 1))
    assert_close(np.moveaxis(numpy(first), 1, -1), keras.ops.space_to_depth(x, 2), 0)


@pytest.mark.long
@pytest.mark.parametrize(("shape", "make"), CASES.values(), ids=CASES)
def test_the_gradient_keeps_its_norm_even_at_ties(shape, make):
    model = sequential(shape, make())
    for x in (normal(*shape), np.zeros(shape, "float32")):
        slopes = jacobian(model, x)
        assert_close(slopes.T @ slopes, np.eye(x.size))
    assert kr.lipschitz_bound(model) == 1


@pytest.mark.sweep
@pytest.mark.parametrize(("shape", "make"), CASES.values(), ids=CASES)
def test_it_saves_and_is_served_by_keras_alone(shape, make, tmp_path):
    model, x = sequential(shape, make(), layers.Flatten(), layers.Dense(2)), normal(3, *shape)
    for one in (model, kr.to_explicit(model)):
        one.save(tmp_path / "model.keras")
        loaded = keras.saving.load_model(tmp_path / "model.keras")
        assert_close(loaded.predict(x, verbose=0), model(x))
    assert all(type(layer).__module__.startswith("keras.") for layer in all_layers(loaded))
    radii = (kr.certified_radius(one, x, tight=True, rounding=True) for one in (model, loaded))
    assert_close(*radii, 1e-4)


@once
@needs_compiler
@pytest.mark.parametrize(("shape", "make"), CASES.values(), ids=CASES)
def test_every_target_agrees(shape, make, tmp_path):
    model = sequential(shape, make())
    assert agreement.check_model(model, np.random.default_rng(0), tmp_path) == "agrees"


def test_one_sort_serves_any_sizes():
    sort, x = kr.GroupSort(), keras.Input((None, None, 2))
    model, images = keras.Model(x, sort(layers.Dense(6)(sort(x)))), normal(2, 3, 5, 2)
    assert_close(model.predict(images, verbose=0), kr.to_numpy(model)(images))
    assert_close(kr.to_explicit(model)(images), model(images))


@once
def test_a_tight_bound_never_takes_a_sort_for_a_rising_activation():
    """Both models are 2|x|, up to its sign."""
    starts = [keras.initializers.Constant(K) for K in ([[1.0, -1.0]], [[1.0], [-1.0]])]
    parts = [layers.Dense(n, kernel_initializer=K) for n, K in zip((2, 1), starts, strict=True)]
    for size in (1, 2):
        model = sequential(
            (1,), parts[0], kr.GroupSort(size), layers.Rescaling([1, 2 * size - 3]), parts[1]
        )
        assert kr.lipschitz_bound(model, tight=True) == pytest.approx(2)
        assert (
            attacks.largest_secant(attacks.Sampled(model, [(1,)]), np.random.default_rng(0)) > 1.99
        )


@once
def test_a_tight_bound_passes_through_downsampling():
    convolutions = [kr.SandwichConv1D(3, 2, activation="relu", padding="same") for _ in "ab"]
    served = kr.to_explicit(sequential((6, 2), *convolutions))
    first, *rest = served.layers
    spread = sequential((6, 2), first, kr.SpaceToDepth(1), *rest)
    assert kr.lipschitz_bound(spread, tight=True) < 0.8 * kr.lipschitz_bound(spread)


@pytest.mark.parametrize(("inputs", "units"), [(9, 2), (2, 9), (40, 39), (1, 3), (3, 1)])
@pytest.mark.parametrize("scale", [0.0, 1.0, 1e3, 1e6])
def test_a_rectangular_layer_is_one_lipschitz_at_any_weights(inputs, units, scale):
    layer = randomize(built(kr.OrthogonalDense(units=units, use_bias=False), inputs), scale)
    values = np.linalg.svd(numpy(layer(np.eye(inputs, dtype="float32"))), compute_uv=False)
    assert values.max() < 1 + 1e-5 and kr.verify(layer)
    assert scale > 1 or values.min() > 1 - 1e-5


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kr.GroupSort(0), "group_size=0"),
        (lambda: kr.GroupSort(1.5), "group_size=1.5"),
        (lambda: kr.GroupSort(axis=0), "axis=0"),
        (lambda: built(kr.GroupSort(), 3), r"input_shape=\(None, 3\)"),
        (lambda: built(kr.GroupSort(axis=-2), 4), "input_shape"),
        (lambda: kr.SpaceToDepth(0), "block_size=0"),
        (lambda: kr.SpaceToDepth(data_format="last"), "data_format='last'"),
        (lambda: built(kr.SpaceToDepth(), None, 4, 1), "every size known"),
        (lambda: built(kr.SpaceToDepth((2, 2)), 4, 1), "block_size"),
        (lambda: kr.OrthogonalDense(8), "units=8"),
        (lambda: kr.OrthogonalDense(units=0), "units=0"),
        (lambda: built(kr.OrthogonalDense(units=2), 3).inverse(np.ones((1, 2))), "units=2"),
    ],
)
def test_bad_arguments(make, message):
    with pytest.raises(ValueError, match=message):
        make()
