"""Seeded problems with a curved function or a cone, built around a known solution, and then disguised.

Each is  min Σ wᵢ f(xᵢ) + q'x + λψ(Gx − h)  with Ax = b and x₀ ≥ 0. In a family with a set, ψ(Gx − h) ≤ 0 is
an active constraint and λ is its multiplier. The derivative comes from the KKT matrix, in NumPy.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .planted import stacked

VARIABLES, EQUALITIES, ALPHA = 8, 2, 0.3
DISGUISES = ("none", "objective", "rows", "columns", "all units", "mask", "offset", "small weight")
SYMMETRIC = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])  # a matrix from its upper triangle
_UPPER = np.triu_indices(3)


class Data(NamedTuple):
    """What the solver sees. Its variables are x / unit."""

    q: np.ndarray
    b: np.ndarray
    h: np.ndarray
    w: np.ndarray
    A: np.ndarray
    G: np.ndarray
    weight: np.ndarray  # λ
    unit: np.ndarray


class Planted(NamedTuple):
    """One item, or a stack of them. The answers are in undisguised units."""

    data: Data
    weights: np.ndarray
    x: np.ndarray
    gradient: np.ndarray  # of ⟨weights, x⟩, in (q, b, h)
    to_plain: np.ndarray  # the matrix that takes a gradient in the data's (q, b, h) to those units
    signal: np.ndarray  # |x| without its offset
    noise: float  # how far rounding the data can move x
    disguise: str


class Separable(NamedTuple):
    slope: Callable  # f′
    in_units: Callable  # (w, unit) -> the weight, and the linear cost, that the function has in x / unit


class Term(NamedTuple):
    slope: Callable  # ∇ψ, analytic so that a complex step gives the Hessian
    point: Callable  # rng -> Gx − h
    units: Callable | None = None  # factors -> a map of Gx − h that changes neither the set nor ∇ψ's role
    is_set: bool = False


SQUARE = Separable(lambda x: x, lambda w, unit: (w * unit**2, 0))
ENTROPY = Separable(lambda x: 1 + np.log(x), lambda w, unit: (w * unit, w * unit * np.log(unit)))
BARRIER = Separable(lambda x: -1 / x, lambda w, unit: (w, 0))
EXPONENTIAL = Separable(np.exp, lambda w, unit: (w, 0))


def _cofactors(s):
    """The gradient of the determinant, in the upper triangle."""
    S = s[SYMMETRIC]
    return (np.cross(S[[1, 2, 0]], S[[2, 0, 1]]) * (2 - np.eye(3)))[_UPPER]


def _matrix(rng, least):
    Q = np.linalg.qr(rng.standard_normal((3, 3)))[0]
    return (Q * [least, *rng.uniform(0.5, 1.5, 2)] @ Q.T)[_UPPER]


def _sphere(rng, size, order=2):
    v = rng.uniform(0.5, 1.5, size) * rng.choice([-1, 1], size)
    return v / np.linalg.norm(v, order)


def _on_exponential_cone(rng):
    x, y = rng.uniform(-1, 1), rng.uniform(0.5, 1.5)
    return np.array([x, y, y * np.exp(x / y)])


def _on_power_cone(rng):
    x, y = rng.uniform(0.5, 1.5, 2)
    return np.array([x, y, x**ALPHA * y ** (1 - ALPHA)])


def _power_slope(s):
    mean = s[0] ** ALPHA * s[1] ** (1 - ALPHA)
    return np.array([-ALPHA * mean / s[0], (ALPHA - 1) * mean / s[1], 1])


def _congruence(factors):
    return np.diag(np.sqrt(np.outer(factors[:3], factors[:3]))[_UPPER])


def _exponential_units(factors):
    ratio = factors[2] / factors[1]
    return factors[1] * np.array([[1, np.log(ratio), 0], [0, 1, 0], [0, 0, ratio]])


LOGISTIC = Term(lambda s: 1 / (1 + np.exp(-s)), lambda rng: 2 * rng.standard_normal(4))
HUBER = Term(
    lambda s: np.where(abs(s.real) < 1, s, np.sign(s.real)), lambda rng: _sphere(rng, 4) * [1, 1, 6, 6]
)
LOG_SUM_EXP = Term(lambda s: np.exp(s) / np.exp(s).sum(), lambda rng: rng.standard_normal(4))
LOG_DET = Term(
    lambda s: -_cofactors(s) / np.linalg.det(s[SYMMETRIC]), lambda rng: _matrix(rng, 1), _congruence
)
SECOND_ORDER = Term(
    lambda s: np.r_[-1, s[1:] / np.sqrt(s[1:] @ s[1:])],
    lambda rng: np.r_[1, _sphere(rng, 3)],
    lambda factors: factors[0] * np.eye(4),
    is_set=True,
)
EXPONENTIAL_CONE = Term(
    lambda s: np.array([1, 1 - np.log(s[2] / s[1]), -s[1] / s[2]]),
    _on_exponential_cone,
    _exponential_units,
    True,
)
POWER = Term(
    _power_slope,
    _on_power_cone,
    lambda factors: np.diag([*factors[:2], factors[0] ** ALPHA * factors[1] ** (1 - ALPHA)]),
    is_set=True,
)
SEMIDEFINITE = Term(lambda s: -_cofactors(s), lambda rng: _matrix(rng, 0), _congruence, is_set=True)
BALL = Term(lambda s: s, lambda rng: _sphere(rng, 4), lambda factors: factors[0] * np.eye(4), is_set=True)
QUARTIC = BALL._replace(slope=lambda s: s**3, point=lambda rng: _sphere(rng, 4, 4))

FAMILIES = {
    "entropy": (ENTROPY, None),
    "log_barrier": (BARRIER, None),
    "exponential": (EXPONENTIAL, None),
    "smoothed_lp": (BARRIER, None),
    "logistic": (SQUARE, LOGISTIC),
    "huber": (SQUARE, HUBER),
    "log_sum_exp": (SQUARE, LOG_SUM_EXP),
    "log_det": (SQUARE, LOG_DET),
    "second_order": (SQUARE, SECOND_ORDER),
    "exponential_cone": (SQUARE, EXPONENTIAL_CONE),
    "power_cone": (SQUARE, POWER),
    "semidefinite": (SQUARE, SEMIDEFINITE),
    "ball": (SQUARE, BALL),
    "quartic_ball": (SQUARE, QUARTIC),
}
_NO_TERM = Term(lambda s: s, lambda rng: np.zeros(0))


def _jacobian(function, point):
    steps = point + 1e-40j * np.eye(len(point))
    return np.reshape([function(step).imag * 1e40 for step in steps], (len(point),) * 2)


def _factors(rng, disguise, count):
    """Of the objective, the variables, the equalities and the term's rows: each over twelve decades."""
    sizes = {"objective": 1, "columns": VARIABLES, "rows": EQUALITIES + count}
    objective, columns, rows = (
        10 ** (rng.uniform(-6, 6, size) * (disguise in (name, "all units"))) for name, size in sizes.items()
    )
    return objective[0], columns, rows[:EQUALITIES], rows[EQUALITIES:]


def _item(rng, name, disguise, dtype):
    """A `Planted`, or None if it is ill-conditioned or rounding its data could change the active set."""
    f, term = FAMILIES[name]
    term, n = term or _NO_TERM, VARIABLES
    s, x, w = term.point(rng), rng.uniform(0.5, 1.5, n), rng.uniform(0.5, 1.5, n)
    if name == "huber" and np.any(abs(abs(s) - 1) < 0.1):
        return None
    A, G = rng.standard_normal((EQUALITIES, n)), rng.standard_normal((len(s), n)) / 2
    y, multiplier, free = rng.standard_normal(EQUALITIES), rng.uniform(0.5, 1.5), np.ones(n, bool)
    if name == "smoothed_lp":
        w[:] = w[0]
    small, large = 10 ** rng.uniform(-9, -2), 10 ** rng.uniform(1, 4)
    if disguise == "small weight":
        if name in ("entropy", "smoothed_lp"):  # a small probability
            x[1] = small
        else:
            w[1] *= small
        if term.is_set:  # the cheap variable alone holds the set's multiplier down
            A[:, 1], multiplier = 0, multiplier * small
    signal = x.copy()
    if disguise == "offset":
        x[1:], y = (x[1:] + large, y) if f is SQUARE else (x[1:], y * large)

    slope, curvature = term.slope(s), multiplier * _jacobian(term.slope, s)
    q = -w * f.slope(x) - A.T @ y - multiplier * G.T @ slope
    H = np.diag(w) @ _jacobian(f.slope, x) + G.T @ curvature @ G
    if disguise == "mask":
        q[0], x[0], signal[0], free[0] = 10 ** rng.uniform(6, 30), 0, 0, False
    b, h = A @ x, G @ x - s

    # The KKT conditions' Jacobians in (x, y, λ) and in (q, b, h), and the sizes of their terms.
    normal = slope[None][: term.is_set]
    C, in_G = np.r_[A, normal @ G], abs(G) @ x + abs(h)
    K = np.block([[H, C.T], [C, np.zeros((len(C),) * 2)]])
    in_data = np.zeros((len(K), n + EQUALITIES + len(s)))
    in_data[: n + EQUALITIES, : n + EQUALITIES] = np.diag(np.r_[np.ones(n), -np.ones(EQUALITIES)])
    in_data[:, n + EQUALITIES :] = -np.r_[G.T @ curvature, np.zeros((EQUALITIES, len(s))), normal]
    kept = np.r_[free, np.ones(len(C), bool)]
    inverse = np.zeros(K.shape)
    inverse[np.ix_(kept, kept)] = np.linalg.inv(K[np.ix_(kept, kept)])

    objective, unit, rows, of_term = _factors(rng, disguise, len(s))
    scaled_w, cost = f.in_units(w, unit)
    in_q = abs(q) + abs(cost / unit) + abs(A.T) @ abs(y) + multiplier * abs(G.T) @ abs(slope) + w * x
    noise = abs(inverse) @ abs(in_data) @ np.r_[in_q, abs(A) @ x + abs(b), in_G] * np.finfo(dtype).eps / 2
    if abs(inverse[:n]).max() > 30 or noise[:n].max() > 0.01 or (term.is_set and noise[-1] > multiplier / 4):
        return None

    T = term.units(of_term) if term.units else np.eye(len(s))
    weight = T[0, 0] if term in (BALL, QUARTIC) else objective * multiplier  # a ball's is its radius
    data = Data(
        objective * (unit * q + cost), rows * b, T @ h, objective * scaled_w,
        rows[:, None] * A * unit, T @ G * unit, np.array(weight), unit,
    )  # fmt: skip
    weights, to_plain = rng.standard_normal(n), np.diag(np.r_[objective * unit, rows, np.ones(len(s))])
    to_plain[n + EQUALITIES :, n + EQUALITIES :] = T.T
    data, gradient = Data(*(array.astype(dtype) for array in data)), -weights @ inverse[:n] @ in_data
    if disguise == "small weight" and term.is_set:  # a larger change of that cost would change the active set
        to_plain[1, 1], gradient[1] = small, small * gradient[1]
    return Planted(data, weights, x, gradient, to_plain, signal, noise[:n].max(), disguise)


def draw(name, seed, count, dtype=np.float64):
    """`count` items of a family, which take the disguises in turn."""
    rng, items = np.random.default_rng(seed), []
    while len(items) < count:
        if (item := _item(rng, name, DISGUISES[len(items) % len(DISGUISES)], dtype)) is not None:
            items.append(item)
    return stacked(items)
