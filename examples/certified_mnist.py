"""Trains a convolutional MNIST classifier whose predictions come with a certified ℓ2 radius."""

import time

import common
import keras
import matplotlib.pyplot as plt
import mnist_data
import numpy as np
from attack import attack

import keras_robust

BATCH_SIZE = 250
RADII = [0.0, 0.3, 0.5, 1.0, 1.58, 2.0, 2.5, 3.0]


def build() -> keras.Model:
    return keras.Sequential(
        [
            keras.Input((28, 28, 1)),
            keras.layers.Rescaling(1.0, offset=-0.13),  # Centring costs none of the bound.
            keras_robust.SandwichConv2D(16, 3, strides=2, activation="relu"),
            keras_robust.SandwichConv2D(32, 3, strides=2, activation="relu"),
            keras.layers.Flatten(),
            keras_robust.LBDNLayer([256, 256, 256], 10, gamma=1.0),
        ]
    )


def plot(radii: np.ndarray, attacked: list[float], count: int) -> plt.Figure:
    figure, axes = plt.subplots(figsize=(6, 3.8))
    grid = np.linspace(0, RADII[-1], 200)
    certified, few = 100 * (radii[:, None] > grid), f"first {count:,} images"
    axes.plot(grid, certified.mean(axis=0), "0.6", label="Certified, whole test set")
    axes.plot(grid, certified[:count].mean(axis=0), label=f"Certified, {few}")
    axes.plot(RADII, 100 * np.array(attacked), "o--", label=f"Under attack, {few}")
    axes.set(xlabel="ℓ2 radius (pixels in [0, 1])", ylabel="Accuracy (%)", ylim=(0, 100))
    axes.legend()
    return figure


def main(argv: list[str] | None = None) -> None:
    parser = common.make_parser(__doc__, "certified_mnist")
    mnist_data.add_arguments(parser)
    parser.add_argument("--epochs", type=common.positive_integer, default=60)
    args = common.start(parser, argv)
    (x, y), (x_test, y_test) = mnist_data.load(args)
    epochs = 2 if args.quick else args.epochs

    model = build()
    gamma = keras_robust.lipschitz_bound(model)
    model.compile(
        common.one_cycle_adam(0.01, epochs * -(-len(x) // BATCH_SIZE)),
        keras_robust.CertifiedCrossentropy(radius=2.0, gamma=gamma, temperature=4.0),
        metrics=["accuracy", keras_robust.CertifiedAccuracy(radius=1.58, gamma=gamma)],
    )
    began = time.perf_counter()
    model.fit(x, y, BATCH_SIZE, epochs, verbose=2)
    seconds = time.perf_counter() - began
    model.save(args.out / "certified.keras")
    print(keras_robust.verify(model))

    right = model.predict(x_test, batch_size=1000, verbose=0).argmax(axis=1) == y_test
    radii = np.where(right, keras_robust.certified_radius(model, x_test), 0)

    print("Attacking")
    count, steps = min(len(x_test), 1000), 1 if args.quick else 20
    with keras_robust.freeze_explicit(model):
        fallen = [attack(model, x_test[:count], y_test[:count], r, steps) for r in RADII]
    attacked = [1 - fell.mean() for fell in fallen]
    common.save_figure(plot(radii, attacked, count), args.out / "certified_accuracy.png")
    metrics = {
        "test_accuracy": right.mean(),
        "certified_accuracy": {str(r): np.mean(radii > r) for r in RADII},
        "attacked_accuracy": dict(zip(map(str, RADII), attacked, strict=True)),
        "lipschitz_bound": keras_robust.lipschitz_bound(model),
        "training_seconds": round(seconds, 1),
    }
    common.save_metrics(metrics, args.out)


if __name__ == "__main__":
    main()
