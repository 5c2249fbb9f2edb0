import keras
import numpy as np
import pytest
import scipy.signal

import keras_robust as kr
from tests.helpers import assert_close, built, gradients, normal, numpy, sequential
from tests.recurrent import R2DN, REN, both_families, every_guarantee

SYSTEM = [[0.7, 0.4], [-0.4, 0.7]], [[0.1], [0.3]], [[1.0, 0.5]], [[0.0]]  # Radius 0.8062.


def response(system, u):
    return scipy.signal.dlsim((*map(np.array, system), 1), u[0].astype("float64"))[1][None]


@pytest.mark.sweep
@every_guarantee
def test_long_memory_is_slow_under_every_guarantee(family, nu, ny, guarantee, supply):
    cell = built(family.cell(5, 7, ny, guarantee, 0.9), nu)
    explicit = numpy(cell.explicit())
    assert 0.99 * 0.9 < max(abs(np.linalg.eigvals(explicit.A))) < 0.9
    assert np.linalg.norm(explicit.C2 @ explicit.B2) > 1e-4
    # An IQC can itself force a large feedthrough, of up to −Q⁻¹Sᵀ.
    forced = 0 if supply is None else np.linalg.norm(np.linalg.pinv(supply[0]) @ supply[1].T)
    assert np.linalg.norm(explicit.D22) < 20 + forced / 2


@pytest.mark.sweep
@pytest.mark.parametrize(
    ("family", "options"),
    [
        (REN, {}),
        (REN, {"output_units": 2, "feedthrough": False, "polar": False, "use_bias": False}),
        (REN, {"output_units": 2, "guarantee": kr.Lipschitz(1), "feedthrough": False}),
        (REN, {"output_units": 2, "guarantee": kr.Passive(), "initialization": "random"}),
        (R2DN, {"initialization": "random", "use_bias": False}),
        (R2DN, {"output_units": 2, "feedthrough": False}),
    ],
)
def test_every_variable_gets_a_gradient_from_the_start(family, options):
    layer = built(family.layer(3, 4, activation="tanh", **options), None, 2)
    found = gradients(lambda: keras.ops.sum(layer(normal(3, 5, 2)) ** 2), layer.weights)
    assert [v.name for v, g in zip(layer.weights, found, strict=True) if not g.any()] == []
    assert options.get("feedthrough", True) or not numpy(layer.explicit().D22).any()


@pytest.mark.long
@pytest.mark.sweep
@pytest.mark.parametrize(
    ("family", "guarantee"),
    [(REN, None), (REN, kr.Lipschitz(3)), (REN, kr.IQC(-1, 0.5, 1)), (R2DN, kr.Lipschitz(3))],
)
def test_zero_output_starts_at_zero_and_learns(family, guarantee):
    options = {"zero_output": True, "bias_initializer": "ones", "return_sequences": True}
    model, x = sequential((6, 1), family.layer(2, 4, 1, guarantee, **options)), normal(8, 6, 1)
    assert abs(numpy(model(x))).max() < (1e-5 if isinstance(guarantee, kr.IQC) else 1e-30)
    model.compile(keras.optimizers.Adam(0.05), "mse")
    losses = model.fit(x, 0.5 * x, epochs=30, verbose=0).history["loss"]
    assert losses[-1] < 0.5 * losses[0]


@pytest.mark.long
@both_families
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"contraction_rate": 0.8063},
        {"keep_coordinates": True, "contraction_rate": 0.9},
        {"guarantee": kr.Lipschitz(2)},
    ],
    ids=str,
)
def test_from_state_space_reproduces_the_response(family, options):
    layer, u = family.from_state_space(SYSTEM, return_sequences=True, **options), normal(1, 60, 1)
    assert_close(layer(u), response(SYSTEM, u), 1e-4)
    assert_close(layer.explicit().A, np.array(SYSTEM[0]), 1e-4)


def test_from_state_space_under_passivity():
    system, u = (0.5, 1.0, 0.5, 1.0), normal(1, 30, 1)
    layer = REN.from_state_space(system, guarantee=kr.Passive(0.1), return_sequences=True)
    assert_close(layer(u), response([[[x]] for x in system], u), 1e-4)


@both_families
def test_from_state_space_with_an_ill_conditioned_companion_form(family):
    system, u = scipy.signal.tf2ss(*scipy.signal.butter(4, 0.02)), normal(1, 300, 1)
    layer = family.from_state_space(system, return_sequences=True)
    assert_close(layer(u), response(system, u), 1e-3)
    with pytest.raises(ValueError, match="keep_coordinates=True"):
        family.from_state_space(system, keep_coordinates=True)


@pytest.mark.long
@pytest.mark.sweep
@both_families
def test_from_state_space_then_learns_a_nonlinearity(family):
    cell, u = family.from_state_space(SYSTEM, cell=True), normal(1, 30, 1)
    layer = family.from_state_space(SYSTEM, return_sequences=True)
    layer.set_direct(cell.get_direct())
    model = sequential((None, 1), layer)
    assert_close(model(u), response(SYSTEM, u), 1e-4)
    model.compile(keras.optimizers.Adam(0.03), "mse")
    losses = model.fit(u, response(SYSTEM, u) + abs(u), epochs=80, verbose=0).history["loss"]
    assert losses[-1] < 0.2 * np.var(abs(u))  # No linear model gets below that variance.


@both_families
@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        ((1.01, 1, 1, 0), {}, "unstable"),
        (SYSTEM, {"contraction_rate": 0.8}, "Raise `contraction_rate`"),
        (SYSTEM, {"guarantee": kr.Lipschitz(0.5)}, "meet the guarantee"),
        ((0.5, 1, 1, 1), {"feedthrough": False}, "`D` to be zero"),
        ((0.5, [[1], [1]], 1, 0), {}, r"B.shape=\(2, 1\)"),
        ((np.nan, 1, 1, 0), {}, "`A` to be finite"),
    ],
)
def test_from_state_space_refuses(family, system, options, message):
    with pytest.raises(ValueError, match=message):
        family.from_state_space(system, **options)


@both_families
def test_seeds(family):
    first, second, third = (built(family.cell(2, 3, seed=s), 1).get_direct() for s in (1, 1, None))
    np.testing.assert_equal(first, second)
    assert not np.array_equal(first["B2"], third["B2"])
