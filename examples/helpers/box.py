"""A box on springs in a fluid: m·q̈ = u − k·q − μ·q̇·|q̇|."""

from typing import Any

MASS, STIFFNESS, DRAG = 1.0, 5.0, 0.5


def step(position: Any, velocity: Any, force: Any, dt: float) -> tuple[Any, Any]:
    """One forward Euler step, on NumPy arrays or on tensors."""
    acceleration = (force - STIFFNESS * position - DRAG * velocity * abs(velocity)) / MASS
    return position + dt * velocity, velocity + dt * acceleration
