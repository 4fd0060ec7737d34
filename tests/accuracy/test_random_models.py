"""Values and derivatives against CVXPY and its finite differences."""

import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dpalm_jax as dp
from dpalm_jax import prox

from ..helpers import TIGHT, close, sampled
from .random_models import FUNCTIONS, MODELS, ROWS, draw, ours, theirs

SEEDS = range(int(os.environ.get("DPALM_JAX_SEEDS", 1)))
STEP = 1e-4


def test_the_models_use_every_prox_and_every_term():
    used = {name for model in MODELS for names in model for name in names}
    assert used == set(FUNCTIONS) | set(ROWS) == set(prox.__all__) - {"Prox"} | set(ROWS)


@pytest.mark.slow
@pytest.mark.parametrize(
    "model", sampled(MODELS, 2, 8, 13, 18), ids=lambda model: "-".join(model[0] + model[1])
)
def test_values_and_both_modes_agree_with_cvxpy_in_both_widths(model):
    def outputs(data):
        solution = dp.solve(ours(model, data), **(TIGHT if data["y"].dtype == "float64" else {}))
        return jnp.append(solution.x, solution.objective)

    @jax.jit
    def both_modes(data, direction, weights):
        value, push = jax.linearize(outputs, data)
        (gradient,) = jax.linear_transpose(push, data)(weights)
        return value, push(direction), sum(jax.tree.leaves(jax.tree.map(jnp.vdot, gradient, direction)))

    for seed in SEEDS:
        data, rng = draw(model, seed), np.random.default_rng(seed)
        direction = jax.tree.map(lambda leaf, rng=rng: rng.standard_normal(leaf.shape) / 3, data)
        value, ahead, behind = (
            theirs(model, jax.tree.map(lambda a, d, t=t: a + t * d, data, direction))
            for t in (0, STEP, -STEP)
        )
        slope, weights = (ahead - behind) / (2 * STEP), rng.standard_normal(value.shape) / 3
        for dtype, on_value, on_slope in (("float64", 1e-6, 1e-5), ("float32", 1e-3, 1e-2)):
            got = both_modes(
                *jax.tree.map(lambda leaf, dtype=dtype: leaf.astype(dtype), (data, direction, weights))
            )
            assert got[0].dtype == dtype
            close(got[0], value, on_value)
            close(got[1], slope, on_slope)
            close(got[2], weights @ slope, on_slope)
