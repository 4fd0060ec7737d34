"""Data that is all but zero, all but dependent or all but flat."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dpalm_jax as dp
from benchmarks import planted
from dpalm_jax import operators, prox

from ..helpers import close, each_engine


def with_tangents(build, points, changes, *others, **options):
    """For each item, x and its derivative along a change of the first argument."""

    def item(point, change, *others):
        return jax.jvp(lambda point: dp.solve(build(point, *others), **options).x, (point,), (change,))

    return jax.jit(jax.vmap(item))(*map(jnp.asarray, (points, changes, *others)))


@pytest.mark.lengthy
@each_engine
def test_a_rounded_zero_in_a_fit_is_no_unit():
    # Each F is a signed permutation below a row of zeros, with a speck in one place or across that row.
    exact = np.array([[[0, 0], [0, -1], [-1, 0]], [[0, 0], [1, 0], [0, 1]]] * 6, float)
    places = [(2, 1), (1, 1), (1, 0), (2, 0), (0, slice(None)), (0, 1)] * 2
    F = exact.copy()
    for matrix, place, speck in zip(F, places, np.repeat([np.cos(np.pi / 2), -4e-8], 6), strict=True):
        matrix[place] = speck
    y = np.tile([[2.1, 0.1, 1.35], [0.7, -0.4, -0.15], [2.1, -0.15, 0.35]], (4, 1))
    x, dx = with_tangents(
        lambda y, F: dp.Problem(prox.LeastSquares(F, y) + prox.Box(-1, 1)), y, np.ones_like(y), F
    )
    free = np.einsum("kij,ki->kj", exact, y)
    close(x, np.clip(free, -1, 1))
    close(dx, exact.sum(axis=1) * (np.abs(free) < 1))


@pytest.mark.lengthy
@each_engine
def test_only_one_side_of_a_narrow_band_is_active():
    A = np.array([[3.0, -3, 1, 0, -2], [0, 1, -2, 1, -3], [3, -3, -1, -1, -3]])
    y, widths = np.array([-1.0, 1, -5, -5, -3]), np.array([1e-6, 1e-8, 1e-11, 1e-12, 2.0**-52, 1e-30])
    x, dx = with_tangents(
        lambda width: dp.Problem(prox.SquaredDistance(y), dp.AtMost(np.r_[A, -A], width)),
        widths,
        np.ones_like(widths),
    )
    inverse = np.linalg.pinv(A)
    opening = inverse @ np.sign(y @ inverse)
    close(x, y - inverse @ A @ y + widths[:, None] * opening, 1e-8)
    close(dx[:2], [opening] * 2)


@pytest.mark.lengthy
@each_engine
def test_nearly_parallel_rows_are_not_taken_for_one():
    A = np.array([[[1, 1], [1, 1 + 2.0**-k]] for k in (15, 20, 25, 28)])
    x, dx = with_tangents(
        lambda b, A: dp.Problem(prox.SquaredDistance(np.zeros(2)), dp.Equal(A, b)),
        A @ [1, 3],
        A[:, 0] * [1, 0],
        A,
    )
    close(x, [[1, 3]] * 4, 1e-5)
    close(dx / np.linalg.inv(A)[..., 0], np.ones((4, 2)), 1e-4)


@pytest.mark.lengthy
@each_engine
def test_a_faint_curvature_places_x_and_its_derivative():
    def posture(rest, weight):
        return dp.problems.quadratic_program(1 + weight * jnp.eye(2), -0.5 - weight * rest, lb=-1, ub=1)

    weights = 2.0 ** -np.array([20, 30, 36, 39])
    x, dx = with_tangents(posture, [[0.25, -0.25]] * 4, [[1.0, 0]] * 4, weights)
    close(x, [[0.5, 0]] * 4, 2e-3)
    close(dx, [[0.5, -0.5]] * 4, 2e-3)


@pytest.mark.slow
@pytest.mark.x64_off
def test_an_offset_does_not_decide_the_kinks_of_a_trend():
    v, D = np.abs(np.arange(101) - 50.0), np.diff(np.eye(101), 2, axis=0)
    y = np.array([0, 10, 1000, 10000])[:, None] + v / 128
    x, dx = with_tangents(
        lambda y: dp.Problem(prox.SquaredDistance(y), dp.Penalty(np.float32(D), 0, prox.L1(75))),
        y,
        [v] * 4,
        solver=dp.RestartedALM(),
    )
    # The trend has v's one kink, whose size is 2 for each unit of v.
    centred = v - v.mean()
    assert np.abs(np.float64(x) - y + 150 * centred / (centred @ centred)).max() < 1e-3
    assert np.abs(np.float64(dx) - v).max() < 0.5


@pytest.mark.lengthy
@pytest.mark.x64_off
def test_light_weights_behind_an_operator_place_their_variables():
    pairs, weights = operators.Function(lambda x: x[::2] - x[1::2], 2000), np.ones((3, 2000))
    weights[0, :2], weights[1, 0], weights[2, 1000:] = 1e-6, 1e-6, 1e-5
    c = np.random.default_rng(0).standard_normal(weights.shape)
    x, dx = with_tangents(
        lambda c, w: dp.Problem(prox.SquaredDistance(c, w), dp.Equal(pairs, 0)),
        c,
        c,
        weights,
        solver=dp.AdaptiveALM(linear_solver="cg"),
    )
    means = np.average(c.reshape(3, -1, 2), axis=2, weights=weights.reshape(3, -1, 2))
    close(x, means.repeat(2, axis=1), 1e-3)
    close(dx, means.repeat(2, axis=1), 1e-2)


@pytest.mark.slow
@pytest.mark.x64_off
@pytest.mark.parametrize(("family", "solver"), [("chain", dp.InteriorPoint), ("dense_qp", dp.ActiveSet)])
def test_a_derivative_from_float32_steps_is_right_or_nan(family, solver):
    outcomes = planted.judge(family, 0, 256, np.float32, solver(newton_dtype="float32"))
    errors = np.array([each.gradient_error for each in outcomes if each.status == "SOLVED"])
    assert np.nanmax(errors) < 0.05 and np.isfinite(errors).sum() > 180
