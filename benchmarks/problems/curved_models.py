"""The families of `curved.py` as a user would write them: natively, and in CVXPY.

Each model is a function from a `Data` to x and a status.
"""

import jax
import jax.numpy as jnp
import numpy as np

import dpalm_jax as dp
from dpalm_jax import prox

from .curved import ALPHA, SYMMETRIC, VARIABLES, Data

FIRST_IS_POSITIVE = np.r_[0, np.full(VARIABLES - 1, -np.inf)]


def _options(name, data):
    return {"throw": False} | ({"derivative": dp.Smoothed(data.w[0])} if name == "smoothed_lp" else {})


def native(name, data):
    w, weight, rows = data.w, data.weight, (data.G, data.h)
    if name in ("log_det", "semidefinite"):
        rows = data.G[SYMMETRIC.ravel()], data.h[SYMMETRIC]
    separable = {
        "entropy": lambda: prox.NegativeEntropy(w),
        "log_barrier": lambda: prox.LogBarrier(w),
        "exponential": lambda: (
            prox.Smooth(lambda x: w * jnp.exp(data.unit * x)) + prox.Box(FIRST_IS_POSITIVE)
        ),
        "smoothed_lp": prox.NonNegative,
    }
    terms = {
        "logistic": lambda: dp.Penalty(*rows, prox.Logistic(weight)),
        "huber": lambda: dp.Penalty(*rows, weight * prox.Huber(1.0)),
        "log_sum_exp": lambda: dp.Penalty(*rows, prox.Smooth(lambda s: weight * jax.nn.logsumexp(s))),
        "log_det": lambda: dp.Penalty(*rows, prox.NegLogDet(weight)),
        "second_order": lambda: dp.InSet(*rows, prox.SecondOrderCone()),
        "exponential_cone": lambda: dp.InSet(*rows, prox.ExponentialCone()),
        "power_cone": lambda: dp.InSet(*rows, prox.PowerCone(ALPHA)),
        "semidefinite": lambda: dp.InSet(*rows, prox.PSDCone()),
        "ball": lambda: dp.InSet(*rows, prox.L2Ball(weight)),
        "quartic_ball": lambda: dp.InSet(*rows, prox.Sublevel(lambda s: jnp.sum(s**4) - weight**4)),
    }
    if name in separable:
        objective, more = separable[name](), []
    else:
        objective, more = prox.SquaredDistance(0, w) + prox.Box(FIRST_IS_POSITIVE), [terms[name]()]
    problem = dp.Problem(objective + prox.Linear(data.q), [dp.Equal(data.A, data.b), *more])
    solution = dp.solve(problem, **_options(name, data))
    return solution.x, solution.status


def in_cvxpy(name, example, atoms):
    """`example` gives the shapes."""
    import cvxpy as cp

    from dpalm_jax.cvxpy import CvxpyLayer

    signed = ("w", "weight")
    p = Data(
        *(cp.Parameter(a.shape, nonneg=k in signed) if a.size else None for k, a in example._asdict().items())
    )
    x, s = cp.Variable(VARIABLES), cp.Variable(len(example.h) or VARIABLES)
    constraints = [p.A @ x == p.b]

    def named(expression):
        """A variable for it, since a parameter may not multiply a function of parameters."""
        constraints.append(s == expression)
        return s

    def matrix(v):
        return cp.reshape(v[SYMMETRIC.ravel()], (3, 3), order="C")

    separable = {
        "entropy": lambda: -p.w @ cp.entr(x),
        "log_barrier": lambda: -p.w @ cp.log(x),
        "exponential": lambda: p.w @ cp.exp(named(cp.multiply(p.unit, x))),
        "smoothed_lp": lambda: 0,
    }
    penalties = {
        "logistic": lambda v: cp.sum(cp.logistic(v)),
        "huber": lambda v: cp.sum(cp.huber(v)) / 2,
        "log_sum_exp": cp.log_sum_exp,
        "log_det": lambda v: -cp.log_det(matrix(v)),
    }
    sets = {
        "second_order": lambda v: cp.norm(v[1:]) <= v[0],
        "exponential_cone": lambda v: cp.ExpCone(v[0], v[1], v[2]),
        "power_cone": lambda v: cp.PowCone3D(v[0], v[1], v[2], ALPHA),
        "semidefinite": lambda v: matrix(v) >> 0,
        "ball": lambda v: cp.sum_squares(v) <= p.weight,
        "quartic_ball": lambda v: cp.pnorm(v, 4) <= p.weight,
    }
    objective = p.q @ x + (separable[name]() if name in separable else p.w @ cp.square(x) / 2)
    if name in penalties:
        objective += p.weight * penalties[name](named(p.G @ x - p.h))
    if name in sets:
        constraints.append(sets[name](p.G @ x - p.h))
    if name not in ("entropy", "log_barrier"):
        constraints.append(x >= 0 if name == "smoothed_lp" else x[0] >= 0)
    problem = cp.Problem(cp.Minimize(objective), constraints)
    used = [k for k, each in enumerate(p) if any(each is other for other in problem.parameters())]
    layer = CvxpyLayer(problem, [p[k] for k in used], [x], atoms=atoms)

    def solve(data):
        given = data._replace(weight=data.weight**2) if name == "ball" else data
        (x,), solution = layer.solve(*(given[k] for k in used), solver_args=_options(name, data))
        return x, solution.status

    return solve
