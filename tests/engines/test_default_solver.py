"""The default solver on its tuned path."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import dpalm_jax as dp
from benchmarks.problems.workloads import basis_pursuit, qp_batch

from ..helpers import TIGHT, clarabel, close, each_engine, equations, lowered_text, tensor_shapes


def recover(A, b):
    return dp.solve(dp.problems.basis_pursuit(A, b), rtol=1e-8, atol=1e-8)


@pytest.mark.lengthy
def test_a_batch_of_basis_pursuit_has_no_slow_item():
    run = jax.jit(jax.vmap(recover, (None, 0)))
    for seed in (0, 4):  # 4 has an entry so small that only the finish finds it in time
        A, B, signals = basis_pursuit(300, 512, seed)
        solutions = run(A, B)
        assert np.max(np.linalg.norm(solutions.x - signals, axis=1) / np.linalg.norm(signals, axis=1)) < 1e-7
        assert solutions.steps.max() <= 250


def test_a_batch_shares_one_factorisation_and_never_copies_it():
    A, B, _ = basis_pursuit(300, 512)
    program = list(equations(jax.make_jaxpr(jax.vmap(recover, (None, 0)))(A, B)))
    assert [e.outvars[0].aval.shape for e in program if e.primitive.name == "cholesky"] == [(150, 150)]
    shapes = tensor_shapes(lowered_text(jax.vmap(recover, (None, 0)), A, B))
    assert max(np.prod(shape) for shape in shapes if 512 in shape) < 512 * 150 * 150


@pytest.mark.lengthy
@pytest.mark.parametrize("name", ["shared-20", "separate-50"])
def test_a_batch_of_qps_agrees_with_clarabel(name):
    P, q, G, h, A, b = data = qp_batch(name)
    shared = None if P.ndim == 2 else 0
    solve = jax.vmap(lambda *data: dp.solve(dp.problems.quadratic_program(*data)), (shared, 0) * 3)
    solutions = jax.jit(solve)(*data)
    assert solutions.steps.max() < 320  # pivots end the slow items after 300 steps
    slowest = np.argsort(-solutions.steps)[:3]
    for i in [0, 1, *slowest]:
        Pi, Gi, Ai = (M if shared is None else M[i] for M in (P, G, A))
        x = cp.Variable(len(Pi))
        rows = [Gi @ x <= h[i], Ai @ x == b[i]]
        reference = clarabel(cp.quad_form(x, Pi) / 2 + q[i] @ x, rows)
        close(solutions.x[i], x.value)
        close(solutions.objective[i], reference.value)
        for dual, row in zip(solutions.dual, rows, strict=True):
            close(dual[i], -row.dual_value, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-6), ("float32", 1e-3)])
@pytest.mark.parametrize("rows", [4, 20])
@each_engine
def test_a_batch_of_badly_scaled_matrices_with_a_repeated_row_agrees_with_clarabel(rows, dtype, tolerance):
    rng, scales = np.random.default_rng(0), np.array([1e-4, 1e-2, 1, 1e2, 1e4])[:, None, None]
    roots, G = rng.standard_normal((5, 8, 8)) * np.geomspace(0.05, 1, 8), rng.standard_normal((5, rows, 8))
    G[:, 1] = G[:, 0]
    P = scales * (roots @ roots.swapaxes(1, 2) + 1e-2 * np.eye(8))
    q, h = rng.standard_normal((5, 8)), rng.uniform(0, 1, (5, rows))
    data = [array.astype(dtype) for array in (P, q, G, h)]
    solve = jax.jit(jax.vmap(lambda *data: dp.solve(dp.problems.quadratic_program(*data)).objective))
    for value, (P, q, G, h) in zip(solve(*data), zip(*data, strict=True), strict=True):
        x = cp.Variable(8)
        close(value, clarabel(cp.quad_form(x, P, assume_PSD=True) / 2 + q @ x, [G @ x <= h]).value, tolerance)


@each_engine
def test_lps_agree_with_highs():
    for seed in range(5):
        rng = np.random.default_rng(seed)
        G, A, inside = rng.standard_normal((15, 10)), rng.standard_normal((3, 10)), rng.uniform(0, 1, 10)
        q, h, b = rng.standard_normal(10), G @ inside + rng.uniform(0, 1, 15), A @ inside
        reference = scipy.optimize.linprog(q, G, h, A, b, bounds=(0, 3))
        solution = dp.solve(dp.problems.linear_program(q, G, h, A, b, 0, 3), **TIGHT)
        close(solution.x, reference.x)
        close(solution.dual[0], reference.ineqlin.marginals)
        close(solution.dual[1], reference.eqlin.marginals)
        assert np.all((solution.x >= 0) & (solution.x <= 3))


@pytest.mark.lengthy
def test_a_reused_factor_and_warm_starts_serve_a_sequence_and_a_stale_factor_is_refused():
    P, q, G, h, A, b = (M if i % 2 == 0 else M[0] for i, M in enumerate(qp_batch("shared-20")))
    factor = dp.factorize(dp.problems.quadratic_program(P, q, G, h, A, b))

    @jax.jit
    def sequence(P, G):
        def solve(shift, init):
            problem = dp.problems.quadratic_program(P, q + shift, G, h, A, b)
            return dp.solve(problem, factor=factor, init=init, throw=False)

        first = solve(0.0, None)
        return first, jax.lax.scan(
            lambda last, shift: (solve(shift, last),) * 2, first, jnp.array([0.0, 1e-4, 2e-4])
        )[1]

    cold, warm = sequence(P, G)
    x = cp.Variable(20)
    clarabel(cp.quad_form(x, P) / 2 + (q + 2e-4) @ x, [G @ x <= h, A @ x == b])
    close(warm.x[-1], x.value)
    assert warm.steps[0] == 0
    assert warm.steps.max() < cold.steps
    assert not any(e.primitive.name == "eigh" for e in equations(jax.make_jaxpr(sequence)(P, G)))
    for changed in ((2 * P, G), (P, G + 1e-6 * np.eye(20)[::-1])):
        assert sequence(*changed)[0].status == dp.Status.INVALID_DATA


def test_history_records_falling_residuals():
    A, (b,), (signal,) = basis_pursuit(100)
    record = dp.history(
        dp.problems.basis_pursuit(A, b), steps=205, measure=lambda s: jnp.linalg.norm(s.x - signal)
    )
    assert list(record.steps[-3:]) == [180, 195, 205]
    assert record.measure[0] > 1e-3
    assert record.measure[-1] < 1e-8
    close(record.primal_residual[-1], np.abs(A @ record.solution.x - b).max(), 1e-13)
    close(record.objective[-1], np.abs(signal).sum())


@pytest.mark.lengthy
def test_progress_and_summary_are_short_lines(capsys):
    A, B, _ = basis_pursuit(100, 3)
    solutions = jax.vmap(lambda b: dp.solve(dp.problems.basis_pursuit(A, b), progress=30))(B)
    jax.effects_barrier()
    assert [int(line.split()[1]) for line in capsys.readouterr().out.splitlines()] == list(
        range(30, solutions.steps.max() + 1, 30)
    )
    assert repr(solutions).startswith("Solution(3 SOLVED, steps=")
    assert repr(jax.tree.map(lambda leaf: leaf[0], solutions)).startswith("Solution(SOLVED, steps=")
