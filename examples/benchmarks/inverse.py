"""Times the inverse of a monotone layer on JAX, by plain steps and by splitting."""

import functools
import timeit

import jax
import keras
import numpy as np

import keras_robust
from keras_robust.dynamics._monotone import Inversion, solve


def main() -> None:
    keras.utils.set_random_seed(0)
    x = np.random.normal(size=(256, 32)).astype("float32")
    print("| Hidden units | upper / lower | Plain: iterations, ms | Splitting: iterations, ms |")
    for hidden in ([16], [64, 64]):
        for ratio in (10, 100, 1000):
            layer, cells = keras_robust.MonotoneLayer(hidden, 1.0, ratio), []
            y, [block] = layer(x), layer._blocks
            for splits in (False, True):
                how = Inversion(block._network, None, None, splits)
                run = functools.partial(
                    jax.jit(functools.partial(solve, how)), y, *block._weights(layer.explicit())
                )
                count = int(run()[1])
                seconds = min(timeit.repeat(lambda run=run: int(run()[1]), number=1, repeat=2))
                cells.append(f"{count:,}, {1e3 * seconds:.3g}")
            print(f"| {hidden} | {ratio:,} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
