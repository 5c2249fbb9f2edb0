"""Trains a classifier whose predictions come with a certified ℓ2 radius, on MNIST or your data."""

import math
import time

import keras
import matplotlib.pyplot as plt
import numpy as np
from helpers import common, exported, labelled_data
from helpers.attack import attack
from keras import layers

import keras_robust

BATCH_SIZE, DEPTH, EPOCHS, LEAST_STEPS = 1000, 8, 60, 1500
RADII = np.array([0.0, 0.3, 0.5, 1.0, 1.58, 2.0, 2.5, 3.0])  # For a radius of 1.58.


def block(units: int) -> list[keras.Layer]:
    """It keeps the norm of a gradient, where a ReLU would drop half of it."""
    biases = keras.initializers.RandomNormal(stddev=0.1)
    dense = keras_robust.OrthogonalDense(units=units, bias_initializer=biases)
    return [dense, keras_robust.GroupSort()]


def build(x: np.ndarray, classes: int, depth: int = DEPTH) -> keras.Model:
    """Its bound is fixed up to its last layer, which is free."""
    mean = x.mean(axis=tuple(range(x.ndim - 1)), dtype=float)
    scale = 8 / np.linalg.norm((x[:5000] - mean).reshape(-1, x[0].size), axis=1).mean()
    parts = [keras.Input(x.shape[1:]), layers.Rescaling(scale, (-scale * mean).tolist())]
    if 3 <= x.ndim <= 5 and min(x.shape[1:-1]) >= 16:  # First, the same layers on every patch.
        units = 4 ** (x.ndim - 2) * x.shape[-1]
        parts += [keras_robust.SpaceToDepth(4), *block(units), *block(units)]
    width = 64 if x[0].size <= 64 else 256 if x[0].size <= 384 else 384
    parts += [layers.Flatten(), *(part for _ in range(depth) for part in block(width))]
    return keras.Sequential([*parts, layers.Dense(classes, name="head")])


def muon(steps: int) -> keras.optimizers.Optimizer:
    """It steps every direction of a matrix alike, and so needs far fewer epochs than Adam."""
    rate = keras.optimizers.schedules.PolynomialDecay(0.1, steps, end_learning_rate=0)
    settings = {"momentum": 0.9, "ns_steps": 3, "rms_rate": None, "adam_lr_ratio": 0.1}
    # The larger a direct matrix grows, the less a step turns its layer. The decay keeps it small.
    return keras.optimizers.Muon(
        rate, weight_decay=0.04, adam_weight_decay=None, exclude_layers=["head"], **settings
    )


def plot(radii: np.ndarray, grid: np.ndarray, attacked: list[float], count: int) -> plt.Figure:
    figure, axes = plt.subplots(figsize=(6, 3.8))
    fine = np.linspace(0, grid[-1], 200)
    certified, few = 100 * (radii[:, None] > fine), f"first {count:,} samples"
    axes.plot(fine, certified.mean(axis=0), "0.6", label="Certified, whole test set")
    axes.plot(fine, certified[:count].mean(axis=0), label=f"Certified, {few}")
    axes.plot(grid, 100 * np.array(attacked), "o--", label=f"Under attack, {few}")
    axes.set(xlabel="ℓ2 radius", ylabel="Accuracy (%)", ylim=(0, 100))
    axes.legend()
    return figure


def main(argv: list[str] | None = None) -> None:
    parser = common.make_parser(__doc__, "certified_mnist")
    labelled_data.add_arguments(parser)
    parser.add_argument("--epochs", type=common.positive_integer, help=f"default: {EPOCHS} or more")
    args = common.start(parser, argv)
    (x, y), (x_test, y_test), classes, radius = labelled_data.load(args)
    batch_size = min(BATCH_SIZE, max(len(x) // 8, 1))
    steps = math.ceil(len(x) / batch_size)
    epochs = 2 if args.quick else args.epochs or max(EPOCHS, LEAST_STEPS // steps)

    model = build(x, len(classes), 2 if args.quick else DEPTH)
    model.compile(
        muon(epochs * steps),
        keras_robust.PairwiseCrossentropy(model, radius=1.4 * radius),
        metrics=["accuracy", keras_robust.PairwiseAccuracy(model, radius)],
    )
    began = time.perf_counter()
    model.fit(x, y, batch_size, epochs, verbose=0, callbacks=[common.progress(epochs)])
    seconds = time.perf_counter() - began
    model.save(args.out / "certified.keras")
    served = keras_robust.to_explicit(model)
    served.save(args.out / "served.keras")

    right = served.predict(x_test, batch_size=1000, verbose=0).argmax(axis=1) == y_test
    radii, of_model, plain = (
        right * keras_robust.certified_radius(one, x_test, tight=tight, rounding=True, verbose=0)
        for one, tight in ((served, True), (model, True), (model, False))
    )
    in_c = exported.radii_in_c(served, x_test, args.out / "c")

    print("Attacking")
    grid = np.array([float(f"{r:.4g}") for r in RADII * (radius / 1.58)])
    count, tries = min(len(x_test), 1000), 1 if args.quick else 20
    with keras_robust.freeze_explicit(model):
        attacked = [
            1 - attack(model, x_test[:count], y_test[:count], r, tries).mean() for r in grid
        ]
    common.save_figure(plot(radii, grid, attacked, count), args.out / "certified_accuracy.png")
    metrics = {
        "classes": classes.tolist(),
        "radius": radius,
        "test_accuracy": right.mean(),
        "certified_accuracy": {str(r): np.mean(radii > r) for r in grid},
        "certified_accuracy_without_pairs": {str(r): np.mean(plain > r) for r in grid},
        "attacked_accuracy": dict(zip(map(str, grid), attacked, strict=True)),
        "certified_at_radius": {
            "metric, with no rounding": model.evaluate(x_test, y_test, 1000, verbose=0)[-1],
            "model": np.mean(of_model > radius),
            "served": np.mean(radii > radius),
            "c": None if in_c is None else np.mean(right * in_c > radius),
        },
        "lipschitz_bound": keras_robust.lipschitz_bound(model),
        "training_seconds": round(seconds, 1),
    }
    common.save_metrics(metrics, args.out)


if __name__ == "__main__":
    main()
