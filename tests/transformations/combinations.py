"""One small problem, stated and transformed in many ways, and rows of choices that cover every pair."""

import itertools
import random
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

import dpalm_jax as dp
from dpalm_jax import operators, prox

A = np.array([[1.0, 0, -0.5, 0], [0, 0.8, 0.3, -1]])
P = np.array([[2.0, 0.5, 0, 0], [0.5, 1.5, 0, 0], [0, 0, 1, -0.3], [0, 0, -0.3, 1.2]])
Y = np.array([0.9, -1.4, 0.6, 2.0])


def _bcoo(matrix, scale):
    return BCOO(
        (scale * matrix[np.nonzero(matrix)], np.argwhere(matrix).astype(np.int32)), shape=matrix.shape
    )


def _rescaled(matrix, scale):
    """A SciPy matrix takes no traced values, but what a term makes of it does."""
    stored = dp.Equal(scipy.sparse.csr_array(matrix), 0).A
    return jax.tree.map(lambda a: scale * a if a.dtype == matrix.dtype else a, stored)


# Each is `scale` times a fixed matrix. Where the scale is not 1, it is traced and may be batched.
MATRICES = {
    "dense": lambda matrix, scale: scale * matrix,
    "scipy": lambda matrix, scale: (
        scipy.sparse.csr_array(matrix) if isinstance(scale, int) else _rescaled(matrix, scale)
    ),
    "bcoo": _bcoo,
    "sparse": lambda matrix, scale: operators.Sparse(
        *np.nonzero(matrix), scale * matrix[np.nonzero(matrix)], matrix.shape
    ),
}
STRUCTURED = {
    "identity": (lambda dtype: operators.Identity(4), np.eye(4)),
    "diagonal": (
        lambda dtype: operators.Diagonal(np.array([1, 2, 0.5, -1], dtype)),
        np.diag([1, 2, 0.5, -1]),
    ),
    "selection": (lambda dtype: operators.Selection([3, 0], 4), np.eye(4)[[3, 0]]),
    "difference": (lambda dtype: operators.FiniteDifference(4), np.diff(np.eye(4), axis=0)),
    "marginals": (
        lambda dtype: operators.Marginals((2, 2)),
        np.vstack([np.kron(np.eye(2), [1, 1]), np.kron([1, 1], np.eye(2))]),
    ),
}
# Each is strictly convex. `matrix` states a NumPy matrix in the objective's own way.
OBJECTIVES = {
    "distance": lambda y, matrix: prox.SquaredDistance(y),
    "l1 and box": lambda y, matrix: prox.SquaredDistance(y) + prox.L1(0.1) + prox.Box(-3, 3),
    "group norm": lambda y, matrix: prox.SquaredDistance(y) + prox.L2Norm(0.2),
    "own prox": lambda y, matrix: Distance(y),
    **{f"quadratic {kind}": lambda y, matrix: prox.Quadratic(matrix(P), -y) for kind in MATRICES},
    **{f"least squares {kind}": lambda y, matrix: prox.LeastSquares(matrix(P), y) for kind in MATRICES},
}
TERMS = {
    "equal": dp.Equal,
    "at least": dp.AtLeast,
    "at most": dp.AtMost,
    "between": lambda A, b: dp.Between(A, b - 0.2, b + 0.2),
    "in set": lambda A, b: dp.InSet(A, b, prox.L2Ball(0.3)),
    "penalty": lambda A, b: dp.Penalty(A, b, prox.L1(0.3)),
}
SOLVERS = {
    "default": lambda: dp.AdaptiveALM(),
    "dense": lambda: dp.AdaptiveALM(linear_solver="dense"),
    "sparse": lambda: dp.AdaptiveALM(linear_solver="sparse"),
    "cg": lambda: dp.AdaptiveALM(linear_solver="cg"),
    "closed form": lambda: dp.AdaptiveALM(linear_solver="closed_form"),
    "little memory": lambda: dp.AdaptiveALM(memory_limit=16),
    "dual-primal": lambda: dp.DualPrimalALM(1.0),
    "balanced": lambda: dp.BalancedALM(1.0),
    "linearized": lambda: dp.LinearizedALM(0.5, 6.0),
    "primal-dual": lambda: dp.PrimalDual(3.5, 3.5),
}
DERIVATIVES = {"implicit": dp.Implicit, "smoothed": lambda: dp.Smoothed(0.05), "unrolled": dp.Unrolled}


class Distance(prox.Prox):
    y: jax.Array

    def __call__(self, x):
        return jnp.sum((x - self.y) ** 2) / 2

    def prox(self, v, step):
        return (v + step * self.y) / (1 + step)


def _loss(f):
    return lambda t, s: jnp.sum(f(t, s) ** 2) / 2


# Each takes f(t, s), where t moves the vectors and s scales the matrices, and two values of each.
TRANSFORMATIONS = {
    "vmap of vectors": lambda f, t, s: jax.vmap(f, (0, None))(t, s[0]),
    "vmap of matrices": lambda f, t, s: jax.vmap(f, (None, 0))(t[0], s),
    "nested vmap": lambda f, t, s: jax.vmap(jax.vmap(f, (0, None)), (None, 0))(t, s),
    "grad inside vmap": lambda f, t, s: jax.vmap(jax.grad(_loss(f), (0, 1)))(t, s),
    "grad outside vmap": lambda f, t, s: jax.grad(_loss(jax.vmap(f, (0, None))), (0, 1))(t, s[0]),
    "jvp": lambda f, t, s: jax.jvp(f, (t[0], s[0]), (t[1], s[1]))[1],
    "hessian": lambda f, t, s: jax.hessian(_loss(f))(t[0], s[0]),
    "scan": lambda f, t, s: jax.lax.scan(lambda _, pair: (None, f(*pair)), None, (t, s))[1],
    "checkpoint": lambda f, t, s: jax.grad(_loss(jax.checkpoint(f)), (0, 1))(t[0], s[0]),
}


class Row(NamedTuple):
    operator: str
    values: str  # whether the matrices are constants, or follow s
    objective: str
    term: str
    solver: str
    derivative: str
    dtype: str
    transformation: str

    def __str__(self):
        return "-".join(self).replace(" ", "_")


AXES = Row(
    [*MATRICES, *STRUCTURED, "function"],
    ["constant", "traced"],
    list(OBJECTIVES),
    list(TERMS),
    list(SOLVERS),
    list(DERIVATIVES),
    ["float32", "float64"],
    list(TRANSFORMATIONS),
)


def is_meant_to_work(row):
    """False for what the manual says is refused."""
    if row.values == "constant" and row.transformation == "vmap of matrices":
        return False
    if row.solver == "closed form":
        return row.operator in STRUCTURED and not row.objective.startswith(("quadratic", "least squares"))
    if row.solver == "sparse":  # it needs every pattern, and jit hides that of a BCOO built inside it
        return row.operator not in ("function", "bcoo") and not row.objective.endswith("bcoo")
    return True


def pairs(row):
    return set(itertools.combinations(enumerate(row), 2))


def covering_rows(seed):
    """Rows in which any two choices that can go together do. Each is the best of some random ones."""
    generator, rows = random.Random(seed), []
    candidates = [Row(*map(generator.choice, AXES)) for _ in range(6000)]
    candidates = list(filter(is_meant_to_work, candidates))
    missing = set().union(*map(pairs, candidates))
    while missing:
        wanted = generator.choice(sorted(missing))
        row = next(row for row in candidates if all(row[axis] == value for axis, value in wanted))
        for axis in generator.sample(2 * [a for a in range(len(AXES)) if a not in dict(wanted)], 12):
            values = generator.sample(AXES[axis], len(AXES[axis]))  # so that no choice wins every tie
            changed = (Row(*row[:axis], value, *row[axis + 1 :]) for value in values)
            row = max(filter(is_meant_to_work, changed), key=lambda row: len(pairs(row) & missing))
        rows.append(row)
        missing -= pairs(row)
    return rows


def dense_matrix(row):
    return STRUCTURED[row.operator][1] if row.operator in STRUCTURED else A


def _operator(row, scale):
    if row.operator in MATRICES:
        return MATRICES[row.operator](A.astype(row.dtype), scale)
    if row.operator == "function":
        return operators.Function(lambda x: scale * (A.astype(row.dtype) @ x), 4)
    operator = STRUCTURED[row.operator][0](row.dtype)
    return operator if row.values == "constant" else scale * operator


def problem(row, t, s, dense=False):
    scale = 1 if row.values == "constant" else s
    kind = "dense" if dense else row.objective.split()[-1]
    y = Y.astype(row.dtype) + t
    b = (dense_matrix(row) @ [0.5, -0.2, 0.3, 0.4]).astype(row.dtype) * (1 + t)
    operator = scale * dense_matrix(row) if dense else _operator(row, scale)
    objective = OBJECTIVES[row.objective](y, lambda matrix: MATRICES[kind](matrix.astype(row.dtype), scale))
    return dp.Problem(objective, TERMS[row.term](operator, b), 4)


def program(row):
    """The row as a function of two values of t and two of s."""

    def x(t, s):
        options = {"max_steps": 3000} if row.derivative == "unrolled" else {}
        if row.dtype == "float64":
            options |= {"rtol": 1e-8, "atol": 1e-8}
        derivative = DERIVATIVES[row.derivative]()
        return dp.solve(problem(row, t, s), SOLVERS[row.solver](), derivative=derivative, **options).x

    return lambda t, s: TRANSFORMATIONS[row.transformation](x, t, s)
