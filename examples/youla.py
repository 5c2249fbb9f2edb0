"""Learns controllers that cannot destabilise their plant: one with an input limit, one unstable."""

import keras
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
import scipy.signal
import scipy.sparse
from helpers import common
from keras import ops

import keras_robust

LIMIT, HOLD, BATCH_SIZE = 5.0, 50, 32
DENOMINATOR = [1, -2 * 0.8 * np.cos(0.2 * np.pi), 0.8**2]
PLANT = scipy.signal.dlti([0.3], DENOMINATOR)


def disturbances(rng: np.random.Generator, runs: int, steps: int) -> np.ndarray:
    return np.repeat(rng.uniform(-10, 10, (runs, steps // HOLD, 1)), HOLD, axis=1).astype("float32")


def respond(inputs: np.ndarray) -> np.ndarray:
    return scipy.signal.lfilter([0, 0, 0.3], DENOMINATOR, inputs, axis=1)


def best_linear(d: np.ndarray, taps: int = 25) -> np.ndarray:
    """The filter from the open-loop output to u that never needs clipping, by a linear program."""
    effect = respond(d)
    lagged = np.concatenate(
        [np.pad(effect, [(0, 0), (k, 0), (0, 0)])[:, : d.shape[1]] for k in range(taps)], -1
    )
    to_u, to_y = lagged.reshape(-1, taps), respond(lagged).reshape(-1, taps)
    slack, y = -scipy.sparse.eye(len(to_y)), effect.ravel()
    rows = scipy.sparse.bmat([[to_y, slack], [-to_y, slack], [to_u, None], [-to_u, None]])
    limits = np.concatenate([-y, y, np.full(2 * len(y), LIMIT)])
    cost = np.concatenate([np.zeros(taps), np.ones(len(y))])
    return scipy.optimize.linprog(cost, rows, limits, bounds=(None, None), method="highs-ipm").x[
        :taps
    ]


def limited_input(rng: np.random.Generator, steps: int) -> tuple[dict, plt.Figure, keras.Model]:
    parameter = keras_robust.RENCell(8, 32, 1, zero_output=True, initialization="random")
    model = keras.Sequential(
        [keras.Input((None, 1)), keras_robust.Youla(PLANT, parameter, input_limit=LIMIT)]
    )
    model.compile(
        common.one_cycle_adam(0.01, steps, global_clipnorm=1.0),
        lambda _, y: ops.mean(ops.abs(y[..., 0])),
    )
    d = disturbances(rng, BATCH_SIZE * steps // 10, 300)
    model.fit(d, d, BATCH_SIZE, 10, verbose=0, callbacks=[common.progress(10)])

    linear, d = (
        best_linear(disturbances(rng, max(steps // 600, 1), 500)),
        disturbances(rng, 200, 500),
    )
    # The disturbance can be recovered from the output exactly, two steps late.
    inverted = -np.pad(d, [(0, 0), (2, 0), (0, 0)])[:, :-2]
    controls = {
        "no_control": 0 * d,
        "best_linear": scipy.signal.lfilter(linear, 1, respond(d), axis=1).clip(-LIMIT, LIMIT),
        "clipped_inversion": inverted.clip(-LIMIT, LIMIT),
        "ren": model.predict(d, batch_size=200, verbose=0)[..., 1:],
    }
    figure, (above, below) = plt.subplots(2, figsize=(8, 5), sharex=True)
    for name, u in controls.items():
        above.plot(respond(d + u)[0], linewidth=1, label=name.replace("_", " "))
        below.plot(u[0], linewidth=1)
    above.set(ylabel="Output")
    below.set(xlabel="Step", ylabel="Control")
    figure.legend(loc="outside upper center", ncols=4)
    costs = {name: abs(respond(d + u)).mean() for name, u in controls.items()}
    return {"mean_abs_output": costs.pop("ren"), "baselines": costs}, figure, model


def cart_pole() -> scipy.signal.StateSpace:
    """Linearised upright and sampled at 50 ms. It measures the cart's position and the angle."""
    cart, pole, length, gravity = 1.0, 0.2, 0.5, 9.81
    A = np.diag([1.0, 0, 1], 1)
    A[1, 2], A[3, 2] = -pole * gravity / cart, (cart + pole) * gravity / (cart * length)
    B = np.array([[0], [1 / cart], [0], [-1 / (cart * length)]])
    return scipy.signal.StateSpace(A, B, np.eye(4)[::2], np.zeros((2, 1))).to_discrete(0.05)


def unstable_plant(rng: np.random.Generator, steps: int) -> tuple[dict, plt.Figure]:
    def cost(_: object, outputs: object) -> object:
        return ops.mean(ops.sum(ops.multiply([1, 5, 0.01], ops.square(outputs)), -1))

    def pushes_and_noise() -> np.ndarray:
        noise = 0.002 * rng.normal(size=(BATCH_SIZE, 300, 2))
        return np.concatenate([0.1 * disturbances(rng, BATCH_SIZE, 300), noise], -1).astype(
            "float32"
        )

    model = keras.Sequential([keras.Input((None, 3)), keras_robust.Youla(cart_pole())])
    model.compile(common.one_cycle_adam(0.01, steps, global_clipnorm=1.0), cost)
    costs = []
    for _ in range(steps):
        batch = pushes_and_noise()
        model.reset_metrics()
        costs.append(model.train_on_batch(batch, batch))
    figure, axes = plt.subplots(figsize=(6, 3.5))
    axes.semilogy(costs, linewidth=1)
    axes.set(xlabel="Training step", ylabel="Cost of the cart-pole's loop")
    return {"first": costs[0], "largest": max(costs), "last": np.mean(costs[-10:])}, figure


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.make_parser(__doc__, "youla"), argv)
    rng = np.random.default_rng(args.seed)
    metrics, figure, model = limited_input(rng, 10 if args.quick else 6000)
    common.save_figure(figure, args.out / "youla.png")
    keras.Sequential([keras.Input((None, 1)), *model.layers]).save(
        args.out / "loop.keras"
    )  # No loss.
    keras_robust.export_c(model.layers[0].cell, args.out, "controller")
    metrics["cart_pole_cost"], figure = unstable_plant(rng, 10 if args.quick else 1500)
    common.save_figure(figure, args.out / "youla_cart_pole.png")
    common.save_metrics(metrics, args.out)


if __name__ == "__main__":
    main()
