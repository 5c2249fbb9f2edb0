"""The two kinds of block in an invertible layer. Each ties a conversion to its use and check."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import keras
import numpy as np
from keras import KerasTensor

from keras_robust.backend import Tensor, impl
from keras_robust.certificates._monotone import monotone_gains, orthogonal_gains
from keras_robust.dynamics import _monotone as dynamics
from keras_robust.families.feedforward import _monotone as family
from keras_robust.layers.feedforward._base import holding
from keras_robust.numerics._activations import as_function, builtin_name

# Plain steps are slowest along directions that no neuron reads. With those, and from this ratio of
# the bounds on, splitting inverts a ReLU network faster. Otherwise it is slower.
_SPLITS_FROM = 8


def _dense(h: KerasTensor, matrix: np.ndarray, bias: np.ndarray | None = None) -> KerasTensor:
    layer = keras.layers.Dense(
        len(matrix), use_bias=bias is not None, kernel_initializer="zeros", dtype=h.dtype
    )
    return holding(layer, h.shape, matrix.T, bias)(h)


class Orthogonal(NamedTuple):
    units: int | None = None  # By default it has as many units as inputs.

    def start(self, size: int, kernel: Callable, bias: Callable | None) -> dict[str, np.ndarray]:
        return family.start_orthogonal(size, self.units or size, kernel, bias)

    def convert(self, size: int, direct: dict[str, Tensor]) -> family.OrthogonalExplicit:
        if self.units is None or self.units == size:
            return family.orthogonal(None, direct)
        return family.semi_orthogonal(self.units > size, direct)

    def apply(self, m: family.OrthogonalExplicit, x: Tensor) -> Tensor:
        y = impl.times_transpose(x, m.Q)
        return y if m.b is None else y + m.b

    def invert(self, m: family.OrthogonalExplicit, y: Tensor, *limits: float | None) -> Tensor:
        return impl.matmul(y if m.b is None else y - m.b, m.Q)

    def gains(self, m: family.OrthogonalExplicit) -> tuple[float, float]:
        return orthogonal_gains(m.Q)

    def in_stock_layers(self, m: family.OrthogonalExplicit, x: KerasTensor) -> KerasTensor:
        return _dense(x, m.Q, m.b)


class Monotone(NamedTuple):
    spec: family.MonotoneSpec
    activation: Callable

    def start(self, size: int, kernel: Callable, bias: Callable | None) -> dict[str, np.ndarray]:
        return family.start_monotone(size, self.spec.widths, kernel, bias)

    def convert(self, size: int, direct: dict[str, Tensor]) -> family.MonotoneExplicit:
        return family.monotone((size, self.spec), direct)

    @property
    def _network(self) -> dynamics.Network:
        return dynamics.Network(*self.spec, as_function(self.activation))

    @staticmethod
    def _weights(m: family.MonotoneExplicit) -> tuple:
        biases = (
            (impl.zeros_like(m.psi), impl.zeros_like(m.Y[:, 0])) if m.b is None else (m.b, m.by)
        )
        return m.U, m.Y, *biases, m.psi, *m.W

    def apply(self, m: family.MonotoneExplicit, x: Tensor) -> Tensor:
        return dynamics.apply(self._network, self._weights(m), x)

    def invert(
        self, m: family.MonotoneExplicit, y: Tensor, tolerance: float | None, limit: int | None
    ) -> Tensor:
        splits = (
            builtin_name(self.activation) == "relu"
            and self.spec.upper >= _SPLITS_FROM * self.spec.lower
            and sum(self.spec.widths) <= y.shape[-1]
        )
        return dynamics.invert(
            dynamics.Inversion(self._network, tolerance, limit, splits), y, *self._weights(m)
        )[0]

    def gains(self, m: family.MonotoneExplicit) -> tuple[float, float]:
        return monotone_gains(m, *self.spec)

    def in_stock_layers(self, m: family.MonotoneExplicit, x: KerasTensor) -> KerasTensor:
        layers, edges, options = keras.layers, np.cumsum([0, *self.spec.widths]), {"dtype": x.dtype}
        terms, z = [layers.Rescaling(self.spec.lower, **options)(x)], None
        for k, own in enumerate(map(slice, edges, edges[1:])):
            v = _dense(x, m.U[own], None if m.b is None else m.b[own])
            v = layers.Add(**options)([v, _dense(z, m.W[k - 1])]) if k else v
            z = layers.Activation(self.activation, **options)(v)
            terms.append(_dense(z, m.Y[:, own], None if k else m.by))
        return layers.Add(**options)(terms)


Block: TypeAlias = Orthogonal | Monotone
