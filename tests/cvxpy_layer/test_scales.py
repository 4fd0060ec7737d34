"""Models whose cone form is badly scaled, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dpalm_jax.cvxpy import CvxpyLayer

cp = pytest.importorskip("cvxpy")

pytestmark = pytest.mark.slow


def value_and_slope(layer, values):
    """The first entry of the output, and its derivative in the logarithm of each parameter's scale."""

    def first(scale, value):
        return layer(scale * value)[0].ravel()[0]

    return jax.jit(jax.vmap(jax.value_and_grad(first), (None, 0)))(1.0, jnp.asarray(values))


@pytest.mark.x64_off
def test_a_large_squared_bound_holds():
    x, y = cp.Variable(2), cp.Parameter(2)
    layer = CvxpyLayer(
        cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [cp.sum_squares(x) <= 4000**2]), [y], [x]
    )
    np.testing.assert_allclose(layer(jnp.array([12000.0, 16000]))[0], [2400, 3200], rtol=1e-3)


@pytest.mark.exhaustive
def test_a_large_squared_bound_has_its_gradient():
    x, c = cp.Variable(2), cp.Parameter(2)
    layer = CvxpyLayer(cp.Problem(cp.Maximize(c @ x), [cp.sum_squares(x) <= 1e6]), [c], [x])
    np.testing.assert_allclose(jax.grad(lambda c: layer(c)[0][0])(jnp.array([3.0, 4])), [128, -96], rtol=1e-3)


@pytest.mark.parametrize(("size", "dtype"), [(3, "float32"), (80, "float64")])
def test_a_square_below_a_variable_of_any_size(size, dtype, set_x64):
    """The cone holds t + 1 and t − 1. A long one is split."""
    set_x64(dtype == "float64")
    x, t, limit, c = cp.Variable(size), cp.Variable(), cp.Parameter(), np.arange(1.0, size + 1)
    problem = cp.Problem(cp.Maximize(c @ x), [cp.sum_squares(x) <= t, t <= limit])
    limits = np.array([1e-8, 1e-4, 1, 1e4, 1e8])
    first = np.sqrt(limits) / np.linalg.norm(c)
    results = value_and_slope(CvxpyLayer(problem, [limit], [x]), limits)
    np.testing.assert_allclose(results, [first, first / 2], rtol=1e-3)


@pytest.mark.x64_off
def test_squares_below_a_limit_of_any_size_in_cone_form():
    """The greatest 3x₀ + 4x₁ on the ellipse x₀² + 4x₁² ≤ v is √(13 v), at x₀ = 3 √(v / 13)."""
    x, v = cp.Variable(2), cp.Parameter()
    limit = cp.square(x[0]) + 4 * cp.sum_squares(x[1:]) <= v
    problem = cp.Problem(cp.Maximize(3 * x[0] + 4 * x[1]), [limit])
    layer, limits = CvxpyLayer(problem, [v], [x, *limit.dual_variables], atoms=False), np.logspace(-14, 14, 8)

    def results(scale, limit):
        x, dual = layer(scale * limit)
        return x[0], dual

    (first, dual), (slope, dual_slope) = jax.jit(
        jax.vmap(lambda limit: jax.jvp(lambda scale: results(scale, limit), (1.0,), (1.0,)))
    )(jnp.asarray(limits))
    np.testing.assert_allclose([first, 2 * slope], [3 * np.sqrt(limits / 13)] * 2, rtol=1e-3)
    np.testing.assert_allclose([dual, -2 * dual_slope], [np.sqrt(13 / limits) / 2] * 2, rtol=1e-3)


@pytest.mark.x64_off
def test_counts_of_any_size():
    b, y = cp.Variable(), cp.Parameter()
    counts = np.array([1e-5, 1, 1e5, 1e7])
    values, slopes = value_and_slope(CvxpyLayer(cp.Problem(cp.Minimize(cp.exp(b) - y * b)), [y], [b]), counts)
    np.testing.assert_allclose(values, np.log(counts), atol=1e-3)
    np.testing.assert_allclose(slopes, 1, rtol=1e-2)


@pytest.mark.exhaustive
@pytest.mark.x64_off
def test_the_inverse_of_a_covariance_of_any_size():
    X, C = cp.Variable((2, 2), symmetric=True), cp.Parameter((2, 2))
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.trace(C @ X) - cp.log_det(X))), [C], [X])
    scales = np.array([1e-4, 1, 1e4])
    values, slopes = value_and_slope(layer, np.multiply.outer(scales, [[2, 1], [1, 3]]))
    np.testing.assert_allclose(values, 0.6 / scales, rtol=1e-3)
    np.testing.assert_allclose(slopes, -0.6 / scales, rtol=1e-2)


@pytest.mark.exhaustive
def test_the_largest_ellipse_in_a_triangle_of_any_size():
    B, centre, b = cp.Variable((2, 2), PSD=True), cp.Variable(2), cp.Parameter()
    sides = zip(np.array([[-1.0, 0], [0, -1], [1, 1]]), (0, 0, b), strict=True)
    inside = [cp.norm(B @ a) + a @ centre <= limit for a, limit in sides]
    sizes = np.array([1e-5, 1, 1e4])
    results = value_and_slope(
        CvxpyLayer(cp.Problem(cp.Maximize(cp.log_det(B)), inside), [b], [centre]), sizes
    )
    np.testing.assert_allclose(results, [sizes / 3] * 2, rtol=1e-2)


@pytest.mark.exhaustive
def test_a_risk_budget_with_rare_scenarios():
    w, level, excess = cp.Variable(2), cp.Variable(), cp.Variable(4)
    R, p = cp.Parameter((4, 2)), cp.Parameter(4, nonneg=True)
    objective = cp.Minimize(level + p @ excess / 0.1 - cp.sum(cp.log(w)))
    layer = CvxpyLayer(cp.Problem(objective, [excess >= 0, excess >= -R @ w - level]), [R, p], [w])
    returns = np.array([[-0.04, -0.01], [0.03, 0.02], [0.01, -0.02], [0.02, -0.03]])
    np.testing.assert_allclose(
        layer(returns, np.array([0.5, 0.5 - 2e-9, 1e-9, 1e-9]))[0], [25, 100], rtol=1e-3
    )
