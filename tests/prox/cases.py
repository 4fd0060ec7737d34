"""Every function under test, beside an independent statement of it in CVXPY."""

from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse

from dpalm_jax import prox
from dpalm_jax.prox.functions._elementary import AbsolutePower, Exponential, Power

_rng = np.random.default_rng(0)
c, y = _rng.normal(size=(2, 4))
w = _rng.uniform(0.3, 1.5, 4)
F = _rng.normal(size=(2, 4))
P = F.T @ F + np.diag(w)
SKEW = np.triu(np.ones((4, 4)), 1) - np.tril(np.ones((4, 4)), -1)
LOWER, UPPER = np.array([-0.5, -np.inf, 0.2, -np.inf]), np.array([0.7, 0.4, np.inf, np.inf])
ALPHA = np.array([0.2, 0.5, 0.85])
MU = 0.3


class Case(NamedTuple):
    f: prox.Prox
    shape: tuple[int, ...]
    model: Callable  # x -> a list of objective terms and constraints


class Cubic(prox.Prox):
    """A user's function with only a value and a prox: Σ weight x³/3 on x ≥ 0."""

    weight: jnp.ndarray

    def __call__(self, x):
        return jnp.where(jnp.all(x >= 0), self.weight * jnp.sum(x**3) / 3, jnp.inf)

    def prox(self, v, step):
        t = step * self.weight
        return (jnp.sqrt(1 + 4 * t * jnp.maximum(v, 0)) - 1) / (2 * t)


class SoftMaximum(eqx.Module):
    weight: jnp.ndarray

    def __call__(self, x):
        return jax.nn.logsumexp(self.weight.astype(x.dtype) * x) + jnp.sum(x**2) / 2


class Entropy(eqx.Module):
    weight: jnp.ndarray

    def __call__(self, x):
        return self.weight.astype(x.dtype) * x * jnp.log(x)


class CutBall(eqx.Module):
    weight: jnp.ndarray

    def __call__(self, x):
        return jnp.stack([jnp.sum(self.weight.astype(x.dtype) * x**4) - 1, x[0] + x[1] - 0.3])


def smoothed(f):
    return f._with_barrier(jnp.asarray(MU))


def box(x):
    return [x[[0, 2]] >= LOWER[[0, 2]], x[:2] <= UPPER[:2]]


def box_barrier(x):
    return [-MU * cp.sum(cp.log(x[[0, 2]] - LOWER[[0, 2]]) + cp.log(UPPER[:2] - x[:2]))]


def square(x, weight=1.0):
    return cp.sum(cp.multiply(weight, cp.square(x))) / 2


def log_det(x):
    return cp.log_det((x + x.T) / 2)


def cone_barrier(x):
    """−MU log(x₀² − x₁² − x₂²), as a determinant."""
    return -MU * cp.log_det(cp.bmat([[x[0] + x[1], x[2]], [x[2], x[0] - x[1]]]))


def exponential_barrier(x):
    slack = -cp.rel_entr(x[:, 1], x[:, 2]) - x[:, 0]
    return -MU * (cp.sum(cp.log(slack)) + cp.sum(cp.log(x[:, 1:])))


def power_barrier(x):
    """With alpha = 1/4."""
    mean = cp.geo_mean(x[:2], [1, 3])
    return -MU * (cp.log(mean - x[2]) + cp.log(mean + x[2]) + 0.75 * cp.log(x[0]) + 0.25 * cp.log(x[1]))


V = (4,)
MEMBERS = {
    "Zero": Case(prox.Zero(), V, lambda x: []),
    "Linear": Case(prox.Linear(c), V, lambda x: [c @ x]),
    "Quadratic": Case(prox.Quadratic(P + SKEW, c), V, lambda x: [cp.quad_form(x, P) / 2 + c @ x]),
    "SquaredDistance": Case(prox.SquaredDistance(y, w), V, lambda x: [square(x - y, w)]),
    "LeastSquares": Case(prox.LeastSquares(F, y[:2]), V, lambda x: [square(F @ x - y[:2])]),
    "L1": Case(prox.L1(w), (2, 4), lambda x: [cp.sum(cp.abs(x) @ w)]),
    "L2Norm": Case(prox.L2Norm(1.3), (2, 2), lambda x: [1.3 * cp.norm(x, "fro")]),
    "LInfNorm": Case(prox.LInfNorm(1.3), V, lambda x: [1.3 * cp.norm_inf(x)]),
    "GroupL2": Case(prox.GroupL2(w), (4, 2), lambda x: [w @ cp.norm(x, axis=1)]),
    "ElasticNet": Case(prox.ElasticNet(0.6, w), V, lambda x: [0.6 * cp.norm1(x) + square(x, w)]),
    "Nuclear": Case(prox.Nuclear(0.8), (3, 4), lambda x: [0.8 * cp.normNuc(x)]),
    "Huber": Case(prox.Huber(0.7), V, lambda x: [cp.sum(cp.huber(x, 0.7)) / 2]),
    "Hinge": Case(prox.Hinge(w), V, lambda x: [w @ cp.pos(x)]),
    "Pinball": Case(prox.Pinball(0.3), V, lambda x: [cp.sum(cp.maximum(0.3 * x, -0.7 * x))]),
    "Logistic": Case(prox.Logistic(w), V, lambda x: [w @ cp.logistic(x)]),
    "NegativeEntropy": Case(prox.NegativeEntropy(w), V, lambda x: [-w @ cp.entr(x)]),
    "LogBarrier": Case(prox.LogBarrier(w), V, lambda x: [-w @ cp.log(x)]),
    "NegLogDet": Case(prox.NegLogDet(0.7), (3, 3), lambda x: [-0.7 * log_det(x), x == x.T]),
    "NonNegative": Case(prox.NonNegative(), V, lambda x: [x >= 0]),
    "Box": Case(prox.Box(LOWER, UPPER), V, box),
    "Simplex": Case(prox.Simplex(1.5), (2, 2), lambda x: [x >= 0, cp.sum(x) == 1.5]),
    "L1Ball": Case(prox.L1Ball(1.5), V, lambda x: [cp.norm1(x) <= 1.5]),
    "L2Ball": Case(prox.L2Ball(1.5), V, lambda x: [cp.norm(x) <= 1.5]),
    "NuclearBall": Case(prox.NuclearBall(2.5), (4, 3), lambda x: [cp.normNuc(x) <= 2.5]),
    "Halfspace": Case(prox.Halfspace(c, -0.2), V, lambda x: [c @ x <= -0.2]),
    "Hyperplane": Case(prox.Hyperplane(c, 0.4), V, lambda x: [c @ x == 0.4]),
    "SecondOrderCone": Case(prox.SecondOrderCone(), (3, 3), lambda x: [cp.SOC(x[:, 0], x[:, 1:], axis=1)]),
    "PSDCone": Case(prox.PSDCone(), (4, 4), lambda x: [x >> 0, x == x.T]),
    "ExponentialCone": Case(
        prox.ExponentialCone(), (6, 3), lambda x: [cp.ExpCone(x[:, 0], x[:, 1], x[:, 2])]
    ),
    "PowerCone": Case(
        prox.PowerCone(ALPHA), (3, 3), lambda x: [cp.PowCone3D(x[:, 0], x[:, 1], x[:, 2], ALPHA)]
    ),
    "Shifted": Case(
        prox.Shifted(2 * prox.ElasticNet(0.3, w), y),
        V,
        lambda x: [0.6 * cp.norm1(x - y) + square(x - y, 2 * w)],
    ),
    "Conjugate": Case(prox.Conjugate(prox.Simplex(1.5)), V, lambda x: [1.5 * cp.max(x)]),
    "Smooth": Case(
        prox.Smooth(SoftMaximum(jnp.asarray(w))), V, lambda x: [cp.log_sum_exp(cp.multiply(w, x)) + square(x)]
    ),
    "Sublevel": Case(
        prox.Sublevel(CutBall(jnp.asarray(w))), V, lambda x: [w @ x**4 <= 1, x[0] + x[1] <= 0.3]
    ),
}

VARIANTS = {
    "entropy on a box": Case(
        prox.Smooth(Entropy(jnp.asarray(w))) + prox.Box(0.1, 1),
        V,
        lambda x: [-w @ cp.entr(x), x >= 0.1, x <= 1],
    ),
    "soft maximum on a box": Case(
        2 * prox.Shifted(MEMBERS["Smooth"].f, y) + prox.Box(LOWER, UPPER),
        V,
        lambda x: [2 * cp.log_sum_exp(cp.multiply(w, x - y)) + 2 * square(x - y), *box(x)],
    ),
    "exponential": Case(Exponential(jnp.asarray(w)), V, lambda x: [w @ cp.exp(x)]),
    "absolute power": Case(AbsolutePower(jnp.asarray(w), 4.0), V, lambda x: [w @ x**4]),
    "low power": Case(Power(jnp.asarray(w), 1.5), V, lambda x: [w @ x**1.5, x >= 0]),
    "root": Case(Power(jnp.asarray(w), 0.5), V, lambda x: [-w @ cp.sqrt(x), x >= 0]),
    "diagonal quadratic": Case(prox.Quadratic(w, c), V, lambda x: [square(x, w) + c @ x]),
    "conjugate of a norm": Case(prox.Conjugate(prox.L1(w)), V, lambda x: [cp.abs(x) <= w]),
    "spectral ball": Case(prox.Conjugate(prox.Nuclear(0.8)), (2, 3), lambda x: [cp.sigma_max(x) <= 0.8]),
    "conjugate of a loss": Case(
        prox.Conjugate(prox.ElasticNet(0.3, w)), V, lambda x: [square(cp.pos(cp.abs(x) - 0.3), 1 / w)]
    ),
    "norms and boxes": Case(
        prox.L1(0.2)
        + prox.Box(LOWER, UPPER)
        + prox.SquaredDistance(y, w)
        + 0.5 * prox.L1(w)
        + prox.Shifted(prox.NonNegative(), -0.3),
        V,
        lambda x: [(0.2 + w / 2) @ cp.abs(x) + square(x - y, w), *box(x), x >= -0.3],
    ),
    "tilted ball": Case(
        prox.L2Ball(1.5) + prox.Linear(c) + prox.Shifted(prox.SquaredDistance(y, 0.4), c),
        V,
        lambda x: [c @ x + square(x - y - c, 0.4), cp.norm(x) <= 1.5],
    ),
    "shifted sparse quadratic": Case(
        0.5 * prox.Shifted(prox.Quadratic(scipy.sparse.csr_array(P + SKEW)) + prox.Linear(c), y),
        V,
        lambda x: [cp.quad_form(x - y, P) / 4 + c @ (x - y) / 2],
    ),
    "box barrier": Case(
        smoothed(3 * (prox.Box(LOWER, UPPER) + prox.Linear(c))), V, lambda x: [*box_barrier(x), 3 * c @ x]
    ),
    "orthant barrier": Case(
        smoothed(prox.Shifted(prox.NonNegative(), y)), V, lambda x: [-MU * cp.sum(cp.log(x - y))]
    ),
    "simplex barrier": Case(
        smoothed(prox.Simplex(1.5)), V, lambda x: [-MU * cp.sum(cp.log(x)), cp.sum(x) == 1.5]
    ),
    "halfspace barrier": Case(smoothed(prox.Halfspace(c, -0.2)), V, lambda x: [-MU * cp.log(-0.2 - c @ x)]),
    "ball barrier": Case(smoothed(prox.L2Ball(1.5)), V, lambda x: [-MU * cp.log(2.25 - 2 * square(x))]),
    "cone barrier": Case(smoothed(prox.SecondOrderCone()), (3,), lambda x: [cone_barrier(x)]),
    "exponential barrier": Case(smoothed(prox.ExponentialCone()), (4, 3), lambda x: [exponential_barrier(x)]),
    "power barrier": Case(smoothed(prox.PowerCone(0.25)), (3,), lambda x: [power_barrier(x)]),
}

CASES = MEMBERS | VARIANTS


# CI leaves these to `test_smooth.py`.
_BY_NEWTON_STEPS = (
    *("Smooth", "Sublevel", "entropy on a box", "soft maximum on a box"),
    *("exponential", "absolute power", "low power", "root"),
)
# Variants that cost seconds to compile, and whose parts other quick tests reach.
_COSTLY = (
    *_BY_NEWTON_STEPS,
    "exponential barrier",
    "power barrier",
    "shifted sparse quadratic",
    "conjugate of a loss",
    "spectral ball",
    "tilted ball",
)
USUAL = tuple(name for name in CASES if name not in _COSTLY)


def slow_but(*quick, among=CASES):
    """The names of the cases as test parameters, of which the quick suite runs only those given."""
    assert set(quick) <= set(among)
    marks = {
        name: [pytest.mark.slow, *[pytest.mark.exhaustive] * (name in _BY_NEWTON_STEPS)] for name in among
    }
    return [name if name in quick else pytest.param(name, marks=marks[name]) for name in among]
