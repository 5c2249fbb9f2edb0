"""First values of a REN's or R2DN's direct parameters, in NumPy.

For long memory or a given linear system: choose the explicit model and a metric P, form the H that
they imply (H33 = ᾱ⁴P, H11 = E = ᾱ²P, H31 = EA), and take X as the root of what the other terms of
H leave. The parameters that are free to shrink do so until something is left.
"""

import math
from collections.abc import Callable

import numpy as np

from keras_robust.families.recurrent._family import Arrays, StartOptions
from keras_robust.families.recurrent._linear_system import LinearSystem, with_metric
from keras_robust.families.recurrent._recurrent import RecurrentSpec, shapes, state_margin
from keras_robust.numerics._linalg import is_definite


class StartingPoint:
    """The matrices chosen so far, and the state blocks of H that they call for."""

    def __init__(self, spec: RecurrentSpec, options: StartOptions) -> None:
        initialization, zero_output, rng, _, substeps = options
        self.spec, self.rng, self.is_random = spec, rng, initialization == "random"
        self.is_given = isinstance(initialization, LinearSystem)
        self.keeps_coordinates = getattr(initialization, "keep_coordinates", False)
        nx, rate, size = spec.nx, spec.rate, shapes(*spec[:4])
        self.p = {name: self.normal(size[name]) for name in ("B1", "B2", "C1", "C2", "D12", "D21")}
        self.p |= {"Y1": self.normal((nx, nx)) * self.is_random, "D22": np.zeros(size["D22"])}
        self.adjustable = ["B1", "B2", "C1", "C2", "D12", "D21"]
        if isinstance(initialization, LinearSystem):
            system, P = with_metric(spec, initialization)
            A, E = system.A, rate**2 * P
            self.p |= {"B2": E @ system.B, "C2": system.C, "D22": system.D}
            self.p |= {name: np.zeros(size[name]) for name in ("B1", "D21")}
            self.adjustable = ["C1", "D12"]
        else:
            # The time constants run from 200 steps down to 20. Each state has unit variance under
            # noise.
            A, E = np.diag(rate * (1 - np.geomspace(0.005, 0.05, nx) / substeps)), np.eye(nx)
            if not self.is_random:
                self.p["B2"] *= np.sqrt(1 - np.diag(A) ** 2)[:, None]
        if zero_output or spec.output_is_state:
            self.p |= {name: np.zeros(size[name]) for name in ("C2", "D21")}
        self.target = np.block([[E, A.T @ E], [E @ A, rate**2 * E]])

    def normal(self, shape: tuple[int, ...]) -> np.ndarray:
        return self.rng.normal(size=shape) / math.sqrt(max(shape[-1], 1))

    def fit(self, term: Callable[[Arrays], np.ndarray], names: list[str], size: int) -> np.ndarray:
        """Shrinks the named matrices until `term` fits. Returns the rest of H's state blocks."""
        E = self.target[: self.spec.nx, : self.spec.nx]
        margin = state_margin(self.spec, size, math.sqrt(np.diag(E) @ np.diag(np.linalg.inv(E))))
        available = self.target - np.diag(
            np.maximum(self.spec.epsilon, margin * np.diag(self.target))
        )
        names = [name for name in names if name in self.adjustable]
        # The adjustable matrices may take half of the room that the fixed ones leave.
        without = self.p | {name: 0 * self.p[name] for name in names}
        floor = term(without)
        # They shrink first one by one, so that none does for another's sake, and then together.
        for group in [*([name] for name in names), names]:
            for _ in range(60):
                used = term(without | {name: self.p[name] for name in group}) - floor
                if is_definite(self.target - floor - 2 * used):
                    break
                self.p |= {name: 0.7 * self.p[name] for name in group}
        rest = available - term(self.p)
        if self.keeps_coordinates and not is_definite(rest):
            raise ValueError(
                f"The system's own coordinates are too ill-conditioned for {self.spec.dtype}. Use "
                "a balanced realization, or let them change. Received: keep_coordinates=True"
            )
        return rest

    def select(self, *names: str) -> Arrays:
        unused = ("C2", "D21") if self.spec.output_is_state else ()
        return {name: self.p[name] for name in names if name not in unused}

    def require_no_feedthrough(self, reason: str) -> None:
        if self.p["D22"].any():
            raise ValueError(
                f"Expected `D` to be zero, since {reason}. Received: D={self.p['D22']}"
            )
