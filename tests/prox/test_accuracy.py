"""Root-finding reaches machine precision at every scale, and the solvers' bounds are tight."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from dpalm_jax import prox
from dpalm_jax.prox.functions._elementary import Power

from .cases import Cubic, c, w, y
from .probes import probe, quick_jit

both_widths = pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=pytest.mark.slow)])


def scattered(dtype, shape, decades=8):
    rng = np.random.default_rng(0)
    v = rng.normal(size=shape) * 10 ** rng.uniform(-decades, decades, shape)
    return v.astype(dtype), (10 ** rng.uniform(-8, 8, shape)).astype(dtype)


def bisect(slope, lower, upper):
    for _ in range(150):
        middle = (lower + upper) / 2
        with np.errstate(all="ignore"):
            below = slope(middle) < 0
        lower, upper = np.where(below, middle, lower), np.where(below, upper, middle)
    return middle


@both_widths
@pytest.mark.parametrize(
    ("f", "gradient", "lower", "upper"),
    [
        (prox.Logistic(), lambda x: 1 / (1 + np.exp(-x)), -1e10, 1e10),
        (prox.NegativeEntropy(), lambda x: np.log(x) + 1, 0, 1e10),
        (prox.LogBarrier(), lambda x: -1 / x, 0, 1e10),
        (Power(jnp.asarray(1.0), 2.5), lambda x: 2.5 * x**1.5, 0, 1e10),
        (Power(jnp.asarray(1.0), 1.7), lambda x: 1.7 * x**0.7, 0, 1e10),
        (Power(jnp.asarray(1.0), -1.0), lambda x: -(x**-2), 0, 1e10),
        (prox.Box(0, 3)._with_barrier(1.0), lambda x: 1 / (3 - x) - 1 / x, 0, 3),
        (prox.Box(-1e30, 0)._with_barrier(1.0), lambda x: -1 / x, -1e10, 0),
    ],
)
def test_scalar_roots(f, gradient, lower, upper, dtype):
    v, step = scattered(dtype, 2000)
    x = np.asarray(quick_jit(lambda v, step: f.prox(v, step))(v, step))
    # The answer lies between the exact ones for slightly smaller and slightly larger data.
    error = 8 * np.finfo(dtype).eps
    low, high = (
        bisect(lambda x, u=u: x - u + step * gradient(x), np.full(v.shape, float(lower)), float(upper))
        for u in (v.astype(float) + side * error * np.abs(v) for side in (-1, 1))
    )
    margin = error * (np.abs(x) + (isinstance(f, prox.Logistic))) + 1e-30
    assert np.all((low - margin <= x) & (x <= high + margin))


@both_widths
@pytest.mark.parametrize("cone", [prox.ExponentialCone(), prox.PowerCone(np.linspace(0.02, 0.98, 2000))])
def test_cone_projections_satisfy_moreaus_decomposition(cone, dtype):
    v = scattered(dtype, (2000, 3), decades=4)[0]
    v[::7, 0] = v[::11, 1] = v[::13, 2] = 0
    x = np.asarray(quick_jit(lambda v: cone.prox(v, 1.0))(v), float)
    size = np.abs(v).max(axis=1, keepdims=True).astype(float) + 1e-30
    x, normal, error = x / size, (x - v) / size, 16 * np.finfo(dtype).eps
    assert np.abs(np.sum(x * normal, axis=1)).max() < error
    # Moved inward by the error, x must be in the cone and the normal in its dual.
    if isinstance(cone, prox.ExponentialCone):
        (a, b, c), (p, q, r) = (x + error * np.array([-1, 1, 1])).T, (normal + error * np.array([-1, 1, 1])).T
        assert np.all(a <= b * np.log(c / b)) and np.all(-q <= -p * (1 + np.log(r / -p)))
    else:
        powers = np.stack([cone.alpha, 1 - cone.alpha], axis=1)
        for point, scale in ((x, 1), (normal, powers)):
            assert np.all(np.prod(((point[:, :2] + error) / scale) ** powers, axis=1) >= np.abs(point[:, 2]))


@both_widths
@pytest.mark.parametrize("f", [prox.Simplex(), prox.Simplex()._with_barrier(1.0)])
def test_the_simplex_keeps_its_total_however_far_the_point(f, dtype):
    sizes, steps = scattered(dtype, 200)
    v = (sizes[:, None] * np.random.default_rng(0).normal(size=(200, 30))).astype(dtype)
    x = np.asarray(quick_jit(jax.vmap(lambda v, step: f.prox(v, step)))(v, steps), float)
    assert x.min() >= 0
    assert_allclose(x.sum(axis=1), 1, rtol=16 * np.finfo(dtype).eps)


D = np.array([1.0, -2.0, 3.0, -4.0])


@pytest.mark.parametrize(
    ("name", "e", "bound"),
    [
        ("Box", [1, 0, 0, 0], 0.7),
        ("NonNegative", [0, -2, 0, -4], 0),
        ("LogBarrier", [0, -2, 0, -4], 0),
        ("L1Ball", D, 6),
        ("L2Ball", D, 1.5 * np.sqrt(30)),
        ("simplex barrier", D, 4.5),
        ("Hyperplane", c * (c @ D) / (c @ c), 0.4 * (c @ D) / (c @ c)),
        ("orthant barrier", [0, -2, 0, -4], -2 * y[1] - 4 * y[3]),
        ("norms and boxes", [1, -2, 0, -4], 2.5),
    ],
)
def test_support_is_tight(name, e, bound):
    assert_allclose(np.append(*probe(name).support(D)), np.append(e, bound))


@pytest.mark.parametrize(
    ("name", "e", "slope"),
    [
        ("Linear", D, c @ D),
        ("Box", [0, -2, 3, -4], 0),
        ("Huber", D, 7),
        ("Logistic", D, w[0] + 3 * w[2]),
        ("box barrier", [0, -2, 3, -4], 3 * c[1:] @ D[1:]),
        ("Conjugate", D, 4.5),
    ],
)
def test_recession_is_tight(name, e, slope):
    assert_allclose(np.append(*probe(name).recession(D)), np.append(e, slope))


def test_a_singular_quadratic_recedes_along_its_null_space():
    e, slope = prox.Quadratic([[1, 1], [1, 1]], [1, 3])._recession(jnp.array([2.0, 0.0]))
    assert_allclose(np.append(e, slope), [1, -1, -2])


@pytest.mark.parametrize(
    ("f", "point", "value"),
    [
        (prox.NegativeEntropy(), [0.5, 3], np.exp(-0.5) + np.exp(2)),
        (prox.LogBarrier(), [-2], -1 - np.log(2)),
        (prox.LogBarrier(), [1], np.inf),
        (prox.Huber(), [0.5], 0.125),
        (prox.Huber(), [1.5], np.inf),
        (prox.Box(-1, np.inf), [-2], 2),
        (prox.Box(-1, np.inf), [2], np.inf),
        (prox.NuclearBall(2), [[3, 0], [0, -4]], 8),
        (prox.Conjugate(prox.Huber()), [3], 2.5),
        (prox.Hinge(2), [1.5, 0], 0),
        (prox.Pinball(0.3), [0.5], np.inf),
        (prox.L2Norm(5), [3, 4], 0),
        (prox.LInfNorm(5), [3, 4], np.inf),
        (prox.L2Ball(2), [3, 4], 10),
        (prox.L1Ball(2), [3, 4], 8),
        (Cubic(jnp.asarray(1.0)), [4], 16 / 3),
    ],
)
def test_conjugate_values(f, point, value):
    assert quick_jit(lambda: prox.Conjugate(f)(point))() == pytest.approx(value, rel=1e-9)
