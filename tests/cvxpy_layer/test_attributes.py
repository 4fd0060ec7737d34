"""A parameter's value must have its attributes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dpalm_jax as dp
from dpalm_jax.cvxpy import CvxpyLayer

cp = pytest.importorskip("cvxpy")
pytestmark = [pytest.mark.x64_off, pytest.mark.filterwarnings("ignore:.*sparse")]


def gram(n):
    """Singular, so rounding gives it negative eigenvalues."""
    F = np.random.default_rng(0).standard_normal((n, 2)).astype(np.float32)
    return 1e4 * F @ F.T


# The attributes, a value that has them, one that does not, and the message.
CASES = {
    "nonneg": ({"nonneg": True}, [0, -1e-12, np.inf], [1, -1e-4, 1e30], "not be negative"),
    "pos": ({"pos": True}, 1e-30, -1e-6, "not be negative"),
    "nonpos": ({"nonpos": True}, [0, -np.inf], [0, 1e-3], "not be positive"),
    "bounds": ({"bounds": [np.array([0.7, -np.inf]), 1000.1]}, [0.7, 1000.1], [0.69, 0], "within its bounds"),
    "diag": ({"diag": True}, [[1, 0], [0, -2]], [[1, 0], [0.1, 2]], "be diagonal"),
    "sparsity": ({"sparsity": ([0], [1])}, [[0, 3], [0, 0]], [[0, 3], [1, 0]], "sparsity pattern"),
    "integer": ({"integer": True}, [-2, 3], [1, 0.5], "whole numbers"),
    "boolean": ({"boolean": True}, [0, 1], [0, 2], "only 0 and 1"),
    "PSD": ({"PSD": True}, gram(5), np.eye(5) - 0.21, "positive semidefinite"),
    "a triangle": ({"PSD": True}, [[1, 1], [9, 1]], [[1, 2], [0, 1]], "positive semidefinite"),
    "large PSD": ({"PSD": True}, gram(40), np.eye(40) - 0.03, "positive semidefinite"),
    "NSD": ({"NSD": True}, np.zeros((2, 2)), [[-1, 2], [2, -1]], "negative semidefinite"),
}


@pytest.mark.parametrize("name", CASES)
def test_a_value_without_the_attribute_is_found_known_or_traced(name):
    attributes, good, bad, message = CASES[name]
    good, bad = np.float32(good), np.float32(bad)
    p, x = cp.Parameter(good.shape, name="p", **attributes), cp.Variable(good.shape)
    layer = CvxpyLayer(cp.Problem(cp.Minimize(cp.sum_squares(x)), [x <= p]), [p], [x])
    for value in (bad, np.stack([good, bad])):
        with pytest.raises(ValueError, match=rf"parameter 0 \(p\) must .*{message}"):
            layer(value)
    inputs = layer._model.inputs
    assert all(np.all(demand.holds(np.stack([good, good]))) for demand in inputs.demands)
    passes = jax.jit(jax.vmap(lambda value: jnp.stack(inputs.screened([value], jnp.float32)[1]).all()))
    assert list(passes(np.stack([good, bad]))) == [True, False]


@pytest.fixture(scope="module")
def shrinking():
    """The nearest point to y with weight |x| ≤ 1."""
    x, y, weight = cp.Variable(), cp.Parameter(), cp.Parameter(nonneg=True, name="weight")
    problem = cp.Problem(cp.Minimize(cp.square(x - y)), [weight * cp.abs(x) <= 1])
    return CvxpyLayer(problem, [y, weight], [x])


@pytest.mark.lengthy
def test_a_traced_value_without_its_attribute_fails_alone(shrinking):
    def total(y, weights):
        (xs,), solution = shrinking.solve(y, weights, solver_args={"throw": False})
        return xs.sum(), solution.status

    (in_y, in_weights), status = jax.jit(jax.grad(total, (0, 1), has_aux=True))(
        3.0, jnp.array([0.5, -1, 0.1])
    )
    assert list(status) == [0, dp.Status.INVALID_DATA, 0]
    np.testing.assert_allclose([in_y, *in_weights], [1, -4, 0, 0], atol=1e-3)


@pytest.mark.slow
def test_a_traced_value_without_its_attribute_is_named(shrinking):
    with pytest.raises(eqx.EquinoxRuntimeError, match=r"INVALID_DATA: .* \(weight\) must not be negative"):
        eqx.filter_jit(shrinking)(jnp.array(3.0), jnp.array([1.0, -1]))
