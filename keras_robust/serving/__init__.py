"""Models for deployment."""

from keras_robust.serving.c._export import export_c
from keras_robust.serving.casadi._export import to_casadi
from keras_robust.serving.fmu._export import export_fmu
from keras_robust.serving.keras._explicit import to_explicit
from keras_robust.serving.numpy._runner import to_numpy

__all__ = ["export_c", "export_fmu", "to_casadi", "to_explicit", "to_numpy"]
