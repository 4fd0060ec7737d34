"""A P that is too large to factor is still checked for negative curvature."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental.sparse import BCOO

import dpalm_jax as dp
from dpalm_jax import prox
from dpalm_jax.prox.numerics._semidefinite import has_negative_curvature

SIZE = 5200


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_products_alone_tell_an_indefinite_matrix_from_a_singular_one(dtype):
    @jax.jit
    def found(diagonal, beside, units):
        def product(x):
            x = units * x
            return units * (diagonal * x + beside * jnp.roll(x, 1) + jnp.roll(beside * x, -1))

        return has_negative_curvature(product, diagonal * units**2)

    ones, first = np.ones(SIZE, dtype), (np.arange(SIZE) < 3).astype(dtype)
    for units in ones, 1e-3 * ones, (10 ** np.sin(np.arange(SIZE))).astype(dtype):
        assert not found(2 * ones, -ones, units)  # a Laplacian, which is singular
        assert not found(0 * ones, 0 * ones, units) and not found(first, 0 * ones, units)
        assert found(1.98 * ones, -ones, units) and found(0 * ones, ones, units)
        assert found(ones, 0.7 * first, units)  # in one small block, none of whose pairs shows it


@pytest.mark.slow
@pytest.mark.x64_off
def test_an_indefinite_matrix_with_a_hidden_pattern_is_invalid():
    @jax.jit
    def status(P):
        return dp.solve(dp.Problem(prox.Quadratic(P) + prox.Box(-2, 2)), throw=False).status

    for diagonal, expected in (1.5, dp.Status.INVALID_DATA), (2.0, dp.Status.SOLVED):
        P = scipy.sparse.diags([1.0, diagonal, 1.0], [-1, 0, 1], (SIZE, SIZE), "coo", np.float32)
        assert status(BCOO.from_scipy_sparse(P)) == expected
