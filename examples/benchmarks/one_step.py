"""Times one sample in C, `to_numpy`, LiteRT and ONNX Runtime. It needs TensorFlow and `cc`."""

import argparse
import ctypes
import subprocess
import tempfile
import timeit
from collections.abc import Callable
from pathlib import Path

import keras
import numpy as np
import onnxruntime
from ai_edge_litert.interpreter import Interpreter

import keras_robust

_LOOP = """#include "model.h"
void run(int steps, const float *input, float *output) {{
    {start}
    for (int t = 0; t < steps; t++) {call}input, output);
}}
"""


def in_c(layer: keras.Layer, folder: Path, x: np.ndarray, steps: int) -> Callable:
    source, header = keras_robust.export_c(layer, folder, tight=False)
    parts = {"start": "", "call": "model_predict("}
    if "model_step" in header.read_text():
        parts = {"start": "model_state s; model_reset(&s);", "call": "model_step(&s, "}
    (folder / "loop.c").write_text(_LOOP.format(**parts))
    flags = ["-std=c99", "-O3", "-march=native", "-shared", "-fPIC", "-o", folder / "loop.so"]
    subprocess.run(["cc", source, folder / "loop.c", *flags, "-lm"], check=True)
    run, arrays = ctypes.CDLL(str(folder / "loop.so")).run, (x, np.zeros(1000, "float32"))
    return lambda: run(steps, *(array.ctypes.data_as(ctypes.c_void_p) for array in arrays))


def in_runtimes(model: keras.Model, stem: Path) -> dict[str, Callable]:
    arrays = [np.ones(x.shape, "float32") for x in model.inputs]
    model(arrays)
    model.export(f"{stem}.onnx", format="onnx", verbose=False)
    model.export(f"{stem}.tflite", format="litert", verbose=False)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    session = onnxruntime.InferenceSession(f"{stem}.onnx", options)
    feed = {x.name: array for x, array in zip(session.get_inputs(), arrays, strict=True)}
    interpreter = Interpreter(f"{stem}.tflite")
    interpreter.allocate_tensors()
    for details in interpreter.get_input_details():
        interpreter.set_tensor(details["index"], np.ones(details["shape"], "float32"))
    return {"LiteRT": interpreter.invoke, "ONNX Runtime": lambda: session.run(None, feed)}


def one_sample(layer: keras.Layer, features: int) -> keras.Model:
    """With a cell's state as a further input and output."""
    inputs = [keras.Input((features,), batch_size=1)]
    if not hasattr(layer, "state_size"):
        return keras.Model(inputs, layer(inputs[0]))
    inputs.append(keras.Input((layer.state_size,), batch_size=1))
    y, [state] = layer(inputs[0], inputs[1:])
    return keras.Model(inputs, [y, keras.layers.Identity()(state)])


def times(layer: keras.Layer, features: int, folder: Path, steps: int) -> dict[str, float]:
    """The best microseconds for one sample, over rounds in which all take turns."""
    served, x = keras_robust.to_explicit(one_sample(layer, features)), np.ones(features, "float32")
    step = keras_robust.to_numpy(layer).step
    calls = {"`to_numpy`": lambda: step(x), **in_runtimes(served, folder / "model")}
    timers = {"C": (in_c(layer, folder, x, steps), 1)} | {k: (f, steps) for k, f in calls.items()}
    rounds = [[timeit.timeit(f, number=n) for f, n in timers.values()] for _ in range(7)]
    return dict(zip(timers, 1e6 * np.min(rounds, axis=0) / steps, strict=True))


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--states", type=int, default=8)
    parser.add_argument("--neurons", type=int, default=32)
    parser.add_argument("--quick", action="store_true", help="a tiny run, to check that it works")
    args = parser.parse_args(argv)
    workloads = {
        "LBDN, 4 → 32 → 32 → 2": (keras_robust.LBDNLayer([32, 32], 2), 4),
        "MNIST, 784 → 128 → 128 → 10": (keras_robust.LBDNLayer([128, 128], 10, 5.0), 784),
        f"REN, {args.states} states and {args.neurons} neurons": (
            keras_robust.RENCell(args.states, args.neurons, 2),
            2,
        ),
    }
    print("| One sample, µs | C | `to_numpy` | LiteRT | ONNX Runtime |\n" + "| --- " * 5 + "|")
    for name, workload in [*workloads.items()][: 1 if args.quick else None]:
        with tempfile.TemporaryDirectory() as folder:
            found = times(*workload, Path(folder), 5 if args.quick else 2000)
        print(f"| {name} | " + " | ".join(f"{x:.2f}" for x in found.values()) + " |")


if __name__ == "__main__":
    main()
