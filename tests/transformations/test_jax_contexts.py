"""Refs, named axes, `checkify` and transfer guards act around a solve as they do in plain JAX."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import checkify

import dpalm_jax as dp
from dpalm_jax import operators, prox
from dpalm_jax._jax._tracing import trace

from ..helpers import close

pytestmark = pytest.mark.x64_off

needs_batched_refs = pytest.mark.skipif(
    jax.__version_info__ < (0, 12), reason="JAX cannot batch its transpose"
)

X = np.float32([1, 2, 3])


def least(matvec, total=6.0):
    """For matvec(x) = gain · Σx, each entry is total / (3 gain)."""
    return dp.solve(dp.Problem(prox.SquaredDistance(), dp.Equal(operators.Function(matvec, 3), total))).x


@pytest.mark.lengthy
@pytest.mark.parametrize(
    "in_a_loop", [False, pytest.param(True, marks=[needs_batched_refs, pytest.mark.slow])]
)
def test_a_ref_is_read_at_each_call(in_a_loop):
    gain = jax.new_ref(jnp.array(1.0))

    def matvec(x):
        if not in_a_loop:
            return gain[...] * x.sum()[None]
        return jax.lax.fori_loop(0, 3, lambda i, total: total + gain[...] * x[i], jnp.zeros(1))

    close(least(matvec), [2, 2, 2], 1e-4)
    gain[...] = 4.0
    close(least(matvec), [0.5, 0.5, 0.5], 1e-4)


def test_a_gradient_passes_through_a_ref_and_a_write_is_refused():
    def value(weight):
        stored = jax.new_ref(weight)
        return trace(lambda x: stored[...] * x.sum(), X)(X)

    close(jax.jit(jax.grad(value))(2.0), 6)
    calls = jax.new_ref(jnp.array(0))
    with pytest.raises(TypeError, match="writes to a Ref"):
        trace(lambda x: (jax.ref.addupdate(calls, ..., 1), x)[1], X)


@pytest.mark.lengthy
def test_each_item_has_its_own_axis_index_and_the_sum_over_all():
    def item(share):
        @jax.jit
        def matvec(x):
            return (jax.lax.axis_index("items") + jax.lax.psum(share, "items")) * x.sum()[None]

        return least(matvec)[0]

    close(jax.vmap(item, axis_name="items")(jnp.array([0.25, 0.75])), [2, 1], 1e-4)


def test_a_function_that_joins_the_items_is_refused():
    with pytest.raises(TypeError, match="psum.*State them as one problem"):
        jax.vmap(lambda _: least(lambda x: jax.lax.psum(x, "items")), axis_name="items")(X)


@pytest.mark.lengthy
def test_checkify_reports_a_check_in_a_function():
    @jax.jit
    @checkify.checkify
    def checked(gain):
        def matvec(x):
            checkify.check(gain < 3, "gain {} is too high", gain)
            return gain * x.sum()[None]

        return least(matvec)

    error, x = checked(2.0)
    assert error.get() is None
    close(x, [1, 1, 1], 1e-4)
    assert "gain 4.0 is too high" in checked(4.0)[0].get()


class Smoothing(prox.Prox):
    weights: jax.Array

    def __call__(self, x):
        return jnp.sum(self.weights * x**2) / 2

    def prox(self, v, step):
        return jax.scipy.sparse.linalg.cg(lambda x: (1 + step * self.weights) * x, v)[0]


@pytest.mark.lengthy
def test_a_prox_may_solve_a_system_by_conjugate_gradients():
    x = dp.solve(dp.Problem(Smoothing(jnp.asarray(X)), dp.Equal(np.ones(3), 11))).x
    close(x, [6, 3, 2], 2e-3)


def test_constants_are_not_transfers():
    layer = dp.layers.ProjectionLayer(dp.Equal(np.ones((1, 3)), 1))

    def solves(y):
        terms = [
            dp.Equal(np.ones((1, 3)), 1),
            dp.AtMost(operators.Sparse([0], [1], [2.0], (1, 3)), 1),
            dp.AtMost(operators.sparsify(jnp.diag)(y), 9),
            dp.AtLeast(operators.Selection(np.array([0]), 3), 0),
            dp.AtLeast(operators.Function(lambda x: X * x, 3), -9),
        ]
        return dp.solve(dp.Problem(prox.Quadratic(np.eye(3), y), terms)).x + layer(y)

    y = jnp.asarray(X)
    with jax.transfer_guard("disallow"):
        jax.jit(solves).lower(y)
