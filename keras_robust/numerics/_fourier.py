"""The DFT of real images as real matrix products, which every exporter understands.

On a CPU they also train faster than FFTs do, for images of up to 32×32 at least.

Only rows 0 to height // 2 of the spectrum are kept; the others are their conjugates. A complex
number is a pair (real, imaginary). The transform preserves norms, so its transpose undoes it.
"""

import functools

import numpy as np


def _phases(frequencies: int, positions: int, size: int) -> np.ndarray:
    return np.exp(-2j * np.pi * np.outer(np.arange(frequencies), np.arange(positions)) / size)


@functools.lru_cache(maxsize=16)
def image_transform(height: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns the DFT's two matrices.

    The first maps height to (frequency, pair), and the second (pair, width) to (frequency, pair).
    """
    kept = np.arange(height // 2 + 1)
    # A row that also stands for its conjugate carries the energy of both.
    weights = np.where((kept == 0) | (2 * kept == height), 1.0, 2.0)
    down = _phases(len(kept), height, height) * np.sqrt(weights / height)[:, None]
    across = _phases(width, width, width) / np.sqrt(width)
    across = np.concatenate([across, 1j * across], axis=1)
    first, second = (np.stack([m.real, m.imag], 1).reshape(-1, m.shape[1]) for m in (down, across))
    return first, second


def kernel_transform(size: tuple[int, ...], kernel_size: tuple[int, ...]) -> np.ndarray:
    """Returns the complex matrix from a flattened, zero-padded kernel to the frequencies that are
    kept.
    """
    (height, width), (rows, columns) = size, kernel_size
    return np.kron(_phases(height // 2 + 1, rows, height), _phases(width, columns, width))
