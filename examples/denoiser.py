"""Trains a causal denoiser on short windows, and runs it on a signal a hundred times longer."""

import keras
import matplotlib.pyplot as plt
import numpy as np
from helpers import common

import keras_robust

WINDOW, NOISE, BATCH_SIZE = 128, 0.3, 32


def signals(rng: np.random.Generator, count: int, length: int) -> tuple[np.ndarray, np.ndarray]:
    """Noisy and clean. The clean signal jumps to a new level about every 30 samples."""
    pieces = np.cumsum(rng.random((count, length)) < 1 / 30, axis=1)
    clean = np.take_along_axis(rng.uniform(-1, 1, (count, length + 1)), pieces, 1)[..., None]
    return (clean + NOISE * rng.normal(size=clean.shape)).astype("float32"), clean.astype("float32")


def build(kind: type) -> keras.Model:
    hidden = [
        kind(16, 3, activation="relu", padding="causal", dilation_rate=d) for d in (1, 2, 4, 8)
    ]
    return keras.Sequential(
        [keras.Input((None, 1)), keras.layers.Rescaling(1.5), *hidden, kind(1, 1, padding="causal")]
    )


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.make_parser(__doc__, "denoiser"), argv)
    rng, epochs = np.random.default_rng(args.seed), 1 if args.quick else 30
    train = signals(rng, BATCH_SIZE * (1 if args.quick else 60), WINDOW)
    noisy, clean = signals(rng, 1, 100 * WINDOW)
    figure, axes = plt.subplots(figsize=(8, 3.5))
    axes.plot(noisy[0, -300:], ".", color="0.75", markersize=3, label="noisy")
    axes.plot(clean[0, -300:], "k", linewidth=1, label="clean")
    metrics: dict = {"noise": NOISE}
    for name, kind in {
        "sandwich": keras_robust.SandwichConv1D,
        "plain": keras.layers.Conv1D,
    }.items():
        model = build(kind)
        model.compile(common.one_cycle_adam(0.01, 60 * epochs), "mse")
        model.fit(*train, BATCH_SIZE, epochs, verbose=0)
        run = keras_robust.to_explicit(model).predict(noisy, verbose=0)
        axes.plot(run[0, -300:], linewidth=1, label=name)
        metrics[name] = {
            "rmse": np.sqrt(np.mean((run - clean) ** 2)),
            "lipschitz_bound": keras_robust.lipschitz_bound(model),
            "attacked_gain": keras_robust.empirical_lipschitz(model, train[0][:32], 5 * epochs),
        }
    axes.set(xlabel=f"The last 300 of {noisy.size:,} samples")
    figure.legend(loc="outside upper center", ncols=4)
    common.save_figure(figure, args.out / "denoiser.png")
    common.save_metrics(metrics, args.out)


if __name__ == "__main__":
    main()
