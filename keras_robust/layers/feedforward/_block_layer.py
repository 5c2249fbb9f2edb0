"""The base of the layers that are orthogonal and monotone blocks in series."""

from collections.abc import Sequence
from typing import Any

import keras
import numpy as np
from keras import KerasTensor

from keras_robust import _arguments
from keras_robust.backend import Tensor, impl
from keras_robust.certificates._monotone import two_sided_certificate
from keras_robust.certificates._result import Certificate
from keras_robust.layers.feedforward._base import FeedforwardLayer
from keras_robust.layers.feedforward._blocks import Block
from keras_robust.numerics._linalg import rounded, to_float64


class BlockLayer(FeedforwardLayer):
    """Blocks in series on the last axis, in float32 or better, which a lower bound needs."""

    lower = upper = 1.0

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.input_spec = keras.InputSpec(min_ndim=2)
        self.supports_masking = True

    @property
    def _blocks(self) -> list[Block]:
        raise NotImplementedError

    def _prefix(self, k: int) -> str:
        return ""

    def _in_blocks(self, explicit: Any) -> Sequence[Any]:
        return [explicit]

    def build(self, input_shape: tuple) -> None:
        self._features, self._rank = self._last_size(input_shape), len(input_shape)
        for k, block in enumerate(self._blocks):
            values = block.start(self._features, *self._samplers())
            self._add_direct({self._prefix(k) + name: value for name, value in values.items()})

    def _convert_blocks(self, direct: dict[str, Tensor]) -> tuple:
        def own(prefix: str) -> dict[str, Tensor]:
            return {
                name.removeprefix(prefix): x
                for name, x in direct.items()
                if name.startswith(prefix)
            }

        return tuple(
            block.convert(self._features, own(self._prefix(k)))
            for k, block in enumerate(self._blocks)
        )

    def _convert(self, direct: dict[str, Tensor]) -> Any:
        return self._convert_blocks(direct)[0]

    def _pairs(self, explicit: Any) -> list[tuple[Block, Any]]:
        return list(zip(self._blocks, self._in_blocks(explicit), strict=True))

    def _forward(self, inputs: Tensor, explicit: Any) -> Tensor:
        h = impl.cast(impl.dense(inputs), self._conversion_dtype)
        for block, weights in self._pairs(explicit):
            h = block.apply(weights, h)
        return h

    def _transform(self, inputs: Tensor) -> Tensor:
        return impl.cast(self._forward(inputs, self._kernels()), self.compute_dtype)

    def _invert(
        self, y: Tensor, explicit: Any, tolerance: float | None, max_iterations: int | None
    ) -> Tensor:
        tolerance = None if tolerance is None else _arguments.positive("tolerance", tolerance)
        limit = None
        if max_iterations is not None:
            limit = _arguments.integer("max_iterations", max_iterations)
        y = y if keras.ops.is_tensor(y) else impl.constant(np.asarray(y), self._conversion_dtype)
        if len(y.shape) < 2 or y.shape[-1] != self._features:
            raise _arguments.refuse("y.shape", tuple(y.shape), f"(batch, ..., {self._features})")
        x = y = impl.cast(y, self._conversion_dtype)
        with impl.full_precision():
            for block, weights in reversed(self._pairs(explicit)):
                x = block.invert(weights, x, tolerance, limit)
        if impl.has_values(x):
            given, found = (np.isfinite(to_float64(rows)).all(axis=-1) for rows in (y, x))
            if failed := np.sum(given & ~found):
                raise RuntimeError(
                    f"The inverse of '{self.name}' did not converge for {failed} of {given.size} "
                    "samples. Raise `max_iterations` or `tolerance`, or use float64. "
                    f"Received: tolerance={tolerance}, max_iterations={limit}"
                )
        return x

    def _certificate(self, dtype: str | None = None) -> Certificate:
        explicit = rounded(to_float64(self._kernels()), dtype)
        gains = [block.gains(weights) for block, weights in self._pairs(explicit)]
        return two_sided_certificate(gains, self.lower, self.upper, self._coarser(dtype))

    def _served_shape(self, shape: tuple) -> tuple:
        return (*[1] * (self._rank - 2), self._features)

    def _sample_shape(self, shape: tuple) -> tuple | None:
        return self.compute_output_shape(shape) if shape and shape[-1] == self._features else None

    def _finish_served(self, h: KerasTensor) -> KerasTensor:
        return h

    def _serving_layers(self) -> list[keras.layers.Layer]:
        h = source = keras.Input(
            (*[None] * (self._rank - 2), self._features), dtype=self._conversion_dtype
        )
        for block, weights in self._pairs(to_float64(self._kernels())):
            h = block.in_stock_layers(weights, h)
        h = keras.layers.Identity(dtype=self.dtype_policy.name)(self._finish_served(h))
        return [keras.Model(source, h, name=self.name)]

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        return tuple(input_shape)


class InvertibleLayer(BlockLayer):
    def inverse(
        self, y: Tensor, tolerance: float | None = None, max_iterations: int | None = None
    ) -> Tensor:
        """Returns the x with `layer(x) = y`, for a batch. It is differentiable, and compiles.

        Each monotone block iterates until its error is proven to be at most `tolerance` times
        `1 + ‖x‖ + ‖y‖ / upper`. A sample that does not get there raises `RuntimeError`, or is NaN
        in compiled code, which cannot raise.

        Args:
            y: Outputs of the layer, of shape `(batch, ..., features)`.
            tolerance: By default, 8 machine epsilons times `1 + upper / lower`.
            max_iterations: By default, more than the theory needs.
        """
        self._require_built("`inverse()`")
        return self._invert(y, self._kernels(), tolerance, max_iterations)
