"""Our layers inside other projects' trainers."""

import keras
import numpy as np
import pytest

import keras_robust as kr
from tests.helpers import assert_close, normal, numpy, only_on, sequential

pytestmark = pytest.mark.long
on_torch = only_on("torch", reason="the host is built on torch")


@on_torch
@pytest.mark.parametrize(
    ("algorithm", "options"),
    [("PPO", {"n_steps": 32, "batch_size": 16}), ("SAC", {"learning_starts": 48, "batch_size": 8})],
)
def test_stable_baselines_learns_saves_and_loads(algorithm, options, tmp_path):
    baselines = pytest.importorskip("stable_baselines3")

    class Features(baselines.common.torch_layers.BaseFeaturesExtractor):
        def __init__(self, space):
            super().__init__(space, 4)
            self.layer = kr.LBDNLayer([8], 4, gamma=2.0, name="features")
            self.layer.build((None, *space.shape))

        def forward(self, observations):
            return self.layer(observations)

    kind, policy = getattr(baselines, algorithm), {"features_extractor_class": Features}
    agent = kind("MlpPolicy", "Pendulum-v1", policy_kwargs=policy, device="cpu", seed=0, **options)
    layer = getattr(agent.policy, "actor", agent.policy).features_extractor.layer
    x = normal(5, 3)
    before = numpy(layer(x))
    agent.learn(64).save(tmp_path / "agent.zip")
    assert abs(numpy(layer(x)) - before).max() > 1e-4 and kr.verify(layer)
    loaded = kind.load(tmp_path / "agent.zip", device="cpu")
    assert_close(*(one.predict(x, deterministic=True)[0] for one in (loaded, agent)), 0)


@on_torch
def test_lightning_fits_and_restores_a_checkpoint(tmp_path):
    import torch

    lightning = pytest.importorskip("lightning")

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            cell = kr.RENCell(2, 3, 1, name="cell")
            layers = kr.SandwichDense(3, name="first"), keras.layers.RNN(cell, name="second")
            self.model = keras.Sequential([keras.Input((None, 2)), *layers], name="model")

        def training_step(self, x):
            with kr.freeze_explicit(self.model):
                return ((self.model(x) - 1) ** 2).mean()

        def validation_step(self, x):  # Lightning runs this in inference mode.
            return self.training_step(x)

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), 0.05)

    module, x = Module(), torch.as_tensor(normal(16, 4, 2))
    before, batches = numpy(module.training_step(x)), torch.utils.data.DataLoader(x, 4)
    trainer = lightning.Trainer(
        accelerator="cpu", max_epochs=4, default_root_dir=tmp_path, enable_progress_bar=False
    )
    trainer.fit(module, batches, batches)
    trainer.validate(module, batches)
    assert numpy(module.training_step(x)) < before / 2 and kr.verify(module.model)
    trainer.save_checkpoint(tmp_path / "last.ckpt")
    assert_close(Module.load_from_checkpoint(tmp_path / "last.ckpt").model(x), module.model(x), 0)


def regressor(X, y, gamma):
    model = sequential(X.shape[1:], kr.LBDNLayer([4], 1, gamma))
    model.compile(keras.optimizers.Adam(0.1), "mse", jit_compile=False)
    return model


def test_a_grid_search_finds_the_bound_that_the_data_need():
    from sklearn.model_selection import GridSearchCV

    X = normal(64, 2)
    wrapper = keras.wrappers.SKLearnRegressor(regressor)
    grid = {"model_kwargs": [{"gamma": 0.1}, {"gamma": 4.0}]}
    search = GridSearchCV(
        wrapper, grid, cv=[(np.arange(32), np.arange(32, 64))], error_score="raise"
    )
    best = search.fit(X, 2 * X[:, 0], epochs=15, verbose=0).best_estimator_
    assert kr.lipschitz_bound(best.model_) == pytest.approx(4) and search.best_score_ > 0.5
