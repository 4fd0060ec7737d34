"""`init` on curved problems: from no solution, from their own and from a neighbour's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dpalm_jax as dp
from dpalm_jax import prox

DIRECTION, CHANGE = np.array([2.0, -1, 2]) / 3, np.array([1.0, 0.5, -0.25])
SLOPE = (CHANGE - DIRECTION * (DIRECTION @ CHANGE)) / 3  # of a projection from three radii away


def in_sublevel(y, centre, radius):
    ball = prox.Sublevel(lambda x: (x - centre) @ (x - centre) - radius**2)
    return dp.Problem(prox.SquaredDistance(y) + ball)


def in_cone_rows(y, centre, radius):
    return dp.Problem(prox.SquaredDistance(y), dp.InSet(np.eye(3), centre, prox.L2Ball(radius)))


def check_warm_projections(model, balls, *solver, roundings=4, **options):
    def project(y, centre, radius, init):
        solution = dp.solve(model(y, centre, radius), *solver, init=init, **options)
        return solution.x, solution

    @jax.jit
    def run(y, *others):
        return jax.jvp(lambda y: project(y, *others), (y,), (jnp.asarray(CHANGE, y.dtype),), has_aux=True)

    like = jax.eval_shape(lambda: dp.solve(model(jnp.ones(3), jnp.ones(3), 1.0), *solver))
    blank = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), like)
    for centre, radius in balls:
        ball = jnp.zeros(3) + centre, jnp.asarray(radius)
        y = ball[0] + 3 * radius * DIRECTION
        own, neighbours = (run(each, *ball, blank)[2] for each in (y, y + 0.2 * radius * CHANGE))
        allowed = 1e-4 + roundings * np.finfo(y.dtype).eps * np.max(centre) / radius
        for init in (blank, own, neighbours):
            x, slope, _ = run(y, *ball, init)
            np.testing.assert_allclose((x - ball[0]) / radius, DIRECTION, rtol=0, atol=allowed)
            np.testing.assert_allclose(slope, SLOPE, rtol=0, atol=allowed)


@pytest.mark.slow
@pytest.mark.x64_off
@pytest.mark.parametrize("options", [{}, {"rtol": 1e-4}], ids=["default tolerance", "rtol"])
def test_a_warm_projection_on_a_sublevel_set_holds_far_away_at_zero_and_when_tiny(options):
    check_warm_projections(in_sublevel, [(4096.0, 1.0), (-DIRECTION, 1.0), (0.0, 2.0**-20)], **options)


@pytest.mark.parametrize("f", [prox.Sublevel(lambda x: x @ x - 1), prox.Smooth(jax.nn.logsumexp)])
def test_the_interior_point_leads_where_each_prox_would_factor_a_hessian(f):
    rows = dp.AtMost(np.random.default_rng(0).standard_normal((128, 256)), 1.0)
    assert dp.strategy(dp.Problem(prox.SquaredDistance(np.ones(256)) + f, rows)).engine == "interior point"


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"rtol": 1e-6}], ids=["default tolerance", "rtol"])
def test_the_interior_point_has_its_derivative_after_a_start_that_is_already_solved(options):
    check_warm_projections(in_cone_rows, [(1.0, 2.0)], dp.InteriorPoint(), **options)


@pytest.mark.slow
@pytest.mark.x64_off
def test_the_papers_steps_do_not_stop_outside_a_far_ball():
    check_warm_projections(in_cone_rows, [(4096.0, 1.0)], dp.RestartedALM(), roundings=8)  # all in float32
