"""A certificate of infeasibility is a proof, and is zero on the rows that play no part in it."""

import jax
import numpy as np
import pytest

import dpalm_jax as dp
from dpalm_jax import Status, prox

ITEMS, VARIABLES, CONFLICTING, LOOSE = 24, 5, 4, 12
RNG = np.random.default_rng(0)


def planted_conflicts():
    """G, h, A, b and weights. The first rows of Gx ≤ h, so weighted, add up to 0 ≤ −gap.

    Each other row, and Ax = b, holds at the point at which these are least violated. Every sixth item is
    feasible. The loose rows cancel each other in many ways, so a certificate could include them all.
    """
    G, weights = RNG.standard_normal((ITEMS, CONFLICTING + LOOSE, VARIABLES)), RNG.uniform(1, 2, CONFLICTING)
    G[:, 0] = -(weights[1:] @ G[:, 1:CONFLICTING]) / weights[0]
    A, x = RNG.standard_normal((ITEMS, 1, VARIABLES)), RNG.standard_normal((ITEMS, VARIABLES, 1))
    gap = np.resize([0.3, 0.1, 1e-2, 1e-3, 0.2, -1], ITEMS)[:, None]
    room = np.c_[-gap * np.ones(CONFLICTING), RNG.uniform(3, 6, (ITEMS, LOOSE))]
    return G, (G @ x)[..., 0] + room, A, (A @ x)[..., 0], weights


ROOT = RNG.standard_normal((VARIABLES, VARIABLES))
QUADRATIC = prox.Quadratic(ROOT @ ROOT.T, np.ones(VARIABLES))
CASES = {
    "interior point": (dp.InteriorPoint(), QUADRATIC, []),
    "active set": (dp.ActiveSet(), QUADRATIC, []),
    "cone": (dp.InteriorPoint(), prox.L1(), [dp.InSet(np.eye(VARIABLES), 0, prox.L2Ball(20.0))]),
    "smooth": (dp.InteriorPoint(), prox.Smooth(lambda x: jax.nn.logsumexp(x) + x @ x), []),
    "steps": (dp.RestartedALM(linear_solver="cg"), QUADRATIC, []),
}
MARKS = {"interior point": [], "active set": pytest.mark.lengthy}


@pytest.mark.parametrize("case", [pytest.param(c, marks=MARKS.get(c, pytest.mark.slow)) for c in CASES])
def test_only_the_rows_in_conflict_are_in_the_certificate(case):
    (solver, objective, more), (G, h, A, b, weights) = CASES[case], planted_conflicts()

    def solve(G, h, A, b):
        return dp.solve(dp.Problem(objective, [dp.AtMost(G, h), dp.Equal(A, b), *more]), solver, throw=False)

    solutions, feasible = jax.vmap(solve)(G, h, A, b), np.arange(ITEMS) % 6 == 5
    np.testing.assert_array_equal(solutions.status, np.where(feasible, Status.SOLVED, Status.INFEASIBLE))
    rows, *others = (np.asarray(dual)[~feasible] for dual in solutions.certificate.dual)
    assert not any(dual.any() for dual in (rows[:, CONFLICTING:], *others))
    shares = rows[:, :CONFLICTING] / weights
    np.testing.assert_allclose(shares / shares[:, :1], 1, 1e-4)
