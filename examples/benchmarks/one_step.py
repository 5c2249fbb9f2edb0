"""Times one step of a REN in exported C, LiteRT and ONNX Runtime. It needs TensorFlow and `cc`."""

import argparse
import ctypes
import statistics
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

_STEPS = 1000  # In each timed call.
_LOOP = """#include "model.h"
void run(int steps, const float *inputs, float *outputs) {
    model_state state;
    model_reset(&state);
    for (int t = 0; t < steps; t++) model_step(&state, inputs + t, outputs + t);
}
"""


def in_c(cell: keras.Layer, folder: Path) -> Callable:
    source, _ = keras_robust.export_c(cell, folder)
    (folder / "loop.c").write_text(_LOOP)
    flags = ["-std=c99", "-O2", "-shared", "-fPIC", "-o", folder / "loop.so", "-lm"]
    subprocess.run(["cc", source, folder / "loop.c", *flags], check=True)
    run = ctypes.CDLL(str(folder / "loop.so")).run
    signals = np.random.default_rng(0).normal(size=(2, _STEPS)).astype("float32")
    return lambda: run(_STEPS, *(row.ctypes.data_as(ctypes.c_void_p) for row in signals))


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
    return {
        "LiteRT": lambda: [interpreter.invoke() for _ in range(_STEPS)],
        "ONNX Runtime": lambda: [session.run(None, feed) for _ in range(_STEPS)],
    }


def microseconds(function: Callable) -> float:
    return 1e6 * statistics.median(timeit.repeat(function, number=1, repeat=7)) / _STEPS


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--states", type=int, default=8)
    parser.add_argument("--neurons", type=int, default=32)
    args = parser.parse_args(argv)
    cell = keras_robust.RENCell(args.states, args.neurons, 1)
    inputs = [keras.Input((n,), batch_size=1) for n in (1, args.states)]
    y, [state] = cell(inputs[0], inputs[1:])
    served = keras_robust.to_explicit(keras.Model(inputs, [y, keras.layers.Identity()(state)]))
    # A model that does next to nothing shows what the call from Python costs.
    empty = keras.Model(inputs, [keras.layers.ReLU()(x) for x in inputs])
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        steps, calls = in_runtimes(served, folder / "ren"), in_runtimes(empty, folder / "empty")
        print("| Runtime | One step, µs | Of which the call |\n| --- | --- | --- |")
        print(f"| C | {microseconds(in_c(cell, folder)):.2f} | |")
        for runtime, step in steps.items():
            print(f"| {runtime} | {microseconds(step):.2f} | {microseconds(calls[runtime]):.2f} |")


if __name__ == "__main__":
    main()
