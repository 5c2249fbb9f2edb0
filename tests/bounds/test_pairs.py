"""`PairwiseCrossentropy` and `PairwiseAccuracy`."""

import pickle

import keras
import numpy as np
import pytest
from keras import layers
from scipy.special import logsumexp

import keras_robust as kr
from tests.helpers import BACKEND, assert_close, normal, numpy, once, sequential


def parts(classes):
    body = [layers.Rescaling(3.0), kr.OrthogonalDense(units=4), kr.GroupSort()]
    return [*body, layers.Dense(classes), layers.Dropout(0.0)]


@keras.saving.register_keras_serializable("tests")
class Own(keras.Model):
    def __init__(self, classes, **kwargs):
        super().__init__(**kwargs)
        self.classes, self.parts = classes, parts(classes)

    def get_config(self):
        return {"classes": self.classes}

    def call(self, x):
        for part in self.parts:
            x = part(x)
        return x


def blobs(classes, count=96):
    y = np.arange(count) % max(classes, 2)
    return np.float32(np.eye(3)[y] + 0.3 * normal(count, 3)), y


def compiled(model, radius=0.3):
    loss, metric = kr.PairwiseCrossentropy(model, 0.4), kr.PairwiseAccuracy(model, radius)
    model.compile(keras.optimizers.Adam(0.05), loss, metrics=[metric])
    return model


def proven(model, x, y, radius=0.3):
    logits = numpy(model(x))
    found = logits.argmax(1) if logits.shape[1] > 1 else logits[:, 0] > 0
    return np.mean((found == y) & (kr.certified_radius(model, x, tight=True) > radius))


def test_known_values():
    model, (x, y) = sequential((3,), *parts(3)), blobs(3, 6)
    logits, kernel = numpy(model(x)), numpy(model.layers[3].kernel)
    bounds = 3 * np.linalg.norm(kernel[:, :, None] - kernel[:, None], axis=0) + np.eye(3)
    distances = (logits[range(6), y][:, None] - logits) / bounds[y]
    expected = logsumexp(7 * (0.4 - distances) * (1 - np.eye(3)[y]), axis=1)
    loss = kr.PairwiseCrossentropy(model, 0.4, 7, reduction=None)
    for labels in (y, y[:, None], np.eye(3)[y]):
        assert_close(loss(labels, logits), expected)
    assert np.isnan(numpy(loss(y + 1, logits))).tolist() == [False, False, True] * 2
    assert np.isnan(numpy(loss(0.7 * np.eye(3)[y] + 0.1, logits))).all()


@pytest.mark.long
@pytest.mark.parametrize(
    ("classes", "is_own", "is_one_hot"), [(3, False, False), (3, True, True), (1, False, False)]
)
def test_it_trains_resumes_and_reports_what_is_proven(classes, is_own, is_one_hot, tmp_path):
    model, (x, y) = Own(classes) if is_own else sequential((3,), *parts(classes)), blobs(classes)
    model(x)
    labels = np.eye(3)[y] if is_one_hot else y
    options = {"class_weight": {0: 1.0, 1: 2.0, 2: 1.0}, "shuffle": False, "verbose": 0}
    logs = compiled(model).fit(x, labels, epochs=15, validation_data=(x, labels), **options).history
    assert logs["val_pairwise_accuracy"][-1] == pytest.approx(proven(model, x, y))
    assert logs["pairwise_accuracy"][-1] > max(0.7, logs["pairwise_accuracy"][0])
    model.save(tmp_path / "model.keras")
    loaded = keras.saving.load_model(tmp_path / "model.keras")
    for one in (model, loaded):
        one.fit(x, labels, epochs=2, **options)
    assert_close(loaded(x), model(x), 1e-4)
    assert loaded.evaluate(x, labels, verbose=0)[1] == pytest.approx(proven(loaded, x, y))
    bare = keras.saving.load_model(tmp_path / "model.keras", compile=False)
    assert proven(bare, x, y) == pytest.approx(logs["val_pairwise_accuracy"][-1])


@pytest.mark.long
@once
def test_a_pickled_or_served_model_keeps_its_meaning():
    model, (x, y) = compiled(sequential((3,), *parts(3))), blobs(3)
    model.fit(x, y, epochs=5, verbose=0)
    found = pickle.loads(pickle.dumps(model)).evaluate(x, y, verbose=0)[1]
    assert found == pytest.approx(proven(kr.to_explicit(model), x, y))


@pytest.mark.long
@pytest.mark.sweep
@pytest.mark.parametrize("last", [lambda: layers.Dense(3), lambda: kr.SandwichDense(3)])
def test_any_body_with_a_fixed_bound_never_reports_more_than_is_proven(last):
    frozen = layers.Dense(5, "relu", trainable=False)
    model, (x, y) = sequential((3,), frozen, kr.LBDNLayer([8], 4, 2.0), last()), blobs(3)
    compiled(model, 0.05).fit(x, y, epochs=10, verbose=0)
    assert 0.2 < model.evaluate(x, y, verbose=0)[1] <= proven(model, x, y, 0.05) + 1e-6


def test_the_metric_beside_another_loss():
    model, (x, y) = sequential((3,), *parts(3)), blobs(3)
    loss = keras.losses.SparseCategoricalCrossentropy(from_logits=True)
    model.compile(keras.optimizers.Adam(0.05), loss, metrics=[kr.PairwiseAccuracy(model, 0.3)])
    model.fit(x, y, epochs=3, verbose=0)
    found = model.evaluate(x, y, verbose=0)[1]
    assert np.isnan(found) if BACKEND == "jax" else found == pytest.approx(proven(model, x, y))


def test_a_bound_that_has_gone_stale_is_an_error():
    scaling, (x, y) = layers.Normalization(), blobs(3)
    model = compiled(sequential((3,), scaling, *parts(3)))
    model.evaluate(x, y, verbose=0)
    scaling.adapt(x)
    with pytest.raises(ValueError, match="perhaps by `adapt`"):
        model.evaluate(x, y, verbose=0)


def shared():
    x, dense = keras.Input((3,)), layers.Dense(3, name="culprit")
    return keras.Model(x, dense(dense(x)))


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda: sequential((3,), layers.Dense(3, name="culprit"), layers.Dense(2)), "'culprit'"),
        (
            lambda: sequential((3,), kr.LBDNLayer([2], 2, trainable_gamma=True, name="culprit")),
            "'culprit'",
        ),
        (
            lambda: sequential(
                (3,), layers.BatchNormalization(center=False, scale=False, name="culprit")
            ),
            "'culprit'",
        ),
        (shared, "'culprit'"),
        (lambda: sequential((3,), layers.Dense(3, "softmax")), "logits"),
        (lambda: sequential((3,), layers.Dense(1, "sigmoid")), "logits"),
        (lambda: sequential((2, 3), layers.Dense(3)), r"\(batch, classes\)"),
        (lambda: Own(2), "built"),
        (lambda: 1.0, "model=1.0"),
    ],
)
@pytest.mark.parametrize("kind", [kr.PairwiseCrossentropy, kr.PairwiseAccuracy])
def test_models_that_it_cannot_follow_are_refused(kind, model, message):
    with pytest.raises(ValueError, match=message):
        kind(model(), 1.0)


def test_a_loss_that_is_loaded_apart_from_its_model_says_so():
    loss = kr.PairwiseCrossentropy(sequential((3,), *parts(3)), 1.0)
    with pytest.raises(ValueError, match="apart from its model"):
        type(loss).from_config(loss.get_config())(np.zeros(1), normal(1, 3))
    with pytest.raises(ValueError, match="radius=0"):
        kr.PairwiseCrossentropy(sequential((3,), *parts(3)), 0)


@pytest.mark.parametrize(
    "read", [lambda kernel: kernel, lambda kernel: keras.ops.transpose(kernel)]
)
def test_a_last_kernel_that_is_also_used_earlier_is_refused(read):
    class Tied(keras.Model):
        def __init__(self):
            super().__init__()
            self.head = layers.Dense(3)
            self.head.build((None, 3))

        def call(self, x):
            return self.head(keras.ops.matmul(x, read(self.head.kernel)))

    model = Tied()
    model(normal(1, 3))
    before = model.get_weights()
    with pytest.raises(ValueError, match="also uses the weights of"):
        kr.PairwiseAccuracy(model, 0.3)
    assert_close(model.get_weights(), before, 0)


class Decoding(keras.Model):
    """It multiplies by a matrix that `read` takes from its own first layer."""

    def __init__(self, first, read):
        super().__init__()
        self.first, self.read, self.head = first, read, layers.Dense(3)
        self(normal(1, 3))

    def call(self, x):
        return self.head(keras.ops.matmul(self.first(x), self.read(self.first)))


@pytest.mark.parametrize("trainable", [True, False])
@pytest.mark.parametrize(
    "read",
    [lambda layer: layer.explicit().B, lambda layer: layer.weights[0][:3]],
    ids=["explicit", "direct"],
)
def test_a_robust_layers_weights_that_are_also_used_outside_it_are_refused(read, trainable):
    model = Decoding(kr.SandwichDense(3, name="shared", trainable=trainable), read)
    before = model.get_weights()
    with pytest.raises(ValueError, match="also uses the weights of 'shared' through"):
        kr.PairwiseAccuracy(model, 0.3)
    assert_close(model.get_weights(), before, 0)


@pytest.mark.long
@pytest.mark.parametrize("units", [3, 200])
def test_shared_weights_that_cannot_move_the_bound_are_taken(units):
    model = Decoding(kr.OrthogonalDense(units=units), lambda layer: layer.explicit().Q)
    x, y = normal(200, 3), np.arange(200) % 3
    model.compile(
        keras.optimizers.Adam(0.1),
        kr.PairwiseCrossentropy(model, 0.3),
        metrics=[kr.PairwiseAccuracy(model, 0.1)],
    )
    model.fit(x, y, epochs=2, verbose=0)
    right = model.predict(x, verbose=0).argmax(axis=1) == y
    proven = np.mean(right * kr.certified_radius(model, x, tight=True, verbose=0) > 0.1)
    assert 0 < model.evaluate(x, y, verbose=0)[-1] == pytest.approx(proven)


@pytest.mark.parametrize("policy", ["mixed_float16", "mixed_bfloat16"])
def test_rounded_weights_do_not_pass_for_shared_ones(policy):
    model = sequential((6,), kr.LBDNLayer([30, 30], 5, gamma=3, dtype=policy), layers.Dense(3))
    assert 3 <= kr.PairwiseAccuracy(model, 0.3).get_config()["model"]["gamma"] < 3.1


def test_half_precision_elsewhere_does_not_hide_a_slightly_shared_last_kernel():
    model = Decoding(
        kr.LBDNLayer([8, 8], 3, dtype="mixed_bfloat16"), lambda _: np.eye(3, dtype="f")
    )
    model.read = lambda _: keras.ops.eye(3) + 0.01 * model.head.kernel
    with pytest.raises(ValueError, match=f"also uses the weights of '{model.head.name}' through"):
        kr.PairwiseAccuracy(model, 0.3)


@pytest.mark.parametrize("is_served", [False, True])
def test_a_recurrent_layer_keeps_its_bound_and_its_weights(is_served):
    body = kr.REN(3, 4, 2, kr.Lipschitz(2.0), return_sequences=False)
    model = sequential((5, 2), body, layers.Dense(3))
    model = kr.to_explicit(model) if is_served else model
    before = model.get_weights()
    assert kr.PairwiseAccuracy(model, 0.3).get_config()["model"]["gamma"] == pytest.approx(2, 1e-3)
    assert_close(model.get_weights(), before, 0)
