"""Radii that hold in floating point."""

import collections

import keras
import numpy as np
import pytest
from keras import layers, ops

import keras_robust as kr
from keras_robust.bounds.rounding._head import ACCURATE
from keras_robust.bounds.rounding._operations import LIBRARY_ROUNDINGS, Precision, Site, local
from keras_robust.program.operations._elementwise import Map
from keras_robust.program.operations._formulas import ACTIVATIONS
from keras_robust.program.operations._products import Affine
from tests.bounds import attacks
from tests.bounds.graphs import Generator
from tests.helpers import assert_close, normal, numpy, once, only_on, sequential

DTYPES = ["float32", "float16", "bfloat16"]
POLICIES = ["float32", "mixed_float16", "mixed_bfloat16"]


def flips(model, x, radii, way):
    """How many samples change class on the way to their boundary, strictly inside their radii."""
    shares = np.r_[np.linspace(0.05, 1, 20), 1 - np.geomspace(1e-7, 1e-2, 20)]
    moved = (x[:, None] + np.outer(radii, shares)[..., None] * way[:, None]).astype("float32")
    is_inside = np.linalg.norm(moved - x[:, None].astype(float), axis=-1) < radii[:, None]
    before, after = (numpy(model(a.reshape(-1, 8))).reshape(len(x), -1) > 0 for a in (x, moved))
    return np.sum((is_inside & (before != after)).any(axis=1))


@pytest.mark.filterwarnings("ignore:.*rounding=True")
@pytest.mark.parametrize("policy", POLICIES)
def test_one_unit_moved_along_its_own_weights(policy):
    model, x = sequential((8,), kr.SandwichDense(1, dtype=policy)), normal(400, 8)
    direct = {"XY": np.r_[0, normal(8, seed=1)][:, None], "alpha": 1, "b": [0]}  # Its gain is 1.
    model.layers[0].set_direct(direct)
    weights = numpy(model.layers[0].explicit().B)[0]
    way = -np.sign(x @ weights)[:, None] * weights / np.linalg.norm(weights)
    plain, sound = (kr.certified_radius(model, x, rounding=flag) for flag in (False, True))
    assert flips(model, x, plain, way) > 0
    assert flips(model, x, sound, way) == flips(kr.to_explicit(model), x, sound, way) == 0
    assert (sound <= plain).all()
    assert np.median(sound / plain) > {"float32": 0.9999, "mixed_float16": 0.95}.get(policy, 0.7)


@pytest.mark.long
@once
@pytest.mark.filterwarnings("ignore")
def test_the_attack_breaks_radii_that_leave_rounding_out():
    results = collections.defaultdict(collections.Counter)
    for seed in range(60):
        for rounding in (False, True):
            generator = Generator(seed, rounds=True)
            model, threshold = generator.model(is_classifier=True)
            results[rounding][
                attacks.attack_rounding(model, generator.rng, threshold, rounding)
            ] += 1
    assert results[False]["false"] >= 5
    assert results[True]["false"] == 0 and results[True]["held"] >= 12


@once
@pytest.mark.parametrize("dtype", ["float16", "float32"])
def test_the_worst_order_of_summation_stays_within_the_bound(dtype):
    """After a large term, each small one is just under half a unit, and is lost."""
    unit, count = np.finfo(dtype).eps / 2, 200
    h = np.r_[1, np.full(count - 1, 0.99 * unit)].astype(dtype)
    error = abs(float(np.cumsum(h, dtype=dtype)[-1]) - h.astype(float).sum())
    kernel = h.astype(float)[:, None] ** 0.5  # Both factors alike, where the bound is tightest.
    found = local(Affine((kernel,), np.zeros(1)), Site(Precision.of(dtype), [(count,)], (1,)))
    bound = found.relative[0] * np.linalg.norm(kernel) + found.absolute
    assert error <= bound < 1.6 * error


EXTRAS = {
    "sin": ops.sin,
    "cos": ops.cos,
    "atan": ops.arctan,
    "asinh": ops.arcsinh,
    "erf": ops.erf,
    "gelu_by_tanh": lambda x: ops.gelu(x, approximate=True),
}


@pytest.mark.long
@pytest.mark.parametrize("dtype", DTYPES)
def test_library_functions_are_as_accurate_as_is_assumed(dtype):
    tail, p = np.geomspace(1e-6, 100 if dtype == "float16" else 1e15, 3000), Precision.of(dtype)
    x = ops.cast(np.r_[-tail, np.linspace(-20, 20, 4001), tail].astype("float32"), dtype)
    z = numpy(x)
    for name in sorted({*ACTIVATIONS, *EXTRAS} - {"exponential"}):
        with np.errstate(all="ignore"):
            exact = Map(name)(z)
        error = abs(numpy((EXTRAS.get(name) or keras.activations.get(name))(x)) - exact)
        found = local(Map(name), Site(p, [(1,)], (1,)))
        assert np.all(error <= found.relative * abs(z) + found.absolute + p.tiny), name
        if name in ACCURATE:
            assert np.all(error <= p.after(LIBRARY_ROUNDINGS) * (1 + abs(exact))), name


def identity(size, *head, scale=1.0, **options):
    start = keras.initializers.Identity(scale)
    return sequential((size,), layers.Dense(size, kernel_initializer=start, **options), *head)


def test_nothing_overflows_or_underflows_inside_a_radius():
    model = identity(1, layers.Rescaling(0.01), scale=100.0, dtype="float16")
    near, over, lost = kr.certified_radius(model, [[500.0], [700.0], [1e-8]], rounding=True)
    assert 100 < near < 155.04 and over == lost == 0  # At 655.04 the product overflows.
    assert kr.certified_radius(identity(1), [[1e-39]], rounding=True) == 0


HEADS = {
    "softmax": (3, lambda: [layers.Rescaling(3.0), layers.Softmax(), layers.Flatten()]),
    "log_softmax": (3, lambda: [layers.Lambda(ops.log_softmax)]),
    "sigmoids": (3, lambda: [layers.Activation("sigmoid")]),
    "leaky": (3, lambda: [layers.LeakyReLU(), layers.Rescaling(2.0, 1.0)]),
    "sigmoid": (1, lambda: [layers.Activation("sigmoid")]),
    "complement": (1, lambda: [layers.Activation("sigmoid"), layers.Rescaling(-1.0, 1.0)]),
}


@pytest.mark.parametrize(("size", "head"), HEADS.values(), ids=HEADS)
def test_a_head_costs_little(size, head):
    x, model = normal(9, size), identity(size, *head())
    assert_close(kr.certified_radius(model, x, rounding=True), kr.certified_radius(model, x), 1e-3)


def test_a_softmax_that_rounds_two_classes_together_gets_no_radius():
    model, x = identity(2, layers.Softmax()), np.float32([[0, 1e-8]])
    assert np.ptp(numpy(model(x))) == 0
    assert kr.certified_radius(model, x) > 0 == kr.certified_radius(model, x, rounding=True)


LAYERS = {
    "padded": lambda: [kr.SandwichConv2D(4, 3, activation="relu", padding="same") for _ in "ab"],
    "circular": lambda: [kr.SandwichConv2D(2, 3, 2, "tanh")],
    "invertible": lambda: [kr.BiLipschitzLayer([4], 0.5, 2), kr.OrthogonalDense()],
    "deep": lambda: [layers.Flatten(), kr.LBDNLayer([32] * 6, 8, 3.0)],
    "stock": lambda: [layers.Resizing(3, 5), layers.BatchNormalization(), layers.MaxPooling2D(2)],
}


@pytest.mark.sweep
@once
@pytest.mark.parametrize("name", LAYERS)
def test_each_kind_of_layer_gives_up_little_in_float32(name):
    model = sequential((4, 4, 2), *LAYERS[name](), layers.Flatten(), kr.SandwichDense(3))
    x = normal(20, 4, 4, 2)
    for norm in (2, np.inf):
        plain, sound = (kr.certified_radius(model, x, norm=norm, rounding=r) for r in (False, True))
        assert np.all(sound <= plain) and np.median(plain - sound) < 3e-3


class Declared(layers.Layer):
    lipschitz_bound = 1

    def call(self, x):
        return x


@pytest.mark.parametrize(
    ("layer", "reason"),
    [
        (lambda **k: kr.REN(2, 2, 2, kr.Lipschitz(1), **k), "recurrent"),
        (Declared, "declared"),
        (lambda **k: layers.Dense(2, lora_rank=1, **k), "LoRA"),
        (
            lambda **k: layers.Lambda(lambda x: ops.norm(x, axis=-1), **k),
            "no bound is known for its rounding",
        ),
    ],
)
def test_what_has_no_proof_is_refused_by_name(layer, reason):
    model = sequential((3, 2), layer(name="culprit"), layers.Flatten(), layers.Dense(2))
    assert kr.certified_radius(model, normal(1, 3, 2)) > 0
    with pytest.raises(ValueError, match=f"under rounding.*'culprit'.*{reason}"):
        kr.certified_radius(model, normal(1, 3, 2), rounding=True)


@pytest.mark.parametrize("dtype", ["mixed_float16", "bfloat16"])
def test_half_precision_warns_and_names_the_flag(dtype, recwarn):
    kr.certified_radius(identity(2), normal(1, 2))
    kr.certified_radius(identity(2, dtype=dtype), normal(1, 2), rounding=True)
    assert not [one for one in recwarn if "rounding" in str(one.message)]
    with pytest.warns(UserWarning, match="rounding=True"):
        kr.certified_radius(identity(2, layers.Identity(), dtype=dtype), normal(1, 2))


@only_on("torch", reason="only torch has autocast")
def test_arithmetic_that_is_worse_than_assumed_is_refused():
    import torch

    model = sequential((16,), layers.Dense(3))
    with torch.autocast("cpu", torch.bfloat16), pytest.raises(ValueError, match="less accurate"):
        kr.certified_radius(model, normal(9, 16), rounding=True)


def test_the_authors_mnist_model_gives_up_little(data):
    model = sequential((784,), kr.LBDNLayer([64, 64], 10, gamma=5))
    model.layers[0].set_direct(np.load(data / "julia_lbdn_mnist.npz"))
    x = np.load(data / "mnist.npz")["x_test"].reshape(-1, 784).astype("float32") / 255
    plain, sound = (kr.certified_radius(model, x, rounding=flag) for flag in (False, True))
    assert (sound <= plain).all() and np.median(plain) - np.median(sound) < 0.004
