"""Training on two logical CPU devices. They must be set up first, in a new process."""

import contextlib

import pytest

from tests.helpers import BACKEND, ROOT, only_on, run_python

SETUP = {
    "jax": "import jax; jax.config.update('jax_num_cpu_devices', 2)",
    "tensorflow": (
        "import tensorflow as tf; c = tf.config;"
        "c.set_logical_device_configuration("
        "c.list_physical_devices('CPU')[0], [c.LogicalDeviceConfiguration()] * 2)"
    ),
}


def two_devices():
    import keras

    if BACKEND == "jax":
        return keras.distribution.DataParallel(devices=keras.distribution.list_devices("cpu"))
    import tensorflow as tf

    return tf.distribute.MirroredStrategy(["CPU:0", "CPU:1"])


def compare():
    import keras
    import numpy as np

    from keras_robust.dynamics import kernel
    from tests.helpers import assert_close
    from tests.zoo import model_of, samples

    parallel, batches, run = two_devices(), [], kernel.run
    kernel.run = lambda *a: (batches.append(a[3].shape[1]), run(*a))[1]
    for name in ("lbdn", "ren"):
        start, x, trained = model_of(name), samples(name, batch=16), []
        y = start.predict(x, verbose=0) + 1
        for scope in (contextlib.nullcontext, parallel.scope):
            with scope():
                model = model_of(name)
                model.set_weights(start.get_weights())
                model.compile(keras.optimizers.SGD(0.01), "mse")
                model.fit(x, y, batch_size=8, epochs=2, shuffle=False, verbose=0)
                trained.append(model.get_weights())
        value = model.weights[0].value
        assert len(value.devices() if BACKEND == "jax" else value.values) == 2
        assert not np.allclose(trained[0][0], start.get_weights()[0], atol=1e-4)
        assert_close(*trained)
        print(name, "agrees")
    assert batches[-1] == 4, "each device gives the kernel its own half"


@pytest.mark.long
@only_on("jax", "tensorflow", reason="these are the engines that Keras offers in one process")
def test_two_devices_give_the_single_device_weights():
    code = f"{SETUP[BACKEND]}\nfrom tests.backend.test_devices import compare; compare()"
    assert run_python("-c", code, cwd=ROOT).count("agrees") == 2


@only_on("torch", reason="only torch has autocast")
def test_autocast_is_switched_off_on_every_device():
    import torch

    from keras_robust.backend import impl

    devices = "cuda", "cpu", "xpu"
    try:
        for device in devices:
            torch.set_autocast_enabled(device, True)
        with impl.full_precision():
            assert not any(map(torch.is_autocast_enabled, devices))
        assert all(map(torch.is_autocast_enabled, devices))
    finally:
        for device in devices:
            torch.set_autocast_enabled(device, False)
