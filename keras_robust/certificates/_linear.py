"""Stability and gain of linear systems, in discrete time."""

import contextlib
import math

import numpy as np
import scipy.linalg

from keras_robust.numerics._linalg import is_definite, spectral_norm


def spectral_radius(A: np.ndarray) -> float:
    return float(max(abs(np.linalg.eigvals(A))))


def recursion_radius(taps: np.ndarray) -> float:
    """Returns the largest root of y_t = Σ_k y_{t−1−k} `taps[k]`, for rows y."""
    lags, size, _ = taps.shape
    if not lags or not np.isfinite(taps).all():
        return math.nan if lags else 0.0
    companion = np.eye(lags * size, k=size)
    companion[:, :size] = taps.reshape(-1, size)
    return spectral_radius(companion)


def gain_bound(A: np.ndarray, B: np.ndarray, C: np.ndarray, D: np.ndarray) -> float:
    """Returns a bound on the H∞ norm that the bounded real lemma proves, or infinity if none is
    found.
    """
    if not B.any() or not C.any():
        return spectral_norm(D)
    angles = np.concatenate([np.linspace(0, np.pi, 400), np.angle(np.linalg.eigvals(A))])
    response = (
        C @ np.linalg.solve(np.exp(1j * angles)[:, None, None] * np.eye(len(A)) - A, B[None]) + D
    )
    estimate, step = np.linalg.norm(response, 2, (1, 2)).max(), np.hstack([A, B])
    for gamma in (estimate or 1e-12) * (1 + np.geomspace(1e-3, 1e3, 25)):
        output = np.hstack([C, D]) / gamma
        form = scipy.linalg.block_diag(0 * A, np.eye(B.shape[1])) - output.T @ output
        Q, S, R = form[: len(A), : len(A)], form[: len(A), len(A) :], form[len(A) :, len(A) :]
        for slack in spectral_norm(Q) * np.geomspace(1e-4, 1e-10, 4):
            with contextlib.suppress(np.linalg.LinAlgError, ValueError):
                P = scipy.linalg.solve_discrete_are(A, B, slack * np.eye(len(A)) - Q, -R, s=-S)
                stored = scipy.linalg.block_diag(P, 0 * R) - step.T @ P @ step
                if is_definite(P) and is_definite(form + stored):
                    return float(gamma)
    return math.inf
