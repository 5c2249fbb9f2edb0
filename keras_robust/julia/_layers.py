"""Makes Keras layers from the structs of RobustNeuralNetworks.jl and Flux.

A file names no fields, so each struct is read by their order. Every size is checked against the
arrays that the file really holds, before a layer of that size is built.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import keras
import numpy as np
from keras.layers import Layer

from keras_robust.families._guarantees import IQC, Lipschitz, Passive
from keras_robust.families._supply import Guarantee, built_supply
from keras_robust.julia._bson import BadFile, Struct
from keras_robust.layers.feedforward._dense import LBDNLayer, SandwichDense
from keras_robust.layers.recurrent._ren import REN

_ACTIVATIONS = {name: name for name in ("relu", "relu6", "tanh", "elu", "softplus", "softsign")}
_ACTIVATIONS |= {"identity": "linear", "tanh_fast": "tanh", "hardtanh": "hard_tanh"}
_ACTIVATIONS |= dict.fromkeys(("σ", "sigmoid", "sigmoid_fast"), "sigmoid")
_LEAKY_SLOPE = 0.01  # This is NNlib's slope. Keras's is 0.2.
_REN_FIELDS = (
    "X Y1 X3 Y3 Z3 B2 C2 D12 D21 D22 bx bv by epsilon rho polar D22_free D22_zero output_map"
)


def describe(value: object) -> str:
    if isinstance(value, Struct):
        return (
            f"the function {value.name[1:61]!r}"
            if value.name[:1] == "#"
            else f"a {value.name[:60]!r}"
        )
    if isinstance(value, np.ndarray):
        return f"an array of {value.size:,} numbers, of size {value.shape}"
    return f"a {type(value).__name__}"


def _fields(value: object, counts: Sequence[int]) -> list[Any]:
    if not isinstance(value, Struct) or len(value.fields) not in counts:
        found = f", with {len(value.fields)} fields" if isinstance(value, Struct) else ""
        raise BadFile(
            f"it has {describe(value)}{found}, where a struct of {counts[0]} fields is expected. "
            "It may come from another version of the package"
        )
    return value.fields


def _array(name: str, value: object, *shape: Any) -> np.ndarray:
    if not isinstance(value, np.ndarray) or value.shape != shape:
        raise BadFile(f"its sizes call for {name} of size {shape}, but it has {describe(value)}")
    return value


def _number(value: object) -> float:
    """Returns a number. Julia keeps a trainable one in a vector of length 1."""
    number = value.item() if isinstance(value, np.ndarray) and value.size == 1 else value
    if not isinstance(number, int | float):
        raise BadFile(f"it has {describe(value)}, where a number is expected")
    return number


def _activation(value: object) -> str | Layer:
    name = value.name.removeprefix("#") if isinstance(value, Struct) else None
    if name == "leakyrelu":
        return keras.layers.LeakyReLU(_LEAKY_SLOPE)
    if name not in _ACTIVATIONS:
        raise BadFile(f"its activation is {describe(value)}, which has no equal in Keras")
    return _ACTIVATIONS[name]


def _holding(layer: Layer, shape: tuple, direct: dict[str, Any]) -> Layer:
    """Builds the layer, and gives it these direct variables."""
    layer.build(shape)
    own = layer.get_direct()
    layer.set_direct({name: direct[name] for name in own})
    return layer


def _lbdn(params: Struct, dtype: str | None) -> Layer:
    activation, inputs, hidden, outputs, direct = _fields(params, [5])
    XY, alpha, d, b, log_gamma, is_trained = _fields(direct, [6])
    widths, arrays = [inputs, *np.ravel(hidden).tolist(), outputs], {"log_gamma": log_gamma}
    for k, (m, n) in enumerate(zip(widths, widths[1:], strict=False)):
        arrays |= {f"XY_{k}": _array("XY", XY[k], n + m, n), f"alpha_{k}": alpha[k], f"b_{k}": b[k]}
        arrays |= {f"d_{k}": d[k]} if k < len(widths) - 2 else {}
    options = {"activation": _activation(activation), "trainable_gamma": is_trained, "dtype": dtype}
    layer = LBDNLayer(widths[1:-1], outputs, math.exp(_number(log_gamma)), **options)
    return _holding(layer, (None, inputs), arrays)


def _sandwich(value: Struct, dtype: str | None) -> Layer:
    activation, XY, alpha, d, b = _fields(value, [5])
    (rows, units), activation = XY.shape, None if d is None else _activation(activation)
    if activation == "linear":
        raise BadFile("a hidden 'SandwichFC' has no activation, and so has no equal here")
    layer = SandwichDense(units, activation, use_bias=b is not None, dtype=dtype)
    return _holding(layer, (None, rows - units), {"XY": XY, "alpha": alpha, "d": d, "b": b})


def _dense(value: Struct, dtype: str | None) -> Layer:
    weight, bias, activation = _fields(value, [3])
    units, inputs = weight.shape
    biases = [] if bias is False else [_array("a bias", bias, units)]
    layer = keras.layers.Dense(units, _activation(activation), bool(biases), "zeros", dtype=dtype)
    layer.build((None, inputs))
    layer.set_weights([weight.T, *biases])
    return layer


def _guarantee(kind: str, own: list[Any], inputs: int, outputs: int) -> Guarantee | None:
    if kind == "LipschitzRENParams":
        return Lipschitz(_number(own[0]), trainable=own[1:] == [True])
    if kind == "PassiveRENParams":
        return Passive(*map(_number, own))
    if kind != "GeneralRENParams":
        return None
    guarantee = IQC(*own[:3])
    supply = built_supply(guarantee, inputs, outputs)
    if supply is None or not np.array_equal(supply[0], guarantee.Q):
        raise BadFile("its Q is singular, for which the two packages build different models")
    return guarantee


def _ren(params: Struct, dtype: str | None) -> Layer:
    activation, nu, nx, nv, ny, direct, rate, *own = _fields(params, range(7, 13))
    p = dict(zip(_REN_FIELDS.split(), _fields(direct, [19]), strict=True))
    _array("X", p["X"], 2 * nx + nv, 2 * nx + nv)
    for name, shape in {"B2": (nx, nu), "D12": (nv, nu), "C2": (ny, nx), "by": (ny,)}.items():
        _array(name, p[name], *shape)
    if nu > sum(x.size for x in p.values() if isinstance(x, np.ndarray)):
        raise BadFile(f"it declares {nu:,} inputs, and has no weights for them")
    guarantee = _guarantee(params.name, own, nu, ny)
    # Without an output map Julia fixes these, but still computes with them.
    is_state = guarantee is None and not p["output_map"] and np.array_equal(p["C2"], np.eye(nx))
    is_state = is_state and not any(np.any(p[name]) for name in ("D21", "D22", "by"))
    layer = REN(
        nx,
        nv,
        None if is_state else ny,
        guarantee,
        contraction_rate=_number(rate),
        activation=_activation(activation),
        feedthrough=not p["D22_zero"],
        polar=p["polar"],
        epsilon=_number(p["epsilon"]),
        return_sequences=True,
        dtype=dtype,
    )
    if isinstance(guarantee, Lipschitz):
        p["log_gamma"] = np.log(guarantee.gamma)
    return _holding(layer, (None, None, nu), p)


def _wrapped(place: int) -> Callable[[Struct, str | None], Layer]:
    """Returns the reader of a model that holds its parameters as its last field."""
    return lambda value, dtype: layer_of(_fields(value, [place + 1])[place], dtype)


def _explicit_only(value: Struct, dtype: str | None) -> Layer:
    raise BadFile(
        f"its {value.name!r} holds only explicit weights, which carry no certificate. Save the "
        f"parameters, or a 'Diff{value.name}'"
    )


MAKERS: dict[str, Callable[[Struct, str | None], Layer]] = {
    "DenseLBDNParams": _lbdn,
    "DiffLBDN": _wrapped(4),
    "SandwichFC": _sandwich,
    **{f"{kind}RENParams": _ren for kind in ("Contracting", "Lipschitz", "Passive", "General")},
    "DiffREN": _wrapped(5),
    "WrapREN": _wrapped(6),
    "Dense": _dense,
    "#softmax": lambda value, dtype: keras.layers.Softmax(dtype=dtype),
    **dict.fromkeys(("REN", "LBDN"), _explicit_only),
}


def layer_of(value: object, dtype: str | None) -> Layer:
    if isinstance(value, Struct) and value.name in MAKERS:
        return MAKERS[value.name](value, dtype)
    if isinstance(value, Struct) and value.name.removeprefix("#") in _ACTIVATIONS:
        return keras.layers.Activation(_activation(value), dtype=dtype)
    raise BadFile(f"its model holds {describe(value)}, which has no equal in Keras")
