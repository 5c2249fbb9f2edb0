"""The papers' formulas in plain NumPy, written apart from the package, with no rounding margins."""

import numpy as np
import scipy.linalg


def relu(x):
    return np.maximum(x, 0)


def cayley(XY):
    n = XY.shape[1]
    X, Y = XY[:n], XY[n:]
    Z = X - X.conj().T + Y.conj().T @ Y
    M = np.linalg.inv(np.eye(n) + Z)
    return (M @ (np.eye(n) - Z)).conj().T, (-2 * Y @ M).conj().T


def sandwich(p, h, activation=None):
    A, B = cayley(p["alpha"] * p["XY"].astype("float64") / np.linalg.norm(p["XY"]))
    if activation is None:
        return h @ B.T + p["b"]
    psi = np.exp(p["d"])
    return 2**0.5 * (psi * activation(2**0.5 * (h @ B.T) / psi + p["b"])) @ A


def convolution(p, images, strides, activation=None):
    """With complex FFTs over the whole spectrum. Images are (batch, height, width, channels)."""
    s, t = strides
    images = np.concatenate([images[:, i::s, j::t] for i in range(s) for j in range(t)], axis=-1)
    kernel = p["alpha"] * p["XY"].astype("float64") / np.linalg.norm(p["XY"])
    spectrum = np.fft.fft2(kernel, s=images.shape[1:3], axes=(0, 1))
    A, B = (np.array([[cayley(k)[i] for k in row] for row in spectrum]) for i in (0, 1))

    def apply(matrices, h):
        mixed = np.einsum("hwij,bhwj->bhwi", matrices, np.fft.fft2(h, axes=(1, 2)))
        result = np.fft.ifft2(mixed, axes=(1, 2))
        assert abs(result.imag).max() < 1e-9
        return result.real

    if activation is None:
        return apply(B, images) + p["b"]
    psi = np.exp(p["d"])
    hidden = psi * activation(2**0.5 * apply(B, images) / psi + p["b"])
    return 2**0.5 * apply(A.conj().swapaxes(-1, -2), hidden)


def simulate(m, inputs, activation=relu, state=None):
    """An explicit REN or R2DN, one neuron at a time. Returns the outputs and the last state."""
    x, outputs = np.zeros((len(inputs), len(m.A))) if state is None else state, []
    for u in inputs.swapaxes(0, 1):
        w = x @ m.C1.T + u @ m.D12.T + m.bv
        if hasattr(m, "W"):
            for k, (W, b) in enumerate(zip(m.W, m.b, strict=True)):
                w = (activation(w) if k else w) @ W.T + b
        else:
            for i in range(w.shape[1]):
                w[:, i] = activation(w[:, i] + w[:, :i] @ m.D11[i, :i])
        outputs.append(x @ m.C2.T + w @ m.D21.T + u @ m.D22.T + m.by)
        x = x @ m.A.T + w @ m.B1.T + u @ m.B2.T + m.bx
    return np.stack(outputs, axis=1), x


def _certificate_matrix(p, m, supply):
    """H, from the direct parameters and the explicit feedthrough matrices."""
    nx, nv = m.B1.shape
    X = p["X"] * (p["rho"] / np.linalg.norm(p["X"]) if "rho" in p else 1)
    H = X.T @ X + 1e-8 * np.eye(len(X))
    if hasattr(m, "W"):
        if supply is None:
            return H + scipy.linalg.block_diag(m.C1.T @ m.C1, p["B1"] @ p["B1"].T)
        gamma = supply[2][0, 0]
        U1, U2 = (
            np.vstack([-m.C2.T @ m.D21 / gamma, p["B1"]]),
            np.vstack([-m.C1.T @ m.D12, p["B2"]]),
        )
        H[:nx, :nx] += m.C1.T @ m.C1 + m.C2.T @ m.C2 / gamma
        H += U1 @ np.linalg.solve(np.eye(nv) - m.D21.T @ m.D21 / gamma, U1.T)
        return H + U2 @ np.linalg.solve(supply[2] - m.D12.T @ m.D12, U2.T)
    if supply is None:
        return H
    Q, S, R = supply
    G = m.D22.T @ Q + S
    U = np.hstack([G @ m.C2, G @ m.D21 - p["D12"].T, p["B2"].T])
    V = np.hstack([m.C2, m.D21, 0 * m.C2])
    return H + U.T @ np.linalg.solve(R + G @ m.D22 + m.D22.T @ S.T, U) - V.T @ Q @ V


def least_eigenvalue(direct, m, supply, rate):
    """Of the matrix inequality, relative to its terms. `supply` is (Q, S, R) or None."""
    p = {name: value.astype("float64") for name, value in direct.items()}
    (nx, nv), nu = m.B1.shape, m.B2.shape[1]
    H = _certificate_matrix(p, m, supply)
    E = (H[:nx, :nx] + H[-nx:, -nx:] / rate**2 + p["Y1"] - p["Y1"].T) / 2
    P = E.T @ np.linalg.solve(H[-nx:, -nx:], E)
    x, w, u = np.split(np.eye(nx + nv + nu), [nx, nx + nv])
    new, y = m.A @ x + m.B1 @ w + m.B2 @ u, m.C2 @ x + m.D21 @ w + m.D22 @ u
    v = m.C1 @ x + m.D12 @ u
    terms = [rate**2 * x.T @ P @ x, -new.T @ P @ new]
    if hasattr(m, "W"):
        terms += [w.T @ w, -v.T @ v]
    else:
        terms += [-w.T @ np.diag(np.diag(H)[nx:-nx]) @ (v + m.D11 @ w - w)]
    if supply is None:
        terms = [term[: nx + nv, : nx + nv] for term in terms]
    else:
        terms += [y.T @ supply[0] @ y, 2 * u.T @ supply[1] @ y, u.T @ supply[2] @ u]
    form = sum(terms)
    return np.linalg.eigvalsh(form + form.T)[0] / 2 / max(np.linalg.norm(t, 2) for t in terms)


def least_supply(du, dy, supply):
    """The least running sum of the supply rate, relative to the size of its terms."""
    Q, S, R = supply
    terms = [np.einsum("bti,ij,btj->bt", *t) for t in ((dy, Q, dy), (du, 2 * S, dy), (du, R, du))]
    return (np.cumsum(sum(terms), 1) / np.cumsum(sum(map(abs, terms)), 1)).min()
