"""Fits a square wave under a Lipschitz bound, to show how much of the bound an LBDN can use."""

import keras
import matplotlib.pyplot as plt
import numpy as np
from helpers import common

import keras_robust

POINTS, BATCH_SIZE = 300, 50


def square_wave(x: np.ndarray) -> np.ndarray:
    return ((x <= -1) | ((x > 0) & (x <= 1))).astype("float32")


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.make_parser(__doc__, "lipschitz_fit"), argv)
    hidden_units, epochs = ([8], 5) if args.quick else ([86] * 9, 200)
    x = np.random.default_rng(args.seed).uniform(-2, 2, (POINTS, 1)).astype("float32")
    grid = np.linspace(-2, 2, 2001, dtype="float32")[:, None]

    figure, axes = plt.subplots(figsize=(7, 3.8))
    axes.plot(grid, square_wave(grid), "0.7", linewidth=3, label="Target")
    tightness = {}
    for gamma in (1, 5, 10):
        print(f"gamma = {gamma}")
        model = keras.Sequential(
            [keras.Input((1,)), keras_robust.LBDNLayer(hidden_units, 1, gamma)]
        )
        model.compile(common.one_cycle_adam(0.01, epochs * POINTS // BATCH_SIZE, warmup=0.4), "mse")
        progress = common.progress(epochs)
        model.fit(x, square_wave(x), BATCH_SIZE, epochs, verbose=0, callbacks=[progress])
        slope = keras_robust.empirical_lipschitz(model, grid, steps=30, batch_size=len(grid))
        tightness[str(gamma)] = slope / keras_robust.lipschitz_bound(model)
        label = f"γ = {gamma}: largest slope {slope:.3f}"
        axes.plot(grid, model.predict(grid, batch_size=len(grid), verbose=0), label=label)
    axes.set(xlabel="x", ylabel="y")
    figure.legend(loc="outside upper center", ncols=2)
    common.save_figure(figure, args.out / "lipschitz_fit.png")
    common.save_metrics({"tightness": tightness}, args.out)


if __name__ == "__main__":
    main()
