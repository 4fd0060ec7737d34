"""CVXPY models of kinds that people train through.

Each maps a random generator to (problem, parameters, variables, values).
A value with one more axis than its parameter is batched; the others are shared.
"""

import cvxpy as cp
import numpy as np


def _plant(rng, n, m):  # marginally stable
    A = rng.standard_normal((n, n))
    return A / np.abs(np.linalg.eigvals(A)).max(), rng.standard_normal((n, m))


def imitation_mpc(rng, batch=128, n=10, m=4, horizon=5):
    """QP. A saturating controller whose state weights are fitted to an expert."""
    A, B = _plant(rng, n, m)
    start, weights = cp.Parameter(n), cp.Parameter(n, nonneg=True)
    X, U = cp.Variable((horizon, n)), cp.Variable((horizon, m))
    rules = [X[0] == start, X[1:] == X[:-1] @ A.T + U[:-1] @ B.T, cp.max(cp.abs(U), axis=1) <= 0.5]
    problem = cp.Problem(cp.Minimize(cp.sum(cp.square(X) @ weights) + cp.sum_squares(U)), rules)
    return (
        problem,
        [start, weights],
        [U],
        [2 * rng.standard_normal((batch, n)), 0.05 + np.abs(rng.standard_normal(n))],
    )


def safety_filter(rng, batch=128, joints=7, barriers=60):
    """QP with a matrix an item. A barrier filter for an arm, softened with weights of 1e3 and 1e5."""
    wish, slopes, room = cp.Parameter(joints), cp.Parameter((barriers, joints)), cp.Parameter(barriers)
    u = cp.Variable(joints)
    cost = (
        cp.sum_squares(u - wish)
        + 1e3 * cp.sum(cp.pos(slopes @ u - room))
        + 1e5 * cp.sum(cp.pos(cp.abs(u) - 2))
    )
    values = [
        1.5 * rng.standard_normal((batch, joints)),
        0.3 * rng.standard_normal((batch, barriers, joints)),
    ]
    return (
        cp.Problem(cp.Minimize(cost)),
        [wish, slopes, room],
        [u],
        values + [rng.exponential(2, (batch, barriers)) - 0.1],
    )


def impact_trading(rng, batch=64, n=50, factors=5):
    """Power 3/2. One day's rebalancing, in natural units (returns near 1e-3)."""
    held, forecast, impact = cp.Parameter(n), cp.Parameter(n), cp.Parameter(n, nonneg=True)
    loadings, w, trade = cp.Parameter((factors, n)), cp.Variable(n), cp.Variable(n)
    risk = cp.sum_squares(loadings @ w) + cp.sum_squares(cp.multiply(rng.uniform(0.01, 0.02, n), w))
    fees = 2e-4 * cp.norm1(trade) + impact @ cp.power(cp.abs(trade), 1.5) + 1e-4 * cp.sum(cp.neg(w))
    problem = cp.Problem(
        cp.Maximize(forecast @ w - 5 * risk - fees), [w == held + trade, cp.sum(w) == 1, cp.norm1(w) <= 1.6]
    )
    values = [rng.dirichlet(np.ones(n), batch), 1e-3 * rng.standard_normal((batch, n))]
    return (
        problem,
        [held, forecast, impact, loadings],
        [w],
        values + [rng.uniform(2e-3, 1e-2, n), 5e-3 * rng.standard_normal((factors, n))],
    )


def budget_split(rng, batch=100, n=10):
    """Exponential cones, a matrix an item. Spends a budget on goods whose utility saturates."""
    budget, per_coin, satiety = (
        cp.Parameter(nonneg=True),
        cp.Parameter(n, nonneg=True),
        cp.Parameter(n, nonneg=True),
    )
    spend, bought, utility = cp.Variable(n), cp.Variable(n), cp.Variable(n)
    rules = [spend >= 0, cp.sum(spend) == budget, bought == cp.multiply(per_coin, spend)]
    rules += [cp.multiply(satiety, utility) + cp.exp(-cp.multiply(satiety, bought)) <= 0]
    values = [rng.uniform(0, 10, batch), 1 / rng.uniform(0, 1, (batch, n)), rng.uniform(0, 1, n)]
    return cp.Problem(cp.Maximize(cp.sum(utility)), rules), [budget, per_coin, satiety], [spend], values


def tv_patches(rng, batch=32, side=16):
    """225 second-order cones. Isotropic total variation on image patches, with a learned strength."""
    noisy, strength, image = cp.Parameter((side, side)), cp.Parameter(nonneg=True), cp.Variable((side, side))
    problem = cp.Problem(
        cp.Minimize(0.5 * cp.sum_squares(image - noisy) + strength * cp.tv(image)), [image >= 0, image <= 1]
    )
    row, column = np.mgrid[:side, :side] / side
    a, b, radius = rng.uniform([0.2, 0.2, 0.2], [0.8, 0.8, 0.4], (batch, 3)).T[..., None, None]
    discs = 0.2 + 0.6 * (np.hypot(row - a, column - b) < radius)
    return (
        problem,
        [noisy, strength],
        [image],
        [discs + 0.1 * rng.standard_normal(discs.shape), np.array(0.1)],
    )


def riccati_lmi(rng, batch=32, n=8, m=2):
    """Semidefinite, 10 x 10 and 8 x 8. The largest quadratic that satisfies Bellman's inequality."""
    dynamics = np.hstack(_plant(rng, n, m))
    state_cost, input_cost, P = (
        cp.Parameter(n, nonneg=True),
        cp.Parameter(m, nonneg=True),
        cp.Variable((n, n), PSD=True),
    )
    keep = np.eye(n, n + m)
    bellman = cp.diag(cp.hstack([state_cost, input_cost])) + dynamics.T @ P @ dynamics - keep.T @ P @ keep
    problem = cp.Problem(cp.Maximize(cp.trace(P) / 4), [bellman >> 0])
    return (
        problem,
        [state_cost, input_cost],
        [P],
        [rng.lognormal(0, 0.5, (batch, n)), rng.lognormal(0, 0.5, m)],
    )


def quadratic(rng, batch=128):
    x, q, h = cp.Variable(50), cp.Parameter(50), cp.Parameter(50)
    cost = cp.sum_squares(rng.standard_normal((50, 50)) / 7 @ x) + cp.sum_squares(x) / 10 + q @ x
    problem = cp.Problem(cp.Minimize(cost), [rng.standard_normal((50, 50)) @ x <= h])
    return problem, [q, h], [x], [rng.standard_normal((batch, 50)), rng.uniform(0.1, 1, (batch, 50))]


def least_squares(rng, batch=128):
    """Each item has its own matrix, so nothing is shared."""
    x, A, b = cp.Variable(20), cp.Parameter((30, 20)), cp.Parameter(30)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)), [x >= 0])
    return problem, [A, b], [x], [rng.standard_normal((batch, 30, 20)), rng.standard_normal((batch, 30))]


def second_order(rng, batch=128):
    w, mean = cp.Variable(30), cp.Parameter(30)
    risk = cp.norm((np.eye(30) + rng.standard_normal((30, 30)) / 10) @ w)
    problem = cp.Problem(cp.Maximize(mean @ w), [cp.sum(w) == 1, w >= 0, risk <= 0.35])
    return problem, [mean], [w], [rng.uniform(0, 1, (batch, 30))]


def semidefinite(rng, batch=128):
    X, S = cp.Variable((6, 6), PSD=True), cp.Parameter((6, 6))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X - S)), [cp.diag(X) == 1])
    return problem, [S], [X], [rng.standard_normal((batch, 6, 6))]


def exponential(rng, batch=128):
    x, y = cp.Variable(20), cp.Parameter(20)
    problem = cp.Problem(cp.Maximize(y @ x + cp.sum(cp.entr(x))), [cp.sum(x) == 1, x <= 0.15])
    return problem, [y], [x], [rng.standard_normal((batch, 20))]


APPLICATIONS = (imitation_mpc, safety_filter, impact_trading, budget_split, tv_patches, riccati_lmi)
ONE_CONE_EACH = (quadratic, least_squares, second_order, semidefinite, exponential)
MODELS = {f.__name__: f for f in (*APPLICATIONS, *ONE_CONE_EACH)}
