"""A warm start must not cut the derivative of `Unrolled` short."""

import jax
import jax.numpy as jnp
import pytest

import dpalm_jax as dp
from dpalm_jax import prox

from ..helpers import close


@pytest.mark.slow
@pytest.mark.x64_off
def test_a_solve_that_converges_from_a_warm_start_has_the_exact_derivative():
    def onto_simplex(y, **options):
        problem = dp.Problem(prox.SquaredDistance(y) + prox.NonNegative(), dp.Equal(jnp.ones(4), 1.0))
        return dp.solve(problem, **options)

    y = jnp.array([0.6, 0.2, 0.3, -1.0])
    start = onto_simplex(y)
    gradient = jax.jit(jax.grad(lambda y: onto_simplex(y, init=start, derivative=dp.Unrolled()).x[0]))
    for move in (0.0, 1e-3, 0.1):
        close(gradient(y.at[1].add(move)), [2 / 3, -1 / 3, -1 / 3, 0], 1e-3)
