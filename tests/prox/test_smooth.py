"""`Smooth` and `Sublevel` by themselves. `test_contract.py` has the rest."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.special

from dpalm_jax import prox

from ..helpers import lowered_text, tensor_shapes

W = np.linspace(0.5, 1.5, 4)


def through_a_ref(x):
    copy = jax.new_ref(jnp.zeros_like(x))
    copy[...] = x
    return jnp.exp(copy[0] + copy[3])


@pytest.mark.parametrize(
    ("f", "separable"),
    [
        (jnp.exp, True),
        (lambda x: jnp.mean(jax.nn.softplus(W * x)) - W @ x, True),
        (lambda x: jnp.where(x > 0, x**3, 0) + jax.scipy.special.xlogy(x, x), True),
        (jax.jit(jax.checkpoint(lambda x: jnp.sum(jnp.cosh(x.reshape(2, 2))))), True),
        (lambda x: -jax.scipy.special.log_ndtr(x), True),
        (through_a_ref, False),
        (jax.nn.logsumexp, False),
        (lambda x: jnp.sum(x) ** 2, False),
        (lambda x: jnp.exp(x + x[::-1]), False),
        (lambda x: jnp.exp(x[:, None] - x[None]), False),
        (lambda x: jnp.exp(x.reshape(2, 2) + x.reshape(2, 2).T), False),
        (lambda x: jnp.exp(x.reshape(2, 2) + jax.lax.reshape(x.reshape(2, 2), (2, 2), (1, 0))), False),
        (lambda x: jnp.exp(jnp.cumsum(x)), False),
    ],
)
def test_the_trace_tells_whether_a_function_is_separable(f, separable):
    assert prox.Smooth(f)._traced((4,), jnp.float64)._traits.separable == separable


@pytest.mark.parametrize("f", [jnp.exp, jax.nn.logsumexp])
def test_a_long_point_has_no_dense_hessian(f):
    text = lowered_text(jax.grad(lambda v: prox.Smooth(f).prox(v, 1.0)[0]), jnp.ones(1000))
    assert max(map(np.prod, tensor_shapes(text))) == 1000


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_separable_prox_is_exact_at_any_scale(dtype):
    """For −log x, it is the positive root of x² − vx − step."""
    v, step = np.meshgrid([-1e8, -1, -1e-6, 0, 1e-6, 3, 1e8], [1e-8, 1, 1e8])
    f = prox.Smooth(lambda x: -jnp.log(x)) + prox.NonNegative()
    x, slope = jax.jit(jax.vmap(jax.value_and_grad(f.prox)))(*(a.ravel().astype(dtype) for a in (v, step)))
    far = (np.abs(v) + np.sqrt(v * v + 4 * step)) / 2
    expected, tolerance = np.where(v < 0, step / far, far), 20 * np.finfo(dtype).eps
    np.testing.assert_allclose(x, expected.ravel(), rtol=tolerance)
    np.testing.assert_allclose(slope, (1 / (1 + step / expected**2)).ravel(), rtol=tolerance, atol=1e-30)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_prox_that_ends_on_a_kink_follows_the_kink(dtype):
    """That of weight · |x − kink| shrinks v toward the kink."""

    def shrunk(v, kink, weight):
        return prox.Smooth(lambda x: weight * jnp.abs(x - kink)).prox(v, 1.0)

    v, kink = (np.array(a, dtype) for a in ([0.3, 2, -0.4, 5.2, 1], [0, 0, 0.1, 5, 5]))
    x, slopes = jax.jit(jax.vmap(jax.value_and_grad(shrunk, (0, 1, 2))))(v, kink, np.ones(5, dtype))
    np.testing.assert_allclose(x, [0, 1, 0.1, 5, 2], atol=1e-5)
    np.testing.assert_allclose(slopes, [[0, 1, 0, 0, 1], [1, 0, 1, 1, 0], [0, -1, 0, 0, 1]], atol=1e-5)


@pytest.mark.lengthy
def test_a_large_coupled_prox_and_its_derivative_in_a_closed_over_matrix():
    rng = np.random.default_rng(0)
    A, dA = rng.standard_normal((2, 20, 300)) / 5
    v = rng.standard_normal(300)

    def ours(A):
        return prox.Smooth(lambda x: jax.nn.logsumexp(A @ x)).prox(v, 2.0)

    def reference(A):
        """x = v − 2 Aᵀp, where p = softmax(Ax)."""
        z = scipy.optimize.fsolve(
            lambda z: A @ (v - 2 * scipy.special.softmax(z) @ A) - z, 0 * A[:, 0], xtol=1e-13
        )
        return v - 2 * scipy.special.softmax(z) @ A

    x, tangent = jax.jit(lambda: jax.jvp(ours, (A,), (dA,)))()
    np.testing.assert_allclose(x, reference(A), atol=1e-10)
    np.testing.assert_allclose(
        tangent, (reference(A + 1e-5 * dA) - reference(A - 1e-5 * dA)) / 2e-5, atol=1e-7
    )


@pytest.mark.lengthy
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_projection_does_not_depend_on_units_or_on_repeated_values(dtype):
    def project(radius, unit, v):
        return prox.Sublevel(lambda x: unit * jnp.tile(x @ x - radius**2, 2)).prox(radius * v, 1.0)

    run = jax.jit(jax.value_and_grad(lambda *arguments: project(*arguments)[0]))
    for radius, unit, length in [
        (1, 1, 2),
        (1e-4, 1e6, 2),
        (1e4, 1e-6, 1e3),
        (1, 1e-8, 1.001),
        (2, 1, 0.5),
        (1e-4, 1, 1e8),
    ]:
        arguments = (np.asarray(a, dtype) for a in (radius, unit, length * np.array([0.6, 0.8])))
        expected = 0.6 * min(length, 1) * np.array([radius, 1])
        np.testing.assert_allclose(run(*arguments), expected, rtol=1e-4 if dtype == "float32" else 1e-10)


@pytest.mark.parametrize(
    "f",
    [
        pytest.param(prox.Smooth(lambda x: -1e-3 * x**2), id="concave"),
        pytest.param(prox.Smooth(lambda x: -(x**4)) + prox.Box(-1, 1), id="concave, but flat at the start"),
        pytest.param(prox.Smooth(lambda x: -jnp.log(x)), id="outside the domain"),
        pytest.param(prox.Smooth(lambda x: jnp.log(1 + jnp.exp(1000 * x))), id="overflow"),
        pytest.param(prox.Smooth(lambda x: 0.1 * x[0] * x[1]), id="saddle", marks=pytest.mark.slow),
        pytest.param(prox.Sublevel(lambda x: 1 + x @ x), id="empty", marks=pytest.mark.slow),
        pytest.param(prox.Sublevel(lambda x: 2e6 - x @ x), id="hollow", marks=pytest.mark.slow),
    ],
)
def test_a_prox_that_cannot_be_trusted_is_nan(f):
    assert np.isnan(eqx.filter_jit(f.prox)(jnp.array([-2.0, 1e3 + 5]), 1.0)).any()


def test_mistakes_are_named():
    with pytest.raises(TypeError, match="Smooth: f must be a JAX function"):
        prox.Smooth(prox.L1())
    with pytest.raises(TypeError, match="Sublevel: g must be a JAX function"):
        prox.Sublevel(1.0)
    with pytest.raises(TypeError, match="Sublevel: g must return one array of real floats"):
        prox.Sublevel(lambda x: x @ x <= 1).prox(jnp.ones(2), 1.0)
    with pytest.raises(TypeError, match="Smooth: f must return one array.*hstack"):
        prox.Smooth(lambda x: (x, x))(jnp.ones(2))
