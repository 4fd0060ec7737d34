"""Seeded LPs and QPs built around a known solution, strict active set and derivative, and then rescaled.

Each is min x'Px/2 + q'x with Ax = b, Gx <= h and lb <= x <= ub. A family has fixed shapes and patterns, so
that one compiled solve serves all its items. The `stray` families have entries of 1e-10 to 1e-30 in place of
zeros, and the `band` families state each equality as two inequalities that are a hair apart.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

KINDS = ("plain", "zero multipliers", "big-M cost", "huge bounds", "heavy penalty")
SCALINGS = ("none", "objective", "one row", "one variable", "all")
LIMITS = {np.float64: (1e-4, 1e-3), np.float32: (2e-3, 5e-2)}  # on the errors in x and in the gradient
HORIZON = 30


class Matrices(NamedTuple):
    P: np.ndarray
    G: np.ndarray
    A: np.ndarray


class Vectors(NamedTuple):
    q: np.ndarray
    h: np.ndarray
    b: np.ndarray
    lb: np.ndarray
    ub: np.ndarray


class Scales(NamedTuple):
    """The solver sees the objective and rows times these factors, and the variables divided by theirs."""

    objective: np.ndarray
    variables: np.ndarray
    inequalities: np.ndarray
    equalities: np.ndarray

    def matrices(self, data: Matrices) -> Matrices:
        rows = self.objective * self.variables, self.inequalities, self.equalities
        return Matrices(*(r[:, None] * M * self.variables for r, M in zip(rows, data, strict=True)))

    def of_vectors(self) -> Vectors:
        bounds = 1 / self.variables
        return Vectors(self.objective * self.variables, self.inequalities, self.equalities, bounds, bounds)


class Planted(NamedTuple):
    """One item, or a stack of them. The data is scaled and rounded; the answers are in unscaled units."""

    matrices: Matrices
    vectors: Vectors
    scales: Scales
    weights: np.ndarray
    x: np.ndarray
    gradient: Vectors  # of ⟨weights, x⟩
    kind: str
    scaling: str
    half_width: np.ndarray  # of the band around each equality, scaled


class Family(NamedTuple):
    matrices: Callable  # rng -> Matrices
    point: Callable  # (rng, matrices, kind) -> x, and multipliers that are positive on the active set
    kinds: tuple[str, ...] = KINDS
    sparse: bool = False
    shared: bool = False
    bands: bool = False


def _dense_qp(rng):
    root = rng.standard_normal((10, 10))
    P = root @ root.T / 10 + 0.1 * np.eye(10)
    return Matrices(P, rng.standard_normal((12, 10)), rng.standard_normal((3, 10)))


def _dense_lp(rng):
    return _dense_qp(rng)._replace(P=np.zeros((10, 10)))


def _sparse_qp(rng):
    fixed, n = np.random.default_rng(0), 30

    def rows(count):
        pattern = fixed.permuted(np.tile(np.arange(n) < 4, (count, 1)), axis=1)
        return pattern * rng.choice([-1, 1], (count, n)) * rng.uniform(0.3, 2, (count, n))

    band = np.diag(rng.uniform(-0.45, 0.45, n - 1), 1)
    return Matrices(np.diag(rng.uniform(1, 2, n)) + band + band.T, rows(24), rows(6))


def _stray_qp(rng):
    """Each row has five entries, of which up to four are stray. In one item of four, so is a column."""
    n, fixed = 10, np.random.default_rng(0)
    leading = np.eye(n, dtype=bool)[np.arange(1, 16) % (n - 1)]
    pattern = leading | (np.argsort(np.argsort(fixed.random((15, n)) + leading)) < 4)
    stray = ~leading & (rng.random((15, n)) < rng.uniform(0.3, 0.9))
    stray[:, -1] |= rng.random() < 0.25
    sizes = np.where(stray, 10 ** rng.uniform(-30, -10, stray.shape), rng.uniform(0.3, 1, stray.shape))
    C = pattern * rng.choice([-1, 1], stray.shape) * np.where(leading, 3, 1) * sizes
    return Matrices(np.diag(rng.uniform(1, 2, n)), C[3:], C[:3])


def _stray_lp(rng):
    return _stray_qp(rng)._replace(P=np.zeros((10, 10)))


def _chain(rng):
    """s⁺ = growth s + u, for x = (u₀, s₁, u₁, s₂, ...)."""
    growth = rng.uniform(1.05, 1.4)
    A = np.kron(np.eye(HORIZON), [-1, 1]) - growth * np.kron(np.eye(HORIZON, k=-1), [0, 1])
    return Matrices(np.eye(2 * HORIZON), np.zeros((0, 2 * HORIZON)), A)


def _rows(matrices):
    """Every constraint as a row: the equalities, then Gx ≤ h, −x ≤ −lb and x ≤ ub."""
    identity = np.eye(len(matrices.P))
    return np.r_[matrices.A, matrices.G, -identity, identity]


def _random_point(rng, matrices, kind):
    n, equalities, inequalities = len(matrices.P), len(matrices.A), len(matrices.G)
    C, lower = _rows(matrices), equalities + inequalities
    y = np.zeros(len(C))
    if kind == "zero multipliers":
        return rng.standard_normal(n), y
    curved = matrices.P.any()
    seen = n - 1 if curved and kind == "heavy penalty" else n  # the penalty all but fixes the last variable
    while True:
        count = rng.integers(1, min(seen - equalities, n // 2) + 1) if curved else n - equalities
        candidates = np.r_[equalities:lower, lower + np.arange(1, seen) + n * rng.integers(0, 2, seen - 1)]
        active = np.r_[lower, rng.choice(candidates, count - 1, replace=False)]
        if np.linalg.svd(C[np.r_[:equalities, active], :seen], compute_uv=False)[-1] > 0.1:
            break
    y[:equalities], y[active] = rng.standard_normal(equalities), rng.uniform(0.5, 1.5, count)
    return rng.standard_normal(n), y


def _often_homogeneous(rng, matrices, kind):
    """In half of the items b is zero but for rounding, so that a band's limits are tiny themselves."""
    (x, y), A = _random_point(rng, matrices, kind), matrices.A
    return x - rng.integers(2) * np.linalg.pinv(A) @ A @ x, y


def _trajectory(rng, matrices, kind):
    """Controls that saturate for a long stretch, over which a disturbance grows unchecked."""
    n, growth = 2 * HORIZON, -matrices.A[1, 1]
    x, y = rng.standard_normal(n), np.zeros(HORIZON + 2 * n)
    if kind == "zero multipliers":
        return x, y
    if kind != "heavy penalty" and rng.random() < 0.5:  # the state runs away from controls held at −1
        start = rng.uniform(1, 5)
        x[::2], x[1::2] = -1, 1 / (growth - 1) + start * growth ** np.arange(1, HORIZON + 1)
        y[:HORIZON] = np.linalg.solve(matrices.A[:, 1::2].T, -x[1::2])  # as if q were zero
        y[HORIZON : HORIZON + n : 2] = -1 - y[:HORIZON]
        return x, y
    held = 2 * np.arange(rng.integers(1, HORIZON))
    x[held], y[:HORIZON], y[HORIZON + held] = (
        -1,
        rng.standard_normal(HORIZON),
        rng.uniform(0.5, 1.5, len(held)),
    )
    return x, y


_PRESSED_KINDS = tuple(kind for kind in KINDS if kind != "zero multipliers")  # else x may rest inside a band
_LP_KINDS = ("plain", "big-M cost", "huge bounds")
FAMILIES = {
    "dense_qp": Family(_dense_qp, _random_point),
    "dense_lp": Family(_dense_lp, _random_point, _LP_KINDS),
    "sparse_qp": Family(_sparse_qp, _random_point, sparse=True),
    "chain": Family(_chain, _trajectory, sparse=True),
    "shared": Family(_dense_qp, _random_point, shared=True),
    "stray_qp": Family(_stray_qp, _random_point),
    "stray_lp": Family(_stray_lp, _random_point, _LP_KINDS),
    "stray_sparse_qp": Family(_stray_qp, _random_point, sparse=True),
    "stray_sparse_lp": Family(_stray_lp, _random_point, _LP_KINDS, sparse=True),
    "band_qp": Family(_dense_qp, _often_homogeneous, _PRESSED_KINDS, bands=True),
    "band_lp": Family(_dense_lp, _often_homogeneous, _LP_KINDS, bands=True),
    "band_sparse_qp": Family(_sparse_qp, _often_homogeneous, _PRESSED_KINDS, sparse=True, bands=True),
}


def _scales(rng, matrices, scaling, dtype):
    n, inequalities = matrices.G.shape[::-1]
    decades = np.zeros(1 + n + inequalities + len(matrices.A))
    chosen = {"objective": (0, 1), "one variable": (1, 1 + n), "one row": (1 + n, len(decades))}
    if scaling in chosen:
        decades[rng.integers(*chosen[scaling])] = rng.uniform(-8, 8)
    elif scaling == "all":
        reach = 8 if dtype is np.float64 else 6  # three factors meet in P, whose squares must fit in float32
        decades = rng.uniform(-reach, reach, len(decades))
    return Scales(*np.split(10**decades, [1, 1 + n, 1 + n + inequalities]))


def _setting(rng, family, dtype):
    """What the items of a shared family have in common."""
    kind, scaling, matrices = rng.choice(family.kinds), rng.choice(SCALINGS), family.matrices(rng)
    if kind == "heavy penalty":
        matrices.P[-1] = matrices.P[:, -1] = 0
        matrices.P[-1, -1] = 10 ** rng.uniform(3, 9)
    return matrices, _scales(rng, matrices, scaling, dtype), str(kind), str(scaling)


def _vectors(rng, matrices, x, y, kind):
    """The data that makes x and y optimal, after `kind` has changed them in place."""
    C, n, equalities = _rows(matrices), len(x), len(matrices.A)
    lower = len(C) - 2 * n
    if kind == "big-M cost":  # the first variable is always at its lower bound
        y[lower] = 10 ** rng.uniform(3, 12)
        x[0] *= rng.integers(2)
    if kind == "heavy penalty":
        x[-1] = -(C.T @ y)[-1] / matrices.P[-1, -1]
    room = rng.uniform(0.5, 1.5, len(C)) * np.maximum(1, np.abs(C) @ np.abs(x) / 10)
    loose = rng.random(len(C)) < 0.5
    if kind == "huge bounds":
        room[loose] = 10 ** rng.uniform(6, 24, loose.sum())
    else:
        room[loose & (np.arange(len(C)) >= lower)] = np.inf
    b, h, minus_lb, ub = np.split(
        C @ x + np.where(_active(matrices, y), 0, room), [equalities, lower, lower + n]
    )
    return Vectors(-matrices.P @ x - C.T @ y, h, b, -minus_lb, ub)


def _active(matrices, y):
    return (np.arange(len(y)) < len(matrices.A)) | (y > 0)


def _on_active_set(matrices, vectors, active, weights):
    """x, the active rows' multipliers and the gradient, from a KKT solve refined in extended precision."""
    C, n = _rows(matrices)[active], len(weights)
    K = np.block([[matrices.P, C.T], [C, np.zeros((len(C), len(C)))]])
    limits = np.r_[vectors.b, vectors.h, -vectors.lb, vectors.ub]
    right = np.c_[np.r_[-vectors.q, limits[active]], np.pad(weights, (0, len(C)))]
    z = np.zeros(right.shape, np.longdouble)
    for _ in range(4):
        z += np.linalg.solve(K, (right - K @ z).astype(float))
    (solution, adjoint), by_limit = z.astype(float).T, np.zeros(len(active))
    by_limit[active] = adjoint[n:]
    b, h, minus_lb, ub = np.split(by_limit, np.cumsum([len(vectors.b), len(vectors.h), n]))
    return solution[:n], solution[n:], Vectors(-adjoint[:n], h, b, -minus_lb, ub)


def errors(x, gradient, exact_x, exact_gradient):
    """The worst entry's error: in x relative to 1 + its size, and in the gradient to 1 + the largest."""
    got, wanted = np.concatenate(gradient, axis=-1), np.concatenate(exact_gradient, axis=-1)
    x_error = np.max(np.abs(x - exact_x) / (1 + np.abs(exact_x)), axis=-1)
    return x_error, np.abs(got - wanted).max(axis=-1) / (1 + np.abs(wanted).max(axis=-1))


def _item(rng, family, setting, dtype):
    """A `Planted`, or None if rounding its data moves the answer by a tenth of the limits."""
    matrices, scales, kind, scaling = setting
    x, y = family.point(rng, matrices, kind)
    vectors, weights = _vectors(rng, matrices, x, y, kind), rng.standard_normal(len(x))
    active, factors = _active(matrices, y), scales.of_vectors()
    gradient = _on_active_set(matrices, vectors, active, weights)[2]

    stored = Matrices(*(M.astype(dtype) for M in scales.matrices(matrices)))
    given = Vectors(*((factor * v).astype(dtype) for factor, v in zip(factors, vectors, strict=True)))
    seen = Scales(*(1 / scale for scale in scales)).matrices(stored)
    moved_x, moved_y, moved = _on_active_set(seen, Vectors(*map(np.divide, given, factors)), active, weights)
    strict = np.all((moved_y > y[active] / 2)[len(matrices.A) :])
    if not strict or np.any(np.greater(errors(moved_x, moved, x, gradient), np.divide(LIMITS[dtype], 10))):
        return None
    half_width = scales.equalities * (10 ** rng.uniform(-17, -7) if family.bands else 0)
    return Planted(stored, given, scales, weights, x, gradient, kind, scaling, half_width.astype(dtype))


def stacked(values):
    if isinstance(values[0], tuple):
        return type(values[0])(*map(stacked, zip(*values, strict=True)))
    return np.stack(values)


def draw(name, seed, count, dtype=np.float64):
    """`count` items of a family, stacked. In a shared family they all have the same matrices and scales."""
    family, rng, items = FAMILIES[name], np.random.default_rng(seed), []
    setting = _setting(rng, family, dtype)
    while len(items) < count:
        if (item := _item(rng, family, setting, dtype)) is not None:
            items.append(item)
        if not family.shared:
            setting = _setting(rng, family, dtype)
    return stacked(items)
