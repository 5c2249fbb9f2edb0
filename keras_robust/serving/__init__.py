"""Models for deployment."""

from keras_robust.serving.c._export import export_c
from keras_robust.serving.keras._explicit import to_explicit

__all__ = ["export_c", "to_explicit"]
