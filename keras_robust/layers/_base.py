"""The base class that owns direct variables, `explicit()` and the freeze."""

import contextlib
import math
from collections.abc import Callable, Mapping
from typing import Any

import keras
import numpy as np
from numpy.typing import ArrayLike

from keras_robust import _arguments
from keras_robust._graph import all_layers
from keras_robust.backend import Tensor, impl
from keras_robust.certificates._result import Certificate
from keras_robust.families._gain import gamma_from_log
from keras_robust.families.feedforward._sandwich import scales
from keras_robust.layers._freeze import freeze, frozen_conversion
from keras_robust.numerics._activations import keeps_float64
from keras_robust.numerics._linalg import dtype_name, to_float64

register = keras.saving.register_keras_serializable(package="keras_robust")


class RobustLayer(keras.layers.Layer):
    """A layer whose explicit weights are a function of its direct variables.

    A subclass passes their first values to `_add_direct` in `build`, defines `_convert`, and gets
    its weights from `_kernels()` in `call`.
    """

    # This has no default, since on torch one would hide an activation that is a layer.
    activation: Any
    _initial_gamma: float | None = None
    _sample_rank: int | None = None  # It is set if the layer takes samples of only one rank.

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self._direct: dict[str, keras.Variable] = {}
        if "float" not in self.compute_dtype:
            raise _arguments.refuse("dtype", self.dtype_policy.name, "a floating-point type")

    def _convert(self, direct: dict[str, Tensor]) -> Any:
        """Returns the explicit weights, as a named tuple."""
        raise NotImplementedError

    def _to_kernels(self, explicit: Any) -> Any:
        """Returns the explicit weights in the layout and dtype that `call` uses."""
        return explicit

    def _certificate(self, dtype: str | None = None) -> Certificate:
        """Rechecks the layer's claim, on the weights that `call` uses, rounded to any `dtype`."""
        raise NotImplementedError

    def _as_mlp(self) -> tuple[list[np.ndarray], list[np.ndarray]] | None:
        """Returns its kernels and its proof's multipliers, if it is an MLP on the last axis."""
        return None

    def _sample_shape(self, shape: tuple) -> tuple | None:
        """Returns one output's shape, or `None` if the certificate is not for inputs of this shape.

        The batch axis is left out, and a size that is not an `int` is unknown.
        """
        raise NotImplementedError

    @property
    def _conversion_dtype(self) -> str:
        return "float64" if self.variable_dtype == "float64" else "float32"

    def _coarser(self, dtype: str | None) -> str:
        """Returns the dtype whose rounding a check allows for, once the weights are rounded to
        `dtype`.
        """
        return "float32" if dtype == "float32" else self._conversion_dtype

    def _add_direct(self, values: Mapping[str, np.ndarray], trainable: bool = True) -> None:
        """Creates the variables. Saved files depend on their order, so it must never change."""
        if self._conversion_dtype == "float64":
            self._check_float64()
        for name, value in values.items():
            if value.size:
                self._direct[name] = self.add_weight(
                    name=name,
                    shape=value.shape,
                    initializer=lambda shape, dtype, value=value: impl.constant(value, dtype),
                    autocast=False,
                    trainable=trainable,
                )

    def _check_float64(self) -> None:
        with impl.eagerly():
            available = dtype_name(impl.constant(0.0, "float64")) == "float64"
        if not available or (self.activation is not None and not keeps_float64(self.activation)):
            raise ValueError(
                f"Layer '{self.name}' would silently compute in float32. Call "
                "`keras.config.set_x64_mode('explicit_x64')` first, or with Keras 3.15 set "
                "`JAX_ENABLE_X64=1`. Received: dtype='float64'"
            )

    def _require_built(self, action: str) -> None:
        if not self.built:
            raise ValueError(
                f"Layer '{self.name}' has no weights yet, so {action} cannot work. Call it on an "
                "input, or call `build(input_shape)`, first."
            )

    def _values(self) -> list[Tensor]:
        return [variable.value for variable in self._direct.values()]

    def _from_direct(self, function: Callable[[dict[str, Tensor]], Any]) -> Any:
        """Calls a function on the direct parameters, by name and in full precision."""
        values, dtype = self._values(), self._conversion_dtype

        def apply() -> Any:
            named = zip(self._direct, values, strict=True)
            return function({name: impl.read(value, dtype) for name, value in named})

        with impl.full_precision():
            return impl.hoist(apply, values)

    def _kernels(self) -> Any:
        """Returns the weights that `call` uses, from an open freeze if there is one."""
        if held := frozen_conversion(self):
            return held.kernels
        return self._unfrozen_kernels()

    def _unfrozen_kernels(self) -> Any:
        explicit = self.explicit()
        with impl.full_precision():
            return impl.hoist(lambda: self._to_kernels(explicit), self._values())

    def _scales(self, dtype: str) -> list[np.ndarray]:
        found = [d for name, d in self._direct.items() if name.partition("_")[0] == "d"]
        return scales(to_float64(found), dtype)

    def _current_gamma(self) -> float | None:
        if "log_gamma" in self._direct:
            return gamma_from_log(to_float64(self._direct["log_gamma"]))
        return self._initial_gamma

    @property
    def log_gamma(self) -> keras.Variable | None:
        """The variable behind a trained γ, for use in a loss. `None` if γ is not trained."""
        return self._direct.get("log_gamma")

    def explicit(self) -> Any:
        """Returns the explicit weights, as a named tuple of differentiable tensors."""
        self._require_built("`explicit()`")
        held = frozen_conversion(self)
        if held is None:
            return self._from_direct(self._convert)
        # On torch a tensor can be written to, so the block's own are never handed out.
        return keras.tree.map_structure(lambda x: x if x is None else impl.copy(x), held.explicit)

    def freeze_explicit(self) -> contextlib.AbstractContextManager[None]:
        """Opens a `with` block in which this layer converts once.

        See `keras_robust.freeze_explicit`.
        """
        return freeze([self])

    def get_direct(self) -> dict[str, np.ndarray]:
        """Returns a copy of the direct parameters, by name."""
        self._require_built("`get_direct()`")
        return {
            name: np.array(keras.ops.convert_to_numpy(variable.value))
            for name, variable in self._direct.items()
        }

    def set_direct(self, arrays: Mapping[str, ArrayLike]) -> None:
        """Sets all the direct parameters. If any is wrong, it raises and changes nothing.

        Args:
            arrays: A mapping with the keys and shapes of `get_direct()`. A scalar may have shape
                `(1,)`. Empty arrays are ignored, as is a `log_gamma` that agrees with a fixed γ.
        """
        self._require_built("`set_direct()`")
        if not isinstance(arrays, Mapping):
            raise _arguments.refuse("arrays", arrays, "a mapping from names to arrays")
        given = {name: _arguments.array(name, value) for name, value in arrays.items()}
        given = {name: v for name, v in given.items() if v.size or name in self._direct}
        if "log_gamma" in given and "log_gamma" not in self._direct and self._initial_gamma:
            log_gamma = given.pop("log_gamma")
            if not np.allclose(log_gamma, math.log(self._initial_gamma), rtol=1e-6, atol=1e-6):
                expected = f"the logarithm of this layer's fixed gamma, {self._initial_gamma}"
                raise _arguments.refuse("log_gamma", log_gamma, expected)
        if given.keys() != self._direct.keys():
            raise ValueError(
                f"Expected `arrays` to have the keys {list(self._direct)}. Received: "
                f"missing={[name for name in self._direct if name not in given]}, "
                f"unknown={[name for name in given if name not in self._direct]}"
            )
        for name, variable in self._direct.items():
            shape, value = tuple(variable.shape), given[name]
            if value.shape != shape and (shape, value.shape) != ((), (1,)):
                raise ValueError(
                    f"Expected `{name}` to have shape {shape}. Received: {name}.shape={value.shape}"
                )
            with np.errstate(over="ignore"):
                given[name] = value.reshape(shape).astype(variable.dtype)
            if not np.isfinite(given[name]).all():
                raise _arguments.refuse(name, value, f"within the range of {variable.dtype}")
        for name, variable in self._direct.items():
            variable.assign(given[name])


def freeze_explicit(
    model: keras.layers.Layer, *more: keras.layers.Layer
) -> contextlib.AbstractContextManager[None]:
    """Opens a `with` block in which every robust layer inside the models converts only once.

    Use it around a rollout. It changes the speed only: outputs and gradients are those that you
    get without it. A layer converts again if its weights change, or if it is called from another
    compiled function, such as that of `fit` or `predict`. Blocks nest, and belong to one thread.

    Args:
        model: A layer or a model. Robust layers are found at any depth.
        *more: Further layers or models.

    Example:

    >>> policy = keras_robust.LBDNLayer([16], 2)
    >>> policy.build((None, 2))
    >>> state = keras.ops.ones((1, 2))
    >>> with keras_robust.freeze_explicit(policy):
    ...     for _ in range(10):
    ...         state = state + 0.1 * policy(state)
    """
    for item in (model, *more):
        if not isinstance(item, keras.layers.Layer):
            raise _arguments.refuse("model", item, "a Keras layer or model")
    inside = [layer for item in (model, *more) for layer in all_layers(item)]
    return freeze([layer for layer in inside if isinstance(layer, RobustLayer)])
