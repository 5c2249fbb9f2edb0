"""Every public layer and operation of Keras is either covered, or refused with its reason."""

import inspect

import keras
import numpy as np
import pytest
from keras import layers, ops

import keras_robust as kr
from keras_robust.program import _own_calls
from keras_robust.program._trace import RULES
from keras_robust.program.rules import _image_rules, _merge_rules
from keras_robust.program.rules._refusals import why_not, why_not_bare
from tests.bounds import attacks
from tests.bounds.graphs import Generator
from tests.bounds.operations import AUGMENTATIONS, OPERATIONS
from tests.helpers import BACKEND, assert_close, normal, numpy, once, sequential
from tests.serving import agreement
from tests.serving.test_export_c import needs_compiler

COVERED = {
    *(kind.__name__ for kind in (*RULES, *_merge_rules.KINDS)),
    *(*_image_rules.AUGMENTATIONS, *_image_rules.ADAPTIVE, *_image_rules.RESIZINGS),
    *_own_calls.STOCK,
    *("Activation", "Bidirectional", "RNN", "StackedRNNCells", "TimeDistributed"),
}
OWN_STEPS = ["abs", "adaptive_max_pool", "arcsinh", "arctan", "celu", "cos", "gelu", "logsumexp"]
OWN_STEPS += ["median", "norm", "roll", "sin", "sort", "sum", "take", "where"]
SHAPES = [(4, 4, 3), (2, 3), (3,), (2, 1), (2, 2, 2, 1), (2, 2, 4)]


@once
def test_every_layer_is_covered_or_refused_with_its_reason():
    kinds = {kind for _, kind in inspect.getmembers(layers, inspect.isclass)}
    names = sorted(kind.__name__ for kind in kinds if issubclass(kind, layers.Layer))
    assert len(names) > 130
    assert [name for name in names if (name in COVERED) == bool(why_not(name))] == []


@once
def test_every_operation_is_covered_or_refused_with_its_reason():
    modules = ops, ops.image, ops.linalg, ops.nn, ops.numpy
    names = {name for module in modules for name, _ in inspect.getmembers(module, callable)}
    names = sorted(name for name in names if name[0] != "_")
    assert len(names) > 300
    assert [name for name in names if (name in OPERATIONS) == bool(why_not_bare(name))] == []


@pytest.mark.parametrize(
    ("connect", "reason"),
    [
        (layers.LayerNormalization(), "divides by a statistic"),
        (layers.LSTM(2), "makes its state contract"),
        (ops.square, "its slope has no bound"),
        (ops.round, "whole number"),
        (lambda x: ops.hard_shrink(x), "discontinuous"),
    ],
)
def test_a_refusal_gives_the_reason(connect, reason):
    x = keras.Input((3, 2))
    with pytest.raises(ValueError, match=reason):
        kr.lipschitz_bound(keras.Model(x, connect(x)))


def models_of(name, count):
    """Those that Keras runs and that lower, bare or in a `Lambda`."""
    generator = Generator(sorted(OPERATIONS).index(name))
    for shape in SHAPES * 12:
        try:
            x = keras.Input(shape)
            function = OPERATIONS[name](generator, x)
            model = keras.Model(x, generator.pick(function, layers.Lambda(function))(x))
            assert np.size(numpy(keras.tree.flatten(model(normal(2, *shape)))[0]))
        except Exception:
            continue
        try:
            kr.to_numpy(model)
        except ValueError as error:
            assert str(error).startswith("Cannot run in NumPy"), error
            continue
        yield model, generator.rng
        if not (count := count - 1):
            return


@pytest.mark.sweep
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", sorted(OPERATIONS.keys() - {"exp", "sparsemax"}))
def test_each_operation_gets_a_true_bound_and_lowers_to_the_same(name):
    if name == "conv_transpose" and keras.__version__.startswith("3.15."):
        pytest.skip("in a graph, this Keras swaps two of its arguments and cannot run it")
    results = []
    for model, rng in models_of(name, 4 if BACKEND == "torch" else 1):
        norms = (2, 1, np.inf) if BACKEND == "torch" else (2,)
        results += [attacks.attack_bound(model, rng, norm) for norm in norms]
        x = normal(2, *model.input_shape[1:])
        assert_close(kr.to_numpy(model)(x), model(x))
        if name != "rearrange":  # Keras cannot build it for a batch of unknown size.
            assert_close(kr.to_explicit(model)(x), model(x))
    assert "held" in results and "false" not in results


def test_sparsemax_gets_a_bound_only_where_keras_makes_it_continuous():
    x = np.float32(np.linspace(-1, 1, 2001)[:, None] * [1, 0, 0] + [0, 0.3, -0.2])
    model = sequential((3,), layers.Lambda(ops.sparsemax))
    if np.linalg.norm(np.diff(numpy(model(x)), axis=0), axis=1).max() < 1e-3:
        assert kr.lipschitz_bound(model) == 1
        assert_close(kr.to_numpy(model)(x), model(x))
    else:
        with pytest.raises(ValueError, match="computes `sparsemax` wrongly"):
            kr.lipschitz_bound(model)


@pytest.mark.sweep
@once
@needs_compiler
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", OWN_STEPS)
def test_operations_with_plain_steps_of_their_own_agree_in_c_and_casadi(name, tmp_path):
    [(model, rng)] = models_of(name, 1)
    assert agreement.check_model(model, rng, tmp_path) in ("agrees", "steps")


@pytest.mark.long
@pytest.mark.parametrize("name", AUGMENTATIONS)
def test_an_augmentation_costs_nothing_at_inference(name):
    layer = getattr(layers, name)(*AUGMENTATIONS[name])
    model, x = sequential((6, 5, 3), layer, layers.Rescaling(2.0)), normal(2, 6, 5, 3)
    assert kr.lipschitz_bound(model) == pytest.approx(2)
    assert_close(kr.to_numpy(model)(x), model(x, training=False))
