"""Identifies a damped pendulum from irregular samples, and runs it at 8 times finer sampling."""

import keras
import matplotlib.pyplot as plt
import numpy as np
from helpers import common

import keras_robust

SHORTEST, LONGEST, SAMPLES, FINER, BATCH_SIZE = 0.05, 0.4, 80, 8, 32


def simulate(rng: np.random.Generator, runs: int, finer: int = 1) -> tuple[np.ndarray, np.ndarray]:
    """The torque beside each sample's dt, and the angle. A torque lasts four coarse samples."""
    dt = np.repeat(rng.uniform(SHORTEST, LONGEST, (runs, SAMPLES)), finer, axis=1) / finer
    torque = np.repeat(rng.uniform(-0.8, 0.8, (runs, SAMPLES // 4)), 4 * finer, axis=1)
    state, angles = np.zeros((2, runs)), np.zeros_like(dt)
    for t, h in enumerate(dt.T / 4):
        angles[:, t] = state[0]

        def slope(x: np.ndarray, u: np.ndarray = torque[:, t]) -> np.ndarray:
            return np.stack([x[1], u - np.sin(x[0]) - 0.8 * x[1]])

        for _ in range(4):  # Runge–Kutta steps.
            k1 = slope(state)
            k2 = slope(state + h / 2 * k1)
            k3 = slope(state + h / 2 * k2)
            state = state + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(state + h * k3))
    return np.stack([torque, dt], -1).astype("float32"), angles[..., None].astype("float32")


def contenders() -> dict[str, list]:
    options = {"activation": "tanh", "return_sequences": True}
    return {
        "continuous_ren": [
            keras_robust.ContinuousREN(4, 8, 1, max_step=LONGEST, substeps=4, **options)
        ],
        "ren": [keras_robust.REN(4, 16, 1, **options)],
        "gru": [keras.layers.GRU(12, **options), keras.layers.Dense(1)],
    }


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.make_parser(__doc__, "pendulum"), argv)
    rng, epochs = np.random.default_rng(args.seed), 1 if args.quick else 200
    train = simulate(rng, BATCH_SIZE * (1 if args.quick else 20))
    tests = {"error": simulate(rng, 50), "finer_error": simulate(rng, 50, FINER)}
    figure, grid = plt.subplots(2, figsize=(8, 5))
    times = [np.cumsum(x[0, :, 1]) - x[0, :, 1] for x, _ in tests.values()]
    for axes, t, (_, y), title in zip(
        grid, times, tests.values(), ("As trained", "Finer"), strict=True
    ):
        axes.plot(t, y[0], "0.7", linewidth=4, label="pendulum")
        axes.set(ylabel=f"{title}: angle", ylim=(-1.2, 1.2))
    metrics = {}
    for name, layers in contenders().items():
        print(f"Training the {name}")
        model = keras.Sequential([keras.Input((None, 2)), *layers])
        model.compile(common.one_cycle_adam(0.02, 20 * epochs, global_clipnorm=1.0), "mse")
        model.fit(*train, BATCH_SIZE, epochs, verbose=0)
        metrics[name] = {}
        for axes, t, (key, (x, y)) in zip(grid, times, tests.items(), strict=True):
            run = model.predict(x, batch_size=len(x), verbose=0)
            metrics[name][key] = np.linalg.norm(run - y) / np.linalg.norm(y)
            axes.plot(t, run[0], linewidth=1, label=name.replace("_", " "))
    grid[1].set(xlabel="Time")
    figure.legend(*grid[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
    common.save_figure(figure, args.out / "pendulum.png")
    common.save_metrics(metrics, args.out)


if __name__ == "__main__":
    main()
