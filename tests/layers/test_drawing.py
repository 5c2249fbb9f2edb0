import keras
import pytest

from keras_robust.layers._drawing import draw
from tests.helpers import assert_close

initializers = keras.initializers


@pytest.mark.parametrize(
    ("initializer", "shape"),
    [
        (initializers.GlorotNormal(1), (7, 3)),
        (initializers.HeUniform(2), (300, 250)),
        (initializers.VarianceScaling(3.0, "fan_out", "untruncated_normal", 3), (1, 5)),
        (initializers.LecunNormal(4), (2, 3, 4)),
    ],
)
def test_a_draw_is_the_initializers_own(initializer, shape):
    assert_close(draw(initializer, shape), initializer(shape), 1e-6)
