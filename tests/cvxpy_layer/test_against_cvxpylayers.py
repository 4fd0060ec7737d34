import jax
import jax.numpy as jnp
import numpy as np
import pytest

from dpalm_jax.cvxpy import CvxpyLayer

reference = pytest.importorskip("cvxpylayers.jax")

from .models import MODELS, cobb_douglas  # noqa: E402


def outputs_and_gradients(layer, values, weights):
    outputs, pull_back = jax.vjp(layer, *values)
    return outputs, pull_back(weights)


def outputs_and_differences(layer, values, weights):
    """For one vector parameter."""
    (value,) = values

    def loss(value):
        return sum(map(np.vdot, layer(value), weights))

    gradient = [(loss(value + step) - loss(value - step)) / 2e-4 for step in 1e-4 * np.eye(len(value))]
    return layer(value), (np.array(gradient),)


@pytest.mark.slow
@pytest.mark.parametrize("build", MODELS)
def test_value_and_gradient(build):
    rng = np.random.default_rng(0)
    model = build(rng)
    values = [jnp.asarray(value) for value in model.values]
    weights = tuple(jnp.asarray(rng.standard_normal(variable.shape)) for variable in model.variables)

    ours = CvxpyLayer(*model[:3], gp=model.gp, solver_args={"eps": 1e-9})
    got = jax.jit(outputs_and_gradients, static_argnums=0)(ours, values, weights)
    with jax.numpy_rank_promotion("allow"):
        theirs = reference.CvxpyLayer(*model[:3], solver="DIFFCP", gp=model.gp)
        settings = {"eps": 1e-11, "max_iters": 100_000} | ({} if build is cobb_douglas else {"mode": "dense"})
        # diffcp solves over a power cone, but cannot differentiate one.
        differentiate = outputs_and_differences if build is cobb_douglas else outputs_and_gradients
        expected = differentiate(lambda *v: theirs(*v, solver_args=settings), values, weights)

    assert max(np.abs(gradient).max() for gradient in expected[1]) > 1e-2
    for tolerance, results, references in zip((1e-6, 1e-5), got, expected, strict=True):
        for result, wanted in zip(results, references, strict=True):
            np.testing.assert_allclose(result, wanted, rtol=tolerance, atol=tolerance, strict=True)
