import keras
import numpy as np
import pytest
from keras import ops

import keras_robust as kr
from tests.helpers import (
    BACKEND,
    assert_close,
    built,
    compiled,
    gradients,
    jacobian,
    normal,
    numpy,
    once,
    randomize,
    sequential,
    tensor,
)

LAYERS = {
    "orthogonal": lambda **k: kr.OrthogonalDense(**k),
    "narrow": lambda **k: kr.MonotoneLayer([2], 0.5, 2, "tanh", **k),
    "splitting": lambda **k: kr.MonotoneLayer([2, 1], 0.1, 10, **k),
    "square": lambda **k: kr.MonotoneLayer([4], 0.5, 2, use_bias=False, **k),
    "deep": lambda **k: kr.MonotoneLayer([5, 9, 3], 0.1, 10, **k),
    "bi_lipschitz": lambda **k: kr.BiLipschitzLayer([6, 6], 0.2, 5, **k),
}


@pytest.mark.sweep
@once
@pytest.mark.parametrize("name", LAYERS)
@pytest.mark.parametrize("scale", [0, 0.1, 1, 1e3])
def test_both_bounds_and_the_round_trip_at_every_scale(name, scale, x64):
    layer, exact = (
        randomize(built(LAYERS[name](), 4), scale),
        built(LAYERS[name](dtype="float64"), 4),
    )
    exact.set_direct(layer.get_direct())
    assert (
        kr.verify(layer)
        and kr.verify(exact)
        and kr.lipschitz_bound(layer) == pytest.approx(layer.upper)
    )
    for seed in range(3):
        J = jacobian(layer, normal(4, seed=seed))
        least = (
            np.linalg.eigvalsh(J + J.T)[0] / 2
            if isinstance(layer, kr.MonotoneLayer)
            else np.linalg.norm(J, -2)
        )
        assert layer.lower * (1 - 1e-4) <= least and np.linalg.norm(J, 2) <= layer.upper * (
            1 + 1e-4
        )
    a, b = (normal(200, 4, seed=k, dtype="float64") for k in range(2))
    y = exact(tensor(a))
    slopes = np.linalg.norm(numpy(y - exact(tensor(b))), axis=1) / np.linalg.norm(a - b, axis=1)
    assert layer.lower * (1 - 1e-8) <= slopes.min() and slopes.max() <= layer.upper * (1 + 1e-8)
    # Eager TensorFlow would take seconds over the thousands of steps.
    inverse = compiled(exact.inverse, xla=False) if BACKEND == "tensorflow" else exact.inverse
    assert_close(inverse(y), a, 1e-6)


@pytest.mark.sweep
@pytest.mark.parametrize("sign", [1, -1])
def test_training_reaches_each_bound_and_cannot_break_it(sign):
    model, x = sequential((2,), kr.MonotoneLayer([4, 4], 0.5, 4)), normal(16, 2)
    model.compile(
        keras.optimizers.Adam(0.05),
        lambda _, y: sign * ops.mean(ops.log(ops.sum((y[8:] - y[:8]) ** 2, -1))),
    )
    for _ in range(150):
        model.train_on_batch(x, x)
    slopes = np.divide(*(np.linalg.norm(z[8:] - z[:8], axis=1) for z in (numpy(model(x)), x)))
    assert slopes.min() >= 0.4999 and slopes.max() <= 4.0001 and kr.verify(model)
    assert slopes.min() < 0.51 if sign > 0 else slopes.max() > 3.9


@pytest.mark.long
@pytest.mark.parametrize(("ratio", "activation"), [(4, "tanh"), (1000, "relu")])
def test_the_inverse_compiles_and_never_fails_silently(ratio, activation):
    layer = randomize(built(kr.MonotoneLayer([8, 8], 1 / ratio, 1, activation), 3))
    x = normal(5, 2, 3)
    y = numpy(layer(x)).astype("float32")
    y[0, 0] = np.nan
    found = numpy(layer.inverse(y))
    assert np.isnan(found[0, 0]).all()
    assert_close(found[1:], x[1:], 1e-5 * ratio)
    with pytest.raises(RuntimeError, match="did not converge for 9 of 10"):
        layer.inverse(y, max_iterations=1)
    if BACKEND != "torch":
        assert_close(compiled(lambda y: layer.inverse(y), False)(y[1:]), x[1:], 1e-5 * ratio)
        assert np.isnan(
            numpy(compiled(lambda y: layer.inverse(y, max_iterations=1), True)(y))
        ).all()


@pytest.mark.sweep
@pytest.mark.parametrize("activation", ["tanh", "relu"])
def test_the_inverses_gradient_matches_differences(activation, x64):
    layer = randomize(
        built(kr.BiLipschitzLayer([4, 3], 0.3, 3, 1, activation, dtype="float64"), 2), 0.5
    )
    y = keras.Variable(normal(3, 2, dtype="float64"), dtype="float64")

    def loss():
        return (layer.inverse(y.value + 0) ** 3)[1, 0]

    variables = [y, *layer.weights]
    found, changes = (
        gradients(loss, variables),
        [normal(*v.shape, dtype="float64") for v in variables],
    )
    values, centres = [], numpy([v.value for v in variables])
    for h in (1e-6, -1e-6):
        for variable, centre, change in zip(variables, centres, changes, strict=True):
            variable.assign(np.array(centre + h * change))
        values.append(numpy(loss()))
    slope = sum(np.sum(g * change) for g, change in zip(found, changes, strict=True))
    assert slope == pytest.approx((values[0] - values[1]) / 2e-6, rel=1e-5)


def test_a_pl_layer_has_its_minimum_where_it_says():
    layer, x = randomize(built(kr.PLLayer([8], 0.5, 2), 3)), keras.Variable(normal(100, 3))
    point, value = numpy(layer.minimum())
    assert_close(layer(point[None].astype("float32"))[0, 0], value)
    excess, [slopes] = (
        numpy(layer(x.value + 0))[:, 0] - value,
        gradients(lambda: ops.sum(layer(x.value + 0)), [x]),
    )
    assert np.all(excess > 0) and np.all(np.sum(slopes**2, 1) >= 2 * 0.5**2 * excess * (1 - 1e-4))
    with pytest.raises(ValueError, match="quadratic"):
        kr.lipschitz_bound(layer)


@once
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (([4], 0, 1), "lower=0"),
        (([4], 2, 2), "above `lower`"),
        (([4], 1, np.inf), "upper=inf"),
        (([], 1, 2), "hidden_units"),
        (([4], 1, 2, 0), "depth=0"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ValueError, match=message):
        kr.BiLipschitzLayer(*arguments)
