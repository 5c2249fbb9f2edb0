"""Trains a Lipschitz-bounded MNIST classifier beside a plain one, then exports and serves it."""

import os
import subprocess
import sys
import time
from pathlib import Path

import keras
import matplotlib.pyplot as plt
import numpy as np
from helpers import common, mnist_data

import keras_robust

BATCH_SIZE, GAMMA, HIDDEN = 250, 5.0, [128, 128]
NOISE_LEVELS = np.linspace(0, 200 / 255, 10)


def train(layers: list, x: np.ndarray, y: np.ndarray, epochs: int) -> keras.Model:
    model = keras.Sequential([keras.Input((784,)), *layers])
    model.compile(
        common.one_cycle_adam(0.01, epochs * -(-len(x) // BATCH_SIZE)),
        # Asking for a margin is what buys accuracy under noise. The plain network is asked too.
        keras_robust.CertifiedCrossentropy(radius=0.5, gamma=GAMMA, temperature=1.5),
    )
    model.fit(x, y, BATCH_SIZE, epochs, verbose=0, callbacks=[common.progress(epochs)])
    return model


def classify(model: keras.Model, x: np.ndarray) -> np.ndarray:
    return model.predict(x, batch_size=2000, verbose=0).argmax(axis=1)


def export(model: keras.Model, out: Path) -> None:
    model.save(out / "lbdn.keras")
    if keras.backend.backend() != "torch":
        model.export(str(out / "saved_model"), verbose=False)
        return
    # Keras cannot export a SavedModel from torch, but any backend can open the file.
    code = (
        "import sys, keras, keras_robust;"
        "keras.saving.load_model(sys.argv[1]).export(sys.argv[2], verbose=False)"
    )
    command = [sys.executable, "-c", code, out / "lbdn.keras", out / "saved_model"]
    subprocess.run(command, env=os.environ | {"KERAS_BACKEND": "tensorflow"}, check=True)


def serve(path: Path, x: np.ndarray) -> np.ndarray:
    """All that a server needs: TensorFlow, without Keras or keras_robust."""
    import tensorflow as tf

    served = tf.saved_model.load(str(path))
    return served.serve(x).numpy().argmax(axis=1)


def plot_noise(curves: dict[str, list[float]]) -> plt.Figure:
    figure, axes = plt.subplots(figsize=(6, 3.8))
    for name, accuracies in curves.items():
        axes.plot(255 * NOISE_LEVELS, 100 * np.array(accuracies), "o-", label=name)
    axes.set(xlabel="Uniform noise (± grey levels out of 255)", ylabel="Test accuracy (%)")
    axes.legend()
    return figure


def plot_samples(models: dict[str, keras.Model], rows: list, labels: np.ndarray) -> plt.Figure:
    figure, grid = plt.subplots(2, len(labels), figsize=(11, 4), squeeze=False)
    for images, row in zip(rows, grid, strict=True):
        guesses = {name: classify(model, images) for name, model in models.items()}
        for k, axes in enumerate(row):
            axes.imshow(images[k].reshape(28, 28), cmap="gray")
            axes.set_title("\n".join(f"{n}: {g[k]}" for n, g in guesses.items()), fontsize=9)
            axes.set(xticks=[], yticks=[], xlabel=f"true: {labels[k]}")
    return figure


def main(argv: list[str] | None = None) -> None:
    parser = common.make_parser(__doc__, "mnist")
    mnist_data.add_arguments(parser)
    parser.add_argument("--epochs", type=common.positive_integer, default=40)
    args = common.start(parser, argv)
    (x, y), (x_test, y_test) = mnist_data.load(args)
    x, x_test = x.reshape(-1, 784), x_test.reshape(-1, 784)
    epochs = 3 if args.quick else args.epochs

    print("Training the LBDN")
    began = time.perf_counter()
    lbdn = train([keras_robust.LBDNLayer(HIDDEN, 10, GAMMA)], x, y, epochs)
    seconds = time.perf_counter() - began
    print("Training a plain network of the same shape")
    hidden = [keras.layers.Dense(units, activation="relu") for units in HIDDEN]
    models = {"LBDN": lbdn, "Dense": train([*hidden, keras.layers.Dense(10)], x, y, epochs)}

    noise = np.random.default_rng(args.seed).uniform(-1, 1, x_test.shape)
    noisy = [(x_test + level * noise).astype("float32") for level in NOISE_LEVELS]
    curves = {
        name: [np.mean(classify(model, images) == y_test) for images in noisy]
        for name, model in models.items()
    }
    common.save_figure(plot_noise(curves), args.out / "accuracy_vs_noise.png")
    samples = plot_samples(models, [x_test[:8], noisy[-1][:8]], y_test[:8])
    common.save_figure(samples, args.out / "predictions.png")

    export(lbdn, args.out)
    metrics = {
        "test_accuracy": curves["LBDN"][0],
        "noisy_accuracy": curves["LBDN"][-1],
        "served_accuracy": np.mean(serve(args.out / "saved_model", x_test) == y_test),
        "lipschitz_bound": keras_robust.lipschitz_bound(lbdn),
        "dense_test_accuracy": curves["Dense"][0],
        "dense_noisy_accuracy": curves["Dense"][-1],
        "dense_lipschitz_bound": keras_robust.lipschitz_bound(models["Dense"]),
        "training_seconds": round(seconds, 1),
    }
    common.save_metrics(metrics, args.out)


if __name__ == "__main__":
    main()
