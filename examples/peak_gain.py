"""Fits a cascade of nonlinear lags with a proven peak gain, which an ℓ2 bound does not give."""

import keras
import matplotlib.pyplot as plt
import numpy as np
from helpers import common

import keras_robust

GAMMA, STEPS, BATCH_SIZE = 1.2, 150, 32
NORMS = {"inf": np.inf, "1": 1, "2": 2}


def cascade(rng: np.random.Generator, runs: int) -> tuple[np.ndarray, np.ndarray]:
    """Three lags, each driven by the tanh of the one before. Its gain is 1 in every norm."""
    u = np.repeat(rng.uniform(-2, 2, (runs, STEPS // 15, 1)), 15, axis=1)
    x, y = np.zeros((runs, 3)), np.zeros_like(u)
    for t in range(STEPS):
        y[:, t] = x[:, -1:]
        x += [0.3, 0.2, 0.15] * (np.tanh(np.hstack([u[:, t], x[:, :-1]])) - x)
    return u.astype("float32"), y.astype("float32")


def fitted(norm: float, u: np.ndarray, y: np.ndarray, loss: object, epochs: int) -> keras.Model:
    guarantee = keras_robust.Lipschitz(GAMMA)
    layer = keras_robust.REN(
        8, 16, 1, guarantee, activation="tanh", norm=norm, return_sequences=True
    )
    model = keras.Sequential([keras.Input((None, 1)), layer])
    model.compile(
        common.one_cycle_adam(0.02, epochs * -(-len(u) // BATCH_SIZE), global_clipnorm=1.0), loss
    )
    model.fit(u, y, BATCH_SIZE, epochs, verbose=0)
    return model


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.make_parser(__doc__, "peak_gain"), argv)
    rng, epochs = np.random.default_rng(args.seed), 1 if args.quick else 200
    train, (u, y) = cascade(rng, BATCH_SIZE * (1 if args.quick else 20)), cascade(rng, 100)
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.5))
    left.plot(y[0], "0.7", linewidth=4, label="cascade")
    metrics: dict = {"gamma": GAMMA, "relative_error": {}, "peak_gain_when_trained_for_it": {}}
    for name, norm in NORMS.items():
        run = fitted(norm, *train, "mse", epochs).predict(u, verbose=0)
        metrics["relative_error"][name] = np.linalg.norm(run - y) / np.linalg.norm(y)
        left.plot(run[0], linewidth=1, label=f"norm={name}")

    # The same γ, in models trained to turn one small, steady sensor error into a large last output.
    error = 0.1 * np.sign(np.sin(0.05 * np.arange(STEPS) ** 1.3 + 0.1))[:, None]
    pair = np.stack([0 * error, error]).astype("float32")
    for name in ("inf", "2"):
        layer = keras_robust.REN(
            8, 16, 1, keras_robust.Lipschitz(GAMMA), norm=NORMS[name], return_sequences=True
        )
        model = keras.Sequential([keras.Input((None, 1)), layer])
        model.compile(common.one_cycle_adam(0.02, 5 * epochs), lambda _, y: y[0, -1] - y[1, -1])
        for _ in range(5 * epochs):
            model.train_on_batch(pair, pair)
        gap = np.diff(model.predict_on_batch(pair), axis=0)[0] / 0.1
        found = keras_robust.empirical_lipschitz(model, pair, epochs // 4 + 1, norm=np.inf)
        metrics["peak_gain_when_trained_for_it"][name] = max(found, abs(gap).max())
        right.plot(gap, linewidth=1, label=f"norm={name}")
    right.axhline(GAMMA, color="k", linestyle=":", label="γ")
    left.set(xlabel="Step", ylabel="Output")
    right.set(xlabel="Step", ylabel="Output's change over the input's peak")
    for axes in (left, right):
        axes.legend()
    common.save_figure(figure, args.out / "peak_gain.png")
    common.save_metrics(metrics, args.out)


if __name__ == "__main__":
    main()
