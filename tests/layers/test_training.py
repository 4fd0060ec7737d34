import equinox as eqx
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import dpalm_jax as dp
from dpalm_jax.layers import ProblemLayer, ProjectionLayer

from ..helpers import import_nnx
from .examples import affine_projection, plane, shrink

Y = np.array([0.9, -1.4, 0.2, 2.0])


def network():
    shrinkage = ProblemLayer(shrink, {"weight": 0.5}, {"scale": np.ones(4)}, derivative=dp.Smoothed(0.1))
    return eqx.nn.Sequential([shrinkage, ProjectionLayer(dp.Equal(*plane(0)))])


@pytest.mark.parametrize("selection", [eqx.is_array, eqx.is_inexact_array])
def test_weight_decay_changes_only_what_is_trainable(selection):
    model = network()
    optimiser = optax.adamw(0.1, weight_decay=0.5)
    state = optimiser.init(eqx.filter(model, selection))
    for _ in range(2):
        gradient = eqx.filter_grad(lambda model: 0.0)(model)
        updates, state = optimiser.update(gradient, state, eqx.filter(model, selection))
        model = eqx.apply_updates(model, updates)

    shrinkage, projection = model.layers
    np.testing.assert_allclose(shrinkage.params["weight"], 0.5 * 0.95**2)
    np.testing.assert_array_equal(shrinkage.fixed["scale"], np.ones(4))
    assert eqx.tree_equal(projection, network().layers[1])
    np.testing.assert_allclose(projection(Y), affine_projection(*plane(0), Y), atol=1e-5)


@pytest.mark.x64_off
def test_flax_nnx_trains_a_layer():
    nnx = import_nnx()
    value_of = getattr(nnx.Param, "get_value", lambda param: param.value)  # before Flax 0.12.1

    class Wrapped(nnx.Module):
        def __init__(self, layer):
            params, rest = eqx.partition(layer, eqx.is_array)
            self.params, self.rest = nnx.Param(params), nnx.static(rest)

        def __call__(self, x):
            return eqx.combine(value_of(self.params), self.rest)(x)

    model = Wrapped(ProblemLayer(shrink, {"weight": 0.5}, {"scale": np.ones(4)}))
    optimiser = nnx.Optimizer(
        model, optax.chain(optax.add_decayed_weights(1.0), optax.sgd(0.1)), wrt=nnx.Param
    )

    @nnx.jit
    def step(model, optimiser):
        optimiser.update(model, nnx.grad(lambda model: jnp.sum(model(Y)))(model))

    step(model, optimiser)
    layer = eqx.combine(value_of(model.params), model.rest)
    # Two entries of Y are above the threshold and one is below, so the gradient is -1.
    np.testing.assert_allclose(layer.params["weight"], 0.5 - 0.1 * (-1 + 0.5), atol=1e-6)
    np.testing.assert_array_equal(layer.fixed["scale"], np.ones(4))
