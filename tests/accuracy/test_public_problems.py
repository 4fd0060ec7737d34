"""A few of the public problems that first-order steps alone do not solve. The benchmark runs them all."""

import numpy as np
import pytest

import dpalm_jax as dp
from benchmarks.problems.public import as_problem, disguised
from benchmarks.problems.workloads import error, load

from ..helpers import PUBLIC_PROBLEMS, needs_public_problems


@pytest.mark.slow
@needs_public_problems
@pytest.mark.parametrize("name", ["maros_meszaros/QISRAEL", "netlib/BNL1", "netlib_infeasible/KLEIN1"])
def test_a_hard_problem_as_given_and_permuted_and_rescaled(name):
    given = load(PUBLIC_PROBLEMS / f"{name}.npz")
    for problem in (given, disguised(given, seed=1)):
        solution = dp.solve(as_problem(problem, "dense"), max_steps=100_000, throw=False)
        if "infeasible" in name:
            assert solution.status == dp.Status.INFEASIBLE
        else:
            assert solution.solved
            assert error(problem, np.asarray(solution.x)) < 1e-5


@pytest.mark.slow
@needs_public_problems
@pytest.mark.parametrize(
    ("name", "storage"),
    # The first has bounds that are rounded zeros. The second drifts along its optimal face, and starts again.
    [("maros_meszaros/QETAMACR", "dense"), ("netlib/BNL2", "sparse")],
)
def test_a_problem_at_the_limit_of_rounding(name, storage):
    problem = load(PUBLIC_PROBLEMS / f"{name}.npz")
    solution = dp.solve(as_problem(problem, storage), throw=False)
    assert solution.solved
    assert error(problem, np.asarray(solution.x)) < 1e-5
