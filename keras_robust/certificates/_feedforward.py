"""The Lipschitz bound of a chain of matrices and activations, given its multipliers."""

import math
from collections.abc import Sequence

import numpy as np

from keras_robust.certificates._result import Certificate, all_finite, tolerance


def mlp_gain(kernels: Sequence[np.ndarray], scales: Sequence[np.ndarray], gamma: float) -> float:
    """Returns a proven Lipschitz bound of an MLP whose activations have slope in [0, 1].

    With multipliers `scales`², the network is γ-Lipschitz if a block-tridiagonal matrix is positive
    semidefinite. Scaled to a unit diagonal, that matrix is I − C. If C's largest eigenvalue is s,
    it holds for the kernels divided by s, so the bound is γ·s^(number of kernels). Kernels act on
    rows. Leading axes are independent networks, such as a convolution's frequencies.
    """
    if not all_finite((kernels, scales)):
        return math.nan
    rescale = [np.ones(1), *scales, np.ones(1)]
    diagonal = [gamma, *[2.0] * len(scales), gamma]
    if len(kernels) == 1:
        return float(np.linalg.norm(kernels[0], 2, axis=(-2, -1)).max())
    blocks = [
        kernel * rescale[k + 1] / rescale[k][:, None] / math.sqrt(diagonal[k] * diagonal[k + 1])
        for k, kernel in enumerate(kernels)
    ]
    # Only the first kernel's row space matters, which keeps the matrix small for wide inputs.
    blocks[0] = np.linalg.qr(blocks[0], mode="r")
    edges = np.cumsum([0, blocks[0].shape[-2], *(block.shape[-1] for block in blocks)])
    coupling = np.zeros((*blocks[0].shape[:-2], edges[-1], edges[-1]))
    for k, block in enumerate(blocks):
        coupling[..., edges[k] : edges[k + 1], edges[k + 1] : edges[k + 2]] = block
    return gamma * float(np.linalg.eigvalsh(coupling, UPLO="U").max()) ** len(kernels)


def feedforward_certificate(
    kernels: Sequence[np.ndarray], scales: Sequence[np.ndarray], gamma: float, dtype: str
) -> Certificate:
    found = mlp_gain(kernels, scales, gamma)
    # Half precision moves a bound too far to pass as rounding, so there the excess is reported.
    gain = max(gamma, found) if "16" in dtype else gamma
    allowed = len(kernels) * tolerance(dtype)
    return Certificate(f"Lipschitz ≤ {gamma:.6g}", "bound", found, gamma, allowed, gain)
