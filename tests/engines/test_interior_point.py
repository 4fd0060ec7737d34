"""Problems that the Newton steps must solve although their data are at the limit of rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

import dpalm_jax as dp
from dpalm_jax import operators, prox
from dpalm_jax.engines.conic.cones._symmetric import _shift_by_eigenvalues, _shift_by_sturm
from dpalm_jax.engines.interior_point import _policy

from ..helpers import TIGHT, close, each_engine, lowered_text


@pytest.mark.lengthy
@each_engine
def test_what_rounding_left_of_a_zero_does_not_set_the_size_of_the_solution():
    def solve(b):
        return dp.solve(dp.problems.linear_program([-1, -2, 1], A=[1, 1, -1], b=b, lb=0, ub=1e6)).x

    close(jax.vmap(solve)(jnp.array([0, 1e-16, -1e-16, 1e-30])), np.tile([0, 1e6, 1e6], (4, 1)))


def test_a_guess_of_the_active_set_that_is_far_off_is_mended_only_in_a_warm_start():
    is_warm, error = np.array([False, False, True, True]), np.array([0.1, 1e4, 1e4, np.inf])
    mode = _policy.Mode(is_warm, np.full(4, _policy.POLISH_STEPS), *[None] * 10)
    left = _policy._polish_steps(mode, np.zeros(4, bool), error, np.full(4, np.inf), np.zeros(4, bool))
    assert (left > 0).tolist() == [True, False, True, False]


@pytest.mark.slow
def test_a_warm_start_takes_one_step_if_its_active_set_holds_and_changes_no_answer():
    A, B = np.array([[1, 0.2], [-0.2, 1]]), np.array([[0.02], [0.2]])

    def command(state, init):
        problem = dp.problems.optimal_control(A, B, state, 1.0, 0.1, 20, input_bounds=(-0.5, 0.5))
        solution = dp.solve(problem, init=init)
        return solution.x.inputs.sum(), solution

    solve = jax.jit(jax.vmap(jax.grad(command, has_aux=True)))
    states = np.random.default_rng(0).uniform(-1, 1, (2, 16, 2))
    nothing = jax.tree.map(jnp.zeros_like, jax.eval_shape(jax.vmap(lambda x: command(x, None)[1]), states[0]))
    (gradient, cold), (_, other) = (solve(each, nothing) for each in states)
    assert 0.1 < np.mean(np.abs(cold.x.inputs) == 0.5) < 0.9
    for init in (other, solve(1.001 * states[0], cold)[1]):
        warm_gradient, warm = solve(states[0], init)
        close(warm.x.inputs, cold.x.inputs, 1e-8)
        close(warm_gradient, gradient, 1e-7)
    assert np.median(warm.steps) == 1 < np.min(cold.steps)


def transport_cost(cost):
    rows, columns = cost.shape
    sums = np.r_[np.kron(np.eye(rows), np.ones(columns)), np.kron(np.ones(rows), np.eye(columns))]
    masses = np.r_[np.full(rows, 1 / rows), np.full(columns, 1 / columns)]
    return scipy.optimize.linprog(cost.ravel(), A_eq=sums, b_eq=masses).fun


@pytest.mark.x64_off
@pytest.mark.parametrize("shape", [(2, 3), pytest.param((10, 30), marks=pytest.mark.slow)])
@each_engine
def test_default_masses_that_agree_only_to_rounding(shape):
    costs = np.random.default_rng(0).uniform(size=(20, *shape)).astype(np.float32)
    solutions = jax.vmap(lambda cost: dp.solve(dp.problems.optimal_transport(cost)))(costs)
    close(solutions.objective, list(map(transport_cost, costs)), 1e-5)


@pytest.mark.slow
def test_one_mass_in_float32_among_float64():
    costs, mass = np.random.default_rng(0).uniform(size=(20, 3, 7)), np.full(3, 1 / 3, np.float32)
    solutions = jax.vmap(lambda cost: dp.solve(dp.problems.optimal_transport(cost, mass)))(costs)
    close(solutions.objective, list(map(transport_cost, costs)))


@pytest.mark.slow
def test_noisy_recovery_at_a_tight_tolerance():
    def solve(A, b):
        return dp.solve(dp.Problem(prox.L1(), dp.InSet(A, b, prox.L2Ball(0.8))), **TIGHT)

    draws = [
        (rng.standard_normal((12, 25)), rng.standard_normal(12))
        for rng in map(np.random.default_rng, range(40))
    ]
    A, b = map(np.stack, zip(*draws, strict=True))
    x = jax.vmap(solve)(A, b).x
    # At the optimum the ball is tight, and Aᵀ(b − Ax), scaled to a largest entry of 1, is a subgradient of
    # ‖x‖₁.
    residual = b - np.einsum("kij,kj->ki", A, x)
    pull = np.einsum("kij,ki->kj", A, residual)
    close(np.linalg.norm(residual, axis=1), 0.8, 1e-8)
    close(np.sum(pull * x, axis=1) / np.abs(pull).max(axis=1), np.abs(x).sum(axis=1), 1e-7)


@pytest.mark.lengthy
@pytest.mark.x64_off
def test_newton_steps_in_float32_on_request():
    def first(y):
        problem = dp.Problem(
            prox.SquaredDistance(y) + prox.NonNegative(), dp.Equal(np.ones(3, np.float32), 1)
        )
        return dp.solve(problem, dp.AdaptiveALM(newton_dtype="float32"), throw=False).x[0]

    y = jnp.array([0.9, 0.5, -1.0])
    assert "f64" not in lowered_text(jax.grad(first), y, platform="cuda")
    value, gradient = jax.value_and_grad(first)(y)
    close([value, *gradient], [0.7, 0.5, -0.5, 0], 1e-4)


def test_float32_newton_steps_refuse_wider_data():
    with pytest.raises(ValueError, match="needs float32 data"):
        dp.solve(dp.problems.basis_pursuit(np.ones((1, 2)), 1), dp.AdaptiveALM(newton_dtype="float32"))


@pytest.mark.lengthy
@pytest.mark.x64_off
def test_the_plan_holds_on_every_platform():
    A = sp.random(6000, 8000, 4.2e-4, rng=0, dtype=np.float32).tocsr()
    problem = dp.Problem(prox.SquaredDistance(np.ones(8000, np.float32)), dp.AtMost(A, 1))
    assert len({dp.strategy(problem, platform=platform).engine for platform in ("cpu", "gpu", "tpu")}) == 1
    assert "stablehlo.while" in lowered_text(lambda p: dp.solve(p, throw=False).x, problem, platform="cuda")


@pytest.mark.slow
def test_a_factor_serves_a_bcoo_that_is_an_argument_of_jit():
    A = BCOO.from_scipy_sparse(sp.diags([1.0, -1.0], [0, 1], (199, 200)).tocoo())

    def problem(A):
        return dp.Problem(prox.SquaredDistance(jnp.ones(200)) + prox.NonNegative(), dp.Equal(A, 1))

    x = jax.jit(lambda A, factor: dp.solve(problem(A), factor=factor).x)(A, dp.factorize(problem(A)))
    close(x, np.arange(200)[::-1], 1e-4)


@pytest.mark.lengthy
def test_nothing_lowered_for_a_tpu_reads_the_bits_of_a_float64():
    def loss(b):
        return dp.solve(dp.Problem(prox.L1(), dp.Equal(np.tri(2, 4), b)), throw=False).x[0]

    lines = lowered_text(jax.grad(loss), jnp.ones(2), platform="tpu").splitlines()
    assert [
        line for line in lines if "f64" in line and ("bitcast" in line or "reduce_precision" in line)
    ] == []


@pytest.mark.x64_off
@pytest.mark.filterwarnings("error")
def test_a_function_gives_no_float64_warning():
    problem = dp.Problem(prox.SquaredDistance(), dp.Equal(operators.Function(lambda x: x[:2], 4), 1))
    assert dp.strategy(problem).newton_dtype == "float64"


@pytest.mark.lengthy
def test_a_product_far_below_its_barrier_does_not_block_the_path():
    nodes, mu = np.arange(25).reshape(5, 5), 0.1
    tails, heads = np.r_[nodes[:, :-1].flat, nodes[:-1].flat], np.r_[nodes[:, 1:].flat, nodes[1:].flat]
    A, b = (np.eye(25)[tails] - np.eye(25)[heads]).T[:-1], np.eye(24)[0]
    costs, changes = np.random.default_rng(0).uniform(0.3, 4, (2, 64, 40))

    def route(cost):
        return dp.solve(dp.problems.linear_program(cost, A=A, b=b, lb=0), derivative=dp.Smoothed(mu)).x

    def barrier_tangent(cost, change):
        """By damped Newton steps on the dual, in which x = μ / (c + Aᵀν)."""
        nu = np.zeros(24)
        for _ in range(500):
            x = mu / (cost + A.T @ nu)
            normal, residual = A * x**2 / mu @ A.T, A @ x - b
            step = np.linalg.solve(normal, residual)
            nu += step / (1 + np.sqrt(abs(step @ residual) / mu))
        return x**2 / mu * (A.T @ np.linalg.solve(normal, A @ (x**2 / mu * change)) - change)

    _, tangents = jax.jvp(jax.vmap(route), (costs,), (changes,))
    close(tangents, np.array(list(map(barrier_tangent, costs, changes))), 1e-4)


@pytest.mark.parametrize("side", [1, 2, 9, 40])
@pytest.mark.parametrize("shift", [_shift_by_sturm, _shift_by_eigenvalues])
def test_a_semidefinite_step_stops_just_short_of_the_boundary(shift, side):
    rng = np.random.default_rng(side)
    M = rng.standard_normal((4, 6, side, side)) * 10.0 ** np.arange(-1, 5)[:, None, None]
    M = M + M.swapaxes(-1, -2)
    M[0] *= np.eye(side)  # nothing beside the diagonal, so a pivot may be 0 / 0
    M[1] = M[1] * 1e-9 - np.eye(side)  # one cluster, as near the solution
    least = np.maximum(-np.linalg.eigvalsh(M)[..., 0], 0.6)
    found = np.maximum(jax.jit(shift)(M), 0.6)
    assert np.all((least * (1 - 1e-12) <= found) & (found <= least * 1.005))
