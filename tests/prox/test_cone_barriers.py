"""The prox of the exponential and power cones' barriers, at every scale."""

import decimal

import jax
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import dpalm_jax as dp
from dpalm_jax import prox

from .probes import quick_jit

COUNT = 300
ALPHA = np.linspace(0.02, 0.98, COUNT, dtype=np.float32).astype(float)
CONES = {"exponential": prox.ExponentialCone(), "power": prox.PowerCone(ALPHA)}

every_cone = pytest.mark.parametrize("name", CONES)
both_widths = pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])


def planted(name, decades):
    """v = x + t ∇F(x) and t, for points x at all distances from the boundary. ∇F is taken to 60 digits."""
    rng, rows = np.random.default_rng(0), []
    with decimal.localcontext(prec=60):
        for alpha in map(decimal.Decimal, ALPHA):
            a, b, share, pull = map(decimal.Decimal, 10 ** (decades * rng.uniform(-1, [0.3, 0.3, 0, 0.5])))
            if name == "exponential":
                slack, ratio = share, (b / a).ln()
                x, t = (a * ratio - slack, a, b), pull * slack
                gradient = 1 / slack, (1 - ratio) / slack - 1 / a, -(a / slack + 1) / b
            else:
                square = a ** (2 * alpha) * b ** (2 - 2 * alpha)
                slack, z = share * square, ((1 - share) * square).sqrt() * int(rng.choice([-1, 1]))
                x, t = (a, b, z), pull * share
                gradient = (
                    -(2 * alpha / share + 1 - alpha) / a,
                    -((2 - 2 * alpha) / share + alpha) / b,
                    2 * z / slack,
                )
            rows.append([*x, *(entry + t * slope for entry, slope in zip(x, gradient, strict=True)), t])
    return np.split(np.array(rows, float), [3, 6], axis=1)


def prox_of(name):
    return lambda v, t: CONES[name]._with_barrier(1.0).prox(v, t)


@every_cone
@both_widths
def test_planted_points_are_found_to_rounding(name, dtype):
    function = quick_jit(prox_of(name))
    for decades in (1, 4, 10):
        for scale in (1e-5, 1, 1e5):
            x, v, t = planted(name, decades)
            found = function((scale * v).astype(dtype), (scale**2 * t).astype(dtype))
            size = np.abs(v).max(axis=1, keepdims=True) + np.sqrt(t)
            assert np.max(np.abs(np.asarray(found, float) / scale - x) / size) < 32 * np.finfo(dtype).eps


@pytest.mark.slow
@every_cone
@both_widths
def test_derivatives_agree_with_differences(name, dtype):
    _, v, t = planted(name, 1)
    v[::5, 2] = 0
    rng = np.random.default_rng(1)
    dv, dt = rng.normal(size=v.shape), t * rng.normal(size=t.shape)

    def orders(s):
        def along(s):
            return prox_of(name)(
                v.astype(s.dtype) + s * dv.astype(s.dtype), t.astype(s.dtype) + s * dt.astype(s.dtype)
            )

        (x, first), (_, second) = jax.jvp(lambda s: jax.jvp(along, (s,), (s**0,)), (s,), (s**0,))
        return x, first, second

    orders, h = quick_jit(orders), 1e-5
    differences = (np.array(orders(np.float64(h))) - np.array(orders(np.float64(-h)))) / (2 * h)
    assert_allclose(
        orders(dtype(0))[1:], differences[:2], atol=2e-4 if dtype is np.float32 else 1e-6, rtol=1e-4
    )


@pytest.mark.slow
@pytest.mark.parametrize("cone", [prox.ExponentialCone(), prox.PowerCone(0.3)])
def test_third_derivatives_agree_with_differences(cone):
    def along(s):
        return cone._with_barrier(0.3).prox(np.array([0.4, -0.2, 0.7]) + s * np.array([1, 2, -1]), 1 + s)

    second, h = jax.jacfwd(jax.jacfwd(along)), 1e-5
    ahead, behind = map(quick_jit(second), (h, -h))
    assert_allclose(quick_jit(jax.jacfwd(second))(0.0), (ahead - behind) / (2 * h), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cone", "barrier"),
    [
        (prox.ExponentialCone(), lambda x, y, z: -np.log((y * np.log(z / y) - x) * y * z)),
        (prox.PowerCone(0.3), lambda x, y, z: -np.log((x**0.6 * y**1.4 - z * z) * x**0.7 * y**0.3)),
    ],
)
def test_smoothed_has_the_derivative_of_the_barrier_problem(cone, barrier):
    v, direction, mu, h = np.array([0.5, 1.0, 2.0]), np.array([1.0, -0.5, 0.7]), 0.1, 1e-5

    def reference(v):
        def gradient(x):  # by a complex step, which is exact to rounding
            return x - v + mu * barrier(*(x[:, None] + 1e-30j * np.eye(3))).imag / 1e-30

        start = np.array(cone._with_barrier(mu).prox(v, 1.0)).round(2)
        return scipy.optimize.fsolve(gradient, start, xtol=1e-12)

    def nearest(v):
        return dp.solve(dp.Problem(cone + prox.SquaredDistance(v)), derivative=dp.Smoothed(mu)).x

    expected = (reference(v + h * direction) - reference(v - h * direction)) / (2 * h)
    assert_allclose(jax.jvp(nearest, (v,), (direction,))[1], expected, atol=1e-4)
