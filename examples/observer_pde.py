"""Learns a contracting observer for a reaction–diffusion equation, from one sensor in the middle.

The task is that of Revay, Wang & Manchester (IEEE TAC 2023).
"""

import time
from pathlib import Path

import keras
import matplotlib.pyplot as plt
import numpy as np
from helpers import common
from keras import ops

import keras_robust

NODES, SENSOR, BATCH_SIZE = 51, 24, 16
WINDOW, SETTLING = (
    600,
    300,
)  # Training windows start from a wrong state, and are scored once settled.


def simulate(rng: np.random.Generator, runs: int, steps: int) -> tuple[np.ndarray, np.ndarray]:
    """The inputs (the boundary value twice, and the sensor) and the true states."""
    state, boundary = np.full((runs, NODES), 0.5), np.full(runs, 0.5)
    inputs, states = (
        np.zeros((runs, steps, 3), "float32"),
        np.zeros((runs, steps, NODES), "float32"),
    )
    for t in range(steps):
        inputs[:, t], states[:, t] = np.stack([boundary, boundary, state[:, SENSOR]], 1), state
        for _ in range(4):
            inner = state[:, 1:-1]
            diffusion = state[:, :-2] + state[:, 2:] - 2 * inner
            inner += 0.1 * diffusion + 0.002 * inner * (1 - inner) * (inner - 0.5)
            state[:, 0] = state[:, -1] = boundary
        boundary = np.clip(boundary + 0.05 * rng.normal(size=runs), 0, 1)
    return inputs, states


def train(rng: np.random.Generator, steps: int) -> keras.Model:
    inputs, states = simulate(rng, 64, 4000 if steps > 100 else WINDOW + 1)
    observer = keras_robust.REN(
        16, 32, NODES, contraction_rate=0.995, return_sequences=True, zero_output=True
    )
    centre, restore = keras.layers.Rescaling(4.0, -2.0), keras.layers.Rescaling(0.25, 0.5)
    model = keras.Sequential([keras.Input((None, 3)), centre, observer, restore])

    def loss(true: object, estimate: object) -> object:
        return ops.sqrt(ops.mean(ops.square(true - estimate)[:, SETTLING:]))

    model.compile(common.one_cycle_adam(0.01, steps, global_clipnorm=1.0), loss)
    for step in range(1, steps + 1):
        runs = rng.integers(len(inputs), size=(BATCH_SIZE, 1))
        times = rng.integers(inputs.shape[1] - WINDOW, size=(BATCH_SIZE, 1)) + np.arange(WINDOW)
        error = model.train_on_batch(inputs[runs, times], states[runs, times])
        if step % max(steps // 10, 1) == 0:
            print(f"  step {step}/{steps}: RMSE {error:.4g}", flush=True)
            model.reset_metrics()
    return model


def plot(true: np.ndarray, estimates: np.ndarray) -> plt.Figure:
    figure, grid = plt.subplots(3, figsize=(8, 6), sharex=True)
    for axes, title, values in zip(grid, ("True", "Estimated"), (true, estimates), strict=False):
        picture = axes.imshow(values.T, aspect="auto", vmin=0, vmax=1)
        axes.set(ylabel=f"{title}, by node")
        axes.grid(False)
    figure.colorbar(picture, ax=grid[:2])
    grid[2].semilogy(abs(true - estimates).max(axis=1), linewidth=1)
    grid[2].set(xlabel="Step", ylabel="Largest error")
    return figure


def read_run(path: Path) -> tuple[np.ndarray, np.ndarray]:
    try:
        with np.load(path) as file:
            inputs, true = file["inputs"], file["true_states"]
    except Exception as error:  # A damaged file can raise almost anything.
        raise SystemExit(
            f"Expected --data to hold `inputs` and `true_states`. Received: {path} ({error})"
        ) from error
    if inputs.shape != (len(true), 3) or true.shape[1:] != (NODES,) or len(true) <= 1000:
        shapes = f"{inputs.shape} and {true.shape}"
        raise SystemExit(
            f"Expected over 1,000 steps of 3 inputs and {NODES} states. Received: {shapes}"
        )
    return inputs, true


def main(argv: list[str] | None = None) -> None:
    parser = common.make_parser(__doc__, "observer_pde")
    parser.add_argument("--data", type=Path, help="an .npz run to score on (default: a fresh one)")
    args = common.start(parser, argv)
    rng = np.random.default_rng(args.seed)
    inputs, true = read_run(args.data) if args.data else (x[0] for x in simulate(rng, 1, 2000))
    began = time.perf_counter()
    model = train(rng, 3 if args.quick else 5000)
    seconds = time.perf_counter() - began
    model.save(args.out / "observer.keras")
    estimates = model.predict(inputs[None], verbose=0)[0]
    common.save_figure(plot(true, estimates), args.out / "observer_pde.png")
    metrics = {
        "max_error_after_1000": abs(true - estimates)[1000:].max(),
        "verified": keras_robust.verify(model).ok,
        "training_seconds": round(seconds, 1),
    }
    common.save_metrics(metrics, args.out)


if __name__ == "__main__":
    main()
