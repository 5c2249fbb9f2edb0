"""Trains an MNIST classifier whose predictions come with a certified ℓ2 radius."""

import time
from collections.abc import Callable

import keras
import matplotlib.pyplot as plt
import numpy as np
from helpers import common, mnist_data
from helpers.attack import attack
from keras import ops

import keras_robust

BATCH_SIZE, WIDTH, DEPTH = 500, 256, 10
RADII = [0.0, 0.3, 0.5, 1.0, 1.58, 2.0, 2.5, 3.0]


def fold() -> keras.Layer:
    """The absolute value of half the features. Unlike a ReLU, it keeps the norm of a gradient."""
    slopes = keras.initializers.Constant([-1.0, 1.0] * (WIDTH // 2))
    return keras.layers.PReLU(slopes, trainable=False)


def build(depth: int = DEPTH) -> keras.Model:
    """It is 1-Lipschitz up to its last layer, which is free."""
    return keras.Sequential(
        [
            keras.Input((28, 28, 1)),
            keras.layers.Rescaling(1.0, offset=-0.13),  # Centring costs none of the bound.
            keras.layers.Flatten(),
            keras_robust.SandwichDense(WIDTH),
            fold(),
            *(x for _ in range(depth - 1) for x in (keras_robust.OrthogonalDense(), fold())),
            keras.layers.Dense(10),
        ]
    )


def loss_for_pairs(head: keras.layers.Dense, radius: float, temperature: float) -> Callable:
    """Cross-entropy on the certified distance to each other class, less the radius asked for."""

    def loss(labels: object, logits: object) -> object:
        is_true = ops.one_hot(ops.cast(ops.reshape(labels, (-1,)), "int32"), 10)
        differences = ops.expand_dims(head.kernel, 2) - ops.expand_dims(head.kernel, 1)
        bounds = ops.sqrt(ops.sum(differences**2, axis=0) + ops.eye(10))
        gaps = ops.sum(is_true * logits, axis=-1, keepdims=True) - logits
        distances = gaps / ops.matmul(is_true, bounds)
        return ops.logsumexp((1 - is_true) * temperature * (radius - distances), axis=-1)

    return loss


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

    model = build(2 if args.quick else DEPTH)
    trainer = keras.Model(model.inputs[0], model.outputs[0])  # The saved model holds no loss.
    trainer.compile(
        common.one_cycle_adam(0.01, epochs * -(-len(x) // BATCH_SIZE)),
        loss_for_pairs(model.layers[-1], radius=2.0, temperature=5.0),
        metrics=["sparse_categorical_accuracy"],
    )
    began = time.perf_counter()
    trainer.fit(x, y, BATCH_SIZE, epochs, verbose=2)
    seconds = time.perf_counter() - began
    model.save(args.out / "certified.keras")
    print(keras_robust.verify(model))

    right = model.predict(x_test, batch_size=1000, verbose=0).argmax(axis=1) == y_test
    plain, radii = (
        np.where(right, keras_robust.certified_radius(model, x_test, tight=tight), 0)
        for tight in (False, True)
    )

    print("Attacking")
    count, steps = min(len(x_test), 1000), 1 if args.quick else 20
    with keras_robust.freeze_explicit(model):
        fallen = [attack(model, x_test[:count], y_test[:count], r, steps) for r in RADII]
    attacked = [1 - fell.mean() for fell in fallen]
    common.save_figure(plot(radii, attacked, count), args.out / "certified_accuracy.png")
    metrics = {
        "test_accuracy": right.mean(),
        "certified_accuracy": {str(r): np.mean(radii > r) for r in RADII},
        "certified_accuracy_without_pairs": {str(r): np.mean(plain > r) for r in RADII},
        "attacked_accuracy": dict(zip(map(str, RADII), attacked, strict=True)),
        "lipschitz_bound": keras_robust.lipschitz_bound(model),
        "training_seconds": round(seconds, 1),
    }
    common.save_metrics(metrics, args.out)


if __name__ == "__main__":
    main()
