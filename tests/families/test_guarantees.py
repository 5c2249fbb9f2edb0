"""Each guarantee, as a matrix inequality and on pairs of runs."""

import dataclasses

import keras
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from keras import ops

import keras_robust as kr
from tests import reference
from tests.helpers import assert_close, built, normal, numpy, randomize, sequential, train_to_expand
from tests.recurrent import GUARANTEES, R2DN, REN, both_families, every_guarantee, lipschitz

RATE = 0.9


def assert_guarantee_holds(layer, supply, x, dx):
    explicit = numpy(layer.explicit())
    assert kr.verify(layer).ok
    if supply is None:
        # Two states converge. 0.9^300 is 2e-14, which leaves room for any overshoot.
        u, start = normal(1, 300, x.shape[-1]), 10 * normal(1, len(explicit.A))
        ends = [reference.simulate(explicit, u, state=state)[1] for state in (start, -start)]
        assert np.linalg.norm(ends[0] - ends[1]) < 1e-8
    else:
        dy = reference.simulate(explicit, x + dx)[0] - reference.simulate(explicit, x)[0]
        assert reference.least_supply(dx.astype("float64"), dy, supply) > -1e-4
    return explicit


@pytest.mark.sweep
@every_guarantee
@settings(max_examples=3)
@given(st.integers(1, 5), st.integers(1, 7), st.integers(0, 999))
def test_holds_for_random_sizes_and_weights(family, nu, ny, guarantee, supply, nx, nv, seed):
    layer = built(family.layer(nx, nv, ny, guarantee, RATE), None, nu)
    x, dx = normal(4, 30, nu), normal(4, 30, nu, seed=1)
    for k, scale in enumerate([0.3, 1, 3]):
        explicit = assert_guarantee_holds(randomize(layer, scale, seed + k), supply, x, dx)
        # The reference has no margins, so it needs a well-conditioned case and a definite Q.
        if scale <= 1 and (supply is None or np.linalg.matrix_rank(supply[0]) in (0, ny)):
            assert reference.least_eigenvalue(layer.get_direct(), explicit, supply, RATE) > -1e-3


@pytest.mark.long
@pytest.mark.sweep
@every_guarantee
def test_holds_after_training_against_it(family, nu, ny, guarantee, supply):
    layer = family.layer(3, 5, ny, guarantee, RATE, return_sequences=True)
    model = sequential((12, nu), layer)

    def relative_supply(du, dy):
        Q, S, R = (ops.array(matrix, "float32") for matrix in supply)
        total = ops.sum(dy @ Q * dy) + 2 * ops.sum(du @ S * dy) + ops.sum(du @ R * du)
        return total / (ops.sum(du * du) + ops.sum(dy * dy))

    x, dx = train_to_expand(model, (12, nu), steps=80, supply=supply and relative_supply)
    explicit = assert_guarantee_holds(layer, supply, x, dx)
    assert_close(model(x), reference.simulate(explicit, x)[0], 2e-2 if supply is None else 1e-3)


@both_families
def test_the_checks_notice_a_broken_model(family):
    guarantee, supply = lipschitz(2, 2)
    layer = randomize(built(family.layer(3, 5, 2, guarantee, RATE), None, 2))
    explicit, x = numpy(layer.explicit()), normal(4, 30, 2)
    loud = explicit._replace(D22=explicit.D22 + 4 * np.eye(2))
    for broken in (loud, explicit._replace(A=explicit.A + np.eye(3))):
        assert reference.least_eigenvalue(layer.get_direct(), broken, supply, RATE) < -1e-2
    dy = reference.simulate(loud, x)[0] - reference.simulate(loud, 0 * x)[0]
    assert reference.least_supply(x, dy, supply) < -0.1


@pytest.mark.sweep
@every_guarantee
def test_the_certificate_survives_ill_conditioning(family, nu, ny, guarantee, supply):
    cell, rng = built(family.cell(5, 7, ny, guarantee), nu), np.random.default_rng(0)
    for trial in range(16):
        direct = randomize(cell, seed=trial).get_direct()
        direct = {name: value * 10 ** rng.uniform(-2, 2) for name, value in direct.items()}
        direct["X"] = [direct["X"], np.outer(*direct["X"][:2]), 0 * direct["X"]][trial % 3]
        cell.set_direct(direct)
        assert kr.verify(cell).ok, trial


@pytest.mark.parametrize("name", ["contracting", "lipschitz_square", "r2dn_lipschitz"])
def test_outputs_stay_finite_when_h_vanishes(name):
    family, nu, ny, guarantee, _ = GUARANTEES[name]
    layer = built(family.layer(3, 5, ny, guarantee, return_sequences=True), None, nu)
    for zeroed in {"X", "rho"} & layer.get_direct().keys():
        direct = randomize(layer).get_direct()
        layer.set_direct(direct | {zeroed: 0 * direct[zeroed]})
        assert np.isfinite(numpy(layer(normal(2, 200, nu)))).all()


@both_families
def test_outputs_stay_bounded_over_100000_steps(family):
    layer = built(family.layer(3, 3, 1, return_sequences=True), None, 1)
    y = sequential((None, 1), layer).predict(normal(1, 100_000, 1), verbose=0)
    assert abs(y[:, 50_000:]).max() < 3 * abs(y[:, :50_000]).max() < np.inf


@pytest.mark.long
@pytest.mark.sweep
@both_families
def test_a_trained_gamma_is_the_bound(family):
    layer = family.layer(2, 4, 1, kr.Lipschitz(1, trainable=True), return_sequences=True)
    model = sequential((12, 1), layer)
    x, dx = train_to_expand(model, (12, 1), steps=40)
    assert layer.gamma > 2
    assert_guarantee_holds(layer, lipschitz(1, 1, layer.gamma)[1], x, dx)
    assert np.linalg.norm(numpy(model(x + dx) - model(x))) > 1.5 * np.linalg.norm(dx)
    assert kr.lipschitz_bound(model) == pytest.approx(layer.gamma)


@pytest.mark.parametrize("scale", [0, 1e-3, 1, 1e4])
def test_an_r2dn_keeps_its_feedthroughs_strictly_inside(scale):
    cell = randomize(built(R2DN.cell(2, 3, 4, kr.Lipschitz(4)), 5), scale)
    explicit = numpy(cell.explicit())
    assert max(np.linalg.norm(D, 2) for D in (explicit.D12, explicit.D21)) < 2 * 0.9991


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: kr.Lipschitz(0), "gamma=0"),
        (lambda: kr.Lipschitz(np.nan), "gamma=nan"),
        (lambda: kr.Passive(-1), "input_index=-1"),
        (lambda: kr.Passive(0.5, 0.5), "< 1/4"),
        (lambda: kr.IQC([[1]], [[0]], [[1]]), "negative semidefinite"),
        (lambda: kr.IQC([[-1, 1], [0, -1]], [[0, 0]], [[1]]), "symmetric"),
        (lambda: kr.IQC([[-1]], [[0, 0]], [[1]]), r"\(inputs, outputs\)"),
        (lambda: kr.IQC([[-1]], [[1]], [[-2]]), "R − S Q⁻¹ Sᵀ"),
        (lambda: kr.IQC([[0]], [[0]], [[-1]]), "R − S Q⁻¹ Sᵀ"),
        (lambda: kr.IQC([[np.nan]], [[0]], [[1]]), "finite"),
        (lambda: kr.IQC([-1], [[0]], [[1]]), "a matrix"),
        (lambda: built(REN.cell(2, 2, 1, kr.IQC(-1, 0, 1)), 3), "for 1 inputs and 1 outputs"),
        (lambda: built(REN.cell(2, 2, 1, kr.Passive()), 3), "as many outputs as inputs"),
        (lambda: REN.cell(2, 2, 1, kr.Passive(), feedthrough=False), "R is not positive definite"),
        (lambda: REN.cell(2, 2, 1, kr.Passive(), zero_output=True), "zero_output=True"),
        (lambda: REN.cell(2, 2, None, kr.Lipschitz(1)), "the output cannot be the state"),
        (lambda: REN.cell(2, 2, 1, 3.0), "guarantee=3.0"),
        (lambda: R2DN.layer(2, 2, 1, kr.Passive()), "use `RENCell`"),
    ],
)
def test_impossible_guarantees_name_the_condition(make, message):
    with pytest.raises(ValueError, match=message):
        make()


@pytest.mark.parametrize("name", ["lipschitz_tall", "very_passive", "iqc_singular"])
def test_guarantees_are_frozen_and_survive_saving(name, tmp_path):
    _, nu, ny, guarantee, _ = GUARANTEES[name]
    sequential((None, nu), kr.REN(1, 1, ny, guarantee)).save(tmp_path / "m.keras")
    assert keras.saving.load_model(tmp_path / "m.keras").layers[0].cell.guarantee == guarantee
    with pytest.raises(dataclasses.FrozenInstanceError):
        setattr(guarantee, next(iter(guarantee.get_config())), 1.0)
