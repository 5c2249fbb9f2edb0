"""One small instance of each layer, for the tests that every layer must pass."""

import keras
import numpy as np

import keras_robust as kr
from tests.helpers import normal, sequential

_RNN = keras.layers.RNN
_SEQUENCES = {"return_sequences": True}
_IQC = {
    "Q": [[-1.0, 0.0], [0.0, -2.0]],
    "S": [[0.5, 0.0], [0.1, 0.5]],
    "R": [[2.0, 0.0], [0.0, 1.0]],
}

# A name, the shape of one sample, and a function from layer arguments to a layer.
LAYERS = {
    "sandwich_dense": ((5,), lambda **k: kr.SandwichDense(3, "tanh", **k)),
    "lbdn": ((5,), lambda **k: kr.LBDNLayer([6, 4], 3, 2.0, trainable_gamma=True, **k)),
    "conv1d": ((6, 2), lambda **k: kr.SandwichConv1D(3, 3, **k)),
    "conv2d": ((4, 6, 2), lambda **k: kr.SandwichConv2D(3, 2, 2, "relu", **k)),
    "ren": ((None, 2), lambda **k: kr.REN(3, 5, 2, kr.Lipschitz(2, True), **_SEQUENCES, **k)),
    "ren_cell": ((None, 2), lambda **k: _RNN(kr.RENCell(3, 5, 2, kr.IQC(**_IQC), **k), **k)),
    "r2dn": ((None, 2), lambda **k: kr.R2DN(3, 4, [5], 2, kr.Lipschitz(2), **_SEQUENCES, **k)),
    "r2dn_cell": ((None, 2), lambda **k: _RNN(kr.R2DNCell(3, 4, [5], 2, **k), **k)),
    "padded_conv1d": (
        (None, 2),
        lambda **k: kr.SandwichConv1D(3, 3, padding="causal", dilation_rate=2, **k),
    ),
    "padded_conv2d": (
        (None, None, 2),
        lambda **k: kr.SandwichConv2D(3, 3, 2, "relu", padding="same", **k),
    ),
    "peak_ren": (
        (None, 2),
        lambda **k: kr.REN(3, 5, 2, kr.Lipschitz(2), norm=np.inf, **_SEQUENCES, **k),
    ),
    "continuous_ren": (
        (None, 2),
        lambda **k: kr.ContinuousREN(
            3, 5, 2, kr.Lipschitz(2), step=0.1, substeps=2, **_SEQUENCES, **k
        ),
    ),
    "continuous_ren_cell": (
        (None, 2),
        lambda **k: _RNN(kr.ContinuousRENCell(3, 5, 2, step=0.1, norm=1, **k), **k),
    ),
    "orthogonal": ((5,), lambda **k: kr.OrthogonalDense(**k)),
    "narrowing": ((5,), lambda **k: kr.OrthogonalDense(units=3, **k)),
    "monotone": ((5,), lambda **k: kr.MonotoneLayer([6, 4], 0.5, 2.0, **k)),
    "bi_lipschitz": ((5,), lambda **k: kr.BiLipschitzLayer([3], 0.5, 2.0, 1, "tanh", **k)),
    "pl": ((5,), lambda **k: kr.PLLayer([6], 0.5, 2.0, 1, **k)),
}
# One of each family. The rest share their code, and skip the tests that take longest.
MAIN = ["lbdn", "conv2d", "padded_conv2d", "ren", "r2dn", "peak_ren", "continuous_ren", "monotone"]


def model_of(name, **kwargs):
    shape, make = LAYERS[name]
    return sequential(shape, make(**kwargs))


def robust_layer(model):
    return getattr(model.layers[0], "cell", model.layers[0])


def samples(name, batch=4, steps=5):
    return normal(batch, *(size or steps for size in LAYERS[name][0]))
