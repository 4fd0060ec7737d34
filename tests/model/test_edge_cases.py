"""Empty, infinite and extreme data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import dpalm_jax as dp
from dpalm_jax import prox

from ..helpers import close, each_engine, nearest_on_line


@pytest.mark.lengthy
@each_engine
def test_all_zero_data_and_a_zero_cotangent():
    def solve(y, b):
        solution = dp.solve(nearest_on_line(y, b))
        return solution.x, solution.solved

    x, pull_back, solved = jax.vjp(solve, jnp.zeros(2), 0.0, has_aux=True)
    assert solved
    assert not x.any()
    assert not any(gradient.any() for gradient in pull_back(jnp.zeros(2)))
    close(pull_back(jnp.array([1.0, 0]))[1], 0.5)


@pytest.mark.lengthy
@each_engine
def test_an_infinite_bound_has_a_zero_gradient():
    def solve(lower, upper, h):
        objective = prox.SquaredDistance([2, -1]) + prox.Box(lower, upper)
        x = dp.solve(dp.Problem(objective, [dp.Equal([1, 1], 1), dp.AtMost([1, 0], h)])).x
        return x, x

    (by_lower, by_upper, by_h), x = jax.jacrev(solve, (0, 1, 2), has_aux=True)(0.0, jnp.inf, jnp.inf)
    close(x, [1, 0])
    close(by_lower, [-1, 1])
    assert not by_upper.any()
    assert not by_h.any()


@pytest.mark.lengthy
@pytest.mark.parametrize("constraints", [(), dp.Equal(np.zeros((0, 2)), np.zeros(0))])
@each_engine
def test_no_rows(constraints):
    def solve(y):
        return (dp.solve(dp.Problem(prox.SquaredDistance(y) + prox.Box(-1, 1), constraints)).x,) * 2

    jacobian, x = jax.jacfwd(solve, has_aux=True)(jnp.array([2, 0.5]))
    close(x, [1, 0.5])
    close(jacobian, np.diag([0, 1]))


@pytest.mark.lengthy
@each_engine
def test_a_batch_of_quadratics_with_equalities_alone():
    rng = np.random.default_rng(0)
    roots, A, b = rng.standard_normal((3, 4, 4)), rng.standard_normal((3, 2, 4)), rng.standard_normal((3, 2))
    P = roots @ roots.swapaxes(1, 2)
    solve = jax.vmap(lambda P, A, b: dp.solve(dp.problems.quadratic_program(P, np.zeros(4), A=A, b=b)).x)
    x, tangent = jax.jvp(lambda b: solve(P, A, b), (b,), (b,))
    span = np.linalg.solve(P, A.swapaxes(1, 2))
    close(x, (span @ np.linalg.solve(A @ span, b[..., None]))[..., 0])
    close(tangent, x)


@pytest.mark.lengthy
@each_engine
def test_a_quadratic_in_a_box_with_no_rows():
    P = np.array([[2.0, 1], [1, 3]])
    solve = lambda q: dp.solve(dp.problems.quadratic_program(P, q, lb=-1, ub=1)).x  # noqa: E731
    x, tangent = jax.jvp(solve, (np.array([-9.0, 0.5]),), (np.ones(2),))
    close(x, [1, -0.5])
    close(tangent, [0, -1 / 3])


@pytest.mark.lengthy
@each_engine
def test_a_quadratic_alone():
    P, q = np.array([[2.0, 1], [1, 3]]), np.array([1.0, -2])
    x, tangent = jax.jvp(lambda q: dp.solve(dp.problems.quadratic_program(P, q)).x, (q,), (q,))
    close(x, -np.linalg.solve(P, q))
    close(tangent, x)


@each_engine
def test_a_feasibility_problem():
    solution = dp.solve(dp.Problem(prox.Zero(), dp.Equal([1, 1], 1)))
    close(solution.x.sum(), 1)
    close(solution.dual, 0)


@pytest.mark.lengthy
@each_engine
def test_large_and_small_values():
    for scale in (1e4, 1e10, 1.0):
        objective = prox.SquaredDistance(scale * np.array([3, -1, 1])) + prox.NonNegative()
        x = dp.solve(dp.Problem(objective, dp.Equal(np.ones(3), 3 * scale))).x
        close(x / scale, [2.5, 0, 0.5])
        assert x.min() >= 0


@pytest.mark.lengthy
def test_float32_solves_signals_with_one_large_entry_among_tiny_ones():
    rng = np.random.default_rng(0)
    A, signals = rng.standard_normal((20, 64), np.float32), rng.standard_normal((100, 64), np.float32) / 300
    B = (signals + 8 * np.eye(64, dtype="float32")[0]) @ A.T
    solutions = jax.vmap(lambda b: dp.solve(dp.problems.basis_pursuit(A, b)))(B)
    reference = scipy.optimize.linprog(np.ones(128), A_eq=np.c_[A, -A], b_eq=B[0])
    close(solutions.objective[0], reference.fun, 1e-4)


@pytest.mark.lengthy
@each_engine
def test_float32_stays_float32_with_redundant_rows_and_an_impossible_tolerance_is_honest():
    A, b = np.full((2, 2), 1000, np.float32), np.full(2, 1000, np.float32)
    solution = dp.solve(dp.Problem(prox.SquaredDistance(), dp.Equal(A, b)))
    assert {leaf.dtype for leaf in jax.tree.leaves(solution)} == {np.dtype("float32"), np.dtype("int32")}
    close(solution.x, 0.5, 1e-5)

    rng = np.random.default_rng(0)
    A, y = rng.standard_normal((3, 8), np.float32), rng.standard_normal(8, np.float32)
    solution = dp.solve(
        dp.Problem(prox.SquaredDistance(y), dp.Equal(A, 1)), rtol=1e-12, atol=1e-12, throw=False
    )
    assert solution.status == dp.Status.MAX_STEPS
    close(solution.x, y - np.linalg.pinv(A) @ (A @ y - 1), 1e-5)
