"""Small problems whose derivatives are known in closed form."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import dpalm_jax as dp
from benchmarks.problems.workloads import basis_pursuit
from dpalm_jax import prox

from ..helpers import SOLVE_ERROR, TIGHT, close, each_engine, lowered_text, nearest_on_line, tensor_shapes

SUM = np.ones((1, 3))
LINE_JACOBIAN = np.eye(2) - 0.5
MODES = [jax.jacfwd, jax.jacrev]


def x_and_jacobians(function, *point):
    """The value, then the Jacobian in every argument, after checking that both modes agree."""
    every = tuple(range(len(point)))
    value, forward, reverse = jax.jit(
        lambda *a: (function(*a), *(mode(function, every)(*a) for mode in MODES))
    )(*point)
    jax.tree.map(close, forward, reverse)
    return value, *forward


@pytest.mark.lengthy
@each_engine
def test_an_ill_conditioned_diagonal_and_a_reverse_mode_that_is_linear():
    problem = lambda b: dp.Problem(prox.Quadratic([1e-3, 1, 1e3]), dp.Equal(SUM, b))  # noqa: E731
    expected = np.array([1e3, 1, 1e-3]) / 1001.001
    x, pull_back = jax.vjp(lambda b: dp.solve(problem(b)).x, 1.0)
    np.testing.assert_allclose(x, expected, rtol=1e-5)
    scales = np.array([1e-30, 1e-8, 1, 1e12])
    cotangents = (scales[:, None, None] * np.eye(3)).reshape(12, 3)
    np.testing.assert_allclose(
        jax.vmap(pull_back)(cotangents)[0], np.outer(scales, expected).ravel(), rtol=1e-5
    )


@pytest.mark.lengthy
@each_engine
def test_the_weight_of_a_norm():
    def solve(w):
        return dp.solve(dp.Problem(prox.SquaredDistance([3, -2, 0.1]) + prox.L1(w), dp.Equal(SUM, 1))).x

    x, by_weight = x_and_jacobians(solve, 1.0)
    close(x, [2, -1, 0])
    close(by_weight, [-1, 1, 0])


def simplex_lp(c, b=1.0):
    return dp.Problem(prox.Linear(c) + prox.NonNegative(), dp.Equal(SUM, b))


@pytest.mark.lengthy
@each_engine
def test_an_lp_at_a_vertex_and_at_a_tie():
    def outputs(c, b):
        solution = dp.solve(simplex_lp(c, b))
        return jnp.append(solution.x, solution.objective)

    both = jnp.array([[1.0, 2, 3], [1, 1, 2]])
    values, by_cost, by_total = jax.vmap(lambda c: x_and_values(outputs, c))(both)
    close(values[0], [1, 0, 0, 1])
    close(by_total[0], [1, 0, 0, 1])
    close(by_cost[0], np.outer([0, 0, 0, 1], [1, 0, 0]))
    close(values[1, 2:], [0, 1])
    close(by_cost[1, :3], 0)  # x jumps at a tie, and no finite change fits that better than none
    close(by_cost[1, 3], values[1, :3])

    report = jax.vmap(lambda c: dp.diagnose(simplex_lp(c), dp.solve(simplex_lp(c))))(both)
    assert list(report.degenerate) == list(report.x_not_unique) == [False, True]
    assert report.converged.all()
    assert report.residual.max() < 1e-7


def x_and_values(function, c):
    return function(c, 1.0), *jax.jacrev(function, (0, 1))(c, 1.0)


@pytest.mark.lengthy
def test_smoothing_keeps_the_solution_and_gives_the_barriers_derivative():
    x, by_cost = x_and_jacobians(
        lambda c: dp.solve(simplex_lp(c), derivative=dp.Smoothed(0.1)).x, jnp.array([1.0, 2, 3])
    )
    close(x, [1, 0, 0], 1e-7)
    close(by_cost[:, 0], [-0.101254, 0.079221, 0.022033], 2e-6)


@pytest.mark.slow
def test_smoothing_inequalities_to_second_order():
    # With x ≤ h alone, the barrier problem is min −cx − μ log(h − x), so x = h − μ/c.
    def solve(c):
        return dp.solve(
            dp.problems.linear_program(-c[None], [[1.0]], [2.0]), derivative=dp.Smoothed(0.3), **TIGHT
        ).x[0]

    x, first, second = jax.jit(lambda c: (solve(c), jax.grad(solve)(c), jax.hessian(solve)(c)))(
        jnp.array(1.5)
    )
    close([x, first, second], [2, 0.3 / 1.5**2, -0.6 / 1.5**3])


@pytest.mark.lengthy
def test_redundant_and_zero_rows(engine):
    def solve(y, b):
        return dp.solve(dp.Problem(prox.SquaredDistance(y), dp.Equal([[1, 1], [2, 2], [0, 0]], b))).x

    x, by_y, by_b = x_and_jacobians(solve, jnp.zeros(2), jnp.array([1.0, 2, 0]))
    close(x, [0.5, 0.5])
    close(by_y, LINE_JACOBIAN)
    close(by_b @ np.array([1.0, 2, 0]), [0.5, 0.5])
    if not isinstance(engine, dp.ActiveSet):  # which leaves a redundant row out
        close(by_b, [[0.25, 0.125, 0]] * 2)  # least squares, on rows of equal length


@pytest.mark.lengthy
def test_redundant_rows_and_a_flat_direction_under_a_dense_quadratic(engine):
    def solve(q, b):
        return dp.solve(
            dp.problems.quadratic_program(np.diag([1.0, 1, 0]), q, A=[[1, 1, 0], [2, 2, 0]], b=b)
        ).x

    _, by_q, by_b = x_and_jacobians(solve, jnp.zeros(3), jnp.array([1.0, 2]))
    close(by_q[:2, :2], -LINE_JACOBIAN)
    close(by_b[:2] @ np.array([1.0, 2]), [0.5, 0.5])
    close([by_q[2], by_q[:, 2]], 0)
    if not isinstance(engine, dp.ActiveSet):
        close(by_b, [[0.25, 0.125]] * 2 + [[0, 0]])


@pytest.mark.lengthy
@each_engine
def test_exact_recovery_where_the_dual_is_not_unique():
    problem = lambda t: dp.problems.basis_pursuit([[1, 0, 1], [0, 1, 1]], jnp.stack([t, t]))  # noqa: E731
    x, by_t = x_and_jacobians(lambda t: dp.solve(problem(t)).x, 1.0)
    close(x, [0, 0, 1])
    close(by_t, [0, 0, 1])
    report = dp.diagnose(problem(1.0), dp.solve(problem(1.0)))
    assert (report.dual_not_unique, report.x_not_unique, report.converged) == (True, False, True)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-6), ("float32", 1e-3)])
def test_recovery_follows_the_signal_on_its_support(dtype, tolerance):
    A, _, (signal,) = (array.astype(dtype) for array in basis_pursuit(60))
    _, by_signal = jax.jit(
        lambda s: (s, jax.jacrev(lambda s: dp.solve(dp.problems.basis_pursuit(A, A @ s)).x)(s))
    )(signal)
    close(by_signal[:, signal != 0], np.eye(60)[:, signal != 0], tolerance)
    close(by_signal[signal == 0], 0, tolerance)


@pytest.mark.lengthy
def test_a_change_that_leaves_the_support_gets_a_least_squares_answer():
    A, _, (signal,) = basis_pursuit(60)
    outside = jnp.eye(60)[np.flatnonzero(signal == 0)[0]]

    def recovered(s):
        return dp.solve(dp.problems.basis_pursuit(A, A @ s)).x

    change = jax.jvp(recovered, (signal,), (outside + signal,))[1]
    close(change - jax.jvp(recovered, (signal,), (outside,))[1], signal)
    close(change[signal == 0], 0)


def second_entry(a):
    return dp.solve(dp.Problem(prox.SquaredDistance(), dp.Equal(jnp.stack([a, 1]), 1)))


@pytest.mark.lengthy
@pytest.mark.parametrize(("outer", "inner"), list(itertools.product(MODES, MODES)))
def test_second_derivatives_in_every_nesting(outer, inner):
    # x₂ = 1 / (1 + a²) is the dual too, and twice the objective.
    def outputs(a):
        solution = second_entry(a)
        return jnp.stack([solution.x[1], solution.dual[0], 2 * solution.objective])

    second, first = outer(lambda a: (inner(outputs)(a),) * 2, has_aux=True)(1.0)
    close(first, -0.5)
    close(second, 0.5)


def test_the_dual_is_the_derivative_of_the_optimal_value():
    def outputs(b):
        solution = dp.solve(nearest_on_line(0, b))
        return solution.dual[0], solution.objective

    (dual, _), slopes = jax.jvp(outputs, (1.0,), (1.0,))
    close([dual, *slopes], 0.5)


@pytest.mark.lengthy
@each_engine
def test_an_inactive_inequality_has_no_dual_and_a_weakly_active_one_is_reported():
    @jax.jit
    def examine(b):
        problem = dp.Problem(prox.SquaredDistance(), dp.AtLeast([[1, 0], [1, 1]], b))
        solution = dp.solve(problem)
        return solution, dp.diagnose(problem, solution)

    solution, report = examine(jnp.array([1.0, 0]))
    close(solution.x, [1, 0])
    close(solution.dual, [1, 0])
    assert not report.degenerate
    assert examine(jnp.array([1.0, 1]))[1].on_kink


@pytest.mark.lengthy
@pytest.mark.x64_off
@pytest.mark.parametrize("on_rows", [False, True])
def test_a_barrier_whose_gradient_opposes_x(on_rows):
    """x + step · gradient may cancel to zero, where the barrier's prox changes its formula."""

    def shares(w):  # w / Σw
        budget, barrier = dp.Equal(np.ones(6, np.float32), 1), prox.LogBarrier(w)
        if on_rows:
            return dp.solve(dp.Problem(prox.Linear(0 * w), [budget, dp.Penalty(jnp.eye(6), 0, barrier)])).x
        return dp.solve(dp.Problem(barrier, budget)).x

    jacobian = jax.jit(jax.jacrev(shares))
    for w in np.random.default_rng(0).uniform(0.3, 3, 50):
        close(jacobian(jnp.full(6, w)), (np.eye(6) - 1 / 6) / (6 * w), 1e-4)


@pytest.mark.lengthy
def test_a_users_prox_that_closes_over_traced_values():
    def solve(y, offset):
        class Near(prox.Prox):
            def __call__(self, x):
                return jnp.sum((x - y - offset) ** 2) / 2

            def prox(self, v, step):
                return (v + step * (y + offset)) / (1 + step)

        return dp.solve(dp.Problem(Near(), dp.Equal([1, 1], 1))).x

    # y is differentiated and offset only mapped over: both must be lifted out of the closure.
    jacobians = jax.vmap(jax.jacrev(solve), (None, 0))(jnp.array([0.3, -0.2]), jnp.arange(2.0))
    close(jacobians, [LINE_JACOBIAN] * 2)


def test_the_gradient_of_a_shared_matrix_sums_over_the_batch():
    def loss(A):
        solve = lambda b: dp.solve(dp.Problem(prox.SquaredDistance(), dp.Equal(A, b))).x  # noqa: E731
        return jax.vmap(solve)(jnp.array([1.0, 2, 3])).sum()

    close(jax.grad(loss)(jnp.ones((1, 2))), [[-3, -3]])


@pytest.mark.lengthy
@each_engine
def test_a_start_at_the_solution_stops_at_once_with_the_same_gradient():
    y = jnp.array([0.3, -0.2])
    first = dp.solve(nearest_on_line(y, 1.0))

    def solve(y):
        solution = dp.solve(nearest_on_line(y, 1.0), init=first)
        return solution.x, solution.steps

    jacobian, steps = jax.jacrev(solve, has_aux=True)(y)
    assert steps == 0
    close(jacobian, LINE_JACOBIAN)


@pytest.mark.slow
def test_gradients_pass_through_scan_with_warm_starts():
    def rollout(b):
        def step(last, _):
            solution = dp.solve(nearest_on_line(last.x * jnp.array([1.0, 0.0]), b), init=last)
            return solution, None

        return jax.lax.scan(step, dp.solve(nearest_on_line(jnp.zeros(2), b)), length=2)[0].x[0]

    close(jax.jit(jax.grad(rollout))(1.0), 7 / 8)  # x₁ ← (x₁ + b) / 2, three times


@pytest.mark.lengthy
@each_engine
def test_equal_bounds_move_x_together():
    def solve(t):
        return dp.solve(dp.Problem(prox.SquaredDistance([3.0, 0.0]), dp.Between([[1, 1]], t, t))).x

    close(jax.jvp(solve, (1.0,), (1.0,))[1], [0.5, 0.5])


@pytest.mark.lengthy
def test_a_failed_linear_solve_raises_or_is_reported():
    rng = np.random.default_rng(0)
    G, y, limit = rng.standard_normal((8, 6)), 5 * rng.standard_normal(6), dp.Implicit(max_steps=1)
    problem = lambda y: dp.Problem(prox.SquaredDistance(y), dp.AtMost(G, 1))  # noqa: E731
    with pytest.raises(SOLVE_ERROR, match="linear solve for the derivative did not converge"):
        jax.grad(lambda y: dp.solve(problem(y), derivative=limit).x[0])(y).block_until_ready()
    report = dp.diagnose(problem(y), dp.solve(problem(y)), derivative=limit)
    assert not report.converged
    assert report.residual > 1e-3


@pytest.mark.lengthy
def test_unrolled_agrees_with_the_closed_form_and_a_failed_item_gets_zero():
    def solve(y, b):
        problem = dp.Problem(prox.SquaredDistance(y) + prox.NonNegative(), dp.Equal([1, 1], b))
        return dp.solve(problem, derivative=dp.Unrolled(), throw=False, **TIGHT).x

    jacobians = jax.vmap(jax.jacrev(solve), (None, 0))(jnp.array([0.3, 0.1]), jnp.array([1.0, -1.0]))
    close(jacobians[0], LINE_JACOBIAN)
    assert not jacobians[1].any()


@pytest.mark.lengthy
def test_unrolling_learns_beta():
    A, (b,), (signal,) = basis_pursuit(40)

    @jax.jit
    @jax.value_and_grad
    def loss(log_beta):
        solver, problem = dp.DualPrimalALM(jnp.exp(log_beta)), dp.problems.basis_pursuit(A, b)
        x = dp.solve(problem, solver, rtol=0, atol=0, max_steps=10, derivative=dp.Unrolled(), throw=False).x
        return jnp.log(jnp.sum((x - signal) ** 2))

    log_beta, optimiser = jnp.log(300.0), optax.adam(0.2)
    first, slope = loss(log_beta)
    close(slope, (loss(log_beta + 1e-6)[0] - loss(log_beta - 1e-6)[0]) / 2e-6, 1e-5)
    state = optimiser.init(log_beta)
    for _ in range(30):
        update, state = optimiser.update(loss(log_beta)[1], state)
        log_beta += update
    assert loss(log_beta)[0] < first - np.log(10)


@pytest.mark.lengthy
def test_the_memory_of_a_gradient_does_not_grow_with_max_steps():
    def largest(derivative):
        options = {"max_steps": 10**6, "derivative": derivative}
        gradient = jax.grad(lambda y: dp.solve(nearest_on_line(y, 1.0), **options).x[0])
        return max(map(np.prod, tensor_shapes(lowered_text(gradient, jnp.zeros(2)))))

    assert largest(dp.Implicit()) < 100 < largest(dp.Unrolled())


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-5), ("float32", 1e-2)])
@each_engine
def test_a_qp_that_is_nearly_an_lp_does_not_move_off_its_vertex(dtype, tolerance):
    rng = np.random.default_rng(0)
    G, h = np.eye(6) + 0.3 * rng.standard_normal((6, 6)), rng.uniform(1, 2, 6)
    P, q, G, h = (array.astype(dtype) for array in (1e-4 * np.eye(6), -rng.uniform(1, 2, 6) @ G, G, h))
    total = lambda q, h: dp.solve(dp.problems.quadratic_program(P, q, G, h)).x.sum()  # noqa: E731
    by_q, by_h = jax.grad(total, (0, 1))(q, h)
    close(by_q, np.zeros(6), tolerance)
    close(by_h, np.linalg.inv(G).sum(axis=0), tolerance)
