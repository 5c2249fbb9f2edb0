"""What a training loop of one's own does to a stock layer works on ours, frozen or not."""

import copy
import io
import re

import keras
import numpy as np
import pytest
from keras import ops

from tests.conformance.subjects import ALL, Habits, Subject
from tests.helpers import ROOT, assert_close, built, gradients, numpy, only_on, run_python

HABITS = Habits()
habit = HABITS.on


def energy(y):
    return ops.sum(y**2)


def weight_gradients(layer, x):
    """By the ordinary route, with no block."""
    weights = layer.trainable_weights
    return gradients(lambda: energy(layer(x)), weights) if weights else []


def inside_a_module(layer):
    import torch

    return torch.nn.Sequential(torch.nn.Identity(), layer)


@habit("torch")
def torch_moves_and_casts(subject):
    import torch

    layer = subject.new()
    expected, module = numpy(layer(subject.x)), inside_a_module(layer)
    with subject.block(layer):
        for move in (module.cpu, module.share_memory, module.double, module.float, module.eval):
            move()
            assert_close(module(subject.x), expected)
        assert_close(module.to("cpu", torch.bfloat16).float()(subject.x), expected, 0.2)


@habit("torch")
def torch_state_dict(subject):
    import torch

    source, target, file = subject.new(1), subject.new(2), io.BytesIO()
    torch.save(inside_a_module(source).state_dict(), file)
    file.seek(0)
    with subject.block(target):
        target(subject.x)
        inside_a_module(target).load_state_dict(torch.load(file))
        assert_close(target(subject.x), source(subject.x))


@habit("torch")
def torch_polyak_updates_of_a_deep_copy(subject):
    online, start, expected = subject.new(1), subject.new(2), subject.new()
    before = numpy(start(subject.x))
    with subject.block(start):
        target = copy.deepcopy(inside_a_module(start))
    with subject.block(target[1]):
        assert_close(target(subject.x), before)
        for old, new in zip(target.parameters(), online.parameters(), strict=True):
            if old.is_floating_point():  # A GRU keeps its seed among its parameters.
                old.data.mul_(0.75).add_(new.data, alpha=0.25)
        found = target(subject.x)
    pairs = zip(start.get_weights(), online.get_weights(), strict=True)
    expected.set_weights([0.75 * old + 0.25 * new for old, new in pairs])
    assert_close(found, expected(subject.x))
    assert_close(start(subject.x), before)


@habit("torch")
def torch_weight_averaging(subject):
    import torch

    first, second, expected = subject.new(1), subject.new(2), subject.new()
    if not first.weights:
        return  # torch cannot average a module with no weights.
    average = torch.optim.swa_utils.AveragedModel(first)
    with subject.block(average.module):
        average.update_parameters(first)
        average.update_parameters(second)
        found = average(subject.x)
    pairs = zip(first.get_weights(), second.get_weights(), strict=True)
    expected.set_weights([(a + b) / 2 for a, b in pairs])
    assert_close(found, expected(subject.x))


@habit("torch")
def torch_func_gradients_for_each_sample(subject):
    import torch

    layer, other = subject.new(1), subject.new(2)
    fixed = [weight.value for weight in other.non_trainable_variables]

    def loss(values, sample):
        return energy(layer.stateless_call(values, fixed, sample[None])[0])

    values = [weight.value.detach() for weight in other.trainable_variables]
    with subject.block(layer):
        each = values and torch.func.vmap(torch.func.grad(loss), (None, 0))(values, subject.x)
    assert_close([g.sum(0) for g in each], weight_gradients(other, subject.x), 1e-4)


@habit("torch")
def torch_export(subject):
    import torch

    layer = subject.new()
    with subject.block(layer):
        program = torch.export.export(inside_a_module(layer), (subject.x,))
    assert_close(program.module()(2 * subject.x), layer(2 * subject.x), 1e-4)


@habit("torch")
def torch_checkpoint_and_two_backward_passes(subject):
    import torch

    layer, x = subject.new(), subject.x.clone().requires_grad_()
    with subject.block(layer):
        losses = [energy(layer(x)), energy(layer(x))]
        losses.append(energy(torch.utils.checkpoint.checkpoint(layer, x, use_reentrant=False)))
    for loss in losses:
        loss.backward()
    found = [weight.value.grad / 3 for weight in layer.trainable_weights]
    assert_close(found, weight_gradients(layer, x), 1e-4)


@habit("torch")
def torch_inference_mode(subject):
    import torch

    layer = subject.new()
    with torch.inference_mode(), subject.block(layer):
        served = layer(subject.x)
        with torch.inference_mode(False):
            found = weight_gradients(layer, subject.x)
    assert_close(served, layer(subject.x))
    assert_close(found, weight_gradients(layer, subject.x), 1e-4)


@habit("torch")
def torch_training_step_on_the_meta_device(subject):
    """An operation that mixes in a tensor of the host raises there, as on an accelerator."""
    with keras.device("meta"):
        layer = built(ALL[subject.name][1](), *subject.shape)
        x = subject.x.to("meta").requires_grad_()
        with subject.block(layer):
            y = layer(x)
        if y.requires_grad:
            y.sum().backward()
    assert y.is_meta and y.shape == subject.new()(subject.x).shape


def stateless_loss(subject, layer):
    fixed = [weight.value for weight in layer.non_trainable_variables]

    class Host(keras.Layer):
        def call(self, x):
            with subject.block(layer):
                return layer(x)

    host = Host()
    host.inner, host.built = layer, True
    return lambda values, x: energy(host.stateless_call(values, fixed, x)[0])


@habit("jax")
def jax_optax_under_jit_scan_remat_and_vmap(subject):
    import jax

    optax = pytest.importorskip("optax")
    layer, optimizer = subject.new(), optax.sgd(0.01)
    start, loss = [w.value for w in layer.trainable_variables], stateless_loss(subject, layer)

    def total(values):
        return jax.vmap(jax.remat(loss), (None, 0))(values, subject.x[:, None]).sum()

    def step(carry, _):
        values, state = carry
        value, slopes = jax.value_and_grad(total)(values)
        updates, state = optimizer.update(slopes, state)
        return (optax.apply_updates(values, updates), state), (value, slopes)

    run = jax.jit(lambda values: jax.lax.scan(step, (values, optimizer.init(values)), length=2))
    _, (losses, slopes) = run(start)
    assert_close([g[0] for g in slopes], weight_gradients(layer, subject.x), 1e-4)
    second = [value - 0.01 * g[0] for value, g in zip(start, slopes, strict=True)]
    assert_close(losses[1], jax.jit(loss)(second, subject.x), 1e-4)


@habit("jax")
def jax_training_step_lowers_for_accelerators(subject):
    import jax

    layer = subject.new()
    step = jax.jit(jax.value_and_grad(stateless_loss(subject, layer)))
    values = [weight.value for weight in layer.trainable_variables]
    program = jax.export.export(step, platforms=("cuda", "tpu"))(values, subject.x).mlir_module()
    assert not re.search(r"custom_call @\w*(callback|lapack)", program)


@habit("tensorflow")
def tensorflow_tape_loop_under_xla(subject):
    import tensorflow as tf

    layer = subject.new()
    weights = layer.trainable_weights

    @tf.function(jit_compile=True, autograph=False)
    def step():
        with tf.GradientTape() as tape, subject.block(layer):
            loss = energy(layer(subject.x))
        slopes = tape.gradient(loss, weights)
        for weight, slope in zip(weights, slopes, strict=True):
            weight.assign_sub(0.01 * slope)
        return loss, slopes

    step()
    expected = numpy((energy(layer(subject.x)), weight_gradients(layer, subject.x)))
    assert_close(step(), expected, 1e-3)


@pytest.mark.long
@pytest.mark.sweep
@pytest.mark.parametrize("frozen", [True, False], ids=["frozen", "plain"])
@pytest.mark.parametrize("name", ALL)
@pytest.mark.parametrize("habit", HABITS)
def test_habit(habit, name, frozen):
    HABITS[habit](Subject(name, frozen))


def check_in_child(rank, cases):
    for subject, layer, expected in cases:
        with subject.block(layer):
            assert_close(layer(subject.x), expected)
        print(subject.name, "agrees", flush=True)


def send_to_a_child():
    import torch

    subjects = [Subject(name, frozen) for name in ALL for frozen in (True, False)]
    pairs = [(subject, subject.new().share_memory()) for subject in subjects]
    cases = [(subject, layer, np.array(numpy(layer(subject.x)))) for subject, layer in pairs]
    torch.multiprocessing.spawn(check_in_child, [cases], 1)


@pytest.mark.long
@only_on("torch", reason="torch's own way to start workers")
def test_layers_reach_a_spawned_process():
    code = "import tests.conformance.test_training_loops as m; m.send_to_a_child()"
    output = run_python("-c", code, cwd=ROOT)
    assert output.count("agrees") == 2 * len(ALL)
