"""Turns a run of links that has convolutions in it into windows between activations."""

import math
from collections.abc import Sequence

import numpy as np

from keras_robust.bounds.search._metrics import candidates
from keras_robust.certificates._convolution import Window, chain_norm
from keras_robust.program._signal import Flattened, Link, Pooled, Slopes

_WIDEST = 2048  # Beyond this, a vector of factors is not worth writing out as a matrix.


def _over_positions(window: Window, channels: int) -> Window:
    """Returns the same map, reading flattened features as one more axis of taps, which it spans."""
    kernel = window.kernel.reshape(*window.kernel.shape[:-2], -1, channels, window.kernel.shape[-1])
    count = kernel.shape[-3]
    return Window(kernel, (*window.strides, count), (*window.dilations, 1), (*window.outputs, 1))


def spatial_gain(links: Sequence[Link]) -> float:
    """Returns a proven bound, or infinity if the run has none to offer."""
    windows: list[Window] = []
    # `is_open` means that no activation has come since the last window.
    scale, is_open, flattened = 1.0, False, None
    for link in links:
        if isinstance(link, Slopes):
            scale, is_open = scale * link.largest, False
            continue
        if isinstance(link, Flattened):
            flattened = flattened or link.channels
            continue
        if isinstance(link, Pooled):
            # It commutes with every metric. The identity keeps the activations around it apart.
            scale, link = scale * link.gain, np.ones(link.channels)
        elif isinstance(link, np.ndarray) and link.size == 1 and link.ndim < 2:
            scale *= abs(link.item())
            continue
        if isinstance(link, np.ndarray):
            if link.ndim == 1 and len(link) > _WIDEST:
                return math.inf
            link = Window(np.diag(link) if link.ndim == 1 else link)
        if flattened:
            link, flattened = _over_positions(link, flattened), None
        if is_open and windows[-1].kernel.ndim == 2:
            windows[-1] = link._replace(kernel=windows[-1].kernel @ link.kernel)
        elif is_open and link.kernel.ndim == 2:
            windows[-1] = windows[-1]._replace(kernel=windows[-1].kernel @ link.kernel)
        else:  # Between two convolutions, the identity counts as an activation.
            windows.append(link)
        is_open = True
    if not windows or not all(window.kernel.size for window in windows):
        return math.inf
    trials = candidates(windows) if len(windows) > 1 else [[]]
    return min((scale * chain_norm(windows, metrics) for metrics in trials), default=math.inf)
