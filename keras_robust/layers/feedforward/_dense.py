"""Defines `SandwichDense` and `LBDNLayer`."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np

from keras_robust import _arguments
from keras_robust.backend import Tensor, impl
from keras_robust.certificates._feedforward import feedforward_certificate
from keras_robust.certificates._result import Certificate
from keras_robust.families._gain import check_gamma
from keras_robust.families.feedforward import _sandwich as sandwich
from keras_robust.layers._base import register
from keras_robust.layers._freeze import frozen_conversion
from keras_robust.layers.feedforward._base import FeedforwardLayer, holding, optional_activation
from keras_robust.numerics._activations import as_function, get_activation
from keras_robust.numerics._linalg import rounded, to_float64

_apply_mlp = impl.fuse(sandwich.apply_mlp)
_apply_factors = impl.fuse(sandwich.apply_factors)


class _DenseLayer(FeedforwardLayer):
    """A layer that acts on the last axis, and whose explicit form is an MLP."""

    def __init__(self, units: int, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.units = _arguments.integer("units", units)
        self.input_spec = keras.InputSpec(min_ndim=2)
        self.supports_masking = True

    def _start(self, features: int) -> dict[str, np.ndarray]:
        raise NotImplementedError

    def _factors(self, direct: dict[str, Tensor]) -> tuple[list, Tensor]:
        raise NotImplementedError

    def _in_compute_dtype(self, *groups: Sequence[Tensor | None]) -> tuple:
        dtype = self.compute_dtype
        return tuple(tuple(x if x is None else impl.cast(x, dtype) for x in g) for g in groups)

    def build(self, input_shape: tuple) -> None:
        self._add_direct(self._start(self._last_size(input_shape)))

    def _has_few_rows(self, inputs: Tensor) -> bool:
        *leading, features = inputs.shape
        if not all(isinstance(size, int) for size in leading):
            return len(leading) == 1  # A batch of unknown size is most likely a minibatch.
        return math.prod(leading) < features

    def _transform(self, inputs: Tensor) -> Tensor:
        inputs = impl.cast(impl.dense(inputs), self.compute_dtype)
        activation = None if self.activation is None else as_function(self.activation)
        if held := frozen_conversion(self):
            return _apply_mlp(activation, *held.kernels, inputs)
        if self.compute_dtype == self._conversion_dtype and self._has_few_rows(inputs):
            return _apply_factors(activation, *self._from_direct(self._factors), inputs)
        return _apply_mlp(activation, *self._unfrozen_kernels(), inputs)

    def _certificate(self, dtype: str | None = None) -> Certificate:
        kernels, own = rounded(to_float64(self._kernels()[0]), dtype), self.compute_dtype
        coarser = own if "16" in own else self._coarser(dtype)
        return feedforward_certificate(kernels, self._scales(own), self.gamma, coarser)

    def _as_mlp(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        multipliers = [psi**2 / self.gamma for psi in self._scales(self.compute_dtype)]
        return list(to_float64(self._kernels()[0])), multipliers

    def _serving_layers(self) -> list[keras.layers.Layer]:
        kernels, biases = to_float64(self._kernels())
        layers = []
        for k, (kernel, bias) in enumerate(zip(kernels, biases, strict=True)):
            last = k == len(kernels) - 1
            dense = keras.layers.Dense(
                kernel.shape[1],
                activation=None if last else self.activation,
                use_bias=bias is not None,
                kernel_initializer="zeros",
                dtype=self.dtype_policy,
                name=self.name if last else f"{self.name}_hidden_{k}",
            )
            layers.append(holding(dense, (None, len(kernel)), kernel, bias))
        return layers

    def _sample_shape(self, shape: tuple) -> tuple | None:
        return (*shape[:-1], self.units) if shape else None

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        return (*input_shape[:-1], self.units)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"units": self.units}


@register
class SandwichDense(_DenseLayer):
    """A dense layer that is 1-Lipschitz in ℓ2 at every value of its weights.

    It computes `√2 AᵀΨ σ(√2 Ψ⁻¹B h + b)`, or `B h + b` with no activation, where `AAᵀ + BBᵀ = I`
    and `Ψ` is diagonal and positive (Wang & Manchester, 2023).

    Args:
        units: The size of the output.
        activation: `None` for a linear layer, or an elementwise activation with slope in [0, 1].
        use_bias: Whether the layer has the bias `b`.
        kernel_initializer: Initializer of the direct matrix `XY`.
        bias_initializer: Initializer of the bias.
        **kwargs: Those of any layer, such as `name` and `dtype`.

    Input shape: `(batch, ..., features)`. Output shape: `(batch, ..., units)`.

    Example:

    >>> layer = keras_robust.SandwichDense(8, activation="relu")
    >>> tuple(layer(np.ones((2, 3))).shape)
    (2, 8)
    """

    def __init__(
        self,
        units: int,
        activation: str | Callable | None = None,
        use_bias: bool = True,
        kernel_initializer: str | Callable = "glorot_normal",
        bias_initializer: str | Callable = "zeros",
        **kwargs: Any,
    ) -> None:
        checked = optional_activation(activation)
        super().__init__(units, checked, use_bias, kernel_initializer, bias_initializer, **kwargs)

    def _start(self, features: int) -> dict[str, np.ndarray]:
        return self._start_sandwich((self.units + features, self.units))

    def _factors(self, direct: dict[str, Tensor]) -> tuple[list, Tensor]:
        return sandwich.sandwich_factors(sandwich.d_limit(self.compute_dtype), direct)

    def _convert(self, direct: dict[str, Tensor]) -> sandwich.SandwichExplicit:
        return sandwich.sandwich_explicit(sandwich.d_limit(self.compute_dtype), direct)

    def _to_kernels(self, explicit: sandwich.SandwichExplicit) -> tuple:
        kernels = sandwich.row_kernels(explicit.A, explicit.B, explicit.psi)
        return self._in_compute_dtype(kernels, (explicit.b, None)[: len(kernels)])


@register
class LBDNLayer(_DenseLayer):
    """A Lipschitz-bounded deep network: an MLP with `‖f(a) − f(b)‖₂ ≤ gamma · ‖a − b‖₂`.

    It equals a stack of `SandwichDense` layers, the last one linear, between two factors of
    `√gamma`. The last bias comes after the second factor. Its explicit form is an ordinary MLP.

    Args:
        hidden_units: The hidden layers' sizes. Empty for a linear map.
        units: The size of the output.
        gamma: The Lipschitz bound, or its first value if it is trained.
        activation: An elementwise activation with slope in [0, 1].
        trainable_gamma: Whether training may change the bound. Read it from `layer.gamma`.
        zero_output: Whether the output starts at zero for every input.
        use_bias: Whether the layers have biases.
        kernel_initializer: Initializer of the direct matrices `XY_k`.
        bias_initializer: Initializer of the biases.
        **kwargs: Those of any layer, such as `name` and `dtype`.

    Input shape: `(batch, ..., features)`. Output shape: `(batch, ..., units)`.

    Example:

    >>> model = keras.Sequential([keras.Input((4,)), keras_robust.LBDNLayer([16, 16], 2, gamma=5)])
    >>> model.output_shape, model.layers[0].gamma
    ((None, 2), 5.0)
    """

    def __init__(
        self,
        hidden_units: int | Sequence[int],
        units: int,
        gamma: float = 1.0,
        activation: str | Callable = "relu",
        trainable_gamma: bool = False,
        zero_output: bool = False,
        use_bias: bool = True,
        kernel_initializer: str | Callable = "glorot_normal",
        bias_initializer: str | Callable = "zeros",
        **kwargs: Any,
    ) -> None:
        checked = get_activation(activation)
        super().__init__(units, checked, use_bias, kernel_initializer, bias_initializer, **kwargs)
        self.hidden_units = _arguments.sizes("hidden_units", hidden_units)
        self.trainable_gamma = _arguments.flag("trainable_gamma", trainable_gamma)
        self.zero_output = _arguments.flag("zero_output", zero_output)
        self._initial_gamma = check_gamma(gamma, self.trainable_gamma)

    @property
    def _spec(self) -> sandwich.LBDNSpec:
        limit = sandwich.d_limit(self.compute_dtype)
        return sandwich.LBDNSpec(len(self.hidden_units), self._initial_gamma, limit)

    def _start(self, features: int) -> dict[str, np.ndarray]:
        widths = [features, *self.hidden_units, self.units]
        direct = sandwich.start_lbdn(widths, *self._samplers(), self.zero_output)
        if self.trainable_gamma:
            direct["log_gamma"] = np.array(math.log(self._initial_gamma))
        return direct

    def _factors(self, direct: dict[str, Tensor]) -> tuple[list, Tensor]:
        return sandwich.lbdn_factors(self._spec, direct)

    def _convert(self, direct: dict[str, Tensor]) -> sandwich.LBDNExplicit:
        return sandwich.lbdn_explicit(self._spec, direct)

    def _to_kernels(self, explicit: sandwich.LBDNExplicit) -> tuple:
        return self._in_compute_dtype([impl.transpose(w) for w in explicit.W], explicit.b)

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {
            "hidden_units": list(self.hidden_units),
            "gamma": self._initial_gamma,
            "trainable_gamma": self.trainable_gamma,
            "zero_output": self.zero_output,
        }
