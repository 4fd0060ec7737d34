"""Every pair of features is lowered together, and a sample is run against the dense, unbatched answer."""

import itertools
import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dpalm_jax as dp

from ..helpers import TIGHT, close
from .combinations import AXES, DERIVATIVES, Row, covering_rows, is_meant_to_work, pairs, problem, program

ROWS = covering_rows(seed=0)
T, S = np.array([0.1, 0.35]), np.array([1.1, 0.85])
_COUNTER = itertools.count()


def some_quick(rows, quick):
    return [pytest.param(row, marks=() if row in quick else pytest.mark.slow, id=str(row)) for row in rows]


def each_choice_once(rows):
    """A few rows that between them have every choice."""
    chosen, missing = [], {(axis, value) for axis, values in enumerate(AXES) for value in values}
    while missing:
        chosen.append(max(rows, key=lambda row: len(missing & set(enumerate(row)))))
        missing -= set(enumerate(chosen[-1]))
    return chosen


@pytest.fixture(autouse=True)
def forget_programs():
    """Hundreds of traced solves would fill the memory."""
    yield
    if next(_COUNTER) % 20 == 19:
        jax.clear_caches()


@pytest.mark.slow
def test_the_rows_cover_every_pair():
    possible = set()
    for row in filter(is_meant_to_work, itertools.starmap(Row, itertools.product(*AXES))):
        possible |= pairs(row)
    assert set().union(*map(pairs, ROWS)) == possible


def by_cost(rows):
    """Lowering takes seconds a row. CI has time for each choice, and for a third of the rest."""
    first = each_choice_once(rows)
    marks = {row: [] if i < 4 else [pytest.mark.lengthy] for i, row in enumerate(first)}
    for i, row in enumerate(rows):
        marks.setdefault(row, [pytest.mark.slow, *[pytest.mark.exhaustive] * (i % 3 > 0)])
    return [pytest.param(row, marks=marks[row], id=str(row)) for row in rows]


@pytest.mark.parametrize("row", by_cost(ROWS))
def test_a_row_lowers(row, set_x64):
    set_x64(row.dtype == "float64")
    like = jax.ShapeDtypeStruct((2,), row.dtype)
    results = jax.tree.leaves(jax.jit(program(row)).lower(like, like).out_info)
    assert results and all(result.dtype == row.dtype for result in results)


def expected(row):
    """The row's result, from one float64 program of dense matrices that solves one item at a time."""
    # No difference of solutions gives the smoothed derivative.
    derivative = DERIVATIVES["smoothed" if row.derivative == "smoothed" else "implicit"]()

    def solve(point):
        dense = problem(row._replace(dtype="float64"), *point, dense=True)
        return dp.solve(dense, derivative=derivative, **TIGHT).x

    if row.transformation in ("vmap of vectors", "vmap of matrices", "nested vmap", "scan"):
        x = jax.jit(solve)
        grid = np.array([[x(jnp.array([t, s])) for t in T] for s in S])
        picks = {"vmap of vectors": grid[0], "vmap of matrices": grid[:, 0], "scan": grid[[0, 1], [0, 1]]}
        return picks.get(row.transformation, grid)

    along = jax.jit(lambda point, direction: jax.jvp(solve, (point,), (direction,)))

    def gradient(t, s):
        return np.array([np.dot(*along(np.array([t, s]), direction)) for direction in np.eye(2)])

    match row.transformation:
        case "jvp":
            return along(np.array([T[0], S[0]]), np.array([T[1], S[1]]))[1]
        case "checkpoint":
            return gradient(T[0], S[0])
        case "grad inside vmap":
            return np.transpose([gradient(t, s) for t, s in zip(T, S, strict=True)])
        case "grad outside vmap":
            gradients = np.array([gradient(t, S[0]) for t in T])
            return np.append(gradients[:, 0], gradients[:, 1].sum())
        case _:
            return (gradient(T[0] + 1e-3, S[0])[0] - gradient(T[0] - 1e-3, S[0])[0]) / 2e-3


def has_a_reference(row):
    """Differences do not give a smoothed second derivative, and few steps give no exact derivative."""
    if row.derivative == "unrolled":
        return row.solver in ("dual-primal", "balanced") and row.dtype == "float64"
    return (row.derivative, row.transformation) != ("smoothed", "hessian")


SAMPLE = random.Random(0).sample(list(filter(has_a_reference, ROWS)), 32)
CHEAP = [row for row in SAMPLE if row.derivative == "implicit" and row.transformation != "hessian"]


@pytest.mark.lengthy
@pytest.mark.parametrize("row", some_quick(SAMPLE, CHEAP[:2]))
def test_a_row_gives_the_dense_unbatched_answer(row, set_x64):
    reference = np.ravel(expected(row))
    set_x64(row.dtype == "float64")
    results = jax.jit(program(row))(T.astype(row.dtype), S.astype(row.dtype))
    flat = np.concatenate([np.ravel(result) for result in jax.tree.leaves(results)])
    close(flat, reference, 1e-4 if row.dtype == "float64" else 1e-2)
