"""Models with a `call` of their own, which are bounded through their traces."""

import keras
import numpy as np
import pytest
from keras import layers, ops

import keras_robust as kr
from tests.helpers import BACKEND, assert_close, largest_gain, normal, only_on, sequential


class Classifier(keras.Model):
    def __init__(self, **kwargs):
        super().__init__(**kwargs)
        self.flip, self.drop = layers.RandomFlip(), layers.Dropout(0.5)
        self.convolution = kr.SandwichConv2D(2, 3, activation="relu", padding="same")
        self.head = kr.LBDNLayer([8], 3, gamma=4.0)

    def call(self, x, training=False):
        h = self.convolution(self.flip(x, training=training) / 2)
        return self.head(self.drop(ops.reshape(h, (ops.shape(h)[0], -1))))


def subclass(call, base=layers.Layer, shape=(3,)):
    """Built, around a layer whose bound is 2."""

    def start(self):
        base.__init__(self, name="culprit")
        self.inner = kr.LBDNLayer([4], shape[-1], gamma=2.0)

    layer = type("Own", (base,), {"__init__": start, "call": call})()
    layer(normal(2, *shape))
    layer.build((None, *shape))  # Keras keeps no shape if it could not trace the call.
    return layer


@pytest.mark.long
def test_a_subclass_is_bounded_served_and_lowered(tmp_path):
    model, x = Classifier(), normal(5, 4, 4, 1)
    expected, calls = model.predict(x, verbose=0), len(model.head._inbound_nodes)
    assert kr.lipschitz_bound(model) == pytest.approx(2)
    assert len(model.head._inbound_nodes) == calls
    top = np.sort(expected)
    assert_close(kr.certified_radius(model, x), (top[:, -1] - top[:, -2]) / 2 / 2**0.5)
    assert_close(kr.to_numpy(model)(x), expected)
    kr.to_explicit(model).save(tmp_path / "served.keras")
    served = keras.saving.load_model(tmp_path / "served.keras")
    assert_close(served.predict(x, verbose=0), expected)
    assert not any(hasattr(layer, "explicit") for layer in served.layers)
    assert "model_radius" in kr.export_c(model, tmp_path, tight=False)[1].read_text()


def test_a_served_lambda_saves_and_loads_in_safe_mode(tmp_path):
    scale = normal(3, 2)
    model = sequential(
        (3,), layers.Lambda(lambda x: ops.abs(x @ scale)[:, :1]), kr.SandwichDense(2)
    )
    kr.to_explicit(model).save(tmp_path / "served.keras")
    x = normal(4, 3)
    assert_close(keras.saving.load_model(tmp_path / "served.keras")(x), model(x))


class Mixer(layers.Layer):
    def build(self, x_shape):
        self.kernel = self.add_weight((x_shape[-1], x_shape[-1]), "random_normal")

    def call(self, x, skip, scale=1.0):
        self.add_loss(ops.sum(self.kernel))
        return {"sum": scale * ops.matmul(x, self.kernel) + skip}


def test_own_weights_several_arguments_and_losses():
    x, mixer = keras.Input((3,)), Mixer()
    model = keras.Model(x, mixer(x, skip=0 * x, scale=3.0)["sum"])
    for _ in range(2):  # The weights are read afresh each time.
        assert kr.lipschitz_bound(model) == pytest.approx(largest_gain(model, normal(3)), rel=1e-5)
        mixer.kernel.assign(normal(3, 3))


def test_a_subclass_with_a_dict_of_inputs():
    class Pair(keras.Model):
        def call(self, inputs):
            return ops.concatenate([inputs["a"], 3 * inputs["b"]], -1)

    model, x = Pair(), {"a": normal(4, 1), "b": normal(4, 2)}
    model(x)
    assert kr.lipschitz_bound(model) == pytest.approx(3)
    assert_close(kr.to_numpy(model)(x), model(x))
    assert_close(kr.to_explicit(model)(x), model(x))


def test_a_position_embedding_is_a_constant():
    class Positions(layers.Layer):
        def __init__(self):
            super().__init__()
            self.table = layers.Embedding(4, 3)

        def call(self, x):
            return 2 * x + self.table(ops.arange(4))

    x = keras.Input((4, 3))
    model = keras.Model(x, Positions()(x))
    assert kr.lipschitz_bound(model) == pytest.approx(2)
    assert_close(kr.to_numpy(model)(normal(2, 4, 3)), model(normal(2, 4, 3)))
    bare = keras.Model(x, x + layers.Embedding(4, 3)(ops.arange(4)))
    assert kr.lipschitz_bound(bare) == pytest.approx(1)


def test_a_branch_on_training_is_read_as_at_inference():
    layer = subclass(lambda self, x, training=True: self.inner(x) * (1 if training else 5))
    assert kr.lipschitz_bound(layer) == pytest.approx(10)


def is_traced(x):
    return isinstance(x, keras.KerasTensor)


LIES = {
    "traced": lambda self, x: self.inner(x) * (1 if is_traced(x) else 1.001),
    "large": lambda self, x: self.inner(x) * (9 if not is_traced(x) and ops.max(x) > 100 else 1),
    "small": lambda self, x: self.inner(x) * (9 if not is_traced(x) and ops.max(x) < 0.1 else 1),
    "batch": lambda self, x: self.inner(x) / x.shape[0],
    "single": lambda self, x: self.inner(x) * (9 if x.shape[0] == 1 else 1),
    "offset": lambda self, x: 1e8 + self.inner(x) * (1 if is_traced(x) else 2),
    "noise": lambda self, x: self.inner(x) + float(np.random.normal()),
    "centred": lambda self, x: self.inner(x if is_traced(x) else x - ops.mean(x, 0)),
}


@pytest.mark.parametrize("name", LIES)
@pytest.mark.parametrize("use", [kr.lipschitz_bound, kr.to_explicit, kr.to_numpy])
def test_a_trace_that_lies_is_refused(name, use):
    with pytest.raises(ValueError, match="'culprit'.*differs from its real call"):
        use(subclass(LIES[name]))


@only_on("jax", "tensorflow", reason="torch does not compile the call")
def test_a_branch_on_being_compiled_is_refused():
    framework = __import__(BACKEND)

    def call(self, x):
        if BACKEND == "jax":
            return self.inner(x) * (9 if isinstance(x, framework.core.Tracer) else 1)
        return self.inner(x) * (1 if framework.executing_eagerly() else 9)

    with pytest.raises(ValueError, match="differs from its real call"):
        kr.lipschitz_bound(subclass(call))


def test_the_samples_of_a_radius_are_probes_too():
    def call(self, x):
        return self.inner(x) * (9 if not is_traced(x) and ops.max(x) > 1e4 else 1)

    layer = subclass(call)
    assert kr.certified_radius(layer, normal(9, 3)).any()
    with pytest.raises(ValueError, match="differs from its real call"):
        kr.certified_radius(layer, 1e5 * normal(9, 3))


@pytest.mark.parametrize(
    ("call", "reason"),
    [
        (lambda self, x: self.inner(x) if ops.max(x) > 0 else x, "symbolic tensors"),
        (lambda self, x: self.inner(x) + 1e-9 * keras.random.normal((3,)), "random numbers"),
        (lambda self, x: self.inner(x - ops.mean(x, 0)), "batch axis"),
        (lambda self, x: ops.where(x > 0, x, 0.1 * x), r"Write .* as `leaky_relu\(x, a\)`"),
        (
            lambda self, x: ops.ones((2, 3)) + 0 * ops.sum(self.inner(ops.ones((1, 3)))),
            "not computed",
        ),
    ],
)
def test_a_call_that_has_no_true_trace_is_refused(call, reason):
    with pytest.raises(ValueError, match=f"'culprit'.*{reason}"):
        kr.lipschitz_bound(subclass(call))


def test_an_augmentation_that_predict_would_run_is_refused():
    class Forgetful(Classifier):
        def call(self, x):
            return self.head(ops.mean(self.flip(x)[:, :1], (1, 2)))

    model, x = Forgetful(), normal(64, 4, 4, 1)
    assert (model.predict(x, verbose=0) != model.predict(x, verbose=0)).any()
    with pytest.raises(ValueError, match="RandomFlip.*even in `predict`"):
        kr.lipschitz_bound(model)


def test_a_cell_is_never_traced_without_its_state():
    class Sum(layers.Layer):
        state_size = 1

        def call(self, x, states=None):
            return (x, [x]) if states is None else (x + states[0], [x + states[0]])

    with pytest.raises(ValueError, match="not one that is covered"):
        kr.lipschitz_bound(sequential((9, 1), layers.RNN(Sum())))


def test_code_around_the_call_is_refused():
    class Wrapped(Classifier):
        def __call__(self, *args, **kwargs):
            return super().__call__(*args, **kwargs)

    model = Wrapped()
    with pytest.raises(ValueError, match="not built"):
        kr.lipschitz_bound(Classifier())
    model(normal(1, 4, 4, 1))
    with pytest.raises(ValueError, match="not one that is covered"):
        kr.lipschitz_bound(model)


def test_a_fitted_and_reloaded_subclass_with_no_training_argument(tmp_path):
    class Small(keras.Model):
        def __init__(self, **kwargs):
            super().__init__(**kwargs)
            self.resize, self.head = layers.Resizing(2, 2), kr.LBDNLayer([4], 2, gamma=4.0)

        def call(self, x):
            return self.head(ops.reshape(self.resize(x), (-1, 4)))

    model = Small()
    model.compile("sgd", "mse")
    model.fit(normal(8, 4, 4, 1), normal(8, 2), verbose=0)
    model.save(tmp_path / "small.keras")
    loaded = keras.saving.load_model(tmp_path / "small.keras", {"Small": Small})
    assert kr.lipschitz_bound(model) == kr.lipschitz_bound(loaded) == pytest.approx(2)


@only_on("torch", reason="only torch has tensors with no values")
def test_a_normalization_that_lost_its_values_to_a_trace_is_refused():
    scaling = layers.Normalization(mean=[1.0], variance=[4.0])
    with keras.device("meta"):  # As when Keras builds a subclass.
        scaling.build((None, 1))
    with pytest.raises(ValueError, match="lost its mean"):
        kr.lipschitz_bound(scaling)
