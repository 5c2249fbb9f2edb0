"""The Keras behaviour of the recurrent layers, and of their cells in Keras's own wrapper."""

import keras
import numpy as np
import pytest
from keras import layers

import keras_robust as kr
from tests import reference
from tests.helpers import (
    BACKEND,
    assert_close,
    built,
    normal,
    numpy,
    only_on,
    randomize,
    sequential,
    tensor,
)
from tests.recurrent import R2DN, REN, both_families

X = normal(3, 6, 2)


@pytest.fixture(params=["layer", "wrapped_cell"])
def make(request, family):
    def make(dtype=None, **options):
        if request.param == "layer":
            return family.layer(3, 4, 2, dtype=dtype, **options)
        return layers.RNN(family.cell(3, 4, 2, dtype=dtype), dtype=dtype, **options)

    return make


def expected(layer, x, state=None):
    return reference.simulate(numpy(layer.cell.explicit()), x, state=state)


@pytest.mark.sweep
@both_families
def test_sequences_states_and_unknown_lengths(make):
    layer, start = make(return_sequences=True, return_state=True), normal(3, 3)
    inputs = [keras.Input((None, 2)), keras.Input((3,))]
    model = keras.Model(inputs, layer(inputs[0], initial_state=inputs[1]))
    assert model.output_shape == [(None, None, 2), (None, 3)]
    for x in (X, X[:, :1], X[:, :4]):
        assert_close(model.predict([x, start], verbose=0), expected(layer, x, start))


@both_families
def test_last_output_and_go_backwards(make):
    forward, backward = make(), make(go_backwards=True, return_sequences=True)
    assert_close(forward(X), expected(forward, X)[0][:, -1])
    assert_close(backward(X), expected(backward, X[:, ::-1])[0])


@pytest.mark.long
@pytest.mark.sweep
@both_families
@pytest.mark.parametrize(("policy", "tolerance"), [("float32", 1e-5), ("mixed_float16", 2e-2)])
def test_stateful(make, policy, tolerance):
    layer = make(policy, stateful=True, return_sequences=True)
    if type(layer) is layers.RNN and BACKEND == "torch" and "16" in policy:
        pytest.importorskip("keras", "3.16", "before that, this wrapper loses any cell's state")
    model = keras.Sequential([keras.Input((None, 2), batch_size=3), layer])
    # On JAX, Keras's own wrapper keeps a state only in direct calls, whatever its cell.
    run = model if BACKEND == "jax" and type(layer) is layers.RNN else model.predict_on_batch
    halves = numpy([run(X[:, :3]), run(X[:, 3:])])
    assert len(model.weights) == len(layer.cell.weights)
    assert_close(np.concatenate(halves, axis=1), expected(layer, X)[0], tolerance)
    layer.reset_state()
    assert_close(model(X[:, :3]), halves[0], tolerance)
    model.compile("adam", "mse")
    assert np.isfinite([model.train_on_batch(X, X) for _ in range(2)]).all()


@both_families
def test_bidirectional(make):
    both = layers.Bidirectional(make(return_sequences=True))
    y = both(X)
    backward = expected(both.backward_layer, X[:, ::-1])[0][:, ::-1]
    assert_close(y, np.concatenate([expected(both.forward_layer, X)[0], backward], axis=-1))


def test_stacked_cells():
    cells = [REN.cell(3, 4, 5), R2DN.cell(2, 3, 1)]
    y, h = layers.RNN(cells, return_sequences=True)(X), X
    for cell in cells:
        h = reference.simulate(numpy(cell.explicit()), h)[0]
    assert_close(y, h)


@both_families
def test_a_direct_call_and_output_as_state(family):
    cell, state = family.cell(3, 4), normal(3, 3)
    output, [following] = cell(X[:, 0], [state])
    assert_close(output, state)
    assert_close(following, reference.simulate(numpy(cell.explicit()), X[:, :1], state=state)[1])
    assert not {"C2", "D21", "D22", "by"} & cell.get_direct().keys()


@both_families
def test_converts_once_for_each_sequence(family, conversions):
    family.layer(3, 4, 2)(X)
    assert len(conversions) == 1


@both_families
@pytest.mark.parametrize(("outputs", "backwards"), [(2, False), (3, False), (2, True)])
def test_a_masked_batch_equals_the_unpadded_one(family, outputs, backwards):
    options = {"return_sequences": True, "return_state": True, "go_backwards": backwards}
    layer = randomize(built(family.layer(3, 4, outputs, **options), None, 2), 0.5)
    mask = np.array([[1, 1, 1, 1, 0, 0], [0, 0, 1, 1, 1, 1], [1, 0, 1, 0, 1, 1]], bool)
    y, state = numpy(layer(np.where(mask[..., None], X, np.nan), mask=tensor(mask)))
    short, short_state = numpy(layer(X[mask].reshape(3, 4, 2)))
    assert_close(y[mask[:, ::-1] if backwards else mask].reshape(short.shape), short)
    assert_close([y[:, -1], state], [short[:, -1], short_state])


@pytest.mark.sweep
@both_families
def test_masks_from_a_masking_layer_reach_later_layers(family):
    first = family.layer(3, 4, 2, return_sequences=True, zero_output_for_mask=True)
    model = sequential((None, 2), layers.Masking(), first, family.layer(2, 3, 1))
    padded = np.pad(X, [(0, 0), (0, 2), (0, 0)])
    assert_close(model.predict(padded, verbose=0), model(X))
    assert not numpy(first(padded, mask=tensor(padded.any(-1))))[:, -2:].any()


def test_masks_in_the_plain_wrapper():
    """As the FAQ says: on JAX it needs `zero_output_for_mask`."""
    cell, mask = built(REN.cell(2, 4, 2), 2), tensor(np.arange(6)[None].repeat(3, 0) < 4)
    right = reference.simulate(numpy(cell.explicit()), X[:, :4])[0]
    zeroed = layers.RNN(cell, return_sequences=True, zero_output_for_mask=True)
    assert_close(zeroed(X, mask=mask)[:, :4], right)
    last = numpy(layers.RNN(cell)(X, mask=mask))
    assert np.allclose(last, right[:, -1], atol=1e-5) == (BACKEND != "jax")


@pytest.mark.long
@pytest.mark.sweep
@pytest.mark.parametrize(
    ("family", "states", "neurons", "guarantee"),
    [
        (REN, 3, 0, None),
        (REN, 3, 0, kr.Lipschitz(2)),
        (REN, 0, 4, None),
        (REN, 0, 4, kr.Passive(0.1, 0.1)),
        (REN, 0, 0, kr.Lipschitz(2)),
        (R2DN, 0, 4, kr.Lipschitz(2)),
    ],
)
def test_no_states_or_no_neurons(family, states, neurons, guarantee, tmp_path):
    model = sequential(
        (None, 2), family.layer(states, neurons, 2, guarantee, return_sequences=True)
    )
    before = model.get_weights()
    model.compile(keras.optimizers.Adam(0.02), "mse")
    losses = model.fit(X, X + 1, epochs=10, verbose=0).history["loss"]
    assert losses[-1] < 0.9 * losses[0]
    assert not any(map(np.array_equal, before, model.get_weights()))
    model.save(tmp_path / "m.keras")
    for other in (keras.saving.load_model(tmp_path / "m.keras"), kr.to_explicit(model)):
        assert_close(other(X), expected(model.layers[0], X)[0])


@only_on("tensorflow", reason="the others never hold a graph of the loops")
@both_families
def test_the_graph_does_not_grow_with_neurons_or_steps(family):
    import tensorflow as tf

    def size(neurons, steps):
        layer = built(family.layer(2, neurons, 1), None, 2)
        traced = tf.function(lambda x: layer(x)).get_concrete_function(tf.zeros((3, steps, 2)))
        graph = traced.graph.as_graph_def()
        return len(graph.node) + sum(len(f.node_def) for f in graph.library.function)

    assert size(120, 50) < 1.1 * size(8, 5)


@both_families
@pytest.mark.parametrize(
    "bad",
    [
        {"contraction_rate": 0},
        {"contraction_rate": 1.1},
        {"epsilon": 0},
        {"initialization": "zeros"},
        {"output_units": 0},
        {"zero_output": True},
        {"activation": "softmax"},
        {"unroll": True},
    ],
    ids=str,
)
def test_bad_arguments_are_named(family, bad):
    with pytest.raises(ValueError, match=f"Received: {next(iter(bad))}="):
        family.layer(2, 2, **bad)


@both_families
def test_bad_shapes_are_named(family):
    layer = built(family.layer(3, 4, 2), None, 2)
    with pytest.raises(ValueError, match=r"\(batch, 2\) at each step"):
        layer(normal(3, 6, 5))
    with pytest.raises(ValueError, match=r"\(batch, 3\)"):
        layer(X, initial_state=[normal(3, 1)])
    with pytest.raises(ValueError, match="`state_units` is 0"):
        family.cell(0, 2)


@only_on("tensorflow", reason="only its traces have free sizes")
@both_families
def test_a_trace_with_a_free_batch_size_does_not_blur_later_shapes(family):
    import tensorflow as tf

    cell = built(family.cell(3, 4, 2), 2)
    for batch in (None, 4):
        step = tf.function(lambda u, x: cell(u, [x])[1][0], autograph=False)
        traced = step.get_concrete_function(tf.TensorSpec((batch, 2)), tf.TensorSpec((batch, 3)))
        assert tuple(traced.output_shapes) == (batch, 3)
