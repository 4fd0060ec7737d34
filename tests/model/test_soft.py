"""Terms that give way, against closed forms and against Clarabel in two stages."""

import functools
import re

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dpalm_jax as dp
from dpalm_jax import operators, prox
from dpalm_jax._model._failures import Failures

from ..helpers import SOLVE_ERROR, clarabel, close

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


def seeded(seed, hard_rows):
    """Every third is feasible. Of the others, half have rows that oppose each other, which leaves x open."""
    rng = np.random.default_rng(seed)
    root, G, E, F, H = (rng.standard_normal((rows, N)) for rows in (N, 6, 1, 2, hard_rows))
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
    }
    terms |= {"rigid": dp.Equal(d["H"], d["k"])} if len(d["k"]) else {}
    return dp.Problem(prox.Quadratic(d["P"], d["q"]) + prox.Box(-d["limit"], d["limit"]), terms)


def by_clarabel(d):
    """x, the violations and the objective, end to end."""
    x, s = cp.Variable(N), cp.Variable(9)

    def rows(s):
        F = d["F"] @ x - s[7:]
        soft = [d["G"] @ x - s[:6] <= d["h"], d["E"] @ x - s[6] == d["e"], d["f"] <= F, d["f"] + 0.3 >= F]
        return [*soft, *([d["H"] @ x == d["k"]] if len(d["k"]) else []), cp.abs(x) <= d["limit"]]

    clarabel(cp.norm(s), rows(s))
    G, F = d["G"] @ x.value, d["F"] @ x.value
    shift = np.r_[np.maximum(G - d["h"], 0), d["E"] @ x.value - d["e"], F - np.clip(F, d["f"], d["f"] + 0.3)]
    value = clarabel(cp.quad_form(x, d["P"]) / 2 + d["q"] @ x, rows(shift)).value
    return np.r_[x.value, np.abs(shift), 0 * d["k"], value]


@functools.cache
def reference(seed, hard_rows):
    """The data, a direction that keeps opposed rows opposed, the outputs and their central difference."""
    d, rng = seeded(seed, hard_rows), np.random.default_rng(seed + 1000)
    turn = rng.standard_normal((N, N)) / N
    change = {name: d[name] @ turn if name in "GEFH" else rng.standard_normal(d[name].shape) for name in d}
    change["P"] = 0.1 * d["P"]
    ahead, behind = (by_clarabel({name: d[name] + t * change[name] for name in d}) for t in (1e-4, -1e-4))
    return d, change, by_clarabel(d), (ahead - behind) / 2e-4


# Without hard rows the default solver finds the least violation by Newton steps on x.
SOLVERS = [(dp.AdaptiveALM(), 0), (dp.ActiveSet(), 1), (dp.InteriorPoint(), 1), (dp.RestartedALM(), 1)]
CASES = [
    *(
        pytest.param(
            *each, "float32", marks=[pytest.mark.x64_off, *(exhaustive if i else [pytest.mark.slow])]
        )
        for i, each in enumerate(SOLVERS)
    ),
    *(pytest.param(*each, "float64", marks=exhaustive) for each in SOLVERS),
]


@pytest.mark.parametrize(("solver", "hard_rows", "dtype"), CASES, ids=lambda each: str(each).split("(")[0])
def test_answers_and_gradients_agree_with_two_stages_of_clarabel(solver, hard_rows, dtype):
    data, changes, values, slopes = jax.tree.map(
        lambda *a: np.stack(a), *(reference(seed, hard_rows) for seed in range(18))
    )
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


@pytest.mark.slow
def test_a_plane_that_only_touches_a_ball_or_a_cone():
    """One block ends at the ball's point nearest to the plane. The other ends on a ray, and is free on it."""

    def x(radius, angle):
        normal = jnp.stack([jnp.cos(angle), jnp.sin(angle)])
        objective = {
            "ball": prox.SquaredDistance(jnp.array([0.0, -3.0])) + prox.L2Ball(radius),
            "cone": prox.SquaredDistance(jnp.array([4.0, 0.0, 0.0])),
        }
        terms = [
            dp.Soft(dp.AtLeast({"ball": normal}, 2.0)),
            dp.Soft(dp.InSet({"cone": np.eye(3)}, 0.0, prox.SecondOrderCone())),
            dp.Equal({"cone": jnp.concatenate([-jnp.ones(1), normal])}, 2.0),
        ]
        solution = dp.solve(dp.Problem(objective, terms))
        return jnp.concatenate([solution.x["ball"], solution.x["cone"], solution.violation[0]])

    def exact(radius, angle):
        normal = jnp.stack([jnp.cos(angle), jnp.sin(angle)])
        return jnp.concatenate([radius * normal, jnp.ones(1), 3 * normal, 2 - radius[None]])

    def with_slope(f):
        return jax.jit(lambda *at: jax.jvp(f, at, (1.0, 0.5)))(1.2, 0.7)

    close(with_slope(x), with_slope(exact), 3e-4)


@pytest.mark.slow
def test_the_error_names_the_hard_terms_that_conflict_and_no_others():
    rows = np.eye(2)
    terms = {
        "floor": dp.AtLeast(rows[0], 1.0),
        "idle": dp.Between(rows[1], -1.0, 1.0),
        "roof": dp.AtMost(rows[0], 0.0),
        "wish": dp.Soft(dp.Equal(rows, 5.0)),
    }
    named = r"meets constraints\['floor'\] \(AtLeast\) and constraints\['roof'\] \(AtMost\)\."
    with pytest.raises(SOLVE_ERROR, match=named):
        jax.block_until_ready(dp.solve(dp.Problem(prox.SquaredDistance(), terms)))


@pytest.mark.parametrize(("count", "conflicting"), [(0, []), (1, [0]), (3, [0, 2]), (300, [7, 299])])
def test_any_set_of_terms_has_a_message(count, conflicting):
    messages = Failures(("other",), tuple(f"<{i}>" for i in range(count)))
    message = messages[int(messages.index_of_conflict(np.isin(np.arange(count), conflicting)))]
    assert [int(name) for name in re.findall(r"<(\d+)>", message)] == conflicting
    if count == 300:
        assert "<2> and further terms" in messages[int(messages.index_of_conflict(np.ones(count, bool)))]


@pytest.mark.parametrize(
    "options",
    [
        pytest.param({"derivative": dp.Smoothed(1e-6)}, marks=exhaustive, id="smoothed"),
        pytest.param({"derivative": dp.Unrolled(), "max_steps": 300}, marks=exhaustive, id="unrolled"),
        pytest.param({"solver": dp.DualPrimalALM(), "max_steps": 300}, marks=exhaustive, id="textbook"),
    ],
)
def test_other_derivatives_and_solvers(options):
    close(jax.value_and_grad(lambda a: dp.solve(between(a, 1.0), **options).x[0])(3.0), (2, 0.5), 1e-4)


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_factor_a_start_and_a_diagnosis():
    problem = between(3.0, 1.0)
    solution = dp.solve(problem, factor=dp.factorize(problem), init=np.ones(1))
    close(solution.x, [2])
    report = dp.diagnose(problem, solution)
    assert report.dual_not_unique and not report.x_not_unique


@pytest.mark.slow
@pytest.mark.exhaustive
def test_complex_rows_give_way_by_their_modulus():
    both = dp.Soft(dp.Equal([[1], [1]], np.array([0, 6 + 8j])))
    solution = dp.solve(dp.Problem(prox.SquaredDistance(), both))
    close(solution.x, [3 + 4j])
    close(solution.violation, [5, 5])


@pytest.mark.slow
@pytest.mark.exhaustive
def test_sets_and_domains_of_the_objective_are_hard():
    """x sums to 1 and y cannot be negative. The penalty would take y₁ to 4, beyond its soft limit."""
    objective = prox.Linear(jnp.arange(3.0)) + prox.Simplex(), prox.L1() + prox.NonNegative()
    terms = [
        dp.Soft(dp.AtLeast(([1, 1, 0], None), 2.0)),
        dp.Soft(dp.AtMost((None, operators.Identity(2)), [-1.0, 3.0])),
        dp.Penalty((None, [0, 1]), 5.0, prox.SquaredDistance()),
    ]
    solution = dp.solve(dp.Problem(objective, terms))
    close(np.concatenate(solution.x), [1, 0, 0, 0, 3])
    close(np.concatenate(solution.violation), [1, 1, 0, 0])


def test_what_cannot_give_way_is_refused():
    with pytest.raises(TypeError, match="Soft: term is a Penalty"):
        dp.Soft(dp.Penalty([1], 0, prox.L1()))
    with pytest.raises(TypeError, match="Soft: term must be one"):
        dp.Soft(prox.Box(0, 1))
    with pytest.raises(TypeError, match="a Soft term"):
        dp.history(between(3.0, 1.0))


@pytest.mark.slow
@pytest.mark.exhaustive
def test_a_layer_shifts_soft_terms_by_name_and_has_second_derivatives():
    """x = (a + 1) / 2 for a ≤ x ≤ 1 with a > 1, so x² has the second derivative ½."""
    terms = {"floor": dp.Soft(dp.AtLeast([1], 0.0)), "roof": dp.Soft(dp.AtMost([1], 1.0))}
    layer = dp.layers.ProjectionLayer(terms)
    close(jax.jit(jax.hessian(lambda a: layer(jnp.zeros(1), {"floor": a})[0] ** 2))(3.0), 0.5)
