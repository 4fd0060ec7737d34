"""Terms that give way, against closed forms and against Clarabel in two stages."""

import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dpalm_jax as dp
from dpalm_jax import prox

from ..helpers import clarabel, close

N = 6
exhaustive = [pytest.mark.slow, pytest.mark.exhaustive]


def between(a, b, wish=0.0):
    """a ≤ x ≤ b, both soft."""
    return dp.Problem(prox.SquaredDistance(wish), dp.Soft(dp.AtMost([[-1], [1]], [-a, b])))


def test_two_bounds_meet_halfway_and_are_left_alone_where_they_agree():
    def outputs(a):
        solution = dp.solve(between(a, 1.0))
        return jnp.concatenate([solution.x, solution.violation, solution.objective[None]]), solution

    slopes, solution = jax.jit(jax.vmap(jax.jacrev(outputs, has_aux=True)))(jnp.array([3.0, 0.5, -1.0]))
    assert solution.solved.all()
    close(solution.x[:, 0], [2, 0.5, 0])
    close(solution.violation, [[1, 1], [0, 0], [0, 0]])
    close(solution.dual[1:], [[-0.5, 0], [0, 0]])
    close(slopes, [[0.5, 0.5, 0.5, 1], [1, 0, 0, 0.5], [0, 0, 0, 0]])


def seeded(seed):
    """Every third is feasible. Of the others, half have rows that oppose each other, which leaves x open."""
    rng = np.random.default_rng(seed)
    root, G, E, F, H = (rng.standard_normal((rows, N)) for rows in (N, 6, 1, 2, 1))
    inside, kind = rng.uniform(-0.5, 0.5, N), seed % 3
    if kind == 1:
        G[1], F[0] = -2 * G[0], 0.5 * E[0]
    room = rng.exponential(0.5, 6) - [np.zeros(6), [1.5, 1.5, 0, 0, 0, 0], np.full(6, 4.0)][kind]
    return {
        "P": root.T @ root / N + 0.2 * np.eye(N),
        "q": 2 * rng.standard_normal(N),
        "limit": np.array(1.5),
        "G": G,
        "h": G @ inside + room,
        "E": E,
        "e": E @ inside,
        "F": F,
        "f": F @ inside + np.array([0.4 * kind - 0.1, -0.1]),
        "H": H,
        "k": H @ inside,
    }


def stated(d):
    terms = {
        "above": dp.Soft(dp.AtMost(d["G"][:3], d["h"][:3])),
        "below": dp.Soft(dp.AtLeast(-d["G"][3:], -d["h"][3:])),
        "equal": dp.Soft(dp.Equal(d["E"], d["e"])),
        "range": dp.Soft(dp.Between(d["F"], d["f"], d["f"] + 0.3)),
        "rigid": dp.Equal(d["H"], d["k"]),
    }
    return dp.Problem(prox.Quadratic(d["P"], d["q"]) + prox.Box(-d["limit"], d["limit"]), terms)


def by_clarabel(d):
    """x, the violations and the objective, end to end."""
    x, s = cp.Variable(N), cp.Variable(9)

    def rows(s):
        F = d["F"] @ x - s[7:]
        soft = [d["G"] @ x - s[:6] <= d["h"], d["E"] @ x - s[6] == d["e"], d["f"] <= F, d["f"] + 0.3 >= F]
        return [*soft, d["H"] @ x == d["k"], cp.abs(x) <= d["limit"]]

    clarabel(cp.norm(s), rows(s))
    G, F = d["G"] @ x.value, d["F"] @ x.value
    shift = np.r_[np.maximum(G - d["h"], 0), d["E"] @ x.value - d["e"], F - np.clip(F, d["f"], d["f"] + 0.3)]
    value = clarabel(cp.quad_form(x, d["P"]) / 2 + d["q"] @ x, rows(shift)).value
    return np.r_[x.value, np.abs(shift), 0, value]


@functools.cache
def reference(seed):
    """The data, a direction that keeps opposed rows opposed, the outputs and their central difference."""
    d, rng = seeded(seed), np.random.default_rng(seed + 1000)
    turn = rng.standard_normal((N, N)) / N
    change = {name: d[name] @ turn if name in "GEFH" else rng.standard_normal(d[name].shape) for name in d}
    change["P"] = 0.1 * d["P"]
    ahead, behind = (by_clarabel({name: d[name] + t * change[name] for name in d}) for t in (1e-3, -1e-3))
    return d, change, by_clarabel(d), (ahead - behind) / 2e-3


def outputs(d, solver):
    solution = dp.solve(stated(d), solver, throw=False)
    return jnp.concatenate([solution.x, *jax.tree.leaves(solution.violation), solution.objective[None]])


CASES = [
    pytest.param(dp.ActiveSet(), "float32", marks=[pytest.mark.lengthy, pytest.mark.x64_off]),
    pytest.param(dp.InteriorPoint(), "float32", marks=[pytest.mark.slow, pytest.mark.x64_off]),
    pytest.param(dp.RestartedALM(), "float32", marks=[*exhaustive, pytest.mark.x64_off]),
    *(
        pytest.param(s, "float64", marks=exhaustive)
        for s in (dp.ActiveSet(), dp.InteriorPoint(), dp.RestartedALM())
    ),
]


@pytest.mark.parametrize(("solver", "dtype"), CASES, ids=lambda each: str(each).split("(")[0])
def test_answers_and_gradients_agree_with_two_stages_of_clarabel(solver, dtype):
    data, changes, values, slopes = jax.tree.map(lambda *a: np.stack(a), *map(reference, range(18)))
    weights = np.random.default_rng(0).standard_normal(values.shape[1]).astype(dtype)

    def loss(d):
        found = jax.vmap(lambda d: dp.solve(stated(d), solver, throw=False))(d)
        joined = jnp.concatenate(
            [found.x, *jax.tree.leaves(found.violation), found.objective[:, None]], axis=1
        )
        return jnp.sum(joined @ weights), (joined, found.status)

    gradient, (found, status) = jax.jit(jax.grad(loss, has_aux=True))(
        jax.tree.map(lambda a: a.astype(dtype), data)
    )
    assert found.dtype == dtype
    np.testing.assert_array_equal(status, dp.Status.SOLVED)
    assert np.sum(values[:, N:-1].max(axis=1) > 1e-3) == 12
    close(found, values, 3e-4)
    along = sum(
        (np.asarray(gradient[name]) * changes[name]).reshape(len(values), -1).sum(axis=1) for name in data
    )
    close(along, slopes @ weights, 1e-2)
