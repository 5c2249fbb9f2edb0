"""Bounds a network with skip connections from its matrices and any multipliers, in float64.

Its neurons w = σ(v) have slopes in [0, 1], with v = A x + L w and y = S x + B w, biases aside. Then
ΔwᵀΛ(Δv − Δw) ≥ 0 for any diagonal Λ ⪰ 0, which is LipSDP's constraint (Fazlyab et al., 2019).
"""

import math
from typing import NamedTuple

import numpy as np
import scipy.linalg

from keras_robust.certificates._chain import allowance
from keras_robust.certificates._result import all_finite
from keras_robust.numerics._linalg import spectral_norm


class Network(NamedTuple):
    A: np.ndarray
    L: np.ndarray
    S: np.ndarray
    B: np.ndarray


def network_gain(network: Network, multipliers: np.ndarray) -> float:
    """Returns the least γ that these multipliers prove, or infinity.

    With M = 2Λ − ΛL − LᵀΛ − BᵀB ≻ 0 and C = ΛA + BᵀS, it is the norm of [S; M^(−½) C].
    """
    A, L, S, B = network
    if not all_finite([*network, multipliers]) or not np.all(multipliers > 0):
        return math.inf
    # M is scaled by (2Λ)^(−½) on both sides. The slack then outweighs the rounding of its terms.
    root = np.sqrt(2 * multipliers)
    coupling, output, drive = root[:, None] * L / root / 2, B / root, root[:, None] * A / 2
    slack = allowance(len(root) + len(B))
    try:
        lower = np.linalg.cholesky(
            (1 - slack) * np.eye(len(root)) - coupling - coupling.T - output.T @ output
        )
    except np.linalg.LinAlgError:
        return math.inf
    reach = scipy.linalg.solve_triangular(lower, drive + output.T @ S, lower=True)
    # C's terms may cancel, and M⁻¹ then magnifies what rounding has left of them.
    terms = np.linalg.norm(drive) + np.linalg.norm(output) * np.linalg.norm(S)
    noise = (len(B) + 4) * float(np.finfo("float64").eps) * terms / math.sqrt(slack / 2)
    return (spectral_norm(np.vstack([S, reach])) + noise) * (1 + slack)
