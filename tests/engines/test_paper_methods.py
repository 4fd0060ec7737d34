"""The four methods against direct NumPy transcriptions, and the guarantee of the first."""

import jax
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import dpalm_jax as dp
from benchmarks.problems.workloads import basis_pursuit
from dpalm_jax import prox

from ..helpers import close

STEPS = 25
A, (B,), (SIGNAL,) = basis_pursuit(20, seed=1)
RHO = np.linalg.norm(A, 2) ** 2


def shrink(v, step):
    return np.sign(v) * np.maximum(np.abs(v) - step, 0)


def multiplier_step(M, dual, violation, signed):
    """argmin ½(λ′ − λ)ᵀM(λ′ − λ) + λ′ᵀ violation, with λ′ ≥ 0 on the signed rows."""
    free = dual - np.linalg.solve(M, violation)
    if not np.any(signed):
        return free
    root = scipy.linalg.cholesky(M)
    lower = np.where(signed, 0, -np.inf) * np.ones(len(M))
    return scipy.optimize.lsq_linear(root, root @ free, (lower, np.inf), method="bvls", tol=1e-15).x


def dual_primal(x, dual, signed):
    predicted = multiplier_step(A @ A.T / 10 + 1e-3 * np.eye(10), dual, A @ x - B, signed)
    return shrink(x + A.T @ (2 * predicted - dual) / 10, 1 / 10), predicted


def balanced(x, dual, signed):
    new = shrink(x + A.T @ dual / 10, 1 / 10)
    return new, multiplier_step(A @ A.T / 10 + 1e-3 * np.eye(10), dual, A @ (2 * new - x) - B, signed)


def linearized(x, dual, signed):
    floor, r = 0 if signed else -np.inf, 0.1 * RHO + 1e-3
    new = shrink(x + A.T @ np.maximum(dual - 0.1 * (A @ x - B), floor) / r, 1 / r)
    return new, np.maximum(dual - 0.1 * (A @ new - B), floor)


def primal_dual(x, dual, signed):
    r, s = 2 * np.sqrt(RHO), 0.6 * np.sqrt(RHO)
    new = shrink(x + A.T @ dual / r, 1 / r)
    return new, np.maximum(dual - (A @ (2 * new - x) - B) / s, 0 if signed else -np.inf)


METHODS = {
    dual_primal: dp.DualPrimalALM(10, 1e-3, 1),
    balanced: dp.BalancedALM(10, 1e-3),
    linearized: dp.LinearizedALM(0.1, 0.1 * RHO + 1e-3),
    primal_dual: dp.PrimalDual(2 * np.sqrt(RHO), 0.6 * np.sqrt(RHO)),
}


def iterates(solution):
    return solution.x, solution.dual


@pytest.mark.parametrize("term", [dp.Equal, dp.AtLeast])
@pytest.mark.parametrize("step", METHODS)
def test_iterates_equal_the_transcription(step, term):
    xs, duals = dp.history(
        dp.Problem(prox.L1(), term(A, B)), METHODS[step], steps=STEPS, measure=iterates
    ).measure
    x, dual = np.zeros(20), np.zeros(10)
    for k in range(STEPS):
        x, dual = step(x, dual, term is dp.AtLeast)
        close(xs[k], x, 1e-10)
        close(duals[k], dual, 1e-10)


def test_zero_tolerance_takes_exactly_max_steps_and_default_tolerance_recovers_the_signal():
    def run(tolerance, steps):
        problem = dp.problems.basis_pursuit(A, B)
        return dp.solve(
            problem, METHODS[dual_primal], rtol=tolerance, atol=tolerance, max_steps=steps, throw=False
        )

    run = jax.jit(run)
    assert (run(0.0, 2000).steps, run(0.0, 2000).status) == (2000, dp.Status.MAX_STEPS)
    x, dual = np.zeros(20), np.zeros(10)
    for _ in range(7):
        x, dual = dual_primal(x, dual, False)
    close(run(0.0, 7).x, x, 1e-10)
    assert run(1e-6, 2000).solved
    close(run(1e-6, 2000).x, SIGNAL, 1e-5)


@pytest.mark.parametrize("inequalities", [0, 4])
def test_blocks_and_relaxation_equal_the_transcription_and_contract_at_every_step(inequalities):
    # A solution is planted: its multipliers fix the target and the weights that make it optimal.
    rng = np.random.default_rng(0)
    C, betas, delta = rng.standard_normal((6, 12)), np.repeat([2.0, 0.5], [5, 7]), 0.01
    signed = np.arange(6) >= 6 - inequalities
    slack = np.where(signed, [0, 0, 0, 1, 0, 2], 0)
    best_dual = np.where(slack > 0, 0, rng.uniform(0.5, 1, 6))
    pull = C.T @ best_dual
    best = np.r_[rng.standard_normal(5), np.sign(pull[5:]) * [1, 0, 2, 0, 0, 1, 0]]
    target, weights, b = best[:5] - pull[:5], np.abs(pull[5:]) + (best[5:] == 0), C @ best - slack

    terms = [
        term((C[rows, :5], C[rows, 5:]), b[rows])
        for term, rows in ((dp.Equal, ~signed), (dp.AtLeast, signed))
        if rows.any()
    ]
    problem = dp.Problem((prox.SquaredDistance(target), prox.L1(weights)), terms)
    M = C @ (C / betas).T + delta * np.eye(6)
    H = np.block([[np.diag(betas), -C.T], [-C, M]])

    for alpha in (0.5, 1.0, 1.8):
        solver = dp.DualPrimalALM((2.0, 0.5), delta, alpha)
        record = dp.history(problem, solver, steps=60, measure=iterates).measure
        w, optimum = np.zeros(18), np.r_[best, best_dual]
        for predicted in np.concatenate(jax.tree.leaves(record), axis=1):
            dual = multiplier_step(M, w[12:], C @ w[:12] - b, signed)
            v = w[:12] + C.T @ (2 * dual - w[12:]) / betas
            close(predicted, np.r_[(2 * v[:5] + target) / 3, shrink(v[5:], weights / 0.5), dual], 1e-9)
            new = w + alpha * (predicted - w)
            after, before, step = (d @ H @ d for d in (new - optimum, w - optimum, w - predicted))
            assert after <= before - alpha * (2 - alpha) * step + 1e-9
            w = new


@pytest.mark.lengthy
def test_other_terms_get_a_slack_block_and_the_implicit_derivative():
    def solve(upper):
        terms = [dp.Between([[1.0, 1.0]], -1, upper), dp.AtMost([[1.0, 0.0], [0.0, 1.0]], [5.0, np.inf])]
        problem = dp.Problem(prox.Quadratic([[2.0, 0.0], [0.0, 2.0]], [-4.0, -2.0]), terms)
        return dp.solve(problem, dp.DualPrimalALM(1.0), rtol=1e-9, atol=1e-9).x

    x, tangent = jax.jvp(solve, (1.0,), (1.0,))
    close(x, [1, 0])
    close(tangent, [0.5, 0.5])


def test_a_step_size_that_diverges_is_reported():
    solution = dp.solve(dp.problems.basis_pursuit(A, B), dp.PrimalDual(0.01, 0.01), throw=False)
    assert solution.status == dp.Status.NUMERICAL_ERROR
    assert np.isfinite(solution.x).all()
