"""The active-set engine: ties and conflicts, kinks, warm starts, and each layout of its matrices."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.optimize

import dpalm_jax as dp
from benchmarks import training
from benchmarks.problems.applications import safety_filter
from dpalm_jax import Status, prox

from ..helpers import clarabel, close, compiled_kernels, each_engine, lowered_text


def with_ties(rng):
    """Small integers, a singular P, and rows that repeat, add up to others, or conflict."""
    root, C = rng.integers(-2, 3, (rng.integers(5), 5)), rng.integers(-1, 2, (10, 5))
    C[7:] = C[0], C[1] - C[2], 2 * C[3]
    centre = C @ rng.integers(-1, 2, 5) + 3 * (rng.random(10) < 0.04)
    below, above = rng.choice([0, 1, np.inf], (2, 10))
    return 1.0 * root.T @ root, 1.0 * rng.integers(-2, 3, 5), 1.0 * C, centre - below, centre + above


def optimal_value(P, q, C, lower, upper):
    x = cp.Variable(len(q), bounds=[-2, 2])
    rows = [C @ x >= np.maximum(lower, -99), C @ x <= np.minimum(upper, 99)]
    return clarabel(cp.quad_form(x, P, assume_PSD=True) / 2 + q @ x, rows).value


@each_engine
@pytest.mark.lengthy
@pytest.mark.x64_off
def test_ties_and_conflicts_agree_with_clarabel():
    items = [with_ties(np.random.default_rng(seed)) for seed in range(100)]
    expected = np.array([optimal_value(*item) for item in items])

    def solve(P, q, C, lower, upper):
        return dp.solve(
            dp.Problem(prox.Quadratic(P, q) + prox.Box(-2, 2), dp.Between(C, lower, upper)), throw=False
        )

    solutions, feasible = jax.vmap(solve)(*map(np.float32, zip(*items, strict=True))), np.isfinite(expected)
    assert 5 < np.sum(~feasible) < 50
    np.testing.assert_array_equal(solutions.status, np.where(feasible, Status.SOLVED, Status.INFEASIBLE))
    close(solutions.objective[feasible], expected[feasible], 1e-3)


def test_least_deviations_cross_kinks_and_move_with_the_rows_that_they_fit():
    rng = np.random.default_rng(0)
    F, (y, change) = rng.standard_normal((40, 4)), rng.standard_normal((2, 40))

    def fit(y):
        return dp.solve(dp.Problem(prox.Zero(), dp.Penalty(F, y, prox.L1())), dp.ActiveSet()).x

    expected = -scipy.optimize.linprog(-y, A_eq=F.T, b_eq=np.zeros(4), bounds=(-1, 1)).eqlin.marginals
    fitted = np.argsort(np.abs(F @ expected - y))[:4]
    close(jax.jvp(fit, (y,), (change,)), (expected, np.linalg.solve(F[fitted], change[fitted])), 1e-9)


@pytest.mark.lengthy
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-9), ("float32", 1e-5)])
def test_a_recovery_with_more_zeros_than_can_be_held(dtype, tolerance):
    rng = np.random.default_rng(0)
    A = rng.standard_normal((64, 6, 10))
    b = (A[..., :2] @ rng.standard_normal((64, 2, 1)))[..., 0]
    values = [
        scipy.optimize.linprog(np.ones(20), A_eq=np.c_[M, -M], b_eq=v).fun for M, v in zip(A, b, strict=True)
    ]
    solve = jax.vmap(lambda A, b: dp.solve(dp.problems.basis_pursuit(A, b)).objective)
    close(solve(A.astype(dtype), b.astype(dtype)), values, tolerance)


def planted(rng, n, items, shared):
    """q, P, G and h of QPs whose first n / 2 rows are active, their x, and the Jacobian of x in q."""
    root, G = (rng.standard_normal((1 if shared else items, n, n)) for _ in range(2))
    P, x, active = root @ root.mT / n + np.eye(n), rng.standard_normal((items, n)), np.arange(n) < n // 2
    q = -(P @ x[..., None] + G.mT @ (active * rng.uniform(1, 2, (items, n)))[..., None])[..., 0]
    Z = np.linalg.svd(G[:, active])[2][:, n // 2 :]
    matrices = (P[0], G[0]) if shared else (P, G)
    return (q, *matrices, (G @ x[..., None])[..., 0] + ~active), x, -Z.mT @ np.linalg.solve(Z @ P @ Z.mT, Z)


def solve_planted(q, P, G, h, solver=dp.AdaptiveALM(), **options):  # noqa: B008
    return dp.solve(dp.problems.quadratic_program(P, q, G, h), solver, **options)


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("n", "shared", "group"),
    [(6, False, 32), (24, True, 32), (28, False, 1)],
    ids=["lanes", "shared", "alone"],
)
def test_each_layout_gives_planted_solutions_and_derivatives(n, shared, group):
    (q, P, G, h), x, jacobian = planted(np.random.default_rng(0), n, 70, shared)
    first = dp.problems.quadratic_program(P.reshape(-1, n, n)[0], q[0], G.reshape(-1, n, n)[0], h[0])
    assert dp.strategy(first, batch=70, shared=shared).newton_group == group
    solve = jax.vmap(lambda *item: solve_planted(*item).x, (0, *[None if shared else 0] * 2, 0))
    close(jax.jvp(lambda q: solve(q, P, G, h), (q,), (x,)), (x, (jacobian @ x[..., None])[..., 0]), 1e-9)


@pytest.mark.lengthy
def test_any_warm_start_gives_the_same_answer_and_a_near_one_takes_no_pivot():
    data, x, _ = planted(np.random.default_rng(0), 8, 40, shared=False)
    warm = jax.jit(jax.vmap(lambda init, *item: solve_planted(*item, init=init)))
    others = jax.vmap(solve_planted)(-3 * data[0], *data[1:])
    first = warm(others, *data)
    close(first.x, x, 1e-9)
    assert first.steps.min() > 0 and not warm(first, 1.001 * data[0], *data[1:]).steps.any()


@pytest.mark.slow
def test_pivots_finish_the_papers_steps():
    (q, P, G, h), x, jacobian = planted(np.random.default_rng(0), 40, 4, shared=True)
    solver = dp.RestartedALM()
    assert dp.strategy(dp.problems.quadratic_program(P, q[0], G, h[0]), solver).finish == "pivots"
    # Half of so few steps are the paper's, and fall far short of the tolerance.
    solve = jax.vmap(lambda q, h: solve_planted(q, P, G, h, solver, max_steps=30).x)
    close(jax.jvp(lambda q: solve(q, h), (q,), (x,)), (x, x @ jacobian[0]))


def test_no_other_engine_is_compiled_whatever_the_options():
    data = [array[0] for array in planted(np.random.default_rng(0), 6, 1, shared=False)[0]]
    problem = dp.problems.quadratic_program(data[1], data[0], *data[2:])
    init, factor = (jax.eval_shape(f) for f in (lambda: dp.solve(problem), lambda: dp.factorize(problem)))

    def loops(**options):
        gradient = jax.grad(lambda q, options: solve_planted(q, *data[1:], throw=False, **options).x[0])
        return lowered_text(gradient, data[0], options).count("stablehlo.while")

    assert loops(init=init, factor=factor, rtol=1e-9) == loops() < 12


@pytest.mark.slow
@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="older versions of XLA fuse differently")
@pytest.mark.parametrize(
    ("options", "most"), [({}, 225), ({"rtol": 1e-8}, 240)], ids=["default", "tolerance"]
)
def test_the_number_of_kernels_which_sets_the_time_to_compile(options, most):
    step, arguments = training.ours(safety_filter(np.random.default_rng(0)), **options)
    assert compiled_kernels(step, *arguments) <= most
