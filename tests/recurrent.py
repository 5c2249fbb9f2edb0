"""The two families of recurrent layers behind one signature, and the guarantees to try."""

import numpy as np
import pytest

import keras_robust as kr


class Family:
    def __init__(self, layer, cell, *hidden):
        self._layer, self._cell, self._hidden = layer, cell, hidden

    def layer(self, states, neurons, *args, **kwargs):
        return self._layer(states, neurons, *self._hidden, *args, **kwargs)

    def cell(self, states, neurons, *args, **kwargs):
        return self._cell(states, neurons, *self._hidden, *args, **kwargs)

    def from_state_space(self, system, cell=False, **kwargs):
        kind = self._cell if cell else self._layer
        return kind.from_state_space(*system, 8, *self._hidden, **kwargs)


REN, R2DN = Family(kr.REN, kr.RENCell), Family(kr.R2DN, kr.R2DNCell, [6])
both_families = pytest.mark.parametrize("family", [REN, R2DN], ids=["ren", "r2dn"])


def lipschitz(nu, ny, gamma=2.0):
    return kr.Lipschitz(gamma), (-np.eye(ny) / gamma, np.zeros((nu, ny)), gamma * np.eye(nu))


def passive(nu, rho):
    return kr.Passive(nu, rho), (-2 * rho * np.eye(2), np.eye(2), -2 * nu * np.eye(2))


def general(nu, ny, rank=None):
    rng = np.random.default_rng(3)
    root, S = rng.normal(size=(rank or ny, ny)), rng.normal(size=(nu, ny))
    Q = -root.T @ root
    R = 0.7 * S @ np.linalg.pinv(Q) @ S.T + 0.1 * np.eye(nu)
    return kr.IQC(Q.tolist(), S, R), (Q, S, R)


# A family, inputs, outputs, the guarantee, and its (Q, S, R).
GUARANTEES = {
    "contracting": (REN, 2, 3, None, None),
    "lipschitz_tall": (REN, 1, 3, *lipschitz(1, 3)),
    "lipschitz_square": (REN, 2, 2, *lipschitz(2, 2)),
    "lipschitz_wide": (REN, 3, 2, *lipschitz(3, 2)),
    "input_passive": (REN, 2, 2, *passive(0.3, 0)),
    "output_passive": (REN, 2, 2, *passive(0, 0.4)),
    "very_passive": (REN, 2, 2, *passive(0.3, 0.4)),
    "iqc_tall": (REN, 2, 3, *general(2, 3)),
    "iqc_wide": (REN, 3, 2, *general(3, 2)),
    "iqc_singular": (REN, 2, 2, *general(2, 2, rank=1)),
    "r2dn_contracting": (R2DN, 2, 3, None, None),
    "r2dn_lipschitz": (R2DN, 2, 3, *lipschitz(2, 3)),
}
every_guarantee = pytest.mark.parametrize(
    ("family", "nu", "ny", "guarantee", "supply"), GUARANTEES.values(), ids=GUARANTEES
)
