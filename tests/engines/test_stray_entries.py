"""Planted problems with rounded zeros, on which the pivots must find the variables' units."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dpalm_jax as dp
from benchmarks.problems import planted

pytestmark = pytest.mark.slow


def solved(P, q, *constraints, init=None):
    is_linear = P is None
    build = dp.problems.linear_program if is_linear else lambda *rest: dp.problems.quadratic_program(P, *rest)
    return dp.solve(build(q, *constraints), init=init, throw=False)


def assert_right(items, solve, *arguments, checked=True):
    """`solve` takes an item's (P, q, G, h, A, b, lb, ub), with no P in an LP, and then the `arguments`."""
    (P, G, A), (q, h, b, lb, ub) = items.matrices, items.vectors
    solution = jax.jit(jax.vmap(solve))(P if P.any() else None, q, G, h, A, b, lb, ub, *arguments)
    x = np.asarray(solution.x)[:, : q.shape[1]] * items.scales.variables
    error = np.max(np.abs(x - items.x) / (1 + np.abs(items.x)), axis=1)
    is_right = np.asarray(solution.solved) & (error < planted.LIMITS[q.dtype.type][0])
    assert np.flatnonzero(checked & ~is_right).tolist() == []


@pytest.mark.parametrize(
    ("family", "count", "dtype"), [("stray_lp", 5000, np.float64), ("stray_qp", 8100, np.float32)]
)
def test_thousands_are_right(family, count, dtype, set_x64):
    """Among them are huge costs on variables whose entries then look like noise."""
    set_x64(dtype is np.float64)
    assert_right(planted.draw(family, 0, count, dtype), solved)


@pytest.mark.parametrize("family", ["stray_lp", "stray_qp"])
def test_a_poor_start_loses_nothing(family):
    items = planted.draw(family, 0, 1000)
    sides = np.random.default_rng(0).standard_normal(items.x.shape) > 0
    corner = np.nan_to_num(np.where(sides, items.vectors.ub, items.vectors.lb), posinf=0, neginf=0)
    assert_right(items, lambda *data: solved(*data[:-1], init=data[-1]), corner)


@pytest.mark.parametrize(
    ("family", "most", "dtype"), [("stray_lp", np.inf, np.float64), ("dense_lp", 100, np.float32)]
)
def test_slack_variables_in_any_units(family, most, dtype, set_x64):
    set_x64(dtype is np.float64)
    items = planted.draw(family, 0, 300, dtype)
    units = 2.0 ** np.random.default_rng(0).integers(-20, 20, items.vectors.h.shape)

    def with_slacks(P, q, G, h, A, b, lb, ub, gain, limit):
        rows = jnp.block([[G, jnp.diag(gain)], [A, jnp.zeros((len(b), len(h)))]])
        q, lb = (jnp.pad(v, (0, len(h))) for v in (q, lb))
        return solved(P, q, None, None, rows, jnp.r_[h, b], lb, jnp.r_[ub, limit])

    gains, limits = (v.astype(dtype) for v in (items.scales.inequalities * units, most / units))
    assert_right(items, with_slacks, gains, limits, checked=items.kind != "huge bounds")


def test_constraints_on_a_copy_that_has_no_cost():
    items = planted.draw("stray_qp", 0, 500)

    def with_copy(P, q, G, h, A, b, lb, ub):
        n, free = len(q), jnp.full_like(q, jnp.inf)
        rows = jnp.block([[0 * A, A], [jnp.eye(n), -jnp.eye(n)]])
        P, q, b = (jnp.pad(v, (0, n)) for v in (P, q, b))
        return solved(P, q, jnp.c_[0 * G, G], h, rows, b, jnp.r_[lb, -free], jnp.r_[ub, free])

    assert_right(items, with_copy, checked=items.scaling != "all")
