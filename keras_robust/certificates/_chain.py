"""Bounds h ↦ W_L σ(… σ(W_0 h)) from its matrices and any multipliers, in one float64 pass.

This is LipSDP (Fazlyab et al., 2019) in its layer-by-layer form (Xu & Sivaranjani, 2024). With
M_0 = I and M_{k+1} = 2Λ_k − Λ_k W_k M_k⁻¹ W_kᵀ Λ_k ≻ 0, each Δh_kᵀ M_k Δh_k is at most ‖Δx‖².
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg


def allowance(size: int) -> float:
    """Returns the room for float64's rounding in a matrix of this size.

    It is taken off each M's unit diagonal, and added to a result.
    """
    return max(1e-9, 8 * size**2 * float(np.finfo("float64").eps))


def output_factor(
    matrices: Sequence[np.ndarray], multipliers: Sequence[np.ndarray]
) -> np.ndarray | None:
    """Returns R with |cᵀΔy| ≤ ‖R c‖ ‖Δx‖ for all c, or `None` if the multipliers prove nothing."""
    slack, factor = allowance(max(max(W.shape) for W in matrices[1:] or [np.eye(1)])), matrices[0].T
    for W, multiplier in zip(matrices[1:], multipliers, strict=True):
        if not np.all((multiplier > 0) & np.isfinite(multiplier)):
            return None
        # M is scaled by (2Λ)^(−½) on both sides. The pass is then a block Cholesky factorisation of
        # a matrix with a unit diagonal, whose backward error is below the slack.
        coupling = factor * np.sqrt(multiplier / 2)
        try:
            lower = np.linalg.cholesky(
                (1 - slack) * np.eye(len(multiplier)) - coupling.T @ coupling
            )
        except np.linalg.LinAlgError:
            return None
        scaled = (W / np.sqrt(2 * multiplier)).T
        factor = scipy.linalg.solve_triangular(lower, scaled, lower=True, check_finite=False)
    return factor * (1 + slack) if np.isfinite(factor).all() else None


def gap_bounds(factor: np.ndarray) -> np.ndarray:
    """Returns the Lipschitz bound of the difference of each pair of outputs."""
    gram = factor.T @ factor
    both = np.add.outer(np.diag(gram), np.diag(gram))
    return np.sqrt(np.maximum(both - 2 * gram, 0) + allowance(1) * both)
