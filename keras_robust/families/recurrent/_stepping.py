"""How a model in continuous time takes one sample's step, by a Runge–Kutta method of order 2.

With T and g a discrete model's update and output, ẋ = (T(x, u) − x)/τ. For m substeps:

    θ = dt/(mτ),    z_0 = x,    z_{k+1} = z_k + θ (T(z_k, u) − z_k),    k = 0…m
    x⁺ = (x + m z_{m+1})/(m+1),    ȳ = the mean of g(z_0, u) … g(z_m, u)

For 0 ≤ θ ≤ 1 these are convex combinations, so they keep the discrete model's certificate.
"""

import math
from typing import NamedTuple

from keras_robust.backend import Tensor, impl

# A step may pass its limit by this fraction, as rounding makes it do. It then counts as the limit.
ROUNDING = 1e-6


class Stepping(NamedTuple):
    longest: float  # The longest step is mτ.
    is_variable: bool  # If so, dt is the input's last feature. Otherwise dt is `longest`.
    substeps: int

    @property
    def time_scale(self) -> float:
        return self.longest / self.substeps

    def rate_for(self, decay_rate: float) -> float:
        """Returns the rate ᾱ at which every allowed step shrinks distances by exp(−λ dt)."""
        m = self.substeps
        return (((m + 1) * math.exp(-decay_rate * self.longest) - 1) / m) ** (1 / (m + 1))

    def fractions(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Returns u, and θ.

        A step that is out of range gets NaN, since a compiled graph cannot raise.
        """
        if not self.is_variable:
            return inputs, impl.zeros_like(inputs[..., :1]) + 1
        theta = inputs[..., -1:] / self.longest
        is_valid, zero = (theta >= 0) & (theta <= 1 + ROUNDING), impl.zeros_like(theta)
        return inputs[..., :-1], impl.where(
            is_valid, impl.where(theta > 1, zero + 1, theta), zero + math.nan
        )
