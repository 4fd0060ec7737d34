"""Curved functions and cones whose data differ by many decades, and data with an offset."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
import scipy.special

import dpalm_jax as dp
from benchmarks import curved, planted
from dpalm_jax import operators, prox

from ..helpers import close

pytestmark = pytest.mark.slow


@pytest.mark.x64_off
def test_a_masked_softmax():
    def first(cost):
        return dp.solve(dp.Problem(prox.Linear(cost) + prox.NegativeEntropy(), dp.Equal(jnp.ones(3), 1))).x[0]

    costs = jnp.array([[1, 2, mask] for mask in (20, 1e3, 1e6, 1e9, 1e18, 1e30)])
    x = scipy.special.softmax(-np.float64(costs), axis=1)
    values, gradients = jax.vmap(jax.value_and_grad(first))(costs)
    close(values, x[:, 0], 1e-5)
    close(gradients, x[:, :1] * (x - np.eye(3)[0]), 1e-4)


@pytest.mark.x64_off
def test_a_masked_entry_of_a_smoothed_lp():
    def first(cost):
        problem = dp.problems.linear_program(cost, A=jnp.ones(3), b=1, lb=0, ub=1)
        return dp.solve(problem, derivative=dp.Smoothed(0.1)).x[0]

    # With x = (t, 1 − t, 0), the barrier problem is min −t − 0.2 log(t (1 − t)).
    t = (0.6 + np.sqrt(1.16)) / 2
    slope = 1 / (0.2 / t**2 + 0.2 / (1 - t) ** 2)
    gradients = jax.vmap(jax.grad(first))(jnp.array([[1, 2, mask] for mask in (1e5, 1e7, 1e12)]))
    close(gradients, np.tile([-slope, slope, 0], (3, 1)), 1e-4)


@pytest.mark.parametrize("dtype", ["float32", pytest.param("float64", marks=pytest.mark.exhaustive)])
def test_a_cone_with_a_small_multiplier(dtype, set_x64):
    set_x64(dtype == "float64")

    def height(y, weight):
        objective = prox.SquaredDistance(jnp.append(0.0, y), jnp.stack([weight, 1, 1]))
        return dp.solve(dp.Problem(objective, dp.InSet(jnp.eye(3), 0, prox.SecondOrderCone()))).x[0]

    weights = np.geomspace(1, 1e-7, 32, dtype=dtype)
    values, gradients = jax.vmap(jax.value_and_grad(height), (None, 0))(jnp.array([3.0, 4.0]), weights)
    close(values, 5 / (1 + weights), 1e-3)
    close(gradients, np.outer(1 / (1 + weights), [0.6, 0.8]), 1e-2)


def test_a_product_in_a_cone_keeps_its_smaller_factor():
    def first(c, limit):  # max c·x with ‖x‖² ≤ t ≤ limit, as ‖(t − 1, 2x)‖ ≤ t + 1
        rows = np.array([[0, 0, 1.0], [0, 0, 1], [2, 0, 0], [0, 2, 0]])
        terms = [dp.InSet(rows, [-1.0, 1, 0, 0], prox.SecondOrderCone()), dp.AtMost([0, 0, 1.0], limit)]
        return dp.solve(dp.Problem(prox.Linear(jnp.append(-c, 0)), terms)).x[0] / jnp.sqrt(limit)

    limits = np.geomspace(1e-10, 1e10, 5)
    values, gradients = jax.vmap(jax.value_and_grad(first), (None, 0))(jnp.array([3.0, 4]), limits)
    close(values, np.full(5, 0.6), 1e-6)
    close(gradients, np.tile([0.128, -0.096], (5, 1)), 1e-5)


@pytest.mark.parametrize("offsets", [[0, 1e2, 1e4], [1e4]])
def test_an_offset_does_not_hide_the_knot_of_a_trend(offsets):
    v, D = np.abs(np.arange(101.0) - 50), sp.diags([1.0, -2, 1], [0, 1, 2], shape=(99, 101)).tocsr()

    def trend(offset):
        def fit(y):
            return dp.solve(dp.Problem(prox.SquaredDistance(y), dp.Penalty(D, 0, prox.L1(600.0)))).x

        x, dx = jax.jvp(fit, (offset + v / 16,), (v,))
        return x - offset, dx

    centred = v - v.mean()
    x, dx = jax.vmap(trend)(jnp.array(offsets))
    close(x, np.tile(v / 16 - 1200 * centred / (centred @ centred), (len(offsets), 1)), 1e-5)
    close(dx, np.tile(v, (len(offsets), 1)), 1e-4)


@pytest.mark.x64_off
def test_stiff_unbalanced_transport():
    kl = prox.NegativeEntropy(1e3) + prox.Linear(-1e3 * (1 + jnp.log(jnp.array([1.0, 1, 2, 2]))))
    objective = prox.Linear(jnp.array([[0, 0.1], [0.05, 0]])) + prox.NegativeEntropy(0.05)
    plan = dp.solve(dp.Problem(objective, dp.Penalty(operators.Marginals((2, 2)), 0, kl))).x
    # Every sum is all but √2, and the ratio of the two diagonals' entries is exp(0.15 / (2 · 0.05)).
    share = scipy.special.expit(1.5)
    close(plan, np.sqrt(2) * np.array([[share, 1 - share], [1 - share, share]]), 1e-3)


@pytest.mark.x64_off
def test_two_slow_steps_within_the_tolerance_do_not_end_the_path():
    """Item 15 has a cheap variable, which finds its place only far along the path."""
    outcomes = curved.outcomes("exponential_cone", "native", [219], np.float32, [curved.alone])
    assert {each.verdict for each in outcomes} == {planted.RIGHT}


@pytest.mark.parametrize(
    ("family", "route", "dtype"),
    [
        *((family, "native", np.float32) for family in curved.FAMILIES),
        ("entropy", "cones", np.float64),
        ("ball", "cones", np.float64),
        ("huber", "cones", np.float32),
        ("smoothed_lp", "atoms", np.float32),
        ("exponential", "atoms", np.float64),
        ("log_sum_exp", "atoms", np.float32),
        ("log_det", "atoms", np.float64),
        ("quartic_ball", "atoms", np.float32),
    ],
)
def test_no_planted_problem_is_silently_wrong(family, route, dtype, set_x64):
    set_x64(dtype is np.float64)
    outcomes = curved.outcomes(family, route, range(4), dtype, [curved.in_batch])
    assert [each for each in outcomes if each.verdict == planted.WRONG] == []
    assert sum(each.verdict == planted.LOUD for each in outcomes) <= 2
