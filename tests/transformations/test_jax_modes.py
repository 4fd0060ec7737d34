"""Features of the solver together with JAX's own modes."""

import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dpalm_jax as dp
from dpalm_jax import prox

from ..helpers import ROOT, SOLVE_ERROR, close, lowered_text, tensor_shapes


def on_a_line(b):
    return dp.Problem(prox.NonNegative(), dp.Equal([1, 1], b))


@pytest.mark.x64_off
@pytest.mark.parametrize("output", ["objective", pytest.param("steps", marks=pytest.mark.slow)])
def test_a_failure_raises_whichever_output_is_used(output):
    with pytest.raises(SOLVE_ERROR, match="INFEASIBLE"):
        jax.jit(lambda b: getattr(dp.solve(on_a_line(b)), output))(-1.0).block_until_ready()


@pytest.mark.slow
def test_a_failure_is_nan_and_prints_where_equinox_is_told_not_to_raise():
    code = "from dpalm_jax import *; print(solve(Problem(prox.NonNegative(), Equal([1, 1], -1))))"
    environment = os.environ | {"EQX_ON_ERROR": "nan"}
    assert "objective=nan" in subprocess.check_output(
        [sys.executable, "-c", code], env=environment, cwd=ROOT, text=True
    )


@pytest.mark.lengthy
@pytest.mark.x64_off
def test_smoothed_respects_the_solvers_options():
    def loss(A):
        problem = dp.Problem(prox.Linear(jnp.ones(400)) + prox.NonNegative(), dp.Equal(A, 1))
        solver = dp.AdaptiveALM(linear_solver="cg", memory_limit=10_000)
        return dp.solve(problem, solver, derivative=dp.Smoothed(0.1)).x[0]

    shapes = tensor_shapes(lowered_text(jax.grad(loss), jnp.ones((20, 400))))
    assert max(map(np.prod, shapes)) == 20 * 400


@pytest.mark.slow
def test_a_start_from_another_solver_with_least_squares():
    rng = np.random.default_rng(0)
    F, y = rng.standard_normal((8, 3)), rng.standard_normal(8)
    problem = dp.Problem(prox.LeastSquares(F, y), dp.Equal(np.ones(3), 1))
    expected = np.linalg.solve(np.block([[F.T @ F, np.ones((3, 1))], [np.ones(3), 0]]), np.r_[F.T @ y, 1])[:3]
    adaptive = dp.solve(problem, init=dp.solve(problem, dp.DualPrimalALM(1.0), rtol=1e-11, atol=1e-11))
    textbook = dp.solve(problem, dp.DualPrimalALM(1.0), init=adaptive)
    close([adaptive.x, textbook.x], [expected] * 2)
    assert adaptive.steps <= 1 and textbook.steps == 1


@pytest.mark.slow
@pytest.mark.parametrize("solver", [dp.AdaptiveALM(), dp.DualPrimalALM(1.0)], ids=["default", "textbook"])
@pytest.mark.parametrize("cone", [prox.NonNegative(), prox.ExponentialCone()], ids=["orthant", "exponential"])
def test_strict_promotion_and_debug_nans(solver, cone):
    def middle(y):
        problem = dp.Problem(prox.SquaredDistance(y) + cone, dp.Equal([0.0, 1, 1], 10))
        return dp.solve(problem, solver).x[1]

    with jax.numpy_dtype_promotion("strict"), jax.debug_nans(True):
        value, gradient = jax.value_and_grad(middle)(jnp.array([0.5, 2, 6]))
    close([value, *gradient], [3, 0, 0.5, -0.5], 1e-4)
