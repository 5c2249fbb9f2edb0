"""Models for deployment."""

from keras_robust.serving.c._export import export_c
from keras_robust.serving.keras._explicit import to_explicit
from keras_robust.serving.numpy._runner import to_numpy

__all__ = ["export_c", "to_explicit", "to_numpy"]
