"""Trains a GRU or an R2DN on windows of a record, with Adam, to compare with `identify`.

Each gets its first state from the start of a record, through a learned linear map.
"""

import keras
import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view

import keras_robust
from helpers import common

Record = tuple[np.ndarray, np.ndarray]
WARMUP = 50  # Samples that may set the state, and are not scored.
LAGS = 10  # How many of the last of those the state is read from.
WINDOW, BATCH_SIZE, STEPS, RATE = 256, 16, 2000, 0.01
NOISE = 0.1  # Added to the training inputs, in standard deviations, against overfitting.
STATES = 8


def recurrent_layers(kind: str, inputs: int, outputs: int, size: int) -> tuple[int, list]:
    """The state's size and the layers. A GRU is made to have about `size` weights."""
    options = {"activation": "tanh", "return_sequences": True}
    if kind == "r2dn":
        return STATES, [keras_robust.R2DN(STATES, 12, [24, 24], outputs, **options)]
    units = min(range(1, 200), key=lambda n: abs(3 * n * (n + inputs + 2) + n * outputs - size))
    return units, [keras.layers.GRU(units, return_sequences=True), keras.layers.Dense(outputs)]


def build(kind: str, inputs: int, outputs: int, size: int = 0) -> tuple[keras.Model, int]:
    """The model, from (past inputs and outputs, future inputs), and its recurrent part's size."""
    states, layers = recurrent_layers(kind, inputs, outputs, size)
    past, future = keras.Input((LAGS, inputs + outputs)), keras.Input((None, inputs))
    state = keras.layers.Dense(states, kernel_initializer="zeros")(keras.layers.Flatten()(past))
    y = layers[0](future, initial_state=[state])
    y = y if len(layers) == 1 else layers[1](y)
    return keras.Model([past, future], y), sum(layer.count_params() for layer in layers)


def fit_and_run(model: keras.Model, train: Record, test: Record, steps: int) -> tuple:
    """Returns the trained model in the data's units, and its free run after the test's warm-up."""
    # Windows need every output, so gaps are bridged.
    train, test = (
        (u, pd.DataFrame(y).interpolate(limit_direction="both").to_numpy())
        for u, y in (train, test)
    )
    inputs, joined = train[0].shape[1], np.hstack(train)
    mean, deviation = joined.mean(axis=0), joined.std(axis=0)
    deviation[deviation == 0] = 1
    known = ((joined - mean) / deviation).astype("float32")

    length = min(LAGS + WINDOW, len(known))
    windows = sliding_window_view(known, length, axis=0).transpose(0, 2, 1)
    epochs = 10
    chosen = windows[np.random.randint(len(windows), size=steps // epochs * BATCH_SIZE)]
    model.compile(common.one_cycle_adam(RATE, steps, global_clipnorm=1.0), "mse")
    u, y = chosen[:, LAGS:, :inputs], chosen[:, LAGS:, inputs:]
    x = [chosen[:, :LAGS], u + NOISE * np.random.normal(size=u.shape)]
    model.fit(x, y, BATCH_SIZE, epochs, verbose=0, callbacks=[common.progress(epochs)])

    sources = [keras.Input(x.shape[1:]) for x in model.inputs]
    scaled = [
        keras.layers.Normalization(mean=mean[:n], variance=deviation[:n] ** 2)(x)
        for x, n in zip(sources, (len(mean), inputs), strict=True)
    ]
    restore = keras.layers.Rescaling(deviation[inputs:].tolist(), mean[inputs:].tolist())
    whole = keras.Model(sources, restore(model(scaled)))
    x = [np.hstack(test)[None, WARMUP - LAGS : WARMUP], test[0][None, WARMUP:]]
    return whole, whole.predict(x, verbose=0)[0]
