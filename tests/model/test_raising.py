"""`throw=True`, on platforms that can raise and on one that cannot."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dpalm_jax as dp
from dpalm_jax import prox
from dpalm_jax._jax import _errors
from dpalm_jax._jax._errors import raise_if

from ..helpers import SOLVE_ERROR, close, lowered_text


def split(total, **options):
    problem = dp.Problem(prox.SquaredDistance() + prox.NonNegative(), dp.Equal([1, 1], total))
    return dp.solve(problem, **options)


def checked(x):
    return raise_if((x, jnp.int32(7)), x < 0, ["negative", "far below"], (x < -5).astype(int))


@pytest.mark.parametrize("used", [0, 1])
def test_any_result_that_is_used_raises_the_failed_items_message(used):
    run = jax.jit(jax.vmap(lambda x: checked(x)[used]))
    close(run(jnp.array([1.0, 2.0])), [[1, 2], [7, 7]][used])
    for x, message in ((-1.0, "negative"), (-9.0, "far below")):
        with pytest.raises(SOLVE_ERROR, match=message):
            jax.block_until_ready(run(jnp.array([1.0, x])))
    with pytest.raises(SOLVE_ERROR, match="negative"):
        checked(jnp.array(-1.0))


def test_only_a_platform_that_can_raise_has_a_callback():
    assert "callback" in lowered_text(checked, 1.0)
    assert "callback" not in lowered_text(checked, 1.0, platform="tpu")


@pytest.mark.slow
def test_a_solve_and_its_gradient_are_exported_for_a_tpu():
    gradient = jax.jit(jax.value_and_grad(lambda total: split(total, derivative=dp.Smoothed(0.1)).x[0]))
    exported = jax.export.export(gradient, platforms=["tpu"])(jnp.float32(1))
    assert "callback" not in exported.mlir_module()


@pytest.mark.slow
def test_without_raising_a_failed_item_is_nan_beside_its_status(monkeypatch):
    monkeypatch.setattr(_errors._raise, "bind", lambda code, check: code)  # as it is lowered for a TPU
    jax.clear_caches()

    def first(total):
        solution = split(total)
        return solution.x[0], solution.status

    (x, status), slopes = jax.jit(jax.vmap(jax.value_and_grad(first, has_aux=True)))(jnp.array([2.0, -1.0]))
    jax.clear_caches()
    close(x, [1, np.nan])
    close(slopes, [0.5, 0])
    assert list(status) == [dp.Status.SOLVED, dp.Status.INFEASIBLE]
