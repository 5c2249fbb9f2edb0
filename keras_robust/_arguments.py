"""Checks of users' arguments. Each returns the value in its plain Python or NumPy form."""

import math
import numbers
from collections.abc import Callable
from typing import TypeGuard

import keras
import numpy as np

from keras_robust._errors import refuse as refuse


def _is_integer(value: object, minimum: int) -> TypeGuard[int]:
    return isinstance(value, numbers.Integral) and not isinstance(value, bool) and value >= minimum  # type: ignore[operator]


def integer(name: str, value: object, minimum: int = 1) -> int:
    if not _is_integer(value, minimum):
        raise refuse(name, value, f"an integer of at least {minimum}")
    return int(value)


def sizes(name: str, value: object, count: int | None = None) -> tuple[int, ...]:
    """Checks a sequence of positive integers.

    One integer stands for `count` of them, or for one.
    """
    items = [value] * (count or 1) if _is_integer(value, 1) else value
    if (
        not isinstance(items, list | tuple | range | np.ndarray)
        or count not in (None, len(items))
        or not all(_is_integer(item, 1) for item in items)
    ):
        raise refuse(name, value, f"a positive integer, or a sequence of {count or 'such'} ones")
    return tuple(int(item) for item in items)


def number(name: str, value: object, expected: str, accept: Callable[[float], bool]) -> float:
    """Checks a finite number that passes `accept`. `expected` describes it in the error."""
    scalar = value.item() if isinstance(value, np.ndarray) and value.ndim == 0 else value
    if (
        not isinstance(scalar, numbers.Real)
        or isinstance(scalar, bool)
        or not math.isfinite(scalar)
        or not accept(float(scalar))
    ):
        raise refuse(name, value, expected)
    return float(scalar)


def positive(name: str, value: object) -> float:
    return number(name, value, "a finite number above 0", lambda x: x > 0)


def non_negative(name: str, value: object) -> float:
    return number(name, value, "a finite number of at least 0", lambda x: x >= 0)


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise refuse(name, value, "True or False")
    return bool(value)


def data_format(value: object) -> str:
    """Checks a data format. `None` stands for Keras's setting."""
    if value not in (None, "channels_last", "channels_first"):
        raise refuse("data_format", value, "channels_last or channels_first")
    return str(value or keras.config.image_data_format())


def array(name: str, value: object) -> np.ndarray:
    """Checks that an array is finite and real, and returns it in float64."""
    try:
        given = keras.ops.convert_to_numpy(value) if keras.ops.is_tensor(value) else value
        given = np.asarray(given)
        if given.dtype.kind in "cUSO":
            raise TypeError(given.dtype)
        result = given.astype("float64")
    except (TypeError, ValueError) as error:
        raise refuse(name, value, "an array of real numbers") from error
    if not np.isfinite(result).all():
        raise refuse(name, value, "finite, with no NaN or infinity")
    return result


def matrix(name: str, value: object) -> np.ndarray:
    """Checks a finite matrix. A number stands for a 1×1 one."""
    result = array(name, value)
    if result.ndim not in (0, 2):
        raise refuse(name, value, "a matrix (a list of rows)")
    return np.atleast_2d(result)


def norm(value: object) -> float:
    """Checks a norm: 1, 2 or infinity. A config spells it as text, since JSON has no infinity."""
    if (
        not isinstance(value, numbers.Real | str)
        or isinstance(value, bool)
        or value not in (1, 2, math.inf, "1", "2", "inf")
    ):
        raise refuse("norm", value, "1, 2 or np.inf")
    return math.inf if float(value) == math.inf else int(float(value))
