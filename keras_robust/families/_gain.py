"""A trained Lipschitz bound γ, stored as its logarithm."""

import math

import numpy as np

from keras_robust import _arguments
from keras_robust.backend import Tensor, impl

# This limit holds γ between 3e-7 and 3e6, where float32 products of γ and 1/γ cannot overflow.
_LOG_LIMIT = 15.0


def check_gamma(gamma: object, trainable: bool) -> float:
    value = _arguments.positive("gamma", gamma)
    if trainable and abs(math.log(value)) > _LOG_LIMIT:
        raise _arguments.refuse("gamma", value, "between exp(-15) and exp(15) when it is trained")
    return value


def root_gamma(direct: dict[str, Tensor], gamma: float) -> Tensor:
    """Returns √γ: a tensor if `direct` has a `log_gamma`, and otherwise a float from the fixed
    `gamma`.
    """
    if "log_gamma" not in direct:
        return math.sqrt(gamma)
    return impl.exp(impl.clip(direct["log_gamma"], -_LOG_LIMIT, _LOG_LIMIT) / 2)


def gamma_from_log(log_gamma: np.ndarray) -> float:
    return float(np.exp(np.clip(log_gamma, -_LOG_LIMIT, _LOG_LIMIT)))
