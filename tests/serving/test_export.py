"""Exports, each served by its real runtime."""

import keras
import numpy as np
import pytest

import keras_robust as kr
from tests.helpers import (
    BACKEND,
    assert_close,
    exports_saved_models,
    normal,
    only_on,
    randomize,
    run_python,
    sequential,
)
from tests.zoo import LAYERS, MAIN, model_of, robust_layer, samples

SERVER = """
import pathlib, sys
sys.modules["keras_robust"] = sys.modules["jax"] = None
import numpy, tensorflow as tf
for path in pathlib.Path().glob("*/x*.npy"):
    served = tf.saved_model.load(str(path.parent / "model"))
    numpy.save(path.with_name("y" + path.name[1:]), served.serve(numpy.load(path)))
"""


@pytest.mark.long
@exports_saved_models
def test_saved_models_serve_other_sizes_in_a_process_with_only_tensorflow(tmp_path):
    cases = {name: (model_of(name), name) for name in LAYERS}
    cases["large_weights"] = model_of("sandwich_dense"), "sandwich_dense"
    cases["wide"] = sequential((5,), kr.SandwichDense(130, "relu")), "sandwich_dense"
    if BACKEND == "jax":  # It cannot export strides over a free size, for a stock Conv2D either.
        layer = kr.SandwichConv2D(3, 3, 1, "relu", padding="same")
        cases["padded_conv2d"] = sequential((None, None, 2), layer), "padded_conv2d"
    for model, _ in cases.values():
        randomize(robust_layer(model), 0.5)
    large = robust_layer(cases["large_weights"][0])
    large.set_direct(large.get_direct() | {"alpha": 1e3})  # Needs a pivoted inverse.
    cases |= {f"explicit_{name}": (kr.to_explicit(cases[name][0]), name) for name in MAIN}
    for folder, (model, name) in cases.items():
        model.export(str(tmp_path / folder / "model"), verbose=False)
        np.save(tmp_path / folder / "x0", samples(name, batch=1, steps=2))
        np.save(tmp_path / folder / "x1", samples(name, batch=7, steps=9))
    run_python("-c", SERVER, cwd=tmp_path)
    for folder, (model, _) in cases.items():
        for k in range(2):
            x, y = (np.load(tmp_path / folder / f"{letter}{k}.npy") for letter in "xy")
            assert_close(y, model(x), 1e-4)


def causal_chain():
    stack = [
        kr.SandwichConv1D(3, 3, activation="relu", padding="causal", **options)
        for options in ({"dilation_rate": 2}, {"strides": 2}, {"dilation_rate": 4})
    ]
    return sequential((None, 2), *stack)


@pytest.fixture(params=[*MAIN, "causal_chain", "mnist"])
def case(request):
    """A model, and two inputs of different sizes."""
    if request.param == "causal_chain":
        return causal_chain(), [normal(1, 2, 2), normal(7, 31, 2)]
    if request.param != "mnist":
        model = model_of(request.param)
        randomize(robust_layer(model), 0.5)
        return model, [samples(request.param, *size) for size in [(1, 2), (7, 9)]]
    data, model = request.getfixturevalue("data"), sequential((784,), kr.LBDNLayer([64, 64], 10, 5))
    model.layers[0].set_direct(np.load(data / "julia_lbdn_mnist.npz"))
    x = np.load(data / "mnist.npz")["x_test"][:200].reshape(-1, 784).astype("float32") / 255
    return model, [x[:1], x]


@pytest.mark.long
@pytest.mark.sweep
@only_on("tensorflow", "torch", reason="from JAX, the route is a .keras file opened in TensorFlow")
def test_onnx(case, tmp_path):
    import onnxruntime

    model, inputs = case
    if BACKEND == "torch" and None in model.input_shape[1:]:
        # From torch, Keras needs a fixed length or size.
        model = sequential(inputs[1].shape[1:], *model.layers)
        if isinstance(model.layers[0], keras.layers.RNN):
            model.layers[0].build((None, *inputs[1].shape[1:]))
        inputs = [inputs[1][:1], inputs[1]]
    served = kr.to_explicit(model)
    served(inputs[0])
    served.export(str(tmp_path / "m.onnx"), "onnx", verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx")
    for x in inputs:
        assert_close(session.run(None, {session.get_inputs()[0].name: x})[0], model(x), 1e-4)


@pytest.mark.sweep
@only_on("tensorflow", reason="from the others, the route is a .keras file opened in TensorFlow")
def test_litert(case, tmp_path):
    from ai_edge_litert.interpreter import Interpreter

    model, inputs = case
    kr.to_explicit(model).export(str(tmp_path / "m.tflite"), "litert", verbose=False)
    run = Interpreter(str(tmp_path / "m.tflite")).get_signature_runner()
    [name] = run.get_input_details()
    for x in inputs:
        assert_close(list(run(**{name: x}).values()), [model(x)], 1e-4)


@pytest.mark.long
@pytest.mark.sweep
@only_on("tensorflow", reason="from the others, the route is a .keras file opened in TensorFlow")
@pytest.mark.parametrize("batch", [1, None])
def test_a_ren_with_several_blocks_of_neurons_in_litert_and_onnx(batch, tmp_path):
    import onnxruntime
    from ai_edge_litert.interpreter import Interpreter

    layer, x = kr.REN(3, 19, 2, return_sequences=True), samples("ren", batch or 3)
    served = kr.to_explicit(keras.Sequential([keras.Input((None, 2), batch), layer]))
    expected = served(x)
    served.export(str(tmp_path / "m.tflite"), "litert", verbose=False)
    run = Interpreter(str(tmp_path / "m.tflite")).get_signature_runner()
    assert_close(list(run(**dict.fromkeys(run.get_input_details(), x)).values()), [expected], 1e-4)
    served.export(str(tmp_path / "m.onnx"), "onnx", verbose=False)
    session = onnxruntime.InferenceSession(tmp_path / "m.onnx")
    assert_close(session.run(None, {session.get_inputs()[0].name: x})[0], expected, 1e-4)


@only_on("tensorflow", reason="from the others, the route is a .keras file opened in TensorFlow")
def test_one_step_of_a_cell_converts_to_full_int8(tmp_path):
    import tensorflow as tf
    from ai_edge_litert.interpreter import Interpreter

    sources = {"u": keras.Input((2,), 1, name="u"), "x": keras.Input((3,), 1, name="x")}
    y, [state] = kr.RENCell(3, 12, 2)(sources["u"], [sources["x"]])
    served = kr.to_explicit(keras.Model(sources, {"y": y, "state": state}))
    signature = {name: tf.TensorSpec(x.shape, name=name) for name, x in sources.items()}
    served.export(str(tmp_path), verbose=False, input_signature=[signature])
    converter = tf.lite.TFLiteConverter.from_saved_model(str(tmp_path))
    examples = [{"u": normal(1, 2, seed=k), "x": normal(1, 3, seed=k + 99)} for k in range(50)]
    converter.optimizations, converter.representative_dataset = ["DEFAULT"], lambda: examples
    converter.target_spec.supported_ops = [tf.lite.OpsSet.TFLITE_BUILTINS_INT8]
    run = Interpreter(model_content=converter.convert()).get_signature_runner()
    assert_close(run(**examples[0]), served(examples[0]), 0.15)
