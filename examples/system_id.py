"""Identifies a dynamical system from measured inputs and outputs, with a REN and with a GRU.

Each model gets its first state from the start of a record, through a learned linear map, and then
runs on the inputs alone. The score is the RMSE of that free run.
"""

import argparse
from pathlib import Path

import common
import keras
import matplotlib.pyplot as plt
import numpy as np
from measurements import DataError, read_records
from numpy.lib.stride_tricks import sliding_window_view

import keras_robust

Record = tuple[np.ndarray, np.ndarray]
WARMUP = 50  # Samples that may set the state, and are not scored.
LAGS = 10  # How many of the last of those the state is read from.
WINDOW, BATCH_SIZE, STEPS, RATE = 256, 16, 2000, 0.01
NOISE = 0.1  # Added to the training inputs, in standard deviations, against overfitting.
STATES, NEURONS = 8, 32


def simulated_record(rng: np.random.Generator) -> Record:
    """A lightly damped oscillator behind a saturating actuator, measured with noise."""
    u = np.repeat(rng.uniform(-2, 2, 64), 16)
    y = np.zeros(len(u))
    for t in range(2, len(u)):
        y[t] = 1.75 * y[t - 1] - 0.82 * y[t - 2] + 0.07 * np.tanh(u[t - 1])
    return u[:, None], (y + rng.normal(0, 0.02, len(y)))[:, None]


def load(args: argparse.Namespace) -> tuple[Record, Record]:
    if args.data is None:
        print("No --data was given, so this uses a simulated system.")
        rng = np.random.default_rng(0)
        train, test = simulated_record(rng), simulated_record(rng)
    else:
        columns = [args.train_input + args.train_output, args.test_input + args.test_output]
        inputs = len(args.train_input)
        if (inputs, len(columns[0])) != (len(args.test_input), len(columns[1])):
            raise DataError(f"the training and test columns must match in number: {columns}")
        records = read_records(args.data, columns, args.decimal)
        train, test = ((record[:, :inputs], record[:, inputs:]) for record in records)
    if args.validate:
        cut = len(train[0]) * 3 // 4
        train, test = (train[0][:cut], train[1][:cut]), tuple(a[cut - WARMUP :] for a in train)
    if min(len(train[0]), len(test[0])) <= WARMUP:
        sizes = f"{len(train[0])} and {len(test[0])}"
        raise DataError(f"the training and test records need over {WARMUP} samples, not {sizes}")
    return train, test


def recurrent_layers(kind: str, inputs: int, outputs: int, size: int) -> tuple[int, list]:
    """The state's size and the layers. A GRU is made to have about `size` weights."""
    options = {"activation": "tanh", "return_sequences": True}
    if kind == "ren":
        return STATES, [keras_robust.REN(STATES, NEURONS, outputs, **options)]
    if kind == "r2dn":
        return STATES, [keras_robust.R2DN(STATES, 12, [24, 24], outputs, **options)]
    units = min(range(1, 200), key=lambda n: abs(3 * n * (n + inputs + 2) + n * outputs - size))
    return units, [keras.layers.GRU(units, return_sequences=True), keras.layers.Dense(outputs)]


def build(kind: str, inputs: int, outputs: int, size: int = 0) -> tuple[keras.Model, int]:
    """The model, from (past inputs and outputs, future inputs), and its recurrent part's size."""
    states, layers = recurrent_layers(kind, inputs, outputs, size)
    past, future = keras.Input((LAGS, inputs + outputs)), keras.Input((None, inputs))
    state = keras.layers.Dense(states, kernel_initializer="zeros")(keras.layers.Flatten()(past))
    y = layers[0](future, initial_state=[state])
    y = y if len(layers) == 1 else layers[1](y)
    return keras.Model([past, future], y), sum(layer.count_params() for layer in layers)


def fit_and_run(model: keras.Model, train: Record, test: Record, steps: int) -> np.ndarray:
    """Trains on windows of one record, and returns the free run of the other after its warm-up."""
    inputs, joined = train[0].shape[1], np.hstack(train)
    mean, deviation = joined.mean(axis=0), joined.std(axis=0)
    deviation[deviation == 0] = 1
    known, unseen = (((np.hstack(r) - mean) / deviation).astype("float32") for r in (train, test))

    length = min(LAGS + WINDOW, len(known))
    windows = sliding_window_view(known, length, axis=0).transpose(0, 2, 1)
    epochs = 10
    chosen = windows[np.random.randint(len(windows), size=steps // epochs * BATCH_SIZE)]
    model.compile(common.one_cycle_adam(RATE, steps, global_clipnorm=1.0), "mse")
    u, y = chosen[:, LAGS:, :inputs], chosen[:, LAGS:, inputs:]
    x = [chosen[:, :LAGS], u + NOISE * np.random.normal(size=u.shape)]
    model.fit(x, y, BATCH_SIZE, epochs, verbose=0, callbacks=[common.progress(epochs)])

    x = [unseen[None, WARMUP - LAGS : WARMUP], unseen[None, WARMUP:, :inputs]]
    return model.predict(x, verbose=0)[0] * deviation[inputs:] + mean[inputs:]


def plot(measured: np.ndarray, runs: dict[str, np.ndarray], names: list[str]) -> plt.Figure:
    figure, grid = plt.subplots(len(names), figsize=(9, 1 + 2.8 * len(names)), squeeze=False)
    for k, axes in enumerate(grid[:, 0]):
        axes.plot(measured[:, k], "0.7", linewidth=3, label="Measured")
        for kind, run in runs.items():
            axes.plot(np.arange(WARMUP, len(measured)), run[:, k], label=kind.upper())
        axes.set(xlabel="Sample", ylabel=names[k])
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    return figure


def main(argv: list[str] | None = None) -> None:
    parser = common.make_parser(__doc__, "system_id")
    parser.add_argument("--data", type=Path, help="a CSV file (default: a simulated system)")
    defaults = {"train-input": "uEst", "train-output": "yEst"}
    for flag, name in (defaults | {"test-input": "uVal", "test-output": "yVal"}).items():
        text = f"one or more columns (default: {name})"
        parser.add_argument(f"--{flag}", nargs="+", default=[name], metavar="NAME", help=text)
    parser.add_argument("--decimal", choices=".,", help="the decimal mark, if it is ambiguous")
    parser.add_argument("--model", choices=["ren", "r2dn"], default="ren")
    parser.add_argument("--runs", type=common.positive_integer, default=1, help="how many seeds")
    text = "score on the last quarter of the training record, held out, for choosing settings"
    parser.add_argument("--validate", action="store_true", help=text)
    args = common.start(parser, argv)
    try:
        train, test = load(args)
    except DataError as error:
        raise SystemExit(f"Cannot use {args.data}: {error}.") from error

    errors: dict[str, list[float]] = {args.model: [], "gru": []}
    sizes, first_runs = {}, {}
    for seed in range(args.seed, args.seed + args.runs):
        for kind in errors:
            print(f"Training the {kind.upper()}, seed {seed}")
            keras.utils.set_random_seed(seed)
            widths = train[0].shape[1], train[1].shape[1]
            model, sizes[kind] = build(kind, *widths, sizes.get(args.model, 0))
            run = fit_and_run(model, train, test, 10 if args.quick else STEPS)
            errors[kind].append(np.sqrt(np.mean((run - test[1][WARMUP:]) ** 2)))
            first_runs.setdefault(kind, run)

    names = args.test_output if args.data else ["Output"]
    common.save_figure(plot(test[1], first_runs, names), args.out / "system_id.png")
    metrics = {
        "model": args.model,
        "test_rmse": np.median(errors[args.model]),
        "test_rmse_by_seed": errors[args.model],
        "gru_test_rmse": np.median(errors["gru"]),
        "gru_test_rmse_by_seed": errors["gru"],
        "parameters": sizes,
    }
    common.save_metrics(metrics, args.out)


if __name__ == "__main__":
    main()
