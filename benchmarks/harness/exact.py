"""The exact solution and gradient of one item of an application: a KKT solve on a verified active set."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

_SHIFT = 1e-10
_REFINEMENTS = 30


def _item(array, item):
    return np.asarray(array[item] if array.ndim == 2 else array, float)


def _matrix(matrix, item):
    return sp.csr_array((_item(matrix.values, item), (matrix.rows, matrix.columns)), matrix.shape)


def _interior_point(P, q, G, h, A, b, lb, ub):
    """PIQP's x, and its multipliers of A, G, the lower and the upper bounds, end to end."""
    import piqp

    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.eps_abs = settings.eps_rel = settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = 1e-12
    solver.setup(sp.csc_matrix(P), q, sp.csc_matrix(A), b, sp.csc_matrix(G), None, h, lb, ub)
    solver.solve()
    result = solver.result
    return np.array(result.x), np.r_[result.y, result.z_u, result.z_bl, result.z_bu]


def _kkt_solver(P, C):
    """(right side, start) -> the solution nearest the start, which dependent rows leave a choice of."""
    K = sp.block_array([[P, C.T], [C, None]], format="csr")
    scale = np.ones(K.shape[0])
    for _ in range(10):
        largest = abs(sp.diags_array(scale) @ K @ sp.diags_array(scale)).max(axis=1).toarray().ravel()
        scale /= np.sqrt(np.where(largest > 0, largest, 1))
    signs = np.r_[np.ones(P.shape[0]), -np.ones(C.shape[0])]
    factor = splu(sp.csc_array(K + sp.diags_array(_SHIFT * signs / scale**2)))

    def solve(right, z):
        for _ in range(_REFINEMENTS):
            z = z + factor.solve(right - K @ z)
        return z

    return solve, scale


def exact(batch, item, weights):
    """x, and the gradients of ⟨weights, x⟩ by name. An entry that is not unique is NaN.

    The gradient in a matrix is that in its stored values, and P's is symmetric.
    """
    P, G, A = (_matrix(matrix, item) for matrix in (batch.P, batch.G, batch.A))
    q, h, b, lb, ub = (_item(vector, item) for vector in (batch.q, batch.h, batch.b, batch.lb, batch.ub))
    n = len(q)
    C, d = sp.vstack([A, G, -sp.eye_array(n), sp.eye_array(n)], format="csr"), np.r_[b, h, -lb, ub]
    equal = np.arange(len(d)) < len(b)
    x, y = _interior_point(P, q, G, h, A, b, lb, ub)
    active = equal | (y > d - C @ x)
    for _ in range(50):
        solve, scale = _kkt_solver(P, C[active])
        z = solve(np.r_[-q, d[active]], np.r_[x, y[active]])
        x, before, y = z[:n], y, np.zeros(len(d))
        y[active] = z[n:]
        violated = C @ x - d > 1e-10 * (1 + abs(C) @ np.abs(x))
        negative = np.flatnonzero(~equal & (y < -1e-10 * np.abs(q).max()))
        if negative.size:  # only the first to reach zero leaves: dependent rows turn negative together
            shares = np.maximum(before[negative], 0) / (np.maximum(before[negative], 0) - y[negative])
            active[negative[shares.argmin()]], y = False, before + shares.min() * (y - before)
        elif (violated & ~active).any():
            active |= violated
        else:
            break
    stationarity = np.abs(P @ x + q + C.T @ y).max() / np.abs(q).max()
    if negative.size or violated.any() or stationarity > 1e-8:
        raise RuntimeError(f"No exact solution was found for item {item}.")

    adjoint = solve(np.pad(np.asarray(weights, float), (0, active.sum())), np.zeros(len(z)))
    # What survives of a random start with no right side lies in the null space.
    free = np.abs(solve(0, scale * np.random.default_rng(0).standard_normal(len(z))) / scale) > 1e-6
    adjoint[free] = np.nan
    u, v = adjoint[:n], np.zeros(len(d))
    v[active] = adjoint[n:]

    def in_values(matrix, first):
        rows = first + matrix.rows
        return -y[rows] * u[matrix.columns] - v[rows] * x[matrix.columns]

    i, j = batch.P.rows, batch.P.columns
    return x, {
        "P": -(u[i] * x[j] + u[j] * x[i]) / 2,
        "q": -u,
        "G": in_values(batch.G, len(b)),
        "h": v[len(b) : len(b) + len(h)],
        "A": in_values(batch.A, 0),
        "b": v[: len(b)],
    }
