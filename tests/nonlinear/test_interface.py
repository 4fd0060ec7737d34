"""Pytrees, transformations, warm starts and errors."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dpalm_jax as dp

from ..helpers import SOLVE_ERROR, close, lowered_text


def on_a_circle(a, radius=1.0, **options):
    """The minimiser is −radius · a / ‖a‖."""
    return dp.minimize(lambda x: a @ x, jnp.ones(2), lambda x: x @ x - radius**2, **options)


def exact(a, radius=1.0):
    return -radius * a / jnp.linalg.norm(a)


def test_a_new_lambda_of_the_same_equations_is_not_compiled_again(caplog):
    close(on_a_circle(jnp.array([3.0, 4.0])).x, [-0.6, -0.8])
    with jax.log_compiles():
        solution = on_a_circle(jnp.array([4.0, 3.0]), max_steps=99)
    assert "_minimize" not in caplog.text
    close(solution.x, [-0.8, -0.6])
    assert solution.dual.inequalities is None and "SOLVED" in repr(solution)
    with pytest.raises(SOLVE_ERROR, match="MAX_STEPS: no local minimum"):
        on_a_circle(jnp.array([4.0, 3.0]), max_steps=1)
    with pytest.raises(SOLVE_ERROR, match="NUMERICAL_ERROR.*throw=False"):
        on_a_circle(jnp.array([np.nan, 3.0]))
    with pytest.raises(ValueError, match="init has x of shapes"):
        dp.minimize(jnp.sum, jnp.ones(3), init=solution)


class Distance(eqx.Module):
    target: jax.Array

    def __call__(self, z):
        return jnp.sum((z["plan"][0] - self.target) ** 2) + (z["plan"][1] - 3) ** 2 + (z["time"] - 5) ** 2


@pytest.mark.lengthy
def test_pytrees_broadcast_bounds_and_an_empty_constraint_in_forward_mode():
    def solve(cost, limit):
        solution = dp.minimize(
            cost,
            {"plan": (np.zeros((2, 3)), 0), "time": 1.0},
            equalities=lambda z: jnp.zeros(0),
            inequalities=lambda z: {"late": z["time"] ** 2 - 4, "none": (z["plan"][0] - jnp.inf, ())},
            lower={"plan": -1, "time": None},
            upper={"plan": (limit, None), "time": jnp.inf},
        )
        return solution.x, solution.dual, solution.objective

    primals = Distance(jnp.array([[-2.0, 0.5, 4.0], [0.0, 3.0, 1.0]])), jnp.array([1.0, 2.0, 3.0])
    (x, dual, _), (dx, _, slope) = jax.jvp(solve, primals, (Distance(jnp.ones((2, 3))), jnp.full(3, 10.0)))
    close(x["plan"][0], [[-1, 0.5, 3], [0, 2, 1]])
    close([x["plan"][1], x["time"], dual.inequalities["late"]], [3, 2, -1.5])
    assert dual.equalities.shape == (0,) and dual.inequalities["none"][0].shape == (2, 3)
    close(dx["plan"][0], [[0, 1, 10], [1, 10, 1]])
    close(slope, -2 - 2 * 2 * 9)


@pytest.mark.slow
def test_second_derivatives():
    a = jnp.array([3.0, 4.0])
    close(jax.jit(jax.hessian(lambda a: on_a_circle(a).x[0]))(a), jax.hessian(lambda a: exact(a)[0])(a))


@pytest.mark.lengthy
@pytest.mark.x64_off
def test_warm_starts_in_a_scan_save_steps_and_keep_the_gradient():
    costs = jnp.stack([jnp.linspace(3, 3.3, 4), jnp.full(4, 4.0)], axis=1)

    def total(radius):
        def advance(last, a):
            solution = on_a_circle(a, radius, lower=-5, init=last)
            return solution, (solution.x, solution.steps)

        cold = jax.tree.map(jnp.zeros_like, jax.eval_shape(on_a_circle, costs[0]))
        x, steps = jax.lax.scan(advance, cold, costs)[1]
        return x.sum(), steps

    slope, steps = jax.jit(jax.grad(total, has_aux=True))(2.0)
    close(slope, jax.vmap(exact)(costs).sum(), 1e-4)
    assert steps[1:].max() <= steps[0] / 2


@pytest.mark.lengthy
def test_a_failed_item_leaves_the_gradient_of_shared_data_alone():
    def root(weight, shift):
        """weight · x − √(x − shift) is least at shift + 1 / (4 weight²). The start must exceed the shift."""
        solution = dp.minimize(
            lambda x: weight * x - jnp.sqrt(weight * (x - shift) / weight), 1.0, throw=False
        )
        return solution.x + 0 * solution.objective

    total = jax.jit(jax.grad(lambda weight: jax.vmap(root, (None, 0))(weight, jnp.array([0.0, 2.0])).sum()))
    close(total(2.0), -1 / 16)


@pytest.mark.slow
@pytest.mark.x64_off
def test_it_lowers_for_a_tpu_without_float64_or_a_callback():
    text = lowered_text(jax.grad(lambda a: on_a_circle(a, throw=False).x[0]), jnp.ones(2), platform="tpu")
    assert "f64" not in text and "callback" not in text


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"f": lambda x: x}, "f must return one number"),
        ({"f": 3.0}, "f must be a function"),
        ({"x0": jnp.zeros(0)}, "x0 has no entries"),
        ({"x0": np.ones(2, complex)}, "x0 must be real"),
        ({"equalities": [jnp.sum]}, "equalities must be a function.*return a tuple"),
        ({"inequalities": lambda x: x <= 1}, "inequalities returned a comparison"),
        ({"lower": np.zeros((4, 2))}, "lower has a leaf of shape.*vmap"),
        ({"x0": {"a": 1.0}, "upper": {"b": 1.0}}, "upper must be a number or a pytree like x0"),
        ({"lower": 1, "upper": [2, 0]}, "lower must be at most upper"),
        ({"init": np.ones(2)}, "init must be an earlier Solution"),
        ({"max_steps": 0}, "max_steps must be"),
        ({"rtol": -1.0}, "rtol"),
    ],
)
def test_bad_input_names_the_argument(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        dp.minimize(**{"f": jnp.sum, "x0": np.ones(2)} | changes)
