"""Coupled `Smooth` and `Sublevel` functions whose Hessians are known only by products."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import dpalm_jax as dp
from dpalm_jax import prox

from ..accuracy import everyday_models as models
from ..helpers import lowered_text, tensor_shapes

N = 270
RNG = np.random.default_rng(0)
FEATURES = RNG.standard_normal((200, N)) / 4
LABELS = (RNG.random(200) < 0.5).astype(float)


def logistic(features):
    return prox.Smooth(lambda w: jax.nn.softplus(features @ w) - LABELS.astype(w.dtype) * (features @ w))


def derivatives(features, w):
    p = scipy.special.expit(features @ w)
    return features.T @ (p - LABELS), features.T * (p * (1 - p)) @ features


@pytest.mark.x64_off
def test_a_ridge_is_tuned_without_a_hessian_however_the_features_are_scaled():
    def total(ridge, features):
        problem = dp.Problem(logistic(features) + prox.SquaredDistance(0, ridge), shape=(N,))
        assert dp.strategy(problem).engine == "Newton-CG"
        w = dp.solve(problem, throw=False).x
        return w.sum(), w

    tune = jax.value_and_grad(total, has_aux=True)
    run = jax.jit(tune)
    for features in (FEATURES, FEATURES * 10 ** np.linspace(-3, 1.5, N)):
        w = np.zeros(N)
        for _ in range(40):
            gradient, hessian = derivatives(features, w)
            w -= np.linalg.solve(hessian + np.eye(N) / 2, gradient + w / 2)
        (_, found), slope = run(0.5, features.astype("float32"))
        np.testing.assert_allclose(found, w, atol=1e-4 * abs(w).max())
        np.testing.assert_allclose(slope, -np.linalg.solve(hessian + np.eye(N) / 2, w).sum(), rtol=2e-3)
    assert (N, N) not in set(map(tuple, tensor_shapes(lowered_text(tune, 0.5, FEATURES.astype("float32")))))


@pytest.mark.lengthy
def test_an_l1_term_and_rows_in_a_batch_with_an_infeasible_item():
    """The solution is planted, with one equality, and two bands of which the first is active."""
    x = np.where(np.arange(N) < 30, RNG.uniform(0.5, 1, N), 0)
    G, (gradient, hessian) = RNG.standard_normal((2, N)), derivatives(FEATURES, x)
    held = np.stack([np.ones(N), G[0]])
    cost = -(gradient + np.where(x > 0, 1, RNG.uniform(-0.8, 0.8, N)) + np.array([0.3, 0.2]) @ held)

    def solved(total, upper):
        rows = [dp.Equal(np.ones(N), total), dp.AtMost(np.stack([*G, -G[0]]), upper)]
        problem = dp.Problem(logistic(FEATURES) + prox.L1() + prox.Linear(cost), rows)
        solution = dp.solve(problem, rtol=1e-7, throw=False)
        return solution.x, solution.status

    upper = np.array([G[0] @ x, G[1] @ x + 1, 1 - G[0] @ x])
    run = jax.vmap(lambda upper: jax.jvp(lambda t: solved(t, upper), (x.sum(),), (1.0,), has_aux=True))
    found, tangent, status = jax.jit(run)(np.stack([upper, upper - [0, 0, 2]]))
    assert list(status) == [dp.Status.SOLVED, dp.Status.INFEASIBLE]
    np.testing.assert_allclose(found[0], x, atol=1e-6)
    assert np.array_equal(found[0] == 0, x == 0)
    kkt = np.block([[hessian[:30, :30], held[:, :30].T], [held[:, :30], np.zeros((2, 2))]])
    np.testing.assert_allclose(
        tangent[0], np.pad(np.linalg.solve(kkt, np.eye(32)[30])[:30], (0, N - 30)), atol=1e-5
    )
    assert not tangent[1].any()


@pytest.mark.slow
def test_a_domain_holds_on_rows_beside_a_set_of_two_values_and_a_warm_start_is_shorter():
    """x log x plus a coupling on the simplex, within a ball that is active and one that is not."""
    x = scipy.special.softmax(RNG.standard_normal(N))
    cost = -(np.log(x) + derivatives(FEATURES, x)[0] + 100 * x)

    def solved(limit, init):
        f = prox.Smooth(
            lambda x: x @ jnp.log(x) + jnp.sum(jax.nn.softplus(FEATURES @ x) - LABELS * (FEATURES @ x))
        )
        balls = prox.Sublevel(lambda x: jnp.stack([jnp.sum(x**4) - 1, x @ x - limit]))
        solution = dp.solve(
            dp.Problem(f + prox.Linear(cost) + prox.Simplex() + balls), init=init, throw=False
        )
        return solution.x[0], solution

    run = jax.jit(jax.value_and_grad(solved, has_aux=True))
    blank = jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), jax.eval_shape(solved, 1.0, None)[1])
    (_, cold), slope = run(x @ x, blank)
    assert cold.solved
    np.testing.assert_allclose(cold.x, x, atol=1e-6 * x.max())
    hessian, held = np.diag(1 / x + 100) + derivatives(FEATURES, x)[1], np.stack([np.ones(N), 2 * x])
    kkt = np.block([[hessian, held.T], [held, np.zeros((2, 2))]])
    np.testing.assert_allclose(slope, np.linalg.solve(kkt, np.eye(N + 2)[-1])[0], rtol=1e-4)
    warm = run(1.0001 * x @ x, cold)[0][1]
    assert warm.solved and warm.steps < cold.steps


@pytest.mark.slow
@pytest.mark.x64_off
def test_a_function_that_is_unbounded_or_curves_down_is_not_solved():
    def status(bend, slope):
        f = prox.Smooth(
            lambda x: jnp.sum(jnp.diff(x) ** 2) + bend * jnp.mean(x) ** 2 + slope * x.sum() + x[0] - x[-1]
        )
        return dp.solve(dp.Problem(f, shape=(N,)), throw=False).status

    run = jax.jit(status)
    assert run(1.0, 1e-3) == dp.Status.SOLVED
    assert run(0.0, 1e-3) != dp.Status.SOLVED
    assert run(-1.0, 1e-3) != dp.Status.SOLVED


# All but polyhedra, seen from many of their corners' radii away.
HARD = tuple(
    f"{kind}, {variant}, {disguise}"
    for kind in ("softplus", "log-sum-exp", "pseudo-huber", "4-norm")
    for variant in ("linear", "projection", "free", "bounded")
    for disguise in ("offset", "far offset")
)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "dtype", "stride"),
    [
        pytest.param("set", "float32", 19, marks=pytest.mark.x64_off),
        *(
            pytest.param(
                family,
                dtype,
                1,
                marks=[pytest.mark.exhaustive] + [pytest.mark.x64_off] * (dtype == "float32"),
            )
            for family in ("set", "loss")
            for dtype in ("float32", "float64")
        ),
    ],
)
def test_everyday_models_of_260_entries_are_right_or_fail_loudly(family, dtype, stride, monkeypatch):
    frames = models._frames

    def narrowed(kinds, *others):
        """So that z spreads as much as with four entries."""
        for label, name, variant, rng, w, data in frames(kinds, *others):
            data["A"][:, int(kinds[name].middle != 0) :] /= 8
            yield label, name, variant, rng, w, data

    for name, value in {"ROWS": 780, "COLUMNS": 260, "_frames": narrowed}.items():
        monkeypatch.setattr(models, name, value)
    model, items = (
        (models.in_a_set, models.sets(0))
        if family == "set"
        else (models.coupled_loss, models.losses(models.COUPLED, 0))
    )
    with np.errstate(all="ignore"):  # the 1.5-norm has no second derivative where an entry of z is zero
        items = [item for item in list(items)[::stride] if np.isfinite(item.dx).all()]
    misses = models.misses(models.compiled(models.solved(model)), items, dtype)
    assert [line for line in misses if "SOLVED" in line or not line.startswith(HARD)] == []
