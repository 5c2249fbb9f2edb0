"""Trains eight sandwich convolutions on MNIST, with zero padding and with circular padding."""

import keras
import numpy as np
from helpers import common, mnist_data

import keras_robust

BATCH_SIZE, RADIUS = 64, 1.0
FILTERS, RATES = [8] * 4 + [16] * 4, [0.003, 0.01, 0.03]


def trained(
    padding: str, filters: list[int], rate: float, data: mnist_data.Split, epochs: int
) -> keras.Model:
    convolutions = [
        keras_robust.SandwichConv2D(n, 3, 1 if k % 4 else 2, "relu", padding=padding)
        for k, n in enumerate(filters)
    ]
    head = keras.layers.Flatten(), keras_robust.SandwichDense(10)
    model = keras.Sequential([keras.Input((28, 28, 1)), *convolutions, *head])
    model.compile(
        common.one_cycle_adam(rate, epochs * -(-len(data[0]) // BATCH_SIZE)),
        keras_robust.CertifiedCrossentropy(RADIUS, gamma=1.0, temperature=4.0),
    )
    model.fit(*data, BATCH_SIZE, epochs, verbose=0)
    return model


def scores(model: keras.Model, x: np.ndarray, labels: np.ndarray) -> dict[str, float]:
    right = model.predict(x, batch_size=500, verbose=0).argmax(axis=1) == labels
    is_safe = keras_robust.certified_radius(model, x) > RADIUS
    return {"accuracy": right.mean(), "certified_accuracy": (right & is_safe).mean()}


def main(argv: list[str] | None = None) -> None:
    parser = common.make_parser(__doc__, "deep_convolutions")
    mnist_data.add_arguments(parser)
    parser.add_argument("--epochs", type=common.positive_integer, default=1)
    args = common.start(parser, argv)
    (x, y), test = mnist_data.load(args)
    cut = len(x) * 11 // 12
    filters, rates = (FILTERS[:1], RATES[-1:]) if args.quick else (FILTERS, RATES)
    metrics = {}
    for padding in ("same", "circular"):
        models = {r: trained(padding, filters, r, (x[:cut], y[:cut]), args.epochs) for r in rates}
        held_out = {r: scores(m, x[cut:], y[cut:])["certified_accuracy"] for r, m in models.items()}
        rate = max(held_out, key=held_out.__getitem__)
        metrics[padding] = {"held_out": held_out, "rate": rate, **scores(models[rate], *test)}
    common.save_metrics(metrics, args.out)


if __name__ == "__main__":
    main()
