"""Exported C, compiled strictly, and run against Keras."""

import re
import shutil
import subprocess

import keras
import numpy as np
import pytest
from keras import layers

import keras_robust as kr
from keras_robust.numerics._activations import SLOPE_RESTRICTED
from keras_robust.serving.c._text import ACTIVATIONS, Source
from tests.helpers import assert_close, built, normal, once, randomize, sequential, tensor

COMPILER = shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")
needs_compiler = pytest.mark.skipif(COMPILER is None, reason="no C compiler is installed")
STRICT = ["-std=c99", "-Wall", "-Wextra", "-Werror", "-pedantic", "-Wdouble-promotion", "-O2"]
MAIN = """
#include <stdio.h>
#include "{name}.h"
int main(void) {{
    {real} input[{macro}_INPUTS], output[{macro}_OUTPUTS];
    {start}
    while (fread(input, sizeof input, 1, stdin) == 1) {{
        {call}input, output);
        fwrite(output, sizeof output, 1, stdout);
    }}
    return 0;
}}
"""


def run_in_c(model, rows, folder, name="model", dtype="float32", flags=()):
    source, header = kr.export_c(model, folder, name, dtype)
    parts = {"start": "", "call": f"{name}_predict("}
    if f"{name}_reset" in header.read_text():
        parts = {"start": f"{name}_state s; {name}_reset(&s);", "call": f"{name}_step(&s, "}
    real = "float" if dtype == "float32" else "double"
    (folder / "run.c").write_text(MAIN.format(name=name, macro=name.upper(), real=real, **parts))
    command = [COMPILER, *STRICT, *flags, source, folder / "run.c", "-lm", "-o", folder / "run"]
    built = subprocess.run(command, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    done = subprocess.run(
        folder / "run", input=rows.astype(dtype).tobytes(), capture_output=True, check=True
    )
    return np.frombuffer(done.stdout, dtype).reshape(len(rows), -1)


def sequences(*parts):
    model = sequential((None, 2), *parts)
    for layer in model.layers:
        if hasattr(layer, "set_direct"):
            randomize(layer, 0.4)
    return model


WHOLE = {"return_sequences": True}
MODELS = {
    "ren": lambda: [kr.REN(8, 32, 1, kr.Lipschitz(2, True), **WHOLE)],
    "r2dn": lambda: [kr.R2DN(3, 4, [5, 6], 2, activation="tanh", use_bias=False, **WHOLE)],
    "degenerate": lambda: [
        kr.REN(0, 1, 2, **WHOLE),
        kr.REN(2, 0, **WHOLE),
        kr.R2DN(1, 1, [], 1, **WHOLE),
    ],
    "stacked": lambda: [
        layers.RNN([kr.RENCell(2, 3, 2, kr.Passive()), kr.R2DNCell(2, 3, [2])], **WHOLE)
    ],
    "mixed": lambda: [
        layers.Normalization(mean=[1, 2], variance=[4, 0.25]),
        keras.Sequential([kr.SandwichDense(3, layers.LeakyReLU(0.1)), layers.Dropout(0.5)]),
        layers.BatchNormalization(beta_initializer="ones", moving_mean_initializer="ones"),
        kr.REN(2, 5, 3, activation="softplus", **WHOLE),
        layers.TimeDistributed(kr.LBDNLayer([4, 4], 3, 2.0)),
        layers.ReLU(0.5, 0.2),
        layers.Rescaling([1.0, -2.0, 3.0], 0.5),
        layers.Dense(4, layers.ELU(0.5)),
        layers.Softmax(),
    ],
}


@needs_compiler
@pytest.mark.parametrize("name", MODELS)
def test_matches_keras_over_ten_thousand_steps(name, tmp_path):
    model = sequences(*MODELS[name]())
    u = normal(1, 10_000 if name in ("ren", "r2dn", "degenerate") else 20, 2)
    expected = model.predict(u, verbose=0)[0]
    assert_close(run_in_c(model, u[0], tmp_path), expected, 2e-4)
    assert_close(run_in_c(kr.to_explicit(model), u[0], tmp_path, dtype="float64"), expected, 2e-4)


@once
@needs_compiler
def test_under_the_sanitizers(tmp_path):
    model, u = (
        sequences(
            *MODELS["degenerate"](),
            layers.Dense(2),
            *MODELS["ren"](),
            kr.LBDNLayer([3], 2),
            *MODELS["r2dn"](),
        ),
        normal(1, 10_000, 2),
    )
    flags = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
    probe = [COMPILER, *flags, "-xc", "-", "-o", tmp_path / "probe"]
    if subprocess.run(probe, input=b"int main(void){return 0;}", capture_output=True).returncode:
        pytest.skip("the C compiler has no sanitizers")
    assert_close(run_in_c(model, u[0], tmp_path, flags=flags), model.predict(u, verbose=0)[0], 2e-4)


@once
@needs_compiler
def test_double_is_as_exact_as_a_float64_layer(tmp_path, x64):
    layer, u = (
        kr.REN(3, 9, 2, activation="tanh", dtype="float64", **WHOLE),
        normal(1, 500, 2, dtype="float64"),
    )
    expected = layer(tensor(u))[0]
    assert_close(run_in_c(layer.cell, u[0], tmp_path, dtype="float64"), expected, 1e-12)


@once
@needs_compiler
def test_every_activation(tmp_path):
    assert ACTIVATIONS.keys() >= SLOPE_RESTRICTED
    x = np.concatenate([np.linspace(-8, 8, 200), [-100, 100]]).astype("float32")[:, None]
    for name in ACTIVATIONS:
        if hasattr(keras.activations, name):
            model = sequential((1,), layers.Activation(name))
            assert_close(run_in_c(model, x, tmp_path), model(x))


@once
@needs_compiler
def test_no_name_becomes_code(tmp_path):
    model = sequential((2,), kr.SandwichDense(2, name="int"), layers.Dense(1, name="x"))
    expected = model(normal(3, 2))
    model.name, model.layers[1].name = "a*/b", "*/ #error ??/\n é\\"
    assert_close(run_in_c(model, normal(3, 2), tmp_path, "int"), expected)
    for name in ("a*/b", "../up", "1st", "", "math", "model\n", None):
        with pytest.raises(ValueError, match="`name`"):
            kr.export_c(model, tmp_path / "new", name)
    assert not (tmp_path / "new").exists()


@once
def test_the_header_states_a_bound_of_the_printed_numbers(tmp_path):
    model = sequential((3,), layers.Rescaling(2.0), kr.LBDNLayer([], 2, 1.5))
    source, header = (path.read_text() for path in kr.export_c(model, tmp_path))
    printed = re.search(r"dense0_weights\[2 \* 3\] = \{(.*?)\}", source, re.DOTALL)[1]
    true = 2 * np.linalg.norm(
        np.float32(printed.replace("f", "").split(",")).reshape(3, 2).astype(float), 2
    )
    assert true <= float(re.search(r"whole model: Lipschitz <= (\S+)", header)[1]) < 1.00001 * true
    assert "malloc" not in source and not re.search(r"static real \w+\[", source)
    header = kr.export_c(sequences(kr.REN(1, 1, 1)), tmp_path)[1].read_text()
    assert "contraction at rate 1" in header and "no Lipschitz bound" in header


@once
@pytest.mark.parametrize("make", [lambda: kr.REN(2, 3, 1), lambda: kr.LBDNLayer([9], 9)])
def test_numbers_that_are_printed_wrongly_fail_the_check(make, tmp_path, monkeypatch):
    model = sequential((None, 9), make())
    monkeypatch.setattr(Source, "literal", lambda self, x: f"{1.3 * x:e}")
    with pytest.raises(ValueError, match="rounded to float32, its weights fail"):
        kr.export_c(model, tmp_path)
    assert not list(tmp_path.iterdir())


@once
@pytest.mark.parametrize(
    "connect",
    [
        lambda x, **k: layers.GRU(2, **k)(x),
        lambda x, **k: kr.SandwichConv1D(2, 1, **k)(x),
        lambda x, **k: kr.REN(2, 2, go_backwards=True, **k)(x),
        lambda x, **k: kr.SandwichDense(2, lambda v: v / 2, **k)(x),
        lambda x, **k: layers.Add(**k)([x, x]),
        lambda x, **k: layers.Rescaling([[1.0], [2.0], [3.0]], **k)(x),
        lambda x, **k: layers.Dense(2, dtype="mixed_float16", **k)(x),
        lambda x, **k: layers.Dense(2, bias_initializer=keras.initializers.Constant(np.nan), **k)(
            x
        ),
    ],
)
def test_what_is_not_covered_is_refused_by_name(connect, tmp_path):
    x = keras.Input((3, 2))
    with pytest.raises(ValueError, match="'culprit"):
        kr.export_c(keras.Model(x, connect(layers.Dense(2)(x), name="culprit")), tmp_path / "c")
    assert not (tmp_path / "c").exists()


@once
def test_bad_arguments(tmp_path):
    with pytest.raises(ValueError, match="dtype='float16'"):
        kr.export_c(built(kr.SandwichDense(2), 2), tmp_path, dtype="float16")
    with pytest.raises(ValueError, match="to be built"):
        kr.export_c(kr.SandwichDense(2), tmp_path)
