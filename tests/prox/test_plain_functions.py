"""Problems with `Smooth` and `Sublevel`, against closed forms and SciPy, in both float types."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.special

import dpalm_jax as dp
from dpalm_jax import prox

from ..helpers import SOLVE_ERROR


def widths(usual=None):
    """Both float types, of which CI runs the usual one."""
    marks = {"float32": [pytest.mark.x64_off], "float64": []}
    cases = [
        pytest.param(name, marks=[*own, *[pytest.mark.exhaustive] * (name != usual)])
        for name, own in marks.items()
    ]
    return lambda test: pytest.mark.slow(pytest.mark.parametrize("dtype", cases)(test))


def check(ours, reference, arguments, dtype, reverse):
    """The solution of each item of a batch, and its derivative along a random direction in all arguments."""
    rng, h = np.random.default_rng(1), 1e-5
    directions = [rng.standard_normal(argument.shape) for argument in arguments]
    expected, ahead, behind = (
        np.array(
            [
                reference(*item)
                for item in zip(*(a + t * d for a, d in zip(arguments, directions, strict=True)), strict=True)
            ]
        )
        for t in (0, h, -h)
    )

    def run(arguments, directions):
        if not reverse:
            return jax.jvp(ours, arguments, directions)
        x, pull_back = jax.vjp(ours, *arguments)
        return x, jax.vmap(lambda row: sum(map(jnp.vdot, pull_back(row), directions)))(
            jnp.eye(x.size, dtype=dtype)
        )

    x, tangent = jax.jit(jax.vmap(run))(
        *jax.tree.map(lambda a: a.astype(dtype), (list(arguments), directions))
    )
    tolerance = 1e-3 if dtype == "float32" else 1e-5
    assert x.dtype == dtype
    np.testing.assert_allclose(x, expected, rtol=tolerance, atol=tolerance)
    np.testing.assert_allclose(tangent, (ahead - behind) / (2 * h), rtol=5 * tolerance, atol=5 * tolerance)


def root(equation, start):
    found = scipy.optimize.root(equation, start, tol=1e-13)
    assert np.abs(found.fun).max() < 1e-11
    return found.x


@widths()
def test_log_sum_exp(dtype):
    """The conjugate of log-sum-exp is the entropy: its gradient is p at x = log p, up to a constant."""

    def ours(p, sharpness):
        f = prox.Smooth(lambda x: jax.nn.logsumexp(sharpness * x) / sharpness)
        return dp.solve(dp.Problem(f + prox.Linear(-p / p.sum()), dp.Equal(jnp.ones(4), 0))).x

    rng = np.random.default_rng(0)
    arguments = rng.uniform(0.2, 1, (3, 4)), rng.uniform(0.5, 2, 3)
    check(
        ours, lambda p, sharpness: (np.log(p) - np.log(p).mean()) / sharpness, arguments, dtype, reverse=False
    )


@widths("float32")
def test_poisson_regression(dtype):
    def ours(X, counts):
        loss = prox.Smooth(lambda z: jnp.exp(z) - counts * z)
        return dp.solve(dp.Problem(prox.SquaredDistance(0.0, 0.1), dp.Penalty(X, 0, loss))).x

    def reference(X, counts):
        return root(lambda w: (np.exp(X @ w) - counts) @ X + 0.1 * w, np.zeros(3))

    rng = np.random.default_rng(0)
    X = rng.standard_normal((3, 12, 3))
    check(ours, reference, (X, rng.poisson(np.exp(X @ [0.5, -1, 0.3])).astype(float)), dtype, reverse=True)


@widths("float64")
def test_four_norm_ball(dtype):
    """Hölder's inequality is tight where x³ is parallel to c."""

    def ours(c, radius):
        return dp.solve(dp.Problem(prox.Linear(-c) + prox.Sublevel(lambda x: jnp.sum(x**4) - radius**4))).x

    rng = np.random.default_rng(0)
    arguments = rng.uniform(0.3, 2, (3, 4)) * [1, -1, 1, -1], np.array([0.5, 1, 3])
    check(ours, lambda c, r: r * np.cbrt(c) / np.linalg.norm(np.cbrt(c), 4), arguments, dtype, reverse=True)


@widths("float32")
def test_a_set_whose_function_has_a_kink_at_the_start(dtype):
    def ours(c, radius):
        return dp.solve(dp.Problem(prox.Linear(c) + prox.Sublevel(lambda x: jnp.linalg.norm(x) - radius))).x

    arguments = np.random.default_rng(0).standard_normal((3, 4)), np.array([0.1, 1, 10])
    check(ours, lambda c, r: -r * c / np.linalg.norm(c), arguments, dtype, reverse=False)


@widths("float64")
def test_a_set_with_sharp_bends_and_an_inactive_value(dtype):
    """Plain Newton steps would jump from one face of the soft maximum to the other for ever."""

    def ours(y, sharpness):
        def g(x):
            return jnp.stack([jax.nn.logsumexp(sharpness * x) / sharpness - 1, x @ x - 1e6])

        return dp.solve(dp.Problem(prox.SquaredDistance(y) + prox.Sublevel(g))).x

    def reference(y, sharpness):  # with weights p = exp(sharpness (x − 1)), x + λp = y and Σp = 1
        def x(multiplier):
            return (
                y
                - scipy.special.wrightomega(sharpness * (y - 1) + np.log(sharpness * multiplier)) / sharpness
            )

        return x(
            scipy.optimize.brentq(lambda m: np.exp(sharpness * (x(m) - 1)).sum() - 1, 1, 1e3, xtol=1e-14)
        )

    arguments = np.random.default_rng(0).uniform(3, 20, (4, 5)), np.array([1.0, 3, 6, 10])
    check(ours, reference, arguments, dtype, reverse=True)


@pytest.mark.slow
def test_an_empty_or_hollow_set_fails_only_its_own_item():
    def nearest(y, sign, level):
        problem = dp.Problem(prox.SquaredDistance(y) + prox.Sublevel(lambda x: sign * x @ x - level))
        return dp.solve(problem, throw=False)

    ys = 3 * np.random.default_rng(0).standard_normal((33, 6))
    solution = jax.jit(jax.vmap(nearest))(ys, np.tile([1.0, 1, -1], 11), np.tile([1.0, -1, -1], 11))
    assert list(solution.status) == [dp.Status.SOLVED, dp.Status.INFEASIBLE, dp.Status.NUMERICAL_ERROR] * 11
    np.testing.assert_allclose(solution.x[::3], ys[::3] / np.linalg.norm(ys[::3], axis=1)[:, None], atol=1e-6)


@widths()
def test_a_smooth_function_with_a_norm_and_a_box(dtype):
    def ours(c, weight):
        f = prox.Smooth(lambda x: x * jnp.log(x) - c * x) + prox.L1(weight) + prox.Box(0, 1)
        return dp.solve(dp.Problem(f, shape=(4,))).x

    arguments = np.array([[0.3, 3, -1, 1], [2, 0, 1, 4]]), np.array([0.2, 0.5])
    check(ours, lambda c, weight: np.minimum(np.exp(c - 1 - weight), 1), arguments, dtype, reverse=False)


def network(W, V, u, x, softplus):
    """Convex in x, since softplus rises and the later weights are squares."""
    return u**2 @ softplus(V**2 @ softplus(W @ x - 0.5))


@widths()
def test_input_convex_network(dtype):
    def ours(W, V, u, y):
        f = prox.Smooth(lambda x: network(W, V, u, x, jax.nn.softplus))
        return dp.solve(dp.Problem(f + prox.SquaredDistance(y))).x

    def reference(W, V, u, y):
        def gradient(x):  # by complex steps, which are exact
            values = [network(W, V, u, x + 1e-30j * e, lambda z: np.log(1 + np.exp(z))) for e in np.eye(2)]
            return 1e30 * np.imag(values)

        return root(lambda x: x - y + gradient(x), y)

    rng = np.random.default_rng(0)
    arguments = [0.7 * rng.standard_normal((2, *shape)) for shape in ((5, 2), (3, 5), (3,), (2,))]
    check(ours, reference, arguments, dtype, reverse=True)


class Network(eqx.Module):
    W: jax.Array
    V: jax.Array
    u: jax.Array

    def __call__(self, x):
        return network(self.W, self.V, self.u, x, jax.nn.softplus)


@pytest.mark.slow
@pytest.mark.exhaustive
@pytest.mark.x64_off
def test_a_network_is_trained_through_the_layer():
    rng = np.random.default_rng(0)
    model = Network(*(jnp.asarray(0.5 * rng.standard_normal(shape)) for shape in ((8, 2), (4, 8), (4,))))
    ys = rng.uniform(-2, 2, (32, 2)).astype("float32")
    optimizer = optax.adam(0.05)

    def loss(model):
        def layer(y):
            return dp.solve(dp.Problem(prox.Smooth(model) + prox.SquaredDistance(y) + prox.Box(-1, 1))).x

        return jnp.mean((jax.vmap(layer)(ys) - np.clip(ys / [1.5, 3], -1, 1)) ** 2)

    @jax.jit
    def step(model, state):
        value, gradient = jax.value_and_grad(loss)(model)
        updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(model, updates), state, value

    state, losses = optimizer.init(model), []
    for _ in range(60):
        model, state, value = step(model, state)
        losses.append(value)
    assert losses[-1] < losses[0] / 20


@pytest.mark.slow
@pytest.mark.parametrize("coupling", [None, pytest.param(0.1, marks=pytest.mark.exhaustive)])
def test_a_bad_function_fails_only_its_own_item(coupling):
    def solve(curvature, shift):
        def f(x):
            own = jnp.sum(curvature * x**2 / 2 + 1e-3 * (x + shift) * jnp.log(x + shift))
            return own if coupling is None else own + coupling * jnp.sum(x) ** 2

        return dp.solve(dp.Problem(prox.Smooth(f) + prox.Box(-1, 1), dp.Equal(jnp.ones(2), 0)), throw=False)

    # Convex; concave, but stationary at the start; NaN; and not defined in the box.
    solution = jax.jit(jax.vmap(solve))(jnp.array([1, -1, 1, 1.0]), jnp.array([2, 2, np.nan, -2]))
    failed = dp.Status.NUMERICAL_ERROR
    assert list(solution.status) == [dp.Status.SOLVED, failed, dp.Status.INVALID_DATA, failed]
    np.testing.assert_allclose(solution.x[0], 0, atol=1e-6)


@pytest.mark.slow
def test_the_error_names_the_remedy():
    with pytest.raises(SOLVE_ERROR, match="(?s)NUMERICAL_ERROR.*Smooth.*domain"):
        dp.solve(dp.Problem(prox.Smooth(lambda x: -jnp.log(x - 1)) + prox.Linear(jnp.ones(2))))


@pytest.mark.lengthy
def test_the_papers_method_takes_both():
    objective = prox.Smooth(lambda x: jnp.exp(x[0] - x[1]) + x @ x / 2)
    disc = dp.InSet(np.eye(2), [2.0, 2.0], prox.Sublevel(lambda z: z @ z - 1))
    x = dp.solve(dp.Problem(objective, disc), dp.DualPrimalALM(beta=1.0, delta=0.1)).x

    def on_circle(angle):
        return 2 + np.array([np.cos(angle), np.sin(angle)])

    angle = scipy.optimize.minimize_scalar(
        lambda a: np.exp(np.subtract(*on_circle(a))) + on_circle(a) @ on_circle(a) / 2,
        bounds=(2, 5),
        options={"xatol": 1e-9},
    ).x
    np.testing.assert_allclose(x, on_circle(angle), atol=1e-4)
