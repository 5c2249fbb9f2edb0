"""RENs in continuous time, after NodeREN (Martinelli et al., 2023). `_stepping.py` has the step.

The direct parameters, the conversion and the certificate are those of a discrete REN.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from keras_robust.backend import Tensor, impl
from keras_robust.certificates._result import Certificate
from keras_robust.dynamics._schedule import Wiring
from keras_robust.families.recurrent._family import Arrays, StartOptions
from keras_robust.families.recurrent._linear_system import LinearSystem
from keras_robust.families.recurrent._peak import PeakFamily
from keras_robust.families.recurrent._recurrent import Direct, RecurrentSpec
from keras_robust.families.recurrent._ren import RENExplicit, RENFamily, RENForm
from keras_robust.families.recurrent._stepping import Stepping


@dataclasses.dataclass(frozen=True)
class ContinuousFamily(RENForm):
    name = "continuous"

    longest: float = 1.0
    is_variable: bool = True
    substeps: int = 1
    norm: str = "2"

    @property
    def stepping(self) -> Stepping:
        return Stepping(self.longest, self.is_variable, self.substeps)

    @property
    def _discrete(self) -> RENForm:
        return RENFamily(self.polar) if self.norm == "2" else PeakFamily(norm=self.norm)

    @property
    def gain_norm(self) -> float:
        return float(self.norm)

    def check(self, spec: RecurrentSpec, initialization: str | LinearSystem) -> None:
        self._discrete.check(spec, initialization)

    def start(self, spec: RecurrentSpec, options: StartOptions) -> Arrays:
        system, tau = options.initialization, self.stepping.time_scale
        if not isinstance(system, LinearSystem):
            return self._discrete.start(spec, options._replace(substeps=self.substeps))
        euler = dataclasses.replace(system, A=np.eye(spec.nx) + tau * system.A, B=tau * system.B)
        poles = np.linalg.eigvals(system.A)
        if max(abs(1 + tau * poles)) >= spec.rate:
            slowest = min(-poles.real)
            fix = (
                "Raise `substeps`, or lower the step or `decay_rate`."
                if slowest > 0
                else "The system is unstable."
            )
            raise ValueError(
                f"Expected each pole p of `A` to have |1 + τp| < {spec.rate:.6g}, where τ is the "
                f"longest step over `substeps`. {fix} Received: poles={poles}, τ={tau:.6g}"
            )
        return self._discrete.start(spec, options._replace(initialization=euler))

    def convert(self, spec: RecurrentSpec, direct: Direct) -> tuple[RENExplicit, Direct]:
        return self._discrete.convert(spec, direct)

    def matrices(self, spec: RecurrentSpec, direct: Direct) -> tuple[Tensor, ...]:
        return self._discrete.matrices(spec, direct)

    def certificate(self, spec: RecurrentSpec, explicit: RENExplicit, proof: Arrays) -> Certificate:
        found = self._discrete.certificate(spec, explicit, proof)
        found = found._replace(claim=f"{found.claim} for each substep")
        if not self.is_variable or found.gain is None:
            return found
        reason = (
            "its steps vary. Its guarantee weighs each sample by its dt, and nothing bounds the "
            "effect of changing dt. Use a fixed `step`"
        )
        return found._replace(gain=None, why_no_gain=reason)

    def wiring(self, spec: RecurrentSpec) -> Wiring:
        return super().wiring(spec)._replace(period=self.substeps + 1)

    def stored_shapes(self, spec: RecurrentSpec) -> dict[str, tuple[int, ...]]:
        return self._discrete.stored_shapes(spec)

    def run(
        self, spec: RecurrentSpec, activation: Callable, matrices: tuple, *sequences: Tensor
    ) -> tuple[Tensor, Tensor]:
        (inputs, start, keep), period = sequences, self.substeps + 1
        u, theta = self.stepping.fractions(inputs)
        theta = theta * keep[0] if keep else theta
        y, last = super().run(
            spec,
            activation,
            matrices,
            impl.repeat_steps(u, period),
            start,
            (impl.repeat_steps(theta, period),),
        )
        y = impl.group_steps(y, period)
        # The output at the sample's own time would break a guarantee.
        y = y[:, 0] if spec.guarantee is None else impl.total(y, 1) / period
        return y + 0 * theta, last
