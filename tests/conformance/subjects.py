"""Every public layer, and the stock layers that serve as controls."""

import contextlib

import keras
import numpy as np
from keras import layers

import keras_robust as kr
from tests.helpers import BACKEND, built, normal, tensor
from tests.zoo import LAYERS

STOCK = {
    "dense": ((5,), lambda **k: layers.Dense(3, "tanh", **k)),
    "gru": ((None, 2), lambda **k: layers.GRU(3, return_sequences=True, **k)),
}
OURS = LAYERS | {
    "group_sort": ((4,), lambda **k: kr.GroupSort(**k)),
    "space_to_depth": ((4, 2), lambda **k: kr.SpaceToDepth(2, **k)),
    "youla": (
        (None, 1),
        lambda **k: kr.Youla(([[0.5]], [[1.0]], [[1.0]], 0), kr.RENCell(2, 3, 1), **k),
    ),
}
ALL = STOCK | OURS


class Habits(dict):
    """Functions by name. A decorator adds each on the backends that it is for."""

    def on(self, *backends):
        def register(function):
            if BACKEND in backends:
                self[function.__name__] = function
            return function

        return register


class Subject:
    """Makes instances of one layer, as a host would, and an input for them."""

    def __init__(self, name, frozen):
        self.name, self.frozen = name, frozen
        self.shape = ALL[name][0]
        self.x = tensor(normal(2, *(size or 3 for size in self.shape)))

    def new(self, seed=0):
        """Built, with weights of its own, and with the same automatic names every time."""
        keras.backend.clear_session(free_memory=False)
        keras.utils.set_random_seed(0)
        layer, rng = built(ALL[self.name][1](), *self.shape), np.random.default_rng(seed)
        for weight in layer.trainable_weights:
            weight.assign(weight + 0.1 * rng.normal(size=weight.shape).astype("float32"))
        return layer

    def block(self, *layers):
        return kr.freeze_explicit(*layers) if self.frozen else contextlib.nullcontext()
