"""Pytrees of blocks and of terms."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dpalm_jax as dp
from dpalm_jax import operators, prox

from ..helpers import close

ONES = np.ones((1, 2))


class Pair(NamedTuple):
    left: Any
    right: Any


class Plants(eqx.Module):
    wind: Any
    fossil: Any


def dispatch(demand=6.0):
    """Not in sorted order. Each of three outputs is demand / 3, until wind reaches its limit of 1."""
    objective = {"wind": prox.SquaredDistance(), "coal": prox.SquaredDistance()}
    limit = dp.AtMost({"wind": np.eye(1)}, 1.0)
    return dp.Problem(objective, {"limit": limit, "demand": dp.Equal({"wind": [1], "coal": ONES}, demand)})


def test_names_survive_jit_vmap_and_grad():
    def value(problem, init):
        solution = dp.solve(problem, init=init)
        return solution.objective, solution

    problems = jax.tree.map(lambda *leaves: jnp.stack(leaves), dispatch(6.0), dispatch(1.5))
    run = jax.jit(jax.vmap(jax.grad(value, has_aux=True), (0, None)))
    gradient, solution = run(problems, {"wind": jnp.ones(1)})
    close(solution.x["coal"], [[2.5, 2.5], [0.5, 0.5]])
    close(solution.x["wind"], [[1], [0.5]])
    close(solution.dual["demand"], [[2.5], [0.5]])
    close(solution.dual["limit"], [[-1.5], [0]])
    close(gradient.constraints["demand"].A["coal"][0], [[-6.25, -6.25]])
    assert solution.certificate.dual.keys() == {"limit", "demand"}
    assert "x=(coal=float64[2, 2], wind=float64[2, 1])" in repr(solution)


def shapes_of(problem):
    start = dp.cold_start(problem)
    return jax.tree.map(lambda leaf: leaf.size, (start.x, start.dual))


def test_any_pytree_comes_back_as_it_went_in():
    f, wide = prox.SquaredDistance(), np.ones((1, 3))
    for A in ((ONES, wide), Pair(ONES, wide), {"right": wide, "left": ONES}):
        x, dual = shapes_of(dp.Problem(Pair(f, f), Pair(dp.Equal(A, 1), [])))
        assert (type(x), x, type(dual), dual) == (Pair, (2, 3), Pair, (1, []))
    # The user's function and the complex number each have the problem rebuilt.
    A = {"wind": operators.Function(lambda x: 1j * x[:1], 4), "fossil": (None, {"gas": ONES})}
    problem = dp.Problem(
        Plants(f, (f, {"gas": f})), {"all": [dp.Equal(A, 1j)]}, {"fossil": (5, None)}, real={"wind": True}
    )
    assert problem.shape == Plants((4,), ((5,), {"gas": (2,)}))
    assert shapes_of(problem) == (Plants(4, (5, {"gas": 2})), {"all": [1]})
    start = dp.cold_start(problem).x
    assert (start.wind.dtype, start.fossil[0].dtype) == (float, complex)


NAMED = dispatch().objective
LISTED = r"'cole', but the objective's blocks are \['coal', 'wind'\]"
MISTAKES = [
    (f"Equal: A names the block {LISTED}", lambda: dp.Problem(NAMED, dp.Equal({"cole": ONES}, 1))),
    (f"shape names the block {LISTED}", lambda: dp.Problem(NAMED, shape={"cole": 2})),
    (
        f"real names the block {LISTED}",
        lambda: dp.Problem(NAMED, dispatch().constraints, real={"cole": True}),
    ),
    (f"init names the block {LISTED}", lambda: dp.solve(dispatch(), init={"cole": ONES})),
    (r"init\['coal'\] has shape \(3,\)", lambda: dp.solve(dispatch(), init={"coal": np.ones(3)})),
    (r"must be a dictionary.*\['coal', 'wind'\]", lambda: dp.Problem(NAMED, dp.Equal((ONES, ONES), 1))),
    ("the objective is one function", lambda: dp.Problem(prox.L1(), dp.Equal({"coal": ONES}, 1))),
    ("nested more deeply", lambda: dp.Problem(NAMED, dp.Equal({"coal": {"old": ONES}}, 1))),
    (r"the shape of x\['wind'\]", lambda: dp.Problem(NAMED, dp.Equal({"coal": ONES}, 1))),
    (r"objective\['coal'\] must be", lambda: dp.Problem({"coal": None})),
]


@pytest.mark.parametrize(("message", "mistake"), MISTAKES)
def test_a_mistake_is_named(message, mistake):
    with pytest.raises((TypeError, ValueError), match=message):
        mistake()


def test_a_cold_start_begins_a_scan_and_no_guess_changes_the_answer():
    def step(previous, demand):
        solution = dp.solve(dispatch(demand), init=previous)
        return solution, solution.x["coal"][0]

    demands = jnp.array([6.0, 1.5, 5.0])
    coal = jax.jit(lambda demands: jax.lax.scan(step, dp.cold_start(dispatch()), demands)[1])(demands)
    close(coal, [2.5, 0.5, 2])
    assert not dp.cold_start(dispatch()).solved
