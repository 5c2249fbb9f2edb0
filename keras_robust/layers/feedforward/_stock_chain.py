"""Spells a circular convolution as a series of stock Keras layers."""

from typing import Any

import keras
import numpy as np

from keras_robust.layers.feedforward._base import holding
from keras_robust.numerics._fourier import image_transform


class StockChain:
    def __init__(self, name: str, dtype: str, input_shape: tuple) -> None:
        self.layers: list[keras.layers.Layer] = []
        self._name, self._dtype, self._shape = name, dtype, tuple(input_shape)

    def add(self, layer_class: type, *args: Any, weights: tuple = (), **kwargs: Any) -> None:
        name = f"{self._name}_step_{len(self.layers)}"
        layer = layer_class(*args, name=name, dtype=self._dtype, **kwargs)
        self.layers.append(holding(layer, self._shape, *weights))
        self._shape = tuple(layer.compute_output_shape(self._shape))

    def reshape(self, *shape: int) -> None:
        self.add(keras.layers.Reshape, shape)

    def permute(self, *axes: int) -> None:
        self.add(keras.layers.Permute, axes)

    def _product(self, equation: str, shape: tuple, kernel: np.ndarray) -> None:
        self.add(keras.layers.EinsumDense, equation, shape, weights=(kernel,))

    def add_bias(self, bias: np.ndarray | None) -> None:
        if bias is not None:
            self.add(keras.layers.Dense, len(bias), weights=(np.eye(len(bias)), bias))

    def convolve(self, size: tuple[int, int], kernel: np.ndarray) -> None:
        """Adds the same five products as the layer's own, with the batch axis first."""
        height, width = size
        frequencies, inputs, outputs = kernel.shape
        down, across = image_transform(height, width)
        kept, m, n = frequencies // width, inputs // 2, outputs // 2

        self.reshape(height, width * m)
        self._product("bhc,hk->bkc", (2 * kept, width * m), down.T)
        self.reshape(kept, 2 * width, m)
        self._product("bfwc,wk->bfkc", (kept, 2 * width, m), across.T)
        self.reshape(frequencies, inputs)
        self._product("bfc,fcd->bfd", (frequencies, outputs), kernel)
        self.reshape(kept, 2 * width, n)
        self._product("bfwc,wk->bfkc", (kept, 2 * width, n), across)
        self.reshape(2 * kept, width * n)
        self._product("bhc,hk->bkc", (height, width * n), down)
