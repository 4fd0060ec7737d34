"""Planted LPs on which the paper's steps, and the factor that follows them, are easily misled."""

import pytest

import dpalm_jax as dp
from benchmarks import planted

HARD = {
    "stray_lp": (6, 13, 17, 19, 28),  # only the costs tell a stray entry from a unit
    "band_lp": (2, 8, 17),  # a huge cost leaves huge multipliers that cancel
}


@pytest.mark.slow
@pytest.mark.parametrize("family", HARD)
def test_the_solution_and_its_gradient_are_right(family):
    outcomes = [
        each for seed in HARD[family] for each in planted.judge(family, seed, solver=dp.RestartedALM())
    ]
    assert [each for each in outcomes if each.verdict != planted.RIGHT] == []
