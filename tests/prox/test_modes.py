"""JAX's strict and debugging modes, half precision, and bounds that stand for none."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from dpalm_jax import prox

from .cases import CASES, slow_but, smoothed
from .probes import quick_jit


def differentiate(f, v, step):
    """The prox, its derivatives in both modes and in everything, and the value there."""
    parameters, static = eqx.partition(f, eqx.is_inexact_array)

    def function(parameters, v, step):
        return eqx.combine(parameters, static).prox(v, step)

    primals = parameters, v, step
    x, tangent = jax.jvp(function, primals, jax.tree.map(jnp.ones_like, primals))
    return x, tangent, jax.vjp(function, *primals)[1](x), f(x)


@pytest.mark.parametrize(
    "name", slow_but("Box", "LeastSquares", "NuclearBall", "PowerCone", "norms and boxes")
)
@pytest.mark.parametrize(
    "dtype", [np.float32, pytest.param(np.float64, marks=[pytest.mark.slow, pytest.mark.exhaustive])]
)
def test_strict_promotion(name, dtype):
    f, shape, _ = CASES[name]
    with jax.numpy_dtype_promotion("strict"):
        x, tangent, _, value = jax.eval_shape(lambda: differentiate(f, jnp.ones(shape, dtype), 0.5))
    assert x.dtype == tangent.dtype == value.dtype == dtype


# The derivative of the exponential's prox in a factor of zero overflows.
@pytest.mark.parametrize("name", slow_but(among=[name for name in CASES if name != "exponential"]))
def test_no_operation_gives_nan(name):
    f, shape, _ = CASES[name]
    v = np.random.default_rng(0).normal(size=shape)
    with jax.debug_nans(True):  # outside jit, so that it sees every operation
        for point in (v, -v, 0 * v, np.round(v), 1e4 * v):
            for factor in (1.0, 0.0):
                differentiate(factor * f, point, 0.5)


def test_no_operation_gives_nan_in_the_projection_on_the_exponential_cone():
    v = np.stack(np.meshgrid(*[[-1.0, 0, 2]] * 3), axis=-1)
    with jax.debug_nans(True):
        prox.ExponentialCone().prox(v, 1.0)


@pytest.mark.parametrize("dtype", [jnp.bfloat16, pytest.param(jnp.float16, marks=pytest.mark.slow)])
@pytest.mark.parametrize(
    ("f", "spectrum", "value"),
    [
        (prox.PSDCone(), [3, 0], 0),
        (prox.NegLogDet(4), [4, 1], -4 * np.log(4)),
        (prox.Nuclear(), [2, -2], 4),
        (prox.NuclearBall(2), [1, -1], 0),
    ],
)
def test_matrix_functions_in_half_precision(f, spectrum, value, dtype):
    def run(v):
        x, pull_back = jax.vjp(lambda v: f.prox(v, 1.0), v)
        return x, f(x), pull_back(x), f._support(x), f._recession(x)

    results = quick_jit(run)(jnp.array([[0, 3], [3, 0]], dtype))
    assert all(leaf.dtype == dtype and jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(results))
    vectors = np.array([[1, 1], [1, -1]]) / np.sqrt(2)
    assert_allclose(np.asarray(results[0], float), vectors * [spectrum] @ vectors.T, atol=0.02)
    assert float(results[1]) == pytest.approx(value, abs=0.05)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_bounds_from_1e20_on_are_none(dtype):
    lower, upper = np.array([[-1e20, -1e30, -9e19], [1e20, 1e30, 9e19]], dtype)
    v = np.array([-1e35, 1e35, 1e35], dtype)

    def run(lower, upper):
        box = prox.Box(lower, upper)
        gradients = jax.grad(lambda box: box.prox(v, 1.0).sum())(box)
        smooth = smoothed(box).prox(v, 1.0)
        return box.prox(v, 1.0), smooth, box._piecewise()[:2], box._support(jnp.sign(v)), gradients

    x, smooth, bounds, (e, support), gradients = quick_jit(run)(lower, upper)
    assert_array_equal([x, smooth], [[v[0], v[1], upper[2]]] * 2)
    assert_array_equal(bounds, [[-np.inf, -np.inf, lower[2]], [np.inf, np.inf, upper[2]]])
    assert_array_equal([*e, support], [0, 0, 1, upper[2]])
    assert_array_equal([gradients.lower, gradients.upper], [[0, 0, 0], [0, 0, 1]])
    assert_array_equal(jax.tree.leaves(prox.Box(lower, upper)), [lower, upper])
