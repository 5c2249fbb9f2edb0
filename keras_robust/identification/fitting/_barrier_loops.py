"""The barrier's inner loops. Compiled, they are quick on small matrices and let threads run.

The certificate's form is Z = constant + Σ_k θ_k dZ_k, where θ lists P's upper triangle and Λ. Each
dZ_k is a sum of terms f·(abᵀ + baᵀ), for rows a and b of one matrix. So every derivative of
log det Z is read from the rows' inner products in Z⁻¹. P itself is one more block of Z.

Only `_barrier.py` imports this, and only when it runs, since it needs Numba.
"""

import numba
import numpy as np

from keras_robust.dynamics.kernel._loops import array_type, compile_now

_helper = numba.njit(error_model="numpy", fastmath={"reassoc", "contract"})


@_helper
def _dot(a: np.ndarray, b: np.ndarray, count: int) -> float:
    total = 0.0
    for k in range(count):
        total += a[k] * b[k]
    return total


@_helper
def _factor(matrix: np.ndarray) -> float:
    """Forms Cholesky's factor in place. Returns −log det, or infinity if there is no factor."""
    value = 0.0
    for i in range(len(matrix)):
        for j in range(i):
            matrix[i, j] = (matrix[i, j] - _dot(matrix[i], matrix[j], j)) / matrix[j, j]
        square = matrix[i, i] - _dot(matrix[i], matrix[i], i)
        if not 0 < square < np.inf:
            return np.inf
        matrix[i, i] = np.sqrt(square)
        value -= np.log(square)
    return value


@_helper
def _forward(root: np.ndarray, given: np.ndarray, found: np.ndarray) -> None:
    """Solves `root @ found = given` by forward substitution."""
    for i in range(len(root)):
        found[i] = (given[i] - _dot(root[i], found, i)) / root[i, i]


@_helper
def _value(
    constant: np.ndarray,
    rows: np.ndarray,
    terms: np.ndarray,
    factors: np.ndarray,
    costs: np.ndarray,
    theta: np.ndarray,
    root: np.ndarray,
) -> float:
    """Returns the barrier, and leaves Z's Cholesky factor in `root`."""
    size, partners = len(root), np.zeros(rows.shape)
    for t in range(len(terms)):
        weight, a, b = theta[terms[t, 0]] * factors[t], terms[t, 1], terms[t, 2]
        for j in range(size):
            partners[a, j] += weight * rows[b, j]
            partners[b, j] += weight * rows[a, j]
    for i in range(size):
        for j in range(size):
            root[i, j] = constant[i, j]
        for a in range(len(rows)):
            weight = rows[a, i]
            for j in range(size if weight else 0):
                root[i, j] += weight * partners[a, j]
    return _factor(root) + _dot(costs, theta, len(theta))


@_helper
def _newton(
    rows: np.ndarray,
    terms: np.ndarray,
    factors: np.ndarray,
    costs: np.ndarray,
    root: np.ndarray,
    gradient: np.ndarray,
    hessian: np.ndarray,
) -> bool:
    """Fills in the gradient and the Hessian's Cholesky factor. Says whether there is one."""
    white, inner = np.empty(rows.shape), np.empty((len(rows), len(rows)))
    for a in range(len(rows)):
        _forward(root, rows[a], white[a])
        for b in range(a + 1):
            inner[a, b] = inner[b, a] = _dot(white[a], white[b], len(root))
    for k in range(len(costs)):
        gradient[k] = costs[k]
        for j in range(len(costs)):
            hessian[k, j] = 0
    for s in range(len(terms)):
        k, a, b = terms[s, 0], inner[terms[s, 1]], inner[terms[s, 2]]
        gradient[k] -= 2 * factors[s] * a[terms[s, 2]]
        for t in range(len(terms)):
            j, c, d = terms[t, 0], terms[t, 1], terms[t, 2]
            if j > k:
                break
            hessian[k, j] += 2 * factors[s] * factors[t] * (a[c] * b[d] + a[d] * b[c])
    for k in range(len(costs)):
        hessian[k, k] *= 1 + 1e-10
    return _factor(hessian) < np.inf


def _centre(
    constant: np.ndarray,
    rows: np.ndarray,
    terms: np.ndarray,
    factors: np.ndarray,
    costs: np.ndarray,
    theta: np.ndarray,
    root: np.ndarray,
    hessian: np.ndarray,
    steps: int,
    tolerance: float,
) -> float:
    """Takes Newton's steps in θ, in place, and returns the barrier.

    With an infinite tolerance it takes none, and leaves the factors of Z and of the Hessian.
    """
    count = len(theta)
    gradient, step, trial = np.empty(count), np.empty(count), np.empty(count)
    value = _value(constant, rows, terms, factors, costs, theta, root)
    for _ in range(steps if value < np.inf else 0):
        if not _newton(rows, terms, factors, costs, root, gradient, hessian):
            return np.nan
        if tolerance == np.inf:
            break
        _forward(hessian, gradient, step)
        square = _dot(step, step, count)
        for i in range(count - 1, -1, -1):
            step[i] /= hessian[i, i]
            for j in range(i):
                step[j] -= hessian[i, j] * step[i]
        lower = np.inf
        for share in (1.0, 0.5, 1 / (1 + np.sqrt(square))):
            for i in range(count):
                trial[i] = theta[i] - share * step[i]
            lower = _value(constant, rows, terms, factors, costs, trial, root)
            if lower < value:
                break
        if not lower < value:
            break
        value = lower
        for i in range(count):
            theta[i] = trial[i]
        if square < tolerance:
            break
    return value


def _curvature(
    aa: np.ndarray,
    ab: np.ndarray,
    bb: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    found: np.ndarray,
) -> None:
    """Subtracts `found` from the Hessian of −log det Z along changes abᵀ + baᵀ, in place."""
    for i in range(len(rows)):
        r, c = rows[i], columns[i]
        for j in range(len(rows)):
            s, d = rows[j], columns[j]
            found[i, j] = 2 * (aa[r, s] * bb[c, d] + ab[r, d] * ab[s, c]) - found[i, j]


_VECTOR, _MATRIX, _INDICES = array_type("float64"), array_type("float64", 2), array_type("int64")
_FOUND = array_type("float64", 2, written=True)
centre = compile_now(
    _centre,
    *(_MATRIX, _MATRIX, array_type("int64", 2), _VECTOR, _VECTOR),
    *(array_type("float64", written=True), _FOUND, _FOUND, numba.int64, numba.float64),
)
curvature = compile_now(_curvature, _MATRIX, _MATRIX, _MATRIX, _INDICES, _INDICES, _FOUND)
