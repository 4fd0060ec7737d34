"""What `optimal_control` has beyond bounds, against the same model written out in CVXPY."""

import cvxpy as cp
import jax
import numpy as np
import pytest

import dpalm_jax as dp
from dpalm_jax import prox
from dpalm_jax.problems import optimal_control, shifted

from ..helpers import clarabel, close

T = 8
A, B = np.array([[1, 0.5], [0, 1]]), np.array([[0.1, 0.05], [0.5, -0.2]])
Q, W = np.array([[2, 0.5], [0.5, 1]]), np.array([[1, 0.3], [0.3, 0.5]])
PATH, BEFORE = np.c_[np.linspace(0, 3, T), np.ones(T)], np.array([0.3, -0.2])
C, D, WALLS = np.array([[0.0, 1.0]]), np.array([[1.0, 0.0]]), np.linspace(4, 6, T)


def model(x0):
    walls = jax.vmap(lambda wall: dp.AtMost({"states": [1.0, 1.0]}, wall))(WALLS)
    return optimal_control(
        *(A, B, x0, Q, 0.1, T),
        reference=PATH,
        input_reference=[0.1, 0.0],
        q=0.2,
        input_bounds=(-1, 1),
        R_rate=W,
        rate_bounds=(-0.3, 0.3),
        u_previous=BEFORE,
        stage={"mixed": dp.Between((C, D), -2.0, 1.7), "walls": walls},
        terminal=dp.AtMost([1.0, 0.0], 2.5),
        soft_state_bounds=(None, [np.inf, 0.6]),
    )


def by_clarabel(x0):
    x, u, s = cp.Variable((T, 2)), cp.Variable((T, 2)), cp.Variable(T)
    before, rates = cp.vstack([x0[None], x[:-1]]), u - cp.vstack([BEFORE[None], u[:-1]])
    mixed = before @ C.T + u @ D.T
    rows = [x == before @ A.T + u @ B.T, cp.abs(u) <= 1, cp.abs(rates) <= 0.3, mixed >= -2, mixed <= 1.7]
    rows += [cp.sum(x, axis=1) <= WALLS, x[-1, 0] <= 2.5]
    clarabel(cp.norm(s), [*rows, x[:, 1] <= 0.6 + s])
    violation = np.maximum(x.value[:, 1] - 0.6, 0)
    cost = sum(cp.quad_form(x[t] - PATH[t], Q) + cp.quad_form(rates[t], W) for t in range(T)) / 2
    cost += 0.05 * cp.sum_squares(u - np.tile([0.1, 0], (T, 1))) + 0.2 * cp.sum(x)
    value = clarabel(cost, [*rows, x[:, 1] <= 0.6 + violation]).value
    return u.value, violation, value


@pytest.mark.slow
def test_every_option_at_once_and_a_shifted_start():
    """The second state is too fast for its soft limit, and the third breaks a hard row at once."""
    starts = np.array([[0.0, 0.2], [-1.0, 1.4], [0.0, 2.0]])
    run = jax.jit(jax.vmap(lambda x0, init: dp.solve(model(x0), dp.InteriorPoint(), init=init, throw=False)))
    cold = run(starts, jax.vmap(lambda x0: dp.cold_start(model(x0)))(starts))
    assert list(cold.status) == [dp.Status.SOLVED, dp.Status.SOLVED, dp.Status.INFEASIBLE]
    assert not cold.certificate.dual["soft_state_bounds"].any()
    assert cold.certificate.dual["stage"]["mixed"][2, 0, 0] < 0
    assert cold.violation["soft_state_bounds"][1].max() > 0.1
    for solution in (cold, run(starts, jax.vmap(shifted)(cold))):
        for i in range(2):
            inputs, violation, value = by_clarabel(starts[i])
            close(solution.x.inputs[i], inputs, 1e-4)
            close(solution.violation["soft_state_bounds"][i, :, 1], violation, 1e-4)
            close(solution.objective[i], value, 1e-4)


def test_a_shift_moves_every_stage_and_repeats_the_last():
    blank = dp.cold_start(
        optimal_control(A, B, PATH[0], 1, 1, 3, rate_bounds=(-1, 1), terminal=prox.Box(0, 1))
    )
    numbered = jax.tree.map(lambda leaf: np.arange(leaf.size, dtype=leaf.dtype).reshape(leaf.shape), blank)
    moved, later = shifted(numbered), np.array([2, 3, 4, 5, 4, 5])
    for stages in (*moved.x, moved.dual["dynamics"], moved.dual["rate_bounds"]):
        close(stages.ravel(), later)
    close(moved.dual["terminal"], [0, 1])
    close(moved._warm_start.slack, [*later, *(later + 6), 12, 13])


@pytest.mark.parametrize(("horizon", "inputs"), [(3, 2), (3, 1), (1, 1)])
def test_a_further_constraint_keeps_the_shapes(horizon, inputs):
    base = optimal_control(A, B[:, :inputs], PATH[0], 1, 1, horizon, R_rate=1.0)
    further = dp.Equal({"states": np.ones(2 * horizon)}, 0.0)
    assert dp.Problem(base.objective, [base.constraints, further]).shape == ((horizon, 2), (horizon, inputs))


MISTAKES = {
    "stage must be terms": {"stage": (C, D)},
    r"'state', but the objective's blocks are \['states', 'inputs'\]": {"stage": dp.AtMost({"state": C}, 1)},
    "must have 2 columns": {"terminal": dp.Equal(np.ones(3), 0)},
    "but the horizon is 3": {"stage": jax.vmap(lambda h: dp.AtMost((C, None), h))(WALLS)},
    "u_previous has shape": {"u_previous": np.ones(3)},
    "rate_bounds must be a pair": {"rate_bounds": 1.0},
    "reference has shape": {"reference": np.ones(3)},
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_mistake_is_named(message):
    with pytest.raises((TypeError, ValueError), match=message):
        optimal_control(A, B, PATH[0], 1, 1, 3, **MISTAKES[message])
