"""Learns an observer for the box: a contracting REN that estimates velocity from position.

A contracting model that predicts one step correctly from the true state converges to the true
state from anywhere, so one-step prediction is all that it needs to learn.
"""

import time

import keras
import matplotlib.pyplot as plt
import numpy as np
from helpers import box, common

import keras_robust

DT, BATCH_SIZE = 0.01, 200


def simulate(rng: np.random.Generator, runs: int, steps: int, spread: float) -> tuple:
    """Free motion: the states, and what the observer sees, which is the force and the position."""
    states = np.zeros((runs, steps + 1, 2))
    states[:, 0] = rng.uniform(-spread, spread, (runs, 2))
    for t in range(steps):
        states[:, t + 1] = np.stack(box.step(*states[:, t].T, 0.0, DT), axis=1)
    seen = np.stack([np.zeros_like(states[..., 0]), states[..., 0]], axis=-1)
    return states.astype("float32"), seen.astype("float32")


def plot_estimates(states: np.ndarray, estimates: np.ndarray) -> plt.Figure:
    figure, grid = plt.subplots(2, 2, figsize=(9, 6), sharex=True)
    times = DT * np.arange(states.shape[1])
    for k, name in enumerate(["Position (m)", "Velocity (m/s)"]):
        truth = grid[0, k].plot(times, states[:2, :, k].T, "0.6", linewidth=3)
        guess = grid[0, k].plot(times, estimates[:2, :, k].T, "C3--", linewidth=1)
        grid[0, k].set(ylabel=name)
        grid[1, k].plot(times, (estimates - states)[..., k].T, "C0", linewidth=0.5)
        grid[1, k].set(xlabel="Time (s)", ylabel=f"Error in {name.lower()}, all runs")
    figure.legend([truth[0], guess[0]], ["True", "Estimate"], loc="outside upper center", ncols=2)
    return figure


def plot_forgetting() -> plt.Figure:
    ren = keras_robust.REN(1, 10, contraction_rate=0.98, activation="tanh", return_sequences=True)
    inputs = np.tile(np.sin(np.arange(300, dtype="float32") / 8)[None, :, None], (2, 1, 1))
    states = ren(inputs, initial_state=[keras.ops.array([[5.0], [-5.0]])])
    figure, axes = plt.subplots(figsize=(6, 3.2))
    axes.plot(keras.ops.convert_to_numpy(states)[..., 0].T, label=["From +5", "From −5"])
    axes.set(xlabel="Step", ylabel="State of an untrained REN")
    axes.legend()
    return figure


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.make_parser(__doc__, "observer_box"), argv)
    runs, steps, epochs = (10, 100, 2) if args.quick else (200, 1000, 40)
    rng = np.random.default_rng(args.seed)
    states, seen = simulate(rng, runs, steps, spread=0.5)
    inputs = [seen[:, :-1].reshape(-1, 2), states[:, :-1].reshape(-1, 2)]

    observer = keras_robust.REN(
        2, 200, contraction_rate=0.99, initialization="random", return_sequences=True
    )
    observer.build((None, None, 2))
    measurement, state = keras.Input((2,)), keras.Input((2,))
    _, [prediction] = observer.cell(measurement, [state])
    one_step = keras.Model([measurement, state], prediction)
    # A tiny one-step error adds up over the observer's memory, and a squared loss stops seeing it.
    optimizer = common.one_cycle_adam(0.005, epochs * runs * steps // BATCH_SIZE, epsilon=1e-10)
    at_once = 1 if keras.backend.backend() == "torch" else 10  # torch compiles no step.
    one_step.compile(optimizer, "mae", steps_per_execution=at_once)
    began = time.perf_counter()
    one_step.fit(inputs, states[:, 1:].reshape(-1, 2), BATCH_SIZE, epochs, verbose=2)
    seconds = time.perf_counter() - began

    states, seen = simulate(rng, 50, 2 * steps, spread=0.2)
    estimates = keras.ops.convert_to_numpy(observer(seen))
    position_error, velocity_error = np.abs(estimates - states)[:, steps:].max(axis=(0, 1))
    common.save_figure(plot_estimates(states, estimates), args.out / "observer_box.png")
    common.save_figure(plot_forgetting(), args.out / "contraction.png")
    print(keras_robust.verify(observer))
    metrics = {
        "position_error": position_error,
        "velocity_error": velocity_error,
        "training_seconds": round(seconds, 1),
    }
    common.save_metrics(metrics, args.out)


if __name__ == "__main__":
    main()
