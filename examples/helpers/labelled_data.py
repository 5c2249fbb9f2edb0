"""Loads MNIST, or any labelled images, signals or table rows, with a radius that suits them."""

import argparse
import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from helpers import mnist_data
from helpers.mnist_data import Split

MNIST_RADIUS = 1.58
_MOST_CHANNELS = 16  # A longer last axis of a two-axis sample is an image's width.


class Data(NamedTuple):
    train: Split
    test: Split
    classes: np.ndarray  # The label that each of the model's outputs stands for.
    radius: float


def _positive(text: str) -> float:
    if not 0 < float(text) < math.inf:
        raise argparse.ArgumentTypeError(f"expected a number above 0, received {text!r}")
    return float(text)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    mnist_data.add_arguments(parser, "all of MNIST from tensorflow-datasets, or any data in a file")
    parser.add_argument(
        "--radius",
        type=_positive,
        help="the ℓ2 radius to certify, in the data's units, with 8-bit pixels in [0, 1] (default: "
        f"{MNIST_RADIUS} for 8-bit 28×28 images, else a quarter of the distance between classes)",
    )


def _are_digits(x: np.ndarray) -> bool:
    return x.shape[1:] in mnist_data.SHAPES and x.min() >= 0 and 1 < x.max() <= 255


def _samples(name: str, x: np.ndarray) -> np.ndarray:
    if x.dtype.kind not in "biuf" or x.ndim == 0 or not x.size:
        raise SystemExit(f"Expected {name} to hold numbers. Received: {x.dtype}, shape {x.shape}")
    with np.errstate(over="ignore"):
        x = x.astype("float32")
    if count := np.sum(~np.isfinite(x)):
        raise SystemExit(f"Expected {name} to be finite. Received: {count} NaN or infinite values")
    lacks_channels = x.ndim == 1 or (x.ndim == 3 and x.shape[-1] > _MOST_CHANNELS)
    return x[..., None] if lacks_channels else x


def _labels(name: str, y: np.ndarray, count: int) -> np.ndarray:
    is_one_hot = y.ndim == 2 and y.shape[1] > 1 and y.dtype.kind in "biuf"
    if is_one_hot and np.isin(y, (0, 1)).all() and (y.sum(axis=1) == 1).all():
        y = y.argmax(axis=1)
    if y.size != count or (y.dtype.kind == "f" and not np.all(y % 1 == 0)):
        raise SystemExit(
            f"Expected {name} to hold one class for each of {count} samples, as a whole number, a "
            f"name or a one-hot row. Received: {y.dtype}, shape {y.shape}"
        )
    return y.ravel().astype(str) if y.dtype.kind == "S" else y.ravel()


def _spacing(x: np.ndarray, y: np.ndarray) -> float:
    """The median distance from a sample to the nearest one of another class."""
    rows = x[:2000].reshape(-1, x[0].size)
    distances = np.where(y[:2000, None] == y[:2000], np.inf, cdist(rows, rows)).min(axis=1)
    if not (distances := distances[(distances > 0) & np.isfinite(distances)]).size:
        raise SystemExit("Cannot choose a radius, since no two classes lie apart. Pass --radius.")
    return float(np.median(distances))


def load(args: argparse.Namespace) -> Data:
    given, labels, given_test, labels_test = mnist_data.read(args)
    x, x_test = _samples("x_train", given), _samples("x_test", given_test)
    if x.shape[1:] != x_test.shape[1:] or not np.ptp(x, axis=0).any():
        raise SystemExit(
            "Expected x_train to vary, and x_test to hold samples of the same shape. "
            f"Received: shapes {given.shape} and {given_test.shape}"
        )
    classes, y = np.unique(_labels("y_train", labels, len(x)), return_inverse=True)
    labels_test = _labels("y_test", labels_test, len(x_test))
    if len(classes) < 2 or not np.isin(labels_test, classes).all():
        raise SystemExit(
            "Expected y_train to hold two classes or more, and y_test no others. "
            f"Received: {classes[:20]} and {np.unique(labels_test)[:20]}"
        )
    y_test, are_digits = np.searchsorted(classes, labels_test), _are_digits(given)
    if are_digits:
        x, x_test = x.reshape(-1, 28, 28, 1), x_test.reshape(-1, 28, 28, 1)
    else:  # A file may be sorted by class, and its end may be held out.
        order = np.random.default_rng(0).permutation(len(x))
        x, y = x[order], y[order]
    if are_digits or (given.dtype == np.uint8 and given.ndim > 2):
        if x_test.max() <= 1 < x.max() and given_test.dtype.kind == "f":
            raise SystemExit(
                "Expected x_test to hold pixels from 0 to 255, as x_train does. "
                f"Received: values from {x_test.min():g} to {x_test.max():g}"
            )
        print("Pixels are divided by 255.")
        x, x_test = x / 255, x_test / 255
    train, test = mnist_data.chosen(args, (x, y), (x_test, y_test))
    radius = args.radius or (MNIST_RADIUS if are_digits else float(f"{_spacing(*train) / 4:.2g}"))
    print(f"There are {len(classes)} classes, and the radius is {radius:g}.")
    return Data(train, test, classes, radius)
