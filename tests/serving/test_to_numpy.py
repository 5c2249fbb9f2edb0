import concurrent.futures
import multiprocessing
import pickle

import keras
import numpy as np
import pytest
from keras import layers

import keras_robust as kr
from keras_robust.program.operations import _moves
from tests.helpers import assert_close, built, normal, once, randomize, sequential
from tests.serving import agreement
from tests.serving.test_export_c import MODELS, WHOLE, needs_compiler, sequences

STREAMS = MODELS | {
    "continuous": lambda: [
        kr.ContinuousREN(3, 4, 2, kr.Lipschitz(2), step=0.3, substeps=2, **WHOLE)
    ],
    "two activations": lambda: [kr.REN(2, 5, 3, activation="tanh", **WHOLE), kr.LBDNLayer([4], 2)],
    "causal": lambda: [
        kr.SandwichConv1D(3, 3, activation="relu", padding="causal", dilation_rate=2)
    ],
    "loop": lambda: [kr.Youla((0.9, 1, 1, 0), kr.RENCell(2, 3, 1), input_limit=0.5)],
}


@pytest.mark.sweep
@once
@pytest.mark.parametrize("kernel", ["auto", "off"])
@pytest.mark.parametrize("name", STREAMS)
def test_batches_and_steps_match_keras(name, kernel, monkeypatch):
    model, u = sequential((None, 2), *STREAMS[name]()), normal(19, 12, 2)
    expected = model(u)
    monkeypatch.setenv("KERAS_ROBUST_KERNEL", kernel)
    run = kr.to_numpy(model)
    for _ in range(2):
        assert_close(np.stack([run.step(one) for one in u[0]]), expected[0], 1e-4)
        assert_close(run(u), expected, 1e-4)
        run.reset()
    assert run(u[:0]).shape == (0, *expected.shape[1:]) and run(u).dtype == "float32"


def test_a_cell_and_its_state():
    cell, u, state = (
        randomize(built(kr.RENCell(3, 8, 2), 4), 0.5),
        normal(1, 4),
        normal(1, 3, seed=1),
    )
    run, (y, [following]) = kr.to_numpy(cell), cell(u, [state])
    randomize(cell, 0.5, seed=1)  # The runner has its own copy.
    run.state = state[0]
    first = run.step(u[0].tolist())
    assert_close([first, run.state], [y[0], following[0]])
    copy = pickle.loads(pickle.dumps(run))
    assert np.array_equal(copy.step(u[0]), run.step(u[0]))
    assert_close(first, y[0])


@once
def test_wrong_input_is_refused_and_leaves_the_state_alone():
    run = kr.to_numpy(sequences(kr.REN(3, 4, 1)))
    run.step(np.ones(2))
    before, x = run.state, keras.Input((1, 2))
    spread = layers.Rescaling([[1.0], [2.0]])(x)  # Keras misses that this broadcasts.

    def soft(v):
        return v / (1 + keras.ops.abs(v))

    for use, message in [
        (lambda: run.step(np.ones(3)), r"u.shape=\(3,\)"),
        (lambda: run.step(np.ones((1, 2))), r"u.shape=\(1, 2\)"),
        (lambda: run.step(1.0), r"u.shape=\(\)"),
        (lambda: run.step(["a", "b"]), "real numbers"),
        (lambda: run.step(np.ones(2, complex)), "real numbers"),
        (lambda: run(np.ones((5, 2))), r"\(batch, None, 2\).*x.shape=\(5, 2\)"),
        (lambda: setattr(run, "state", np.ones(2)), "state.shape"),
        (lambda: kr.to_numpy(kr.REN(2, 2)), "to be built"),
        (lambda: kr.to_numpy(keras.Model(x, layers.Concatenate()([x, spread]))), "cannot run"),
        (lambda: kr.to_numpy(sequential((2,), layers.Dense(1, soft, name="d"))), "'d'"),
    ]:
        with pytest.raises(ValueError, match=message):
            use()
    assert before.any() and np.array_equal(run.state, before)


@once
def test_it_calls_no_backend(monkeypatch):
    model, x = (
        sequential((4, 4, 1), kr.SandwichConv2D(2, 2), layers.Flatten(), layers.Dense(2)),
        normal(3, 4, 4, 1),
    )
    run, expected = kr.to_numpy(model), keras.ops.convert_to_numpy(model(x))
    assert b"keras.src" not in pickle.dumps(run)
    with monkeypatch.context() as patch:
        patch.setattr(keras.layers.Layer, "__call__", None)
        patch.setattr(keras, "ops", None)
        found = run(x), run.step(x[0])
    assert_close(found, (expected, expected[0]))


@once
@pytest.mark.long
def test_in_a_worker_process():
    model, u = sequences(kr.REN(2, 3, 1)), normal(2, 5, 2)
    with concurrent.futures.ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_close(pool.submit(kr.to_numpy(model), u).result(), model(u))


@once
def test_weights_that_fail_their_check_are_refused():
    served = kr.to_explicit(sequences(kr.REN(2, 3, 1, name="culprit")))
    served.set_weights([9 * w for w in served.get_weights()])
    with pytest.raises(ValueError, match="'culprit'.*fail the check"):
        kr.to_numpy(served)


@pytest.mark.long
@needs_compiler
@pytest.mark.parametrize("seed", range(4))
def test_a_few_generated_graphs(seed):
    assert agreement.checked(seed) in ("agrees", "steps", "agrees in NumPy", "refused", "unusable")


@once
@needs_compiler
@pytest.mark.long
@pytest.mark.parametrize("first", [100, 130])
def test_generated_graphs(first):
    assert [agreement.checked(seed) for seed in range(first, first + 30)].count("agrees") > 15


@once
@needs_compiler
def test_the_comparison_can_fail(monkeypatch):
    monkeypatch.setattr(
        _moves.Reshape, "__call__", lambda self, x, call=_moves.Reshape.__call__: -call(self, x)
    )
    with pytest.raises(AssertionError, match="NumPy"):
        for seed in range(0, 30, 3):
            agreement.checked(seed)
