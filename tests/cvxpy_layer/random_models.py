"""Seeded CVXPY models that mix every atom, argument, weight and limit that the layer reads."""

import cvxpy as cp
import numpy as np

from .models import Model

N = 4


def matrix(z):
    return cp.reshape(z, (2, 2), order="F")


# Convex functions of a vector. Every argument is near 1 at x = 1, so each domain and limit has room there.
ATOMS = {
    "square": cp.square,
    "sum_squares": lambda z: cp.sum_squares(matrix(z), axis=1),
    "quad_over_lin": lambda z: cp.quad_over_lin(z, 3),
    "quad_form": lambda z: cp.quad_form(z, np.eye(N) + 0.3),
    "abs": lambda z: cp.abs(z - 1),
    "norm1": lambda z: cp.norm1(matrix(z) - 1, axis=0),
    "pos": lambda z: cp.pos(z - 1),
    "neg": lambda z: cp.neg(z - 1),
    "maximum": lambda z: cp.maximum(z, 2 - z[::-1]),
    "minimum": lambda z: -cp.minimum(1.1, z),
    "dead zone": lambda z: cp.pos(2 * cp.abs(z - 1) - 0.2),
    "pos of abs": lambda z: cp.pos(cp.abs(z - 1) + np.linspace(-0.2, 0.2, N)),
    "squared hinge": lambda z: cp.square(cp.pos(z - 1)),
    "huber": lambda z: cp.huber(z - 1, 0.2),
    "norm": lambda z: cp.norm(z - 0.5),
    "norms of rows": lambda z: cp.norm(matrix(z) - 0.5, axis=1),
    "norms of columns": lambda z: cp.norm(matrix(z) - 0.5, axis=0),
    "norm_inf": lambda z: cp.norm_inf(z - 0.5),
    "nuclear": lambda z: cp.normNuc(matrix(z) + np.eye(2)),
    "tv": lambda z: cp.tv(matrix(z) + np.eye(2)),
    "entr": lambda z: -cp.entr(z),
    "kl_div": lambda z: cp.kl_div(z, np.linspace(0.5, 2, N)),
    "rel_entr": lambda z: cp.rel_entr(z, 0.7),
    "log": lambda z: -cp.log(z),
    "log1p": lambda z: -cp.log1p(z),
    "log of concave": lambda z: -cp.log(cp.minimum(z, 1.1)),
    "exp": cp.exp,
    "logistic": cp.logistic,
    "cube": lambda z: cp.power(z, 3),
    "fourth": lambda z: cp.power(z - 1.5, 4),
    "absolute cube": lambda z: cp.power(cp.abs(z - 1.5), 3),
    "low power": lambda z: cp.power(cp.abs(d := z - 1), 1.5) + 0.1 * cp.abs(d),
    "four thirds": lambda z: cp.power(z - 1, 4 / 3),
    "exact power": lambda z: cp.power(z, 1.7, approx=False),
    "sqrt": lambda z: -cp.sqrt(z),
    "inv_pos": cp.inv_pos,
    "log_det": lambda z: -cp.log_det(matrix(z) + np.array([[2, -1], [-0.5, 2]])),
    "log_sum_exp": cp.log_sum_exp,
}

# Constraints on a vector, given a limit r near 1.2.
LIMITS = {
    "upper": lambda z, r: z <= r,
    "lower": lambda z, r: 2 * z >= r + 0.4,
    "equal": lambda z, r: cp.sum(z) == N * (0.9 + r / 12),
    "abs": lambda z, r: cp.abs(z - 0.5) <= r - 0.5,
    "max of abs": lambda z, r: 2 * cp.max(cp.abs(matrix(z)), axis=1) <= 2 * r + np.array([0, 0.2]),
    "min": lambda z, r: cp.min(matrix(z), axis=0) >= r - np.array([0.4, 0.5]),
    "maximum": lambda z, r: cp.maximum(z, 2 - z) <= r,
    "norm_inf": lambda z, r: cp.norm_inf(z) <= r,
    "norm1": lambda z, r: cp.norm1(z - 1) / 2 <= r - 0.9,
    "norm": lambda z, r: cp.norm(z - 1) <= r - 0.9,
    "norms": lambda z, r: cp.norm(matrix(z) - 1, axis=1) <= r - 2 + z[:2],
    "ball": lambda z, r: 3 * cp.sum_squares(z - 1) <= r - 0.9,
    "balls": lambda z, r: cp.sum_squares(matrix(z) - 1, axis=1) <= r - np.array([1, 0.9]),
    "squares": lambda z, r: cp.square(z) <= r,
    "two squares": lambda z, r: cp.sum(cp.square(z[:2] - 1)) + 2 * cp.square(cp.norm(z[2:] - 1)) + 1 <= r,
    "ellipse": lambda z, r: cp.quad_form(z - 1, np.eye(N) + 0.5) <= r - 1,
    "parabola": lambda z, r: cp.sum_squares(z[1:]) <= 2 * r + z[0],
    "semidefinite": lambda z, r: matrix(z) >> (r - 1.5) * np.eye(2),
}


def random_model(seed, atoms, limits):
    """A strongly convex model with these atoms and limits, by name."""
    rng, parameters, values, constraints = np.random.default_rng(seed), [], [], []

    def parameter(value, **attributes):
        parameters.append(cp.Parameter(np.shape(value), value=value, **attributes))
        values.append(np.asarray(value))
        return parameters[-1]

    def argument(may_vary):
        data = parameter if may_vary and rng.random() < 0.6 else np.asarray
        mixing = np.eye(N) + 0.2 * (lambda M: M - M.mean(axis=1, keepdims=True))(rng.standard_normal((N, N)))
        return [
            lambda: x,
            lambda: cp.hstack([x[:2], y[2:]]),
            lambda: y + data(rng.uniform(-0.03, 0.03, N)),
            lambda: 3 - 2 * y,
            lambda: 2 * x - 1,
            lambda: data(mixing) @ x,
            lambda: cp.hstack([y[0], y[0], (x[0] + x[1]) / 2, x[3]]),
        ][rng.integers(7)]()

    x, y = cp.Variable(N, nonneg=bool(rng.integers(2))), cp.Variable(N)
    cost = cp.sum_squares(x - parameter(rng.uniform(0, 2, N))) + 2 * cp.sum_squares(y)
    cost -= parameter(rng.uniform(2, 6, N)) @ y
    for name in atoms:
        style = rng.integers(4)
        atom = ATOMS[name](argument(may_vary=style != 1))
        weight = rng.uniform(0.1, 0.6, atom.shape)
        if style < 2:
            cost += cp.sum(cp.multiply(parameter(weight, nonneg=True) if style else weight, atom))
        elif style == 2:
            cost += cp.sum(atom) / 3
        else:  # through an epigraph, as the rules for parameters often demand
            t = cp.Variable(atom.shape)
            constraints.append(cp.multiply(parameter(1 / weight, pos=True), t) >= atom + cp.sum(x) / 20)
            cost += cp.sum(t)
    duals = []
    for name in limits:
        r = rng.uniform(1.15, 1.25)
        constraints.append(LIMITS[name](argument(True), parameter(r) if rng.integers(2) else r))
        duals += constraints[-1].dual_variables * (rng.random() < 0.3)
    objective = cp.Maximize(1 - cost) if rng.integers(2) else cp.Minimize(cost)
    return Model(cp.Problem(objective, constraints), parameters, [x, y, *duals], values)


def sampled_model(seed, atoms=3, limits=2):
    """Consecutive seeds run through all the atoms and limits."""
    names = [
        [list(table)[(seed * k + i) % len(table)] for i in range(k)]
        for table, k in ((ATOMS, atoms), (LIMITS, limits))
    ]
    return random_model(seed, *names)
