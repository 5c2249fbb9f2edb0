"""Models for deployment."""

from keras_robust.serving._explicit import to_explicit
from keras_robust.serving._export_c import export_c

__all__ = ["export_c", "to_explicit"]
