"""Every way to differentiate a stock layer works on ours too, frozen or not."""

import gc

import keras
import numpy as np
import pytest
from keras import layers, ops

import keras_robust as kr
from tests.conformance.subjects import ALL as SUBJECTS
from tests.conformance.subjects import STOCK, Habits, Subject
from tests.helpers import (
    BACKEND,
    ROOT,
    assert_close,
    built,
    gradients,
    normal,
    numpy,
    only_on,
    run_python,
    tensor,
)
from tests.zoo import LAYERS

ALL = STOCK | LAYERS
HABITS = Habits()
habit = HABITS.on


def energy(layer):
    return lambda x: ops.sum(layer(x) ** 2)


def slope(layer, x):
    """The energy's gradient, by the ordinary route."""
    variable = keras.Variable(x)
    return gradients(lambda: energy(layer)(variable.value + 0), [variable])[0]


def assert_is_curvature(found, layer, x, direction):
    steps = [slope(layer, numpy(x + h * direction).astype("float32")) for h in (1e-3, -1e-3)]
    estimate = (steps[0] - steps[1]) / 2e-3
    assert abs(numpy(found) - estimate).max() < 0.02 * abs(estimate).max()


@habit("jax")
def jax_forward_mode(layer, x):
    import jax

    assert_close(jax.jit(jax.jacfwd(energy(layer)))(x), slope(layer, x), 1e-4)


@habit("jax")
def jax_vmap_of_grad(layer, x):
    import jax

    each = jax.jit(jax.vmap(jax.grad(lambda sample: energy(layer)(sample[None]))))
    assert_close(each(x), slope(layer, x), 1e-4)


@habit("jax")
def jax_second_derivatives(layer, x):
    import jax

    first = jax.grad(energy(layer))

    def both(x):
        return jax.jvp(first, (x,), (x,))[1], jax.grad(lambda z: (first(z) * x).sum())(x)

    forward, reverse = jax.jit(both)(x)
    assert_close(forward, reverse, 1e-4)
    assert_is_curvature(forward, layer, x, x)


@habit("tensorflow")
def tensorflow_second_derivatives(layer, x):
    import tensorflow as tf

    def second():
        with tf.GradientTape() as outer:
            outer.watch(x)
            with tf.GradientTape() as inner:
                inner.watch(x)
                y = energy(layer)(x)
            penalty = tf.reduce_sum(inner.gradient(y, x) * tf.stop_gradient(x))
        return outer.gradient(penalty, [x, *(w.value for w in layer.trainable_weights)])

    eager = second()
    assert_is_curvature(eager[0], layer, x, x)
    # TensorFlow cannot take them through Keras's own loop in a graph.
    if not isinstance(layer, layers.RNN) or hasattr(layer, "explicit"):
        assert_close(tf.function(second)(), eager, 1e-3)


@habit("tensorflow")
def tensorflow_forward_mode(layer, x):
    import tensorflow as tf

    with tf.autodiff.ForwardAccumulator(x, x) as accumulator:
        y = energy(layer)(x)
    assert_close(accumulator.jvp(y), np.sum(slope(layer, x) * numpy(x)), 1e-3)


@habit("tensorflow")
def tensorflow_jacobian(layer, x):
    import tensorflow as tf

    with tf.GradientTape() as tape:
        tape.watch(x)
        y = tf.reduce_sum(tf.reshape(layer(x) ** 2, (2, -1)), 1)
    assert_close(tf.reduce_sum(tape.jacobian(y, x), 0), slope(layer, x), 1e-4)


@habit("torch")
def torch_jacobians(layer, x):
    import torch

    expected = slope(layer, x)
    assert_close(torch.func.jacrev(energy(layer))(x), expected, 1e-4)
    assert_close(torch.func.jacfwd(energy(layer))(x), expected, 1e-4)
    assert_close(
        torch.autograd.functional.jacobian(energy(layer), x, vectorize=True), expected, 1e-4
    )


@habit("torch")
def torch_vmap(layer, x):
    import torch

    assert_close(torch.func.vmap(lambda sample: layer(sample[None])[0])(x), layer(x))
    assert_close(torch.func.vmap(lambda c: c * layer(x))(torch.ones(1))[0], layer(x))


@habit("torch")
def torch_second_derivatives(layer, x):
    import torch

    for point in (x, 0 * x + 0.01):
        found = torch.autograd.functional.vhp(energy(layer), point, x)[1]
        assert_is_curvature(found, layer, point, x)


@habit("torch")
def torch_writes_in_place(layer, x):
    layer.return_state, x = isinstance(layer, layers.RNN), x.requires_grad_()
    *_, last = keras.tree.flatten(layer(x) if layer.return_state else layer(x) + 0)
    last[0] = 0
    last.mul_(2).sum().backward()
    assert not layer.return_state or (x.grad[1].any() and not x.grad[0].any())
    found = [w.value.grad for w in layer.weights if w.value.grad is not None]
    assert any(g.any() for g in (found if layer.weights else [x.grad]))


@habit("torch")
def torch_autocast(layer, x):
    import torch

    expected = layer(x), slope(layer, x)
    with torch.autocast("cpu", torch.bfloat16):
        found = layer(x), slope(layer, x)
    assert_close(found, expected, 0.1)


@habit("torch")
def torch_compile(layer, x):
    import torch

    torch.compiler.reset()
    function = torch.compile(energy(layer), backend="aot_eager")
    assert_close(torch.autograd.grad(function(x.requires_grad_()), x)[0], slope(layer, x), 1e-4)


@pytest.mark.long
@pytest.mark.sweep
@pytest.mark.parametrize("name", SUBJECTS)
@pytest.mark.parametrize(
    "habit",
    [pytest.param(x, marks=pytest.mark.long) if x == "torch_compile" else x for x in HABITS],
)
def test_habit(habit, name):
    # Each layer takes half of the habits frozen, and each habit half of the layers.
    subject = Subject(name, frozen=([*HABITS].index(habit) + [*SUBJECTS].index(name)) % 2)
    layer = subject.new()
    if (
        getattr(inner := getattr(layer, "cell", layer), "activation", None)
        is keras.activations.relu
    ):
        inner.activation = keras.activations.tanh  # Differences cannot measure curvature at a kink.
    with subject.block(layer):
        HABITS[habit](layer, subject.x)


@pytest.mark.parametrize("name", ["dense", "sandwich_dense", "lbdn"])
def test_sparse_inputs(name):
    layer, x = built(ALL[name][1](), 5), np.maximum(normal(4, 5), 0)
    if BACKEND == "tensorflow":
        import tensorflow as tf

        sparse = tf.sparse.from_dense(x)
        source = keras.Input((5,), sparse=True)
        model = keras.Model(source, layer(source))
        assert_close(model.predict(sparse, verbose=0), layer(x))
        model.compile("sgd", "mse")
        assert np.isfinite(model.train_on_batch(sparse, x[:, :3]))
    elif BACKEND == "jax":
        from jax.experimental.sparse import BCOO

        sparse = BCOO.fromdense(x)
    else:
        sparse = tensor(x).to_sparse()
    assert_close(layer(sparse), layer(x))


@only_on("torch", reason="only torch has autocast")
@pytest.mark.parametrize("name", LAYERS)
def test_autocast_changes_no_bit_of_a_conversion_or_an_output(name):
    import torch

    shape, make = LAYERS[name]
    layer, x = built(make(), *shape), normal(2, *(size or 3 for size in shape))
    inner = getattr(layer, "cell", layer)
    expected = inner.explicit(), layer(x)
    with torch.autocast("cpu", torch.bfloat16):
        assert_close((inner.explicit(), layer(x)), expected, 0)
        assert kr.verify(layer)


def train_on_rank(rank, path):
    import torch

    torch.distributed.init_process_group("gloo", f"file://{path}", world_size=2, rank=rank)
    for name, (shape, make) in ALL.items():
        keras.utils.set_random_seed(0)
        layer, x = built(make(), *shape), tensor(normal(4, *(size or 3 for size in shape)))
        expected = gradients(lambda: (layer(x) ** 2).mean(), layer.weights)  # noqa: B023
        parallel = torch.nn.parallel.DistributedDataParallel(layer)
        for _ in range(2):
            parallel.zero_grad()
            (parallel(x[2 * rank : 2 * rank + 2]) ** 2).mean().backward()
        assert_close([w.value.grad for w in layer.weights], expected, 1e-4)
        print(name, "agrees", flush=True)
    # A wrapper that outlives its group joins Gloo's threads with the GIL held, and can deadlock.
    del parallel
    gc.collect()
    torch.distributed.destroy_process_group()


@only_on("torch", reason="the other backends are in test_devices.py")
@pytest.mark.long
def test_distributed_data_parallel_in_two_processes(tmp_path):
    code = (
        "import torch; from tests.conformance.test_derivatives import train_on_rank;"
        f"torch.multiprocessing.spawn(train_on_rank, [{str(tmp_path / 'store')!r}], 2)"
    )
    output = run_python("-c", code, cwd=ROOT, GLOO_SOCKET_IFNAME="lo")
    assert output.count("agrees") == 2 * len(ALL)
