"""Only a small problem outside every transformation is compiled in a hurry."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dpalm_jax as dp
from dpalm_jax import operators, prox
from dpalm_jax._compiling import Compiled
from dpalm_jax._jax import _memory_maps

from ..helpers import close, nearest_on_line

SMALL = nearest_on_line([3.0, 1.0], 2.0)


def is_hurried(problem, *others):
    compiled = Compiled(lambda: None)
    return compiled.suited_to(problem, (problem, others)) is compiled._hurried


def test_the_data_the_variables_and_the_rows_all_count_as_size():
    assert is_hurried(SMALL) == (jax.default_backend() == "cpu")
    assert not is_hurried(dp.Problem(prox.L1(), dp.Equal(np.ones((50, 50)), 1)))
    assert not is_hurried(dp.Problem(prox.L1(), shape=(5000,)))
    assert not is_hurried(dp.Problem(prox.L1(), dp.Equal(operators.Identity(1500), 1)))


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.jacfwd, jax.checkpoint, jax.make_jaxpr])
def test_a_traced_argument_is_not_hurried(transform):
    seen = []
    transform(lambda y: seen.append(is_hurried(SMALL, y)) or y)(jnp.ones(2))
    assert seen == [False]


def test_known_data_solves_inside_another_program():
    """JAX refuses compiler options there."""
    close(jax.jit(lambda: dp.solve(SMALL).x)(), [2, 0])
    seen = []
    jax.lax.scan(lambda y, _: (y, seen.append(is_hurried(SMALL))), 0.0, length=1)
    assert seen == [False]


@pytest.mark.slow
@pytest.mark.skipif(not _memory_maps._MAPS.exists(), reason="the system has no limit on memory maps")
def test_old_programs_make_room_when_memory_maps_run_short(tmp_path, monkeypatch):
    def maps_after_a_solve(size):
        problem = dp.Problem(prox.SquaredDistance(), dp.Equal(np.ones(size), size))
        close(dp.solve(problem, throw=False).x, np.ones(size))
        return _memory_maps._MAPS.read_bytes().count(b"\n")

    crowded = max(maps_after_a_solve(size) for size in (11, 12))
    (tmp_path / "limit").write_text(str(crowded))
    monkeypatch.setattr(_memory_maps, "_LIMIT", tmp_path / "limit")
    assert maps_after_a_solve(13) < crowded
