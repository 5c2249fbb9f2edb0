"""Keras 3 layers that are Lipschitz, contracting or passive at every value of their weights.

The names in `__all__` are the whole public interface.
"""

from keras_robust.layers._base import freeze_explicit
from keras_robust.layers._dense import LBDNLayer, SandwichDense

__version__ = "0.1.0"

__all__ = ["LBDNLayer", "SandwichDense", "freeze_explicit"]
