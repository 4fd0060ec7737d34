"""`Smooth` and `Sublevel` on the seeded family of `everyday_models.py`, and at their edges."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import dpalm_jax as dp
from dpalm_jax import prox

from . import everyday_models as models

FAMILIES = {
    "separable loss": (models.solved(models.separable_loss), lambda: models.losses(models.SEPARABLE, 0)),
    "coupled loss": (models.solved(models.coupled_loss), lambda: models.losses(models.COUPLED, 0)),
    "set": (models.solved(models.in_a_set), lambda: models.sets(0)),
    "projection": (models.projected, lambda: models.sets(0, ("projection", "inside"))),
}
USUAL = {("coupled loss", "float32"), ("set", "float32")}

# A linear cost over a set that is all but a polyhedron, seen from thousands of its corners' radii away.
HARD = [
    f"{kind}, linear, {disguise}: "
    for kind in ("norm", "softplus", "log-sum-exp")
    for disguise in ("small", "far offset")
]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "dtype"),
    [
        pytest.param(
            family,
            dtype,
            marks=[pytest.mark.x64_off] * (dtype == "float32")
            + [pytest.mark.exhaustive] * ((family, dtype) not in USUAL),
        )
        for family in FAMILIES
        for dtype in ("float32", "float64")
    ],
)
def test_solutions_and_derivatives_hold_at_any_scale_and_offset(family, dtype):
    run, items = FAMILIES[family]
    misses = models.misses(models.compiled(run), items(), dtype)
    assert [line for line in misses if "SOLVED" in line or not line.startswith(tuple(HARD))] == []


@pytest.mark.slow
@pytest.mark.x64_off
def test_a_limit_on_exponentials_has_its_derivative_or_is_infeasible():
    """Each x is log(limit / 3), unless the limit is negative or conflicts with the lower bound."""

    def first(limit, lower):
        budget = prox.Sublevel(lambda x: jnp.stack([jnp.exp(x).sum() - limit, x @ x - 1e4]))
        solution = dp.solve(dp.Problem(prox.Linear(-jnp.ones(3)) + budget + prox.Box(lower)), throw=False)
        return solution.x[0], solution.status

    limits = np.array([1e-8, 1e-3, 0.1, 1, 3, 50, 1e20, -1, 2], "float32")
    lower = np.array([-np.inf] * 8 + [0], "float32")
    (x, status), slope = jax.jit(jax.vmap(jax.value_and_grad(first, has_aux=True)))(limits, lower)
    assert list(status) == [dp.Status.SOLVED] * 7 + [dp.Status.INFEASIBLE] * 2
    np.testing.assert_allclose(x[:7], np.log(limits[:7] / 3), rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(slope[:7], 1 / limits[:7], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.x64_off
def test_a_simplex_is_a_domain_and_a_flat_maximum_is_no_solution():
    def solve(cost, quartic):
        f = prox.Smooth(lambda x: (quartic == 0) * x * jnp.log(x) + quartic * (x - 1) ** 4 + cost * x)
        return dp.solve(dp.Problem(f + prox.Simplex(3.0), shape=(3,)), throw=False)

    costs = np.array([[0.5, -1, 2], [0, 0, 0]], "float32")
    solution = jax.jit(jax.vmap(solve))(costs, np.array([0, -1], "float32"))
    assert list(solution.status) == [dp.Status.SOLVED, dp.Status.NUMERICAL_ERROR]
    np.testing.assert_allclose(solution.x[0], 3 * scipy.special.softmax(-costs[0]), rtol=1e-4)


@pytest.mark.slow
@pytest.mark.x64_off
def test_the_rows_of_a_projection_hold_to_one_term_and_not_to_their_sum():
    rng = np.random.default_rng(0)
    G, points, inside = (
        rng.standard_normal((120, 60)),
        rng.standard_normal((256, 60)),
        rng.standard_normal(60),
    )
    G = G.astype("float32")

    def nearest(h, y):
        return dp.solve(dp.Problem(prox.SquaredDistance(y), dp.AtMost(G, h))).x

    project = jax.jit(jax.vmap(nearest, (None, 0)))
    for offset in (0, 100):
        h = (G @ (inside + offset) + 0.5).astype("float32")
        x = np.asarray(project(h, (points + offset).astype("float32")), float)
        assert (x @ G.T - h).max() <= 1e-4 + 8 * np.finfo("float32").eps * np.abs(h).max() * (offset > 0)
