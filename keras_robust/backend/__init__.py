"""Private: the only place that names TensorFlow, JAX or torch.

The array functions are the framework's own, not `keras.ops`, for three reasons. `keras.ops` rounds
float64 to float32 on JAX and torch by default, it cannot ask for full-precision products, and its
cost for each call is larger than most steps of a conversion. `_jax.py` documents the interface.
"""

from typing import Any

import keras

__all__ = ["Tensor", "impl"]

Tensor = Any

impl: Any
if keras.backend.backend() == "jax":
    from keras_robust.backend import _jax as impl
elif keras.backend.backend() == "tensorflow":
    from keras_robust.backend import _tensorflow as impl
elif keras.backend.backend() == "torch":
    from keras_robust.backend import _torch as impl
else:
    raise ImportError(
        "keras_robust needs the 'tensorflow', 'jax' or 'torch' backend; set KERAS_BACKEND. "
        f"Received: backend={keras.backend.backend()!r}"
    )
