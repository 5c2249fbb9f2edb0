"""Times the inverse of a monotone layer, as Keras compiles it for `predict`."""

import argparse
import functools
import itertools
import timeit
from typing import Any

import keras
import numpy as np

import keras_robust


class Inverse(keras.Model):
    def __init__(self, layer: keras_robust.MonotoneLayer) -> None:
        super().__init__()
        self.layer = layer

    def call(self, y: Any) -> Any:
        return self.layer.inverse(y)


def main(argv: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a tiny run, to check that it works")
    args = parser.parse_args(argv)
    keras.utils.set_random_seed(0)
    x = np.random.normal(size=(256, 32)).astype("float32")
    cases = [*itertools.product(([16], [64, 64]), (10, 100, 1000))]
    print("| Hidden units | `upper / lower` | ms | Largest error |\n" + "| --- " * 4 + "|")
    for hidden, ratio in cases[: 1 if args.quick else None]:
        layer = keras_robust.MonotoneLayer(hidden, 1.0, ratio)
        invert = functools.partial(Inverse(layer).predict_on_batch, layer(x))
        error, seconds = abs(invert() - x).max(), min(timeit.repeat(invert, number=1, repeat=5))
        print(f"| {', '.join(map(str, hidden))} | {ratio:,} | {1e3 * seconds:.3g} | {error:.1g} |")


if __name__ == "__main__":
    main()
