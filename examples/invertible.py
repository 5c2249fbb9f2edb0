"""Fits a step between two slopes, and learns a surrogate whose minimum can be read off."""

import keras
import matplotlib.pyplot as plt
import numpy as np
import scipy.optimize
from helpers import common

import keras_robust

LOWER, UPPER, DIMENSIONS, BATCH_SIZE = 0.1, 10.0, 20, 250


def fit_step(epochs: int, depth: int = 8) -> tuple[dict, plt.Figure]:
    x = np.linspace(-2, 2, 1000, dtype="float32")[:, None]
    layer = keras_robust.MonotoneLayer([16] * depth, LOWER, UPPER, bias_initializer="random_normal")
    model = keras.Sequential([keras.Input((1,)), layer])
    model.compile(common.one_cycle_adam(0.01, epochs, beta_2=0.99), "mse")
    for _ in range(epochs):
        model.train_on_batch(x, 2 * np.sign(x))
    y = model.predict(x, batch_size=len(x), verbose=0)
    slopes = np.diff(y[:, 0]) / np.diff(x[:, 0])
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.3))
    left.plot(x, 2 * np.sign(x), "0.7", x, y)
    right.semilogy(x[1:], slopes)
    right.hlines([LOWER, UPPER], -2, 2, "k", ":")
    left.set(xlabel="x", ylabel="Target and fit")
    right.set(xlabel="x", ylabel="Slope, and its bounds")
    metrics = {
        "half_mse": np.mean((y - 2 * np.sign(x)) ** 2) / 2,
        "least_slope": slopes.min(),
        "largest_slope": slopes.max(),
        "round_trip_error": abs(keras.ops.convert_to_numpy(layer.inverse(y)) - x).max(),
    }
    return metrics, figure


def rosenbrock(x: np.ndarray) -> np.ndarray:
    return scipy.optimize.rosen(np.asarray(x, "float64").T)


def descend(model: keras.Model, start: np.ndarray, steps: int) -> np.ndarray:
    """Minimises a surrogate within the samples' box, with gradients by differences in one batch."""

    def value_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        moves = 0.01 * np.vstack([0 * x, np.eye(len(x)), -np.eye(len(x))])
        values = model.predict_on_batch((x + moves).astype("float32"))[:, 0].astype("float64")
        return values[0], np.subtract(*np.split(values[1:], 2)) / 0.02

    options = {"jac": True, "bounds": [(-2, 2)] * len(start), "options": {"maxiter": steps}}
    return scipy.optimize.minimize(value_and_gradient, start, **options).x


def find_minimum(rng: np.random.Generator, count: int, epochs: int) -> tuple[dict, plt.Figure]:
    x = rng.uniform(-2, 2, (count, DIMENSIONS)).astype("float32")
    y = rosenbrock(x)
    # A smaller lower bound fits the samples better, but pins the minimiser down less.
    layer = keras_robust.PLLayer([128, 128], 0.2, 4.0, depth=1)
    surrogate = keras.Sequential([keras.Input((DIMENSIONS,)), layer])
    # Three hidden layers of n units hold about 2n² weights.
    hidden = [
        keras.layers.Dense(int((surrogate.count_params() / 2) ** 0.5) - 6, "relu") for _ in range(3)
    ]
    mlp = keras.Sequential([keras.Input((DIMENSIONS,)), *hidden, keras.layers.Dense(1)])
    for model, rate in ((surrogate, 0.005), (mlp, 0.003)):
        model.compile(common.one_cycle_adam(rate, epochs * count // BATCH_SIZE), "mse")
        model.fit(
            x, y / y.std(), BATCH_SIZE, epochs, verbose=0, callbacks=[common.progress(epochs)]
        )
    points = {
        "best_sample": x[y.argmin()],
        "mlp": descend(mlp, x[y.argmin()].astype("float64"), 10 * epochs),
        "pl": keras.ops.convert_to_numpy(layer.minimum()[0]),
    }
    figure, axes = plt.subplots(figsize=(7, 3.3))
    for name, point in points.items():
        axes.plot(
            point, "o-", markersize=3, label=f"{name.replace('_', ' ')}: {rosenbrock(point):.0f}"
        )
    axes.set(xlabel="Coordinate", ylabel="Point found", xticks=range(0, DIMENSIONS, 2))
    figure.legend(loc="outside upper center", ncols=3)
    weights = {"pl": surrogate.count_params(), "mlp": mlp.count_params()}
    return {
        "true_value_at": {name: rosenbrock(p) for name, p in points.items()},
        "weights": weights,
    }, figure


def main(argv: list[str] | None = None) -> None:
    args = common.start(common.make_parser(__doc__, "invertible"), argv)
    step, figure = fit_step(2, depth=1) if args.quick else fit_step(12_000)
    common.save_figure(figure, args.out / "monotone_step.png")
    sizes = (250, 1) if args.quick else (10_000, 100)
    minimum, figure = find_minimum(np.random.default_rng(args.seed), *sizes)
    common.save_figure(figure, args.out / "rosenbrock.png")
    common.save_metrics({"step": step, "rosenbrock": minimum}, args.out)


if __name__ == "__main__":
    main()
