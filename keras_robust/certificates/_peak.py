"""The inequalities that make a REN contracting, and Lipschitz, in a weighted ℓ∞ or ℓ1 norm.

With φ = 2w − v, each neuron has |Δφ| ≤ |Δv|. So it is enough that the matrix from [x; φ; u] to
[x⁺; v; y], with x in units of η and the neurons in units of ξ, has an induced norm of at most 1.
"""

import math

import numpy as np
import scipy.linalg

from keras_robust.certificates._result import Certificate, RENMatrices, all_finite

# This covers only the check's own rounding: the inequalities must hold outright.
_TOLERANCE = 1e-13


def peak_certificate(
    m: RENMatrices, eta: np.ndarray, xi: np.ndarray, norm: float, rate: float, gamma: float | None
) -> Certificate:
    (nx, nv), (ny, nu) = m.B1.shape, m.D22.shape
    claim = f"Lipschitz ≤ {gamma:.6g}, " if gamma else ""
    claim += f"contraction at rate {rate:.6g}, in ℓ{'1' if norm == 1 else '∞'}"
    margin, units = math.nan, np.concatenate([eta, xi])
    if all_finite((m, units)) and np.all(units > 0) and not np.triu(m.D11).any():
        M = np.block([[m.A, m.B1, m.B2], [m.C1, m.D11, m.D12], [m.C2, m.D21, m.D22]])
        M = M * np.r_[eta / rate, xi, np.ones(nu)] / np.r_[units, np.full(ny, gamma or 1)][:, None]
        w = slice(nx, nx + nv)
        of_w, G = M[:, w].copy(), M.copy()
        G[:, w] = 0
        # 2w = v + φ, so Δw = Z [Δx; Δφ; Δu].
        known = G[w] + np.eye(nv, nx + nv + nu, nx)
        G += of_w @ scipy.linalg.solve_triangular(2 * np.eye(nv) - of_w[w], known, lower=True)
        G = G if gamma else G[: nx + nv, : nx + nv]
        margin = 1 - float(abs(G).sum(axis=int(norm != 1)).max(initial=0))
    return Certificate(claim, "margin", margin, 0.0, _TOLERANCE, gamma, norm)
