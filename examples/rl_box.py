"""Trains a Lipschitz-bounded policy through a simulator, to move a box to a goal."""

import contextlib
import time
from typing import Any

import keras
import matplotlib.pyplot as plt
import numpy as np
from helpers import box, common
from keras import ops

import keras_robust

DT, GOALS = 0.02, 80


class Rollout(keras.Model):
    """Maps goals to trajectories of shape (goals, time, 3): position, velocity and force."""

    def __init__(self, hidden_units: list[int], horizon: int, frozen: bool = True) -> None:
        super().__init__()
        self.policy = keras_robust.LBDNLayer(hidden_units, 1, gamma=20.0)
        self.horizon, self.frozen = horizon, frozen

    def build(self, input_shape: tuple) -> None:
        self.policy.build((None, 3))

    def call(self, goals: Any) -> Any:
        # On TensorFlow, `ops.scan` needs each output to be shaped like the carry.
        def step(carry: Any, _: None) -> tuple[Any, Any]:
            q, v, _ = ops.split(carry, 3, axis=1)
            u = self.policy(ops.concatenate([q, v, goals], axis=1))
            following = ops.concatenate([*box.step(q, v, u, DT), u], axis=1)
            return following, ops.concatenate([q, v, u], axis=1)

        at_rest = ops.zeros_like(ops.tile(goals, (1, 3)))
        with self.policy.freeze_explicit() if self.frozen else contextlib.nullcontext():
            _, trajectories = ops.scan(step, at_rest, length=self.horizon)
        return ops.transpose(trajectories, (1, 0, 2))


def cost(goals: Any, trajectories: Any) -> Any:
    q, v, u = ops.unstack(trajectories, 3, axis=-1)
    return ops.mean(10 * (q - goals) ** 2 + v**2 + 0.1 * (u - box.STIFFNESS * goals) ** 2)


def plot(losses: list[float], goals: np.ndarray, trajectories: np.ndarray) -> plt.Figure:
    figure, ((loss, position), (error, force)) = plt.subplots(2, 2, figsize=(9, 6))
    times, shown = DT * np.arange(trajectories.shape[1]), trajectories[::8]
    loss.semilogy(losses)
    loss.set(xlabel="Training step", ylabel="Cost")
    position.plot(times, shown[..., 0].T)
    position.set(xlabel="Time (s)", ylabel="Position (m)")
    error.plot(times, (shown[..., 0] - goals[::8]).T)
    error.set(xlabel="Time (s)", ylabel="Position error (m)")
    force.plot(times, shown[..., 2].T)
    force.set(xlabel="Time (s)", ylabel="Force (N)")
    return figure


def time_step(model: Rollout, goals: np.ndarray, eager: bool) -> float:
    model.compile("adam", cost, run_eagerly=eager)
    model.train_on_batch(goals, goals)
    durations: list[float] = []
    while len(durations) < 5 and sum(durations) < 1:
        began = time.perf_counter()
        model.train_on_batch(goals, goals)
        durations.append(time.perf_counter() - began)
    return float(np.median(durations))


def compare_timing(goals: np.ndarray, widths: list[int], horizon: int) -> tuple[plt.Figure, dict]:
    # Keras runs torch eagerly: `torch.compile` would unroll the whole rollout.
    modes = ["eager"] if keras.backend.backend() == "torch" else ["eager", "compiled"]
    figure, axes = plt.subplots(figsize=(6, 3.8))
    seconds: dict[str, list] = {"hidden_units": widths}
    for colour, mode in enumerate(modes):
        for frozen in (False, True):
            name = f"{mode}, {'frozen' if frozen else 'not frozen'}"
            print(f"Timing: {name}", flush=True)
            models = (Rollout([width], horizon, frozen) for width in widths)
            seconds[name] = [time_step(model, goals, mode == "eager") for model in models]
            axes.loglog(widths, seconds[name], f"C{colour}o{'-' if frozen else '--'}", label=name)
    axes.set(xlabel="Hidden units", ylabel="Seconds for each training step")
    figure.legend(loc="outside upper center", ncols=2)
    return figure, seconds


def main(argv: list[str] | None = None) -> None:
    parser = common.make_parser(__doc__, "rl_box")
    parser.add_argument("--timing", action="store_true", help="also time frozen and unfrozen steps")
    args = common.start(parser, argv)
    steps, horizon = (10, 10) if args.quick else (1000, 200)
    goals = np.random.default_rng(args.seed).uniform(-1, 1, (GOALS, 1)).astype("float32")

    model = Rollout([32, 32], horizon)
    model.compile(common.one_cycle_adam(0.01, steps), cost)
    history = model.fit(goals, goals, GOALS, steps, verbose=0, callbacks=[common.progress(steps)])

    test_goals = np.linspace(-1, 1, GOALS, dtype="float32")[:, None]
    trajectories = model.predict(test_goals, batch_size=GOALS, verbose=0)
    figure = plot(history.history["loss"], test_goals, trajectories)
    common.save_figure(figure, args.out / "rl_box.png")
    metrics = {
        "cost": model.evaluate(test_goals, test_goals, batch_size=GOALS, verbose=0),
        "final_error": np.abs(trajectories[:, -1, :1] - test_goals).max(),
        "lipschitz_bound": keras_robust.lipschitz_bound(model.policy),
    }
    if args.timing:
        widths = [2] if args.quick else [2**k for k in range(1, 10)]
        figure, metrics["timing"] = compare_timing(goals, widths, horizon)
        common.save_figure(figure, args.out / "timing.png")
    common.save_metrics(metrics, args.out)


if __name__ == "__main__":
    main()
