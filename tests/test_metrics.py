import numpy as np
import pytest

import keras_robust as kr

# Margins of 1.5 and 1.4 lie on either side of √2. Then a wrong class, a tie, and two non-numbers.
LOGITS = np.array([[1.5, 0, 0], [0, 1.4, 0], [9, 0, 0], [0, 5, 5], [np.inf, 0, 0], [9, np.nan, 0]])
LABELS = np.array([0, 1, 2, 1, 0, 0])


@pytest.mark.parametrize(
    "labels", [LABELS, LABELS[:, None], np.eye(3)[LABELS], 0.7 * np.eye(3)[LABELS] + 0.1]
)
def test_known_values(labels):
    assert float(kr.CertifiedAccuracy(0.5, 2)(labels, LOGITS)) == pytest.approx(1 / 6)
    assert float(kr.CertifiedAccuracy(0, 2)(labels, LOGITS)) == pytest.approx(2 / 6)
    weights = np.array([3.0, 1, 0, 0, 0, 0])
    assert float(kr.CertifiedAccuracy(0.5, 2)(labels, LOGITS, weights)) == pytest.approx(0.75)


def test_a_single_logit_and_labels_out_of_range():
    logits = np.array([[1.1], [-1.1], [0.9], [1.1]])
    assert float(kr.CertifiedAccuracy(0.5, 2)(np.array([1, 0, 1, 0]), logits)) == 0.5
    assert float(kr.CertifiedAccuracy(0, 1)(np.array([2, -1, 2, 2]), logits)) == 0
    assert float(kr.CertifiedAccuracy(0, 1)(LABELS + 3, LOGITS)) == 0


def test_config_and_bad_arguments():
    config = kr.CertifiedAccuracy(0.5, 2, name="half").get_config()
    copy = kr.CertifiedAccuracy.from_config(config)
    assert (copy.radius, copy.gamma, copy.name) == (0.5, 2, "half")
    with pytest.raises(ValueError, match="gamma=0"):
        kr.CertifiedAccuracy(0.5, 0)
