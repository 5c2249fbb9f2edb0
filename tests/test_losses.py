import keras
import numpy as np
import pytest
from scipy.special import log_expit, log_softmax

import keras_robust as kr
from tests.helpers import normal, sequential

LOGITS, LABELS, WEIGHTS = normal(4, 3), np.array([0, 2, 1, 1]), np.array([1.0, 0.0, 2.0, 1.0])


@pytest.mark.parametrize("labels", [LABELS, LABELS[:, None], np.eye(3)[LABELS]])
def test_known_values(labels):
    handicapped = 4 * (LOGITS - 2**0.5 * 2 * 0.3 * np.eye(3)[LABELS])
    expected = -log_softmax(handicapped, axis=1)[range(4), LABELS]
    loss = kr.CertifiedCrossentropy(0.3, 2, temperature=4)
    assert float(loss(labels, LOGITS)) == pytest.approx(expected.mean(), rel=1e-5)
    assert float(loss(labels, LOGITS, WEIGHTS)) == pytest.approx((WEIGHTS * expected).mean(), 1e-5)


def test_a_single_logit():
    loss = kr.CertifiedCrossentropy(0.5, 2)(np.array([1, 0]), np.array([[3.0], [3.0]]))
    assert float(loss) == pytest.approx(-log_expit(np.array([2.0, -4.0])).mean(), rel=1e-5)


def test_bad_labels_and_arguments():
    loss = kr.CertifiedCrossentropy(0.5, 1)
    assert np.isnan(float(loss(LABELS + 1, LOGITS)))
    with pytest.raises(ValueError, match=r"y_true.shape=\(4, 2\)"):
        loss(np.ones((4, 2)), LOGITS)
    for arguments, name in [((-1, 1), "radius"), ((1, 0), "gamma"), ((1, 1, 0), "temperature")]:
        with pytest.raises(ValueError, match=f"Received: {name}="):
            kr.CertifiedCrossentropy(*arguments)


@pytest.mark.long
def test_training_raises_certified_accuracy_and_survives_saving(tmp_path):
    model, y = sequential((3,), kr.LBDNLayer([8], 3)), np.arange(30) % 3
    x, weights = 2 * np.eye(3)[y] + 0.1 * normal(30, 3), np.ones(30)
    loss, metric = kr.CertifiedCrossentropy(0.5, 1, 4), kr.CertifiedAccuracy(0.5, 1)
    model.compile(keras.optimizers.Adam(0.05), loss, weighted_metrics=[metric])
    history = model.fit(x, y, sample_weight=weights, epochs=40, verbose=0).history
    assert history["certified_accuracy"][0] < 0.7 and history["certified_accuracy"][-1] == 1
    model.save(tmp_path / "m.keras")
    loaded = keras.saving.load_model(tmp_path / "m.keras")
    assert loaded.evaluate(x, y, verbose=0) == pytest.approx(model.evaluate(x, y, verbose=0))


@pytest.mark.parametrize("head", ["softmax", "sigmoid"])
@pytest.mark.parametrize("role", ["loss", "metric"])
def test_fit_refuses_probabilities(head, role):
    model = sequential((2,), keras.layers.Dense(3, head))
    if role == "loss":
        model.compile("sgd", kr.CertifiedCrossentropy(gamma=1.0, radius=0.1))
    else:
        metric = kr.CertifiedAccuracy(gamma=1.0, radius=0.1)
        model.compile("sgd", "sparse_categorical_crossentropy", metrics=[metric])
    with pytest.raises((ValueError, RuntimeError), match="Expected `y_pred` to hold logits"):
        model.fit(normal(4, 2), np.arange(4) % 3, verbose=0)
