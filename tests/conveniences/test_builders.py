"""The builders in `problems`, against CVXPY and planted solutions."""

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.optimize

import dpalm_jax as dp
from benchmarks.problems.workloads import basis_pursuit

from ..helpers import TIGHT, clarabel, close

RNG = np.random.default_rng(0)
LOW_RANK = RNG.standard_normal((20, 2)) @ RNG.standard_normal((2, 18))


@pytest.mark.lengthy
def test_basis_pursuit_with_noise():
    A, (b,), _ = basis_pursuit(30)
    x = cp.Variable(30)
    reference = clarabel(cp.norm1(x), [ball := cp.norm2(A @ x - b) <= 0.5])
    value, slope = jax.value_and_grad(
        lambda noise: dp.solve(dp.problems.basis_pursuit(A, b, noise)).objective
    )(0.5)
    close(value, reference.value)
    close(slope, -ball.dual_value, 1e-5)


@pytest.mark.slow
def test_matrix_completion_ignores_what_is_hidden():
    mask = np.random.default_rng(1).uniform(size=LOW_RANK.shape) < 0.75
    close(dp.solve(dp.problems.matrix_completion(np.where(mask, LOW_RANK, np.nan), mask)).x, LOW_RANK, 1e-5)


@pytest.mark.slow
def test_robust_pca_removes_outliers_and_its_low_rank_part_follows_a_rescaling():
    outliers = 10 * (np.random.default_rng(2).uniform(size=LOW_RANK.shape) < 0.02)
    (low, sparse), (change, _) = jax.jvp(
        lambda t: dp.solve(dp.problems.robust_pca(t * LOW_RANK + outliers, 0.4)).x, (1.0,), (1.0,)
    )
    close(low, LOW_RANK, 1e-5)
    close(sparse, outliers, 1e-5)
    close(change, LOW_RANK, 1e-4)


def test_optimal_transport_is_an_assignment():
    cost = RNG.uniform(size=(8, 8))
    expected = np.zeros((8, 8))
    expected[scipy.optimize.linear_sum_assignment(cost)] = 1 / 8
    value, gradient = jax.value_and_grad(lambda c: dp.solve(dp.problems.optimal_transport(c)).objective)(cost)
    close(value, np.sum(cost * expected))
    close(gradient, expected)


@pytest.mark.slow
def test_entropic_transport_is_sinkhorns():
    cost, a, b = RNG.uniform(size=(4, 5)), RNG.dirichlet(np.ones(4)), RNG.dirichlet(np.ones(5))
    plan = np.exp(-cost / 0.2)
    for _ in range(500):
        plan *= (a / plan.sum(axis=1))[:, None]
        plan *= b / plan.sum(axis=0)
    close(dp.solve(dp.problems.optimal_transport(cost, a, b, 0.2), **TIGHT).x, plan, 1e-8)


@pytest.mark.slow
def test_total_variation_of_an_image_and_of_a_step():
    y, x = RNG.standard_normal((5, 6)), cp.Variable((5, 6))
    down, right = (
        cp.vstack([x[1:] - x[:-1], np.zeros((1, 6))]),
        cp.hstack([x[:, 1:] - x[:, :-1], np.zeros((5, 1))]),
    )
    norms = cp.norm(cp.vstack([cp.vec(down, "C"), cp.vec(right, "C")]), axis=0)
    reference = clarabel(cp.sum_squares(x - y) / 2 + 0.3 * cp.sum(norms))
    close(dp.solve(dp.problems.total_variation(y, 0.3)).objective, reference.value)
    close(dp.solve(dp.problems.total_variation([0, 0, 3, 3, 3], 0.6)).x, [0.3, 0.3, 2.8, 2.8, 2.8])
