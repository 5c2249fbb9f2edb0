"""Files that released versions wrote must open, on every backend, and give the same outputs.

Never rewrite one. To add those of a new layer, list it in `zoo.py` and run
`python -m tests.test_saved_files NAME`.
"""

import gzip
import pickle
import sys

import keras
import numpy as np
import pytest

import keras_robust as kr
from keras_robust import _graph
from tests.helpers import ROOT, assert_close, normal, numpy, randomize, sequential
from tests.zoo import LAYERS, model_of, robust_layer, samples

FOLDER = ROOT / "tests" / "saved"
EXPLICIT = ["explicit_ren", "explicit_ren_cell", "explicit_r2dn"]


def fresh_model(name):
    if name == "youla":
        loop = kr.Youla(([[1.1]], [[1.0]], [[1.0]], 0), kr.RENCell(2, 4, 1), input_limit=3.0)
        randomize(loop.cell.parameter, 0.5, seed=np.random.randint(1000))
        return sequential((None, 1), loop)
    if name == "youla_model":
        ren = kr.REN(2, 3, 1, return_sequences=True, seed=0)
        plant = sequential((None, 1), keras.layers.Rescaling(0.5, 1.0), ren)
        randomize(ren, 0.5)
        loop = kr.Youla(plant, kr.RENCell(2, 4, 1), None, None, [[-3], [1]], 0.2, set_points=True)
        randomize(loop.cell.parameter, 0.5, seed=np.random.randint(1000))
        return sequential((None, 2), loop)
    if name == "pairwise":
        body = kr.SpaceToDepth(2), kr.OrthogonalDense(units=6), kr.GroupSort(3)
        scaling = keras.layers.Dense(2, trainable=False)
        return sequential((3, 2), scaling, *body, keras.layers.Flatten(), keras.layers.Dense(3))
    model = model_of(name.removeprefix("explicit_"))
    randomize(robust_layer(model), 0.5, seed=np.random.randint(1000))
    return kr.to_explicit(model) if name in EXPLICIT else model


@pytest.mark.parametrize("name", [*LAYERS, *EXPLICIT, "youla", "youla_model", "pairwise"])
def test_released_files_open_whole(name):
    known = np.load(FOLDER / f"{name}.npz")
    from_weights = fresh_model(name)
    from_weights.load_weights(FOLDER / f"{name}.weights.h5")
    for model in (keras.saving.load_model(FOLDER / f"{name}.keras"), from_weights):
        assert_close(model(known["x"]), known["y"], 1e-4)


def test_a_released_pairwise_loss_and_metric_find_their_model():
    known, model = (
        np.load(FOLDER / "pairwise.npz"),
        keras.saving.load_model(FOLDER / "pairwise.keras"),
    )
    share = np.mean(kr.certified_radius(model, known["x"], tight=True) > 0.1)
    assert 0 < share < 1
    model.jit_compile = False  # The file asks for it, and on torch that takes over a minute.
    assert model.evaluate(known["x"], known["y"].argmax(1), verbose=0)[1] == pytest.approx(share)


def test_keras_still_rebuilds_a_loss_inside_the_models_compile_from_config():
    """A pairwise loss finds its model by that name on the call stack."""
    seen = []

    class Spy(keras.losses.MeanSquaredError):
        @classmethod
        def from_config(cls, config):
            seen.append(_graph.model_being_compiled())
            return super().from_config(config)

    model = sequential((2,), keras.layers.Dense(1))
    model.compile("sgd", Spy())
    with keras.saving.custom_object_scope({"Spy": Spy}):
        model.compile_from_config(model.get_compile_config())
    assert seen == [model] and _graph.model_being_compiled() is None


def test_released_pickles_load():
    found = pickle.loads(gzip.decompress((FOLDER / "format_1.pickle.gz").read_bytes()))
    assert all(item is getattr(kr, name) for name, item in found["names"].items())
    assert found["guarantees"] == [kr.Lipschitz(2), kr.Passive(0.1), kr.IQC(-1, 0, 1)]
    assert [len(weights) for weights in found["explicit"]] == [4, 2, 12, 13]
    assert found["report"].ok and found["loss"].gamma == 2
    for model, x, y in found["models"]:
        assert_close(model(x), y, 1e-4)


def test_a_released_pickle_of_a_fit_loads():
    found = pickle.loads(gzip.decompress((FOLDER / "format_2.pickle.gz").read_bytes()))
    assert all(item is getattr(kr, name) for name, item in found["names"].items())
    assert found["guarantees"] == [kr.Lipschitz(2), kr.Passive(0.1)] and found["verified"].ok
    fit = found["fit"]
    assert_close(fit.simulate(found["u"], found["y_start"]), found["run"], 1e-4)
    assert str(fit) == found["report"] and kr.verify(fit.model)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        assert not (FOLDER / f"{name}.keras").exists()
        model = fresh_model(name)
        if name == "pairwise":
            metrics, x = [kr.PairwiseAccuracy(model, 0.1)], normal(16, 3, 2)
            model.compile("sgd", kr.PairwiseCrossentropy(model, 0.2), metrics=metrics)
        elif name.startswith("youla"):
            x = normal(3, 7, model.input_shape[-1])
        else:
            x = samples(name.removeprefix("explicit_"))
        model.save(FOLDER / f"{name}.keras")
        model.save_weights(FOLDER / f"{name}.weights.h5")
        np.savez(FOLDER / f"{name}.npz", x=x, y=numpy(model(x)))
