"""Searches for the metrics that give a chain of convolutions a small bound. Nothing is trusted.

An activation is 1-Lipschitz from the metric U = (Λ + H)/2 to the inverse of V = (Λ⁻¹ + H⁻¹)/2, for
any diagonal Λ ≻ 0 and H ≻ 0. Here Λ = diag(exp θ) and H = Λ^½ Z Zᵀ Λ^½. Each kernel's norm between
its metrics is smoothed to a p-norm over a coarse grid of frequencies.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import scipy.optimize

from keras_robust.certificates._convolution import Metrics, Window, polyphase

# Each round has its smoothing, and its share of the evaluations.
_ROUNDS = ((10, 0.25), (60, 0.35), (400, 0.4))
_MOST_WORK = 5e9  # The search takes roughly this many multiplications.


def _spectrum(window: Window) -> np.ndarray:
    """Returns the window's spectrum, of shape (frequencies, phases, inputs, outputs)."""
    kernel, enough = polyphase(window.kernel[..., None, :, :], *window[1:])
    points = [int(min(n, max(5 * (k - 1), 1))) for n, k in zip(enough, kernel.shape, strict=False)]
    if np.prod(points) > 1:
        kernel = np.fft.rfftn(kernel, points, range(len(points)))
    return kernel.reshape(int(np.prod(kernel.shape[:-2])), -1, *window.kernel.shape[-2:])


class _Chain:
    def __init__(self, windows: Sequence[Window]) -> None:
        self.spectra = [_spectrum(window) for window in windows]
        self.widths = [spectrum.shape[-1] for spectrum in self.spectra[:-1]]

    def metrics(self, vector: np.ndarray) -> list[tuple[Metrics, np.ndarray, np.ndarray]]:
        """Returns each activation's metrics, with the factor L of its H, and with H⁻¹."""
        found, edges = [], np.cumsum([n * (n + 1) for n in self.widths])[:-1]
        for n, part in zip(self.widths, np.split(vector, edges), strict=True):
            Lambda = np.exp(part[:n])
            L = np.sqrt(Lambda)[:, None] * part[n:].reshape(n, n)
            inverse = np.linalg.inv(L @ L.T)
            before = np.linalg.cholesky((np.diag(Lambda) + L @ L.T) / 2)
            after = np.linalg.cholesky((np.diag(1 / Lambda) + inverse) / 2)
            found.append((Metrics(Lambda, before, after), L, inverse))
        return found

    def cost(self, vector: np.ndarray, power: int) -> tuple[float, np.ndarray]:
        """Returns the logarithm of the squared bound, and its gradient."""
        try:
            metrics = self.metrics(vector)
        except np.linalg.LinAlgError:
            return 1e6, 0 * vector  # The line search then steps back.
        value, of_inputs, of_outputs = 0.0, [], []
        for k, T in enumerate(self.spectra):
            T = metrics[k - 1][0].after.T @ T if k else T
            T = T @ metrics[k][0].before if k < len(metrics) else T
            rows = T.reshape(len(T), -1, T.shape[-1])
            values, vectors = np.linalg.eigh(rows.conj().swapaxes(1, 2) @ rows)
            top = values.max() + 1e-280
            ratios = np.maximum(values / top, 0)
            total = np.sum(ratios**power) + 1e-280
            value += np.log(top) + np.log(total) / power
            weights = (ratios ** (power - 1) / (top * total))[:, None]
            pulled = (rows @ (vectors * weights @ vectors.conj().swapaxes(1, 2))).reshape(T.shape)
            of_inputs.append(
                np.tensordot(T, pulled.conj(), ((0, 1, 3), (0, 1, 3))).real if k else None
            )
            of_outputs.append(np.tensordot(T.conj(), pulled, ((0, 1, 2), (0, 1, 2))).real)
        gradient = []
        for k, ((Lambda, before, after), L, inverse) in enumerate(metrics):
            C, D = np.linalg.inv(before), np.linalg.inv(after)
            g_U, g_V = C.T @ of_outputs[k] @ C, D.T @ of_inputs[k + 1] @ D
            g_L = (g_U - inverse @ g_V @ inverse) @ L
            g_log = (np.diag(g_U) * Lambda - np.diag(g_V) / Lambda + (g_L * L).sum(1)) / 2
            gradient += [g_log, (np.sqrt(Lambda)[:, None] * g_L).ravel()]
        return value, np.concatenate(gradient)


def candidates(windows: Sequence[Window]) -> Iterator[list[Metrics]]:
    """Yields metrics for each activation between the windows. Too large a chain gets none."""
    sizes = [(window.kernel.size, *window.kernel.shape[-2:]) for window in windows]
    if sum(size * outputs + outputs**3 for size, _, outputs in sizes) > _MOST_WORK / 10:
        return
    chain = _Chain(windows)
    work = sum(T.shape[-1] * (T.size + len(T) * T.shape[-1] ** 2) for T in chain.spectra)
    evaluations = np.clip(_MOST_WORK / work, 20, min(800, 30 * sum(chain.widths)))
    vector = np.concatenate([np.append(np.zeros(n), np.eye(n)) for n in chain.widths])
    with np.errstate(all="ignore"):
        try:
            for power, share in _ROUNDS:
                options = dict.fromkeys(("maxfun", "maxiter"), int(share * evaluations))
                vector = scipy.optimize.minimize(
                    chain.cost, vector, (power,), "L-BFGS-B", True, options=options
                ).x
            yield [metrics for metrics, *_ in chain.metrics(vector)]
        except np.linalg.LinAlgError:
            return
