"""Defines `OrthogonalDense`, `MonotoneLayer`, `BiLipschitzLayer` and `PLLayer`."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import keras
import numpy as np
from keras import KerasTensor

from keras_robust import _arguments
from keras_robust.backend import Tensor, impl
from keras_robust.certificates._feedforward import feedforward_certificate
from keras_robust.certificates._result import Certificate
from keras_robust.families.feedforward._monotone import MonotoneSpec
from keras_robust.layers._base import register
from keras_robust.layers.feedforward._base import holding
from keras_robust.layers.feedforward._block_layer import BlockLayer, InvertibleLayer
from keras_robust.layers.feedforward._blocks import Block, Monotone, Orthogonal
from keras_robust.numerics._activations import get_activation
from keras_robust.numerics._linalg import rounded, to_float64


@register
class OrthogonalDense(InvertibleLayer):
    """A rotation and a shift, `y = Q x + b`, which keeps distances at every value of its weights.

    With another number of `units` than it has inputs, `Q` has orthonormal columns or rows. The
    layer is then certified as 1-Lipschitz, and has no `inverse`.

    Args:
        use_bias: Whether the layer has the bias `b`.
        kernel_initializer: Initializer of the direct matrix `X`, whose Cayley transform is `Q`.
        bias_initializer: Initializer of the bias.
        units: The size of the output, by default that of the input. Pass it by name.
        **kwargs: Those of any layer, such as `name` and `dtype`.

    Input shape: `(batch, ..., features)`. Output shape: `(batch, ..., units)`.

    Example:

    >>> layer = keras_robust.OrthogonalDense()
    >>> round(float(keras.ops.norm(layer(np.array([[3.0, 4.0]])))), 4)
    5.0
    """

    def __init__(
        self,
        use_bias: bool = True,
        kernel_initializer: str | Callable = "glorot_normal",
        bias_initializer: str | Callable = "zeros",
        units: int | None = None,
        **kwargs: Any,
    ) -> None:
        if type(use_bias) is int:
            raise _arguments.refuse(
                "use_bias", use_bias, f"a flag; perhaps you mean `units={use_bias}`"
            )
        super().__init__(None, use_bias, kernel_initializer, bias_initializer, **kwargs)
        self.units = None if units is None else _arguments.integer("units", units)

    @property
    def _blocks(self) -> list[Block]:
        return [Orthogonal(self.units)]

    def _as_mlp(self) -> tuple[list[np.ndarray], list[np.ndarray]] | None:
        is_rounded = self.compute_dtype != self._conversion_dtype
        return None if is_rounded else ([to_float64(self._kernels().Q).T], [])

    def _invert(self, *args: Any) -> Tensor:
        if self.units not in (None, self._features):
            raise _arguments.refuse("units", self.units, f"{self._features}, for an inverse")
        return super()._invert(*args)

    def _certificate(self, dtype: str | None = None) -> Certificate:
        if self.units in (None, self._features):
            return super()._certificate(dtype)
        kernel = rounded(to_float64(self._kernels().Q), dtype).T
        return feedforward_certificate([kernel], [], 1.0, self._coarser(dtype))

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        return (*input_shape[:-1], self.units or input_shape[-1])

    def get_config(self) -> dict[str, Any]:
        config = {key: value for key, value in super().get_config().items() if key != "activation"}
        return config | {"units": self.units}


class _BoundedLayer(BlockLayer):
    def __init__(
        self,
        hidden_units: int | Sequence[int],
        lower: float,
        upper: float,
        activation: str | Callable = "relu",
        use_bias: bool = True,
        kernel_initializer: str | Callable = "glorot_normal",
        bias_initializer: str | Callable = "zeros",
        **kwargs: Any,
    ) -> None:
        super().__init__(
            get_activation(activation), use_bias, kernel_initializer, bias_initializer, **kwargs
        )
        self.hidden_units = _arguments.sizes("hidden_units", hidden_units)
        if not self.hidden_units:
            raise _arguments.refuse("hidden_units", hidden_units, "at least one size")
        self.lower = _arguments.positive("lower", lower)
        expected = f"a finite number above `lower`, which is {self.lower}"
        self.upper = _arguments.number("upper", upper, expected, lambda x: x > self.lower)
        self._initial_gamma = self.upper

    def get_config(self) -> dict[str, Any]:
        own = {"hidden_units": list(self.hidden_units), "lower": self.lower, "upper": self.upper}
        return super().get_config() | own


@register
class MonotoneLayer(_BoundedLayer, InvertibleLayer):
    """A strongly monotone, Lipschitz network (Wang, Dvijotham & Manchester, 2024).

    At every value of its weights, `ΔxᵀΔy ≥ lower · ‖Δx‖²` and `‖Δy‖ ≤ upper · ‖Δx‖`, so it has an
    `inverse`. It computes `lower · x` plus a network whose every hidden layer sees the input and
    feeds the output.

    Args:
        hidden_units: The hidden layers' sizes. With fewer units in all than features, the gain in
            some directions stays at `lower`.
        lower: The lower bound, above 0.
        upper: The upper bound, above `lower`.
        activation: An elementwise activation with slope in [0, 1].
        use_bias: Whether the layer has biases.
        kernel_initializer: Initializer of the direct matrices.
        bias_initializer: Initializer of the biases.
        **kwargs: Those of any layer, such as `name` and `dtype`.

    Input shape: `(batch, ..., features)`. The output has the same shape.

    Example:

    >>> layer, x = keras_robust.MonotoneLayer([16, 16], 0.5, 2.0), np.ones((3, 4))
    >>> np.allclose(keras.ops.convert_to_numpy(layer.inverse(layer(x))), x, atol=1e-4)
    True
    """

    @property
    def _blocks(self) -> list[Block]:
        return [
            Monotone(
                MonotoneSpec(tuple(self.hidden_units), self.lower, self.upper), self.activation
            )
        ]


class _DeepLayer(_BoundedLayer):
    def __init__(
        self,
        hidden_units: int | Sequence[int],
        lower: float,
        upper: float,
        depth: int = 2,
        activation: str | Callable = "relu",
        use_bias: bool = True,
        kernel_initializer: str | Callable = "glorot_normal",
        bias_initializer: str | Callable = "zeros",
        **kwargs: Any,
    ) -> None:
        rest = activation, use_bias, kernel_initializer, bias_initializer
        super().__init__(hidden_units, lower, upper, *rest, **kwargs)
        self.depth = _arguments.integer("depth", depth)

    @property
    def _blocks(self) -> list[Block]:
        lower, upper = (bound ** (1 / self.depth) for bound in (self.lower, self.upper))
        monotone = Monotone(MonotoneSpec(tuple(self.hidden_units), lower, upper), self.activation)
        pair: list[Block] = [monotone, Orthogonal()]
        return [Orthogonal(), *pair * self.depth]

    def _prefix(self, k: int) -> str:
        return f"block{k}_"

    def get_config(self) -> dict[str, Any]:
        return super().get_config() | {"depth": self.depth}


@register
class BiLipschitzLayer(_DeepLayer, InvertibleLayer):
    """A network with `lower · ‖Δx‖ ≤ ‖Δy‖ ≤ upper · ‖Δx‖`, and an `inverse`.

    It is `depth` monotone layers between orthogonal ones (Wang, Dvijotham & Manchester, 2024).
    `explicit()` gives a tuple with the weights of each in turn.

    Args:
        hidden_units: The hidden sizes of each monotone layer.
        lower, upper: The bounds of the whole. Each monotone layer takes an equal share.
        depth: The number of monotone layers.
        activation, use_bias, kernel_initializer, bias_initializer: As for `MonotoneLayer`.
        **kwargs: Those of any layer, such as `name` and `dtype`.

    Example:

    >>> model = keras.Sequential([keras.Input((4,)), keras_robust.BiLipschitzLayer([16], 0.1, 10)])
    >>> keras_robust.lipschitz_bound(model)
    10.0
    """

    def _convert(self, direct: dict[str, Tensor]) -> tuple:
        return self._convert_blocks(direct)

    def _in_blocks(self, explicit: Any) -> Sequence[Any]:
        return explicit


class PLExplicit(NamedTuple):
    """The weights of each of G's layers in turn, and the least value."""

    blocks: tuple
    c: Tensor


@register
class PLLayer(_DeepLayer):
    """A scalar function with one minimum, which can be computed: `f(x) = ½‖G(x)‖² + c`.

    G is a `BiLipschitzLayer`, whose arguments it takes. At every value of its weights, f meets the
    Polyak–Łojasiewicz condition `‖∇f‖² ≥ 2 · lower² · (f − c)` (Wang, Dvijotham & Manchester,
    2024). It grows quadratically, so it has no Lipschitz bound.

    Input shape: `(batch, ..., features)`. Output shape: `(batch, ..., 1)`.

    Example:

    >>> layer = keras_robust.PLLayer([16], 0.5, 2.0)
    >>> layer.build((None, 3))
    >>> x, value = layer.minimum()
    >>> tuple(x.shape), float(keras.ops.convert_to_numpy(value))
    ((3,), 0.0)
    """

    def build(self, input_shape: tuple) -> None:
        super().build(input_shape)
        self._add_direct({"c": np.zeros(())})

    def _convert(self, direct: dict[str, Tensor]) -> PLExplicit:
        return PLExplicit(self._convert_blocks(direct), direct["c"])

    def _in_blocks(self, explicit: PLExplicit) -> Sequence[Any]:
        return explicit.blocks

    def _forward(self, inputs: Tensor, explicit: PLExplicit) -> Tensor:
        h = super()._forward(inputs, explicit)
        return impl.total(h * h, -1)[..., None] / 2 + explicit.c

    def minimum(
        self, tolerance: float | None = None, max_iterations: int | None = None
    ) -> tuple[Tensor, Tensor]:
        """Returns the global minimiser, of shape `(features,)`, and its value.

        Both are differentiable. The arguments are those of `MonotoneLayer.inverse`.
        """
        self._require_built("`minimum()`")
        explicit = self._kernels()
        x = self._invert(np.zeros((1, self._features)), explicit, tolerance, max_iterations)
        return x[0], explicit.c

    @property
    def gamma(self) -> Any:
        """`None`: there is no Lipschitz bound."""

    def _certificate(self, dtype: str | None = None) -> Certificate:
        found = super()._certificate(dtype)
        reason = "it is quadratic, so its slope grows without bound"
        return found._replace(
            claim=f"one minimum: G has {found.claim}", gain=None, why_no_gain=reason
        )

    def _finish_served(self, h: KerasTensor) -> KerasTensor:
        half = keras.layers.Dense(1, dtype=h.dtype)
        weights = np.full((self._features, 1), 0.5), to_float64(self._kernels().c).reshape(1)
        return holding(half, h.shape, *weights)(keras.layers.Multiply(dtype=h.dtype)([h, h]))

    def compute_output_shape(self, input_shape: tuple) -> tuple:
        return (*input_shape[:-1], 1)
