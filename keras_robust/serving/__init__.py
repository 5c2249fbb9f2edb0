"""Models for deployment."""

from keras_robust.serving._explicit import to_explicit

__all__ = ["to_explicit"]
