"""Patterns against dense Jacobians at a random point, and the sparse factor on a trajectory."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import dpalm_jax as dp
from benchmarks.problems.pendulum import pendulum
from dpalm_jax._jax._tracing import trace
from dpalm_jax.nonlinear._program import SmoothProgram
from dpalm_jax.nonlinear._sparsity import colouring_of

from ..helpers import close

N = 48
ORDER = np.random.default_rng(0).permutation(N)
BAND = np.eye(N) - np.eye(N, k=1)


@jax.custom_jvp
def straight_through(x):
    return (x > 0).astype(x.dtype)


straight_through.defjvp(lambda primals, tangents: (straight_through(*primals), jnp.roll(tangents[0], 1)))


def solves(x):
    return jax.vmap(lambda v: jnp.linalg.solve(3 * jnp.eye(2) + jnp.outer(v, v), jnp.sin(v)))(
        x.reshape(-1, 2)
    )


def delayed(x):
    return jax.lax.scan(lambda last, now: (now, jnp.sin(last) * now), x[0], x)[1]


# The rows, and the most colours that they should take. None is dense.
ROWS = {
    "slices": (lambda x: jnp.diff(x) ** 2 * jnp.pad(x[::-1][3:], 1), 8),
    "a gather and a scatter": (lambda x: (x[ORDER] * x).at[ORDER[:9] // 2].add(x[:9] ** 2), 12),
    "a full row and a full column": (lambda x: jnp.append(x[1:] ** 2 * x[0], x.sum()), 4),
    "a constant matrix": (lambda x: jnp.tanh(BAND @ x), 4),
    "a layer for each stage": (lambda x: jnp.tanh(x.reshape(-1, 3) @ (1 + jnp.eye(3, 2))).T.sum(0), 3),
    "a linear solve for each stage": (solves, 2),
    "a scan": (delayed, 4),
    "a loop by index": (lambda x: jax.lax.fori_loop(0, 9, lambda i, v: v.at[i].set(x[i] * x[i + 5]), x), 4),
    "a branch": (lambda x: jax.lax.cond(x[0] > 0, lambda: x**2, lambda: jnp.roll(x, 2) * x), 4),
    "a choice for each stage": (lambda x: jnp.sort(x.reshape(-1, 3)) ** 2, 3),
    "a custom rule": (straight_through, 2),
    "an operation without a rule": (lambda x: jnp.fft.fft(x).real ** 2, None),
    "indices that depend on x": (lambda x: jnp.sort(x) ** 2, None),
}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.lengthy] * (i > 2)) for i, name in enumerate(ROWS)]
)
def test_the_products_give_every_entry(name):
    rows, most_colours = ROWS[name]
    functions = trace(lambda x: (jnp.sum(x**4), rows(x), None), jnp.zeros(N))
    m = jax.eval_shape(rows, jnp.zeros(N)).size
    colouring = colouring_of(functions, m, 0)
    if most_colours is None:
        assert colouring is None
        return
    assert colouring.count <= most_colours
    program = SmoothProgram(functions, jnp.zeros(N), jnp.zeros(N), m, 0)
    dense = jax.jit(jax.jacfwd(lambda point: program.conditions(point)[0]))
    for sign in (1, -1):
        matrix = np.asarray(dense(sign * np.random.default_rng(1).standard_normal(N + m)))
        seeds = np.zeros((colouring.count, N + m))
        seeds[colouring.seeds.rows, colouring.seeds.columns] = 1
        entries, rebuilt = (seeds @ matrix.T)[*colouring.sources.indices.T], np.zeros_like(matrix)
        rebuilt[np.r_[:N, colouring.below.rows], np.r_[:N, colouring.below.columns]] = entries
        close(rebuilt, np.tril(matrix), 1e-12)


def single_shooting(start, gravity):
    """SciPy's torques, by least squares with bounds."""

    def residuals(torques):
        (angle, speed), path = start, []
        for torque in torques:
            speed += 0.1 * (gravity * np.sin(angle) - 0.1 * speed + torque)
            angle += 0.1 * speed
            path += [angle, np.sqrt(0.1) * speed, np.sqrt(0.1) * torque]
        return np.array(path)

    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    return scipy.optimize.least_squares(residuals, np.zeros(12), "cs", (-4, 4), **tight).x


@pytest.mark.lengthy
@pytest.mark.x64_off
def test_a_trajectory_and_its_gradient_in_float32():
    def effort(gravity, start):
        solution = dp.minimize(**pendulum(start, gravity, horizon=12))
        return jnp.sum(solution.x["torque"] ** 2), solution.x["torque"]

    starts = np.array([[0.3, -0.2], [0.7, 0.1], [-0.75, -0.1]])
    slopes, torques = jax.jit(jax.vmap(jax.grad(effort, has_aux=True), (None, 0)))(
        5.0, starts.astype("float32")
    )
    close(torques, [single_shooting(start, 5.0) for start in starts], 1e-3)
    assert np.abs(torques).max() == pytest.approx(4)
    ends = np.array([[np.sum(single_shooting(start, g) ** 2) for g in (4.999, 5.001)] for start in starts])
    close(slopes, (ends[:, 1] - ends[:, 0]) / 0.002, 2e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("horizon", "status"), [(40, "SOLVED"), (400, "LOCALLY_INFEASIBLE")])
def test_a_pendulum_that_must_swing_round_ends_as_it_does_with_ipopt(horizon, status):
    """Its violation has a plateau, which Ipopt crosses at the short horizon and not at the long one."""
    starts = jnp.array([[0.3, 0.0], [0.89, 0.48]])
    solve = jax.vmap(lambda start: dp.minimize(**pendulum(start, horizon=horizon), throw=False))
    solution = solve(starts)
    assert list(solution.status) == [dp.Status.SOLVED, dp.Status[status]]
    assert solution.steps.max() < 250


@pytest.mark.slow
@pytest.mark.parametrize("block", [0, pytest.param(60, marks=pytest.mark.exhaustive)])
def test_the_sparse_factor_finds_negative_curvature(block):
    """From the second eigenvector of a chain to the first. A full block gives the factor a dense tail."""
    n = 200
    matrix = np.diag(np.arange(1.0, n + 1)) - np.eye(n, k=1) - np.eye(n, k=-1)
    matrix[n - block :, n - block :] += 0.1
    values, vectors = np.linalg.eigh(matrix)
    solution = dp.minimize(lambda x: x @ (matrix @ x), vectors[:, 1], lambda x: x @ x - 1)
    close(solution.objective, values[0])
    close(solution.dual.equalities, values[0])
