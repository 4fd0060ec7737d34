"""Badly scaled and ill-conditioned problems, in both widths. Float32 runs with 64-bit mode off."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import dpalm_jax as dp
from benchmarks import planted, training
from benchmarks.problems.applications import APPLICATIONS
from dpalm_jax import Status, prox
from dpalm_jax.cvxpy import CvxpyLayer

from ..helpers import SOLVE_ERROR, close, each_engine

USUAL_PLANTED = {
    *((family, "default") for family in ("dense_qp", "dense_lp", "sparse_qp", "chain", "shared")),
    *((family, "default") for family in ("stray_qp", "stray_lp", "band_lp")),
    ("dense_lp", "steps"),
    *((family, "interior") for family in ("dense_lp", "stray_lp", "band_sparse_qp")),
}


@pytest.fixture(params=[pytest.param("float64", marks=pytest.mark.slow), "float32"])
def dtype(request, set_x64):
    set_x64(request.param == "float64")
    return getattr(np, request.param)


@each_engine
def test_a_huge_cost_does_not_excuse_the_others(dtype):
    def cost(large):
        costs = jnp.array([[1, 2, 0], [2, 1, 3], [3, 2, 1]], dtype).at[0, 2].set(large)
        return dp.solve(dp.problems.optimal_transport(costs, [0.2, 0.3, 0.5], [0.4, 0.4, 0.2])).objective

    close(jax.vmap(cost)(jnp.array([1e3, 1e6, 1e9, 1e12], dtype)), 1.5, 1e-5)


@pytest.mark.lengthy
def test_an_unstable_plant_is_feasible_and_has_its_derivative(dtype):
    def last_state(start, growth):
        dynamics = jnp.eye(30) - growth * jnp.eye(30, k=-1)
        objective = prox.SquaredDistance() + prox.Box(-1, 1), prox.SquaredDistance()
        rows = dp.Equal((-jnp.eye(30), dynamics), growth * start * jnp.eye(30)[0])
        return dp.solve(dp.Problem(objective, rows)).x[1][-1]

    start, growth = np.array([10, 5], dtype), np.array([1.2, 1.4], dtype)
    states, slopes = jax.vmap(jax.value_and_grad(last_state))(start, growth)
    gain = growth.astype(float) ** 30
    close(states, gain * start - (gain - 1) / (growth - 1), 1e-5)
    close(slopes, gain, 1e-5)


@each_engine
def test_a_heavy_penalty_leaves_the_derivative_of_the_rest(dtype):
    def command(r, weight):
        P, q = jnp.diag(jnp.stack([1, weight])), jnp.stack([-r, 0])
        problem = dp.problems.quadratic_program(P, q, [[1, -1]], [10], lb=[-1, -np.inf], ub=[1, np.inf])
        return dp.solve(problem).x[0]

    weights = jnp.array([1e4, 1e7, 1e10], dtype)
    close(jax.vmap(jax.value_and_grad(command), (None, 0))(dtype(0.5), weights), [[0.5] * 3, [1] * 3], 1e-5)


@each_engine
def test_a_bound_of_1e20_is_none(dtype):
    problem = dp.problems.quadratic_program(np.array([[2, 1], [1, 2]], dtype), [-5, -5], np.eye(2), [1, 1e20])
    close(dp.solve(problem).x, [1, 2])


@pytest.mark.slow
def test_the_scale_of_a_cvxpy_model_does_not_matter(dtype):
    rng = np.random.default_rng(0)
    F, y = rng.standard_normal((30, 10)), rng.standard_normal(30)
    x, matrix, target = cp.Variable(10), cp.Parameter((30, 10)), cp.Parameter(30)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(matrix @ x - target)), [x >= 0])
    layer = CvxpyLayer(problem, [matrix, target], [x])
    c = np.array([1e-8, 1e-4, 1, 1e4, 1e8])[:, None]
    matrices, targets = (c[..., None] * F).astype(dtype), (c * y).astype(dtype)
    expected = np.tile(scipy.optimize.nnls(F, y)[0], (2, 5, 1))
    close(jax.jvp(lambda y: layer(matrices, y)[0], (targets,), (targets,)), expected, 1e-5)


@pytest.mark.slow
@pytest.mark.x64_off
def test_power_flow_is_solved_in_float32():
    step, arguments = training.ours(APPLICATIONS["power_flow"](np.random.default_rng(0)), np.float32)
    assert training.succeeded(step(*arguments)).all()


@pytest.mark.slow
def test_a_projection_whose_target_is_feasible_keeps_its_equality_in_the_derivative(dtype):
    def corner(Y):
        problem = dp.Problem(prox.SquaredDistance(Y) + prox.PSDCone(), dp.Equal(np.eye(3).ravel(), 1))
        return dp.solve(problem).x[0, 0]

    roots = np.random.default_rng(0).standard_normal((200, 3, 6))
    targets = roots @ roots.swapaxes(1, 2) / np.sum(roots**2, axis=(1, 2), keepdims=True)
    expected = np.tile(np.diag([2, -1, -1]) / 3, (200, 1, 1))
    close(jax.vmap(jax.grad(corner))(targets.astype(dtype)), expected, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "solver"),
    [
        pytest.param(
            family,
            solver,
            marks=[] if (family, engine) in USUAL_PLANTED else pytest.mark.exhaustive,
            id=f"{family}-{engine}",
        )
        for family in planted.FAMILIES
        for engine, solver in planted.ENGINES.items()
    ],
)
def test_no_planted_problem_is_silently_wrong(family, solver, dtype):
    # These hold a wrong active set that meets the tolerance, a direction softer than the ridge, and an LP
    # whose x and ν have far different units.
    hard = {"chain": (24, 27, 28, 52, 77), "dense_lp": (22,)}.get(family, ())
    outcomes = [
        each
        for seed in (*range(8), *hard)
        for each in planted.judge(family, seed, dtype=dtype, solver=solver)
    ]
    assert [each for each in outcomes if each.verdict == planted.WRONG] == []
    assert sum(each.verdict == planted.LOUD for each in outcomes) <= 4


@pytest.mark.slow
@pytest.mark.x64_off
def test_a_tolerance_below_the_rounding_stops_early_and_says_so():
    solve = functools.partial(
        dp.solve, dp.problems.linear_program([1, 2], A=[3, 1], b=1, lb=0), rtol=1e-12, atol=1e-12
    )
    solution = solve(throw=False)
    assert solution.status == Status.MAX_STEPS and solution.steps < 50
    close(solution.x, [1 / 3, 0])
    with pytest.raises(SOLVE_ERROR, match="rounding of the data.*use float64"):
        solve()


@pytest.mark.slow
def test_a_failed_derivative_shows_in_its_own_item():
    rng = np.random.default_rng(0)
    G, y = rng.standard_normal((8, 6)), 5 * rng.standard_normal(6)

    def weighted(y, weight):
        problem = dp.Problem(prox.SquaredDistance(y), dp.AtMost(G, 1))
        return weight * dp.solve(problem, derivative=dp.Implicit(max_steps=1), throw=False).x[0]

    failed, masked = jax.vmap(jax.grad(weighted), (None, 0))(y, jnp.array([1.0, 0.0]))
    assert np.isnan(failed).all() and not masked.any()


@pytest.mark.slow
def test_a_failed_barrier_problem_shows_in_its_own_status():
    def first(cost, total):
        problem = dp.problems.linear_program(cost, A=[1, 1, 0], b=total, lb=0)
        solution = dp.solve(problem, derivative=dp.Smoothed(0.1), throw=False)
        return solution.x[0], solution.status

    # With no cost on the last entry, its barrier falls without end.
    costs = jnp.array([[1.0, 2, 1], [1, 2, 0]])
    gradients, statuses = jax.vmap(jax.grad(first, has_aux=True), (0, None))(costs, 1.0)
    assert list(statuses) == [Status.SOLVED, Status.NO_DERIVATIVE]
    assert gradients[0, 0] < 0 and not gradients[1].any()
    # With the derivative outside the batch, the status must have the same shape in the rule as without it.
    outside = jax.jit(jax.grad(lambda costs: jax.vmap(first, (0, None))(costs, 1.0)[0].sum()))
    gradients = outside(costs)
    assert gradients[0, 0] < 0 and not gradients[1].any()
