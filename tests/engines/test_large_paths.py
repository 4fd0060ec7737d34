"""The linear steps, finishes and derivative solves that only larger problems reach."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft
import scipy.optimize
import scipy.sparse as sp

import dpalm_jax as dp
from benchmarks.problems.workloads import basis_pursuit
from dpalm_jax import operators, prox

from ..helpers import TIGHT, clarabel, close


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("dtype", "tolerance"), [("float64", 1e-6), pytest.param("float32", 1e-3, marks=pytest.mark.slow)]
)
def test_wide_equalities_recover_a_signal_with_its_dual_and_derivative(dtype, tolerance):
    A, (b,), (signal,) = (array.astype(dtype) for array in basis_pursuit(400))
    change = (signal != 0).astype(dtype)
    assert dp.factorize(dp.problems.basis_pursuit(A, b)).step.dtype == "float32"
    solution, tangent = jax.jvp(lambda b: dp.solve(dp.problems.basis_pursuit(A, b)), (b,), (A @ change,))
    close(solution.x, signal, tolerance)
    close(tangent.x, change, 10 * tolerance)
    close((solution.dual @ A)[signal != 0], np.sign(signal[signal != 0]), tolerance)
    assert np.abs(solution.dual @ A).max() < 1 + tolerance
    assert solution.steps < 200


@pytest.mark.slow
def test_wide_equalities_with_a_free_block_and_nearly_dependent_rows_agree_with_highs():
    rng = np.random.default_rng(0)
    A, F, cost = rng.standard_normal((200, 400)), rng.standard_normal((200, 5)), rng.uniform(1, 2, 400)
    A[:20], F[:20] = A[20:40] + 1e-4 * A[:20], F[20:40]
    b = A @ rng.uniform(0, 1, 400)
    bounds = [(0, None)] * 400 + [(None, None)] * 5
    reference = scipy.optimize.linprog(np.pad(cost, (0, 5)), A_eq=np.c_[A, F], b_eq=b, bounds=bounds)
    problem = dp.Problem((prox.Linear(cost) + prox.NonNegative(), prox.Zero()), dp.Equal((A, F), b))
    close(np.concatenate(dp.solve(problem, **TIGHT).x), reference.x, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("rows", "columns", "curved"), [(150, 2400, False), (2400, 150, True), (1300, 1301, True)]
)
def test_the_newton_finish_on_a_large_sparse_problem_agrees_with_clarabel(rows, columns, curved):
    rng = np.random.default_rng(0)
    A = sp.random(rows, columns, 4 / min(rows, columns), rng=0, data_rvs=rng.standard_normal).tocsr()
    P, q = (
        1e-3 * curved * sp.diags([-1.0, 2, -1], [-1, 0, 1], (columns, columns)),
        rng.standard_normal(columns),
    )
    upper, x = A @ rng.uniform(0, 1, columns) + rng.uniform(0, 0.1, rows), cp.Variable(columns)
    reference = clarabel(cp.quad_form(x, P, assume_PSD=True) / 2 + q @ x, [A @ x <= upper, x >= 0, x <= 1])
    cost = prox.Quadratic(P, q) if curved else prox.Linear(q)
    solution = dp.solve(dp.Problem(cost + prox.Box(0, 1), dp.AtMost(A, upper)), max_steps=1100, **TIGHT)
    close(solution.objective, reference.value, 1e-8)


@pytest.mark.lengthy
@pytest.mark.parametrize("shape", [(70, 40), pytest.param((40, 70), marks=pytest.mark.slow)])
def test_transport_ends_exactly_and_unequal_masses_are_infeasible(shape):
    rng, (rows, columns) = np.random.default_rng(0), shape
    cost = np.sum((rng.standard_normal((rows, 1, 2)) - rng.standard_normal((columns, 2))) ** 2, axis=2)
    a, b = rng.dirichlet(np.ones(rows)), rng.dirichlet(np.ones(columns))
    sums = sp.vstack([sp.kron(sp.eye(rows), np.ones(columns)), sp.kron(np.ones(rows), sp.eye(columns))])
    reference = scipy.optimize.linprog(cost.ravel(), A_eq=sums, b_eq=np.r_[a, b])
    solve = jax.jit(lambda b: dp.solve(dp.problems.optimal_transport(cost, a, b), throw=False, **TIGHT))
    close(solve(b).x.ravel(), reference.x, 1e-7)
    assert solve(b).steps < 300
    assert solve(1.1 * b).status == dp.Status.INFEASIBLE


@pytest.mark.slow
def test_total_variation_of_an_image_has_the_derivative_of_its_homogeneity():
    """Scaling the image and the weight together scales x, so the gradient's product with them is the loss."""
    rng = np.random.default_rng(0)
    image = np.kron(rng.uniform(size=(3, 3)), np.ones((12, 12))) + 0.1 * rng.standard_normal((36, 36))
    weights = rng.standard_normal(image.shape)

    def loss(image, weight):
        return jnp.sum(weights * dp.solve(dp.problems.total_variation(image, weight)).x)

    value, (by_image, by_weight) = jax.value_and_grad(loss, (0, 1))(image, 0.1)
    close(np.sum(by_image * image) + 0.1 * by_weight, value, 1e-4)
    close(by_image.sum(), weights.sum(), 1e-4)


def recovery_tangents(solver):
    """The columns of the support of an exact recovery, and the tangent there for a change in b."""
    rng, n = np.random.default_rng(0), 512
    rows, support = rng.choice(n, 200, replace=False), rng.choice(n, 15, replace=False)
    columns = scipy.fft.dct(np.eye(n), norm="ortho", axis=0)[rows][:, support]
    A = operators.Function(lambda x: jax.scipy.fft.dct(x, norm="ortho")[rows], n, gram=1)
    b = columns @ rng.uniform(1, 2, 15)

    def recovered(b):
        return dp.solve(dp.problems.basis_pursuit(A, b), solver).x[support]

    return columns, jax.jit(lambda change: jax.jvp(recovered, (b,), (change,))[1])


@pytest.mark.slow
def test_a_matrix_free_derivative_without_a_solution_is_the_least_squares_one():
    columns, tangent = recovery_tangents(dp.AdaptiveALM(memory_limit=1000))  # too little for any factor
    change = np.random.default_rng(1).standard_normal(200)
    close(tangent(change), np.linalg.lstsq(columns, change)[0], 1e-5)


@pytest.mark.slow
def test_the_factor_of_a_gram_matrix_gives_a_least_squares_answer_in_its_own_units():
    columns, tangent = recovery_tangents(dp.AdaptiveALM())
    rng = np.random.default_rng(1)
    change, move = rng.standard_normal(200), rng.standard_normal(15)
    close(tangent(change + columns @ move) - tangent(change), move, 1e-5)
    assert np.linalg.norm(columns @ tangent(change)) < np.linalg.norm(change)
