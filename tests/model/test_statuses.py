"""Failures are named, proved where they can be, and kept from the rest of their batch."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dpalm_jax as dp
from dpalm_jax import Status, prox

from ..helpers import SOLVE_ERROR, close, each_engine, lowered_text, nearest_on_line


@pytest.mark.lengthy
@each_engine
def test_the_step_limit():
    problem, slow = nearest_on_line([3.0, 0.0], 1), dp.DualPrimalALM(100.0)
    with pytest.raises(SOLVE_ERROR, match="MAX_STEPS.*Raise max_steps"):
        dp.solve(problem, slow, max_steps=1)
    solution = dp.solve(problem, max_steps=1, throw=False)
    assert (solution.status, solution.steps, solution.solved) == (Status.MAX_STEPS, 1, False)


@each_engine
def test_an_unbounded_lp_ends_early_with_its_ray():
    problem = dp.Problem(prox.Linear([-1, -1]) + prox.NonNegative(), dp.Equal([1, -2], 0))
    solution = dp.solve(problem, throw=False)
    assert solution.status == Status.UNBOUNDED
    assert solution.steps < 1000
    close(solution.certificate.x, [1, 0.5])


@pytest.mark.lengthy
def test_a_failure_raises_even_where_only_the_gradient_is_used():
    def loss(b):
        return dp.solve(dp.Problem(prox.NonNegative(), dp.Equal([1, 1], b))).x.sum()

    with pytest.raises(SOLVE_ERROR, match="INFEASIBLE"):
        jax.jit(jax.grad(loss))(-1.0).block_until_ready()


@each_engine
def test_a_ray_without_a_feasible_point_is_infeasible():
    problem = dp.problems.linear_program([-1.0, 0.0], [[0, 1], [0, -1]], [1, -1.01])
    assert dp.solve(problem, throw=False).status == Status.INFEASIBLE


@each_engine
def test_failed_items_leave_their_neighbours_and_the_shared_gradient_alone():
    def loss(A, weight, b, y):
        def solve(b, y):
            objective = prox.SquaredDistance(y, weight) + prox.NonNegative()
            return dp.solve(dp.Problem(objective, dp.Equal(A, b)), throw=False)

        solutions = jax.vmap(solve)(b, y)
        return solutions.x.sum() + solutions.objective.sum(), solutions  # not masked: a failed item adds zero

    b, y = jnp.array([1, -1, 2, jnp.nan, jnp.inf, 1]), jnp.zeros((6, 2)).at[5, 0].set(jnp.nan)
    (by_A, by_weight), solutions = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(jnp.ones((1, 2)), 1.0, b, y)
    assert list(solutions.status) == [Status.SOLVED, Status.INFEASIBLE, Status.SOLVED] + 3 * [
        Status.INVALID_DATA
    ]
    assert np.isfinite(solutions.x).all()
    close(solutions.x[np.array([0, 2])], [[0.5, 0.5], [1, 1]])
    close(solutions.certificate.dual[:3, 0], [0, -1, 0])
    close(by_A, np.full((1, 2), -1.5 - 1.25))
    close(by_weight, 1.25)


@pytest.mark.lengthy
@each_engine
def test_traced_bad_data_is_invalid_and_the_error_names_the_argument():
    def solve(P, weight, lower, throw):
        objective = prox.Quadratic(P) + prox.L1(weight)
        return dp.solve(dp.Problem(objective, dp.Between([[1, 1]], lower, 2)), throw=throw).status

    good, indefinite = np.eye(2), np.array([[1.0, 2], [2, 1]])
    rows = [
        (good, 1.0, 1.0),
        (indefinite, 1.0, 1.0),
        (good, -1.0, 1.0),
        (good, 1.0, 3.0),
        (good * np.nan, 1.0, 1.0),
    ]
    batch = [np.stack(column) for column in zip(*rows, strict=True)]
    assert list(jax.vmap(lambda *row: solve(*row, False))(*batch)) == [Status.SOLVED] + 4 * [
        Status.INVALID_DATA
    ]
    raising = jax.jit(lambda *row: solve(*row, True))
    causes = [
        "P must be positive semidefinite",
        "L1: weight must",
        "lower must not exceed",
        "P must be finite",
    ]
    for row, cause in zip(rows[1:], causes, strict=True):
        with pytest.raises(SOLVE_ERROR, match=cause):
            raising(*row).block_until_ready()


@pytest.mark.lengthy
def test_cones_have_certificates_too():
    def solve(c, top):
        objective = prox.Linear(c) + prox.SecondOrderCone()
        return dp.solve(
            dp.Problem(objective, dp.AtLeast([[0, 1, 0], [-top[0], 0, 0]], [1, -top[1]])), throw=False
        )

    costs = jnp.array([[1.0, 0, 0], [1, 0, 0], [1, -2, 0]])
    solutions = jax.vmap(solve)(costs, jnp.array([[1, 5], [1, 0.5], [0, 1]]))
    assert list(solutions.status) == [Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED]


def test_without_throw_there_is_no_callback():
    gradient = jax.grad(lambda y: dp.solve(nearest_on_line(y, 1), throw=False).x[0])
    assert "callback" not in lowered_text(gradient, jnp.zeros(2))


def planted(rng, kind, rows=8, columns=6):
    """P, q, A, lower and upper of a problem whose status is known by construction."""
    A, root = rng.standard_normal((rows, columns)), rng.standard_normal((columns, rng.integers(0, columns)))
    inside, ray = rng.standard_normal((2, columns))
    width = rng.uniform(0, 1, (2, rows)) * (rng.uniform(size=rows) < 0.7)
    open_side = rng.uniform(size=rows) < 0.5
    if kind == Status.UNBOUNDED:
        across = np.eye(columns) - np.outer(ray, ray) / (ray @ ray)
        A = A @ across + np.outer(open_side * rng.uniform(0.1, 1, rows), ray)
        root = across @ root
    lower, upper = A @ inside - width[0], np.where(open_side, np.inf, A @ inside + width[1])
    q = A.T @ rng.uniform(0, 1, rows)  # a combination of the lower bounds' normals keeps the cost bounded
    if kind == Status.UNBOUNDED:
        q -= ray * (q @ ray + rng.uniform(0.1, 1)) / (ray @ ray)
    if kind == Status.INFEASIBLE:
        mix = rng.uniform(0.1, 1, rows - 1)
        A[-1], lower[-1], upper[-1] = mix @ A[:-1], -np.inf, mix @ lower[:-1] - rng.uniform(0.1, 1)
    scale = 10 ** rng.uniform(-4, 4, rows)
    return root @ root.T, q, scale[:, None] * A, scale * lower, scale * upper


@pytest.mark.lengthy
@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("quadratic", [False, True])
@each_engine
def test_no_false_status_and_no_nan_on_badly_scaled_random_problems(quadratic, dtype):
    rng = np.random.default_rng(0)
    kinds = np.repeat([Status.SOLVED, Status.INFEASIBLE, Status.UNBOUNDED], 100)
    data = [
        np.stack(column).astype(dtype) for column in zip(*(planted(rng, kind) for kind in kinds), strict=True)
    ]

    def solve(P, q, A, lower, upper):
        objective = prox.Quadratic(P, q) if quadratic else prox.Linear(q)
        return dp.solve(dp.Problem(objective, dp.Between(A, lower, upper)), throw=False)

    solutions = jax.jit(jax.vmap(solve))(*data)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(solutions))
    decided = solutions.status != Status.MAX_STEPS
    np.testing.assert_array_equal(solutions.status[decided], kinds[decided])
    assert decided.mean() >= (0.99 if dtype == "float64" else 0.9)


@pytest.mark.lengthy
@each_engine
def test_what_rounding_left_of_a_zero_proves_no_infeasibility():
    rng, shape = np.random.default_rng(0), (256, 12, 30)
    A = rng.standard_normal(shape) * 10 ** rng.uniform(-2, 2, shape) * (rng.random(shape) < 0.4)
    feasible = 10 ** rng.uniform(-2, 4, (256, 30))
    A[:, 0], feasible[:, :5] = np.arange(30) < 5, 0
    b, cost = np.einsum("imn,in->im", A, feasible), 10 ** rng.uniform(-2, 3, (256, 30))
    b[:, 0] = -1e-16  # for the sum of five variables that are not negative

    def solve(A, b, cost):
        return dp.solve(dp.Problem(prox.Linear(cost) + prox.NonNegative(), dp.Equal(A, b)), throw=False)

    assert np.all(jax.vmap(solve)(A, b, cost).status == Status.SOLVED)
