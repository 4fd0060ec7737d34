"""CVXPY models that cover every cone, each with values at which its solution has a derivative."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np


class Model(NamedTuple):
    problem: cp.Problem
    parameters: list
    variables: list
    values: list
    gp: bool = False


def positive_definite(rng, n):
    root = rng.standard_normal((n, n))
    return root @ root.T / n + np.eye(n)


def nonnegative_least_squares(rng):
    x, A, b = cp.Variable(4, nonneg=True), cp.Parameter((6, 4)), cp.Parameter(6)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)))
    return Model(problem, [A, b], [x], [rng.standard_normal((6, 4)), rng.standard_normal(6)])


def quadratic_program(rng):
    x, q, G, b = cp.Variable(5), cp.Parameter(5), cp.Parameter((4, 5)), cp.Parameter(2)
    constraints = [G @ x <= 0.2, rng.standard_normal((2, 5)) @ x == b]
    problem = cp.Problem(cp.Minimize(cp.quad_form(x, positive_definite(rng, 5)) + q @ x), constraints)
    values = [0.3 * rng.standard_normal(2), 3 * rng.standard_normal(5), rng.standard_normal((4, 5))]
    return Model(problem, [b, q, G], [x, *(c.dual_variables[0] for c in constraints)], values)


def linear_program(rng):
    x, c, A, b = cp.Variable(3, bounds=[0, 2]), cp.Parameter(3), cp.Parameter((2, 3)), cp.Parameter(2)
    budget = A @ x <= b
    values = [rng.uniform(1, 2, 3), rng.uniform(0.5, 2, (2, 3)), rng.uniform(1, 2, 2)]
    return Model(
        cp.Problem(cp.Maximize(c @ x + 1), [budget]), [c, A, b], [x, budget.dual_variables[0]], values
    )


def lasso(rng):
    x, y, weight = cp.Variable(4), cp.Parameter(7), cp.Parameter(nonneg=True)
    cost = cp.sum_squares(rng.standard_normal((7, 4)) @ x - y) + weight * cp.norm1(x)
    return Model(cp.Problem(cp.Minimize(cost)), [y, weight], [x], [rng.standard_normal(7), np.array(1.5)])


def doubly_stochastic(rng):
    X, Y = cp.Variable((2, 3)), cp.Parameter((2, 3))
    positive = X >= 0
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - Y)), [positive, cp.sum(X, axis=1) == 1])
    return Model(problem, [Y], [X, positive.dual_variables[0]], [rng.standard_normal((2, 3))])


def portfolio(rng):
    w, mean, F, risk = cp.Variable(4), cp.Parameter(4), cp.Parameter((4, 4)), cp.Parameter(nonneg=True)
    limit = cp.norm(F @ w) <= risk
    problem = cp.Problem(cp.Maximize(mean @ w), [cp.sum(w) == 1, limit])
    values = [rng.uniform(0, 1, 4), positive_definite(rng, 4), np.array(2.0)]
    return Model(problem, [mean, F, risk], [w, limit.dual_variables[0]], values)


def norms_of_several_lengths(rng):
    x, a, b = cp.Variable(8), cp.Parameter(8), cp.Parameter(5)
    cost = cp.norm(x - a) + 0.4 * cp.norm(x[:5] - b) + 0.3 * cp.norm(x[6:]) + cp.sum_squares(x) / 20
    return Model(
        cp.Problem(cp.Minimize(cost + cp.sum(x) / 3)), [a, b], [x], [rng.standard_normal(n) for n in (8, 5)]
    )


def nearest_correlation(rng):
    X, S = cp.Variable((3, 3), PSD=True), cp.Parameter((3, 3), symmetric=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - S)), [cp.diag(X) == 1])
    return Model(problem, [S], [X], [np.array([[1, 0.9, -0.8], [0.9, 1.2, 0.7], [-0.8, 0.7, 0.9]])])


def smallest_eigenvector(rng):
    X, C = cp.Variable((3, 3), symmetric=True), cp.Parameter((3, 3), PSD=True)
    cone = X >> 0
    problem = cp.Problem(cp.Minimize(cp.trace(C @ X)), [cone, cp.trace(X) == 1])
    return Model(problem, [C], [X, cone.dual_variables[0]], [positive_definite(rng, 3) + np.diag([0, 1, 2])])


def softmax(rng):
    x, y = cp.Variable(4), cp.Parameter(4)
    problem = cp.Problem(cp.Maximize(y @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1])
    return Model(problem, [y], [x], [rng.standard_normal(4)])


def logistic_regression(rng):
    w, X, ridge = cp.Variable(2), cp.Parameter((5, 2)), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.logistic(-X @ w)) + ridge * cp.sum_squares(w)))
    return Model(problem, [X, ridge], [w], [rng.standard_normal((5, 2)), np.array(0.3)])


def cobb_douglas(rng):
    x, y, z, prices = cp.Variable(2), cp.Variable(2), cp.Variable(2), cp.Parameter(4, pos=True)
    constraints = [cp.PowCone3D(x, y, z, np.array([0.3, 0.6])), prices @ cp.hstack([x, y]) <= 3]
    problem = cp.Problem(cp.Maximize(cp.sum(z) - cp.sum_squares(z) / 2), constraints)
    return Model(problem, [prices], [x, y, z], [rng.uniform(1, 2, 4)])


def precision_matrix(rng):
    X, S = cp.Variable((2, 2), symmetric=True), cp.Parameter((2, 2))
    problem = cp.Problem(cp.Maximize(cp.log_det(X) - cp.trace(S @ X)))
    return Model(problem, [S], [X], [positive_definite(rng, 2)])


def geometric_program(rng):
    x, y, z = (cp.Variable(pos=True) for _ in range(3))
    a, b, c = cp.Parameter(pos=True), cp.Parameter(pos=True), cp.Parameter()
    problem = cp.Problem(cp.Minimize(1 / (x * y * z)), [a * (x * y + x * z + y * z) <= b, x >= y**c])
    return Model(problem, [a, b, c], [x, y, z], [np.array(2.0), np.array(1.0), np.array(0.5)], gp=True)


MODELS = [
    nonnegative_least_squares,
    quadratic_program,
    linear_program,
    lasso,
    doubly_stochastic,
    portfolio,
    norms_of_several_lengths,
    nearest_correlation,
    smallest_eigenvector,
    softmax,
    logistic_regression,
    cobb_douglas,
    precision_matrix,
    geometric_program,
]
