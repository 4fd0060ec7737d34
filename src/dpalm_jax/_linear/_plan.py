"""Which linear solve a problem gets. Decided from shapes and types, before anything is allocated."""

import math
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp

from ..operators._matrices import Grid
from ._closed_form import closed_form_side

LinearSolver = Literal["auto", "dense", "closed_form", "cg"]

MEMORY_LIMIT = 2**31
# Sparse and matrix-free operators get a dense factor up to this side, and a dense copy up to this size.
_DENSE_SIDE = 5000
_DENSE_ENTRIES = 2**25
# Below this size a dense product beats a structured one, whose every piece is a kernel of its own.
_SMALL_ENTRIES = 2**14
# From these sizes on, the metric is kept in float32, which halves the cost of a step. That slows the steps
# on ill-conditioned rows, so it starts early only where the barrier finish is there to take over.
_NARROW_ENTRIES = {"never": math.inf, "early": 2**16, "late": 2**21}
# The largest n + m at which the Newton finish and the derivative may factor a dense matrix.
_DENSE_FINISH = {"spectral": 12500, "gram": 12500, "rows": 500, "columns": 500, "cg": 0}


class Plan(NamedTuple):
    method: str  # "spectral", "gram", "rows", "columns" (the two closed forms) or "cg"
    store: bool  # whether the metric keeps a dense scaled copy of A
    dtype: Any  # of the metric
    dense_finish: bool
    may_project: bool = False  # whether equalities alone would get a `Projector`
    may_fix_beta: bool = False  # whether a batch of matrices may get a `Spectral` for β = 1 alone


def _dense_bytes(A: Grid, P: Grid | None, dtype: Any) -> int:
    """The size of the largest matrix that a dense factor forms."""
    m, n = A._sizes
    return (min(m, n) ** 2 if P is None else n * max(m, n)) * jnp.dtype(dtype).itemsize


def _automatic(A: Grid, P: Grid | None, dtype: Any, memory_limit: int) -> str:
    m, n = A._sizes
    if P is None and closed_form_side(A):
        return "closed_form"
    if P is None:
        affordable = A._is_dense or min(m, n) <= _DENSE_SIDE
    else:
        affordable = (P._is_dense and A._is_dense) or (n <= _DENSE_SIDE and m * n <= _DENSE_ENTRIES)
    return "dense" if affordable and _dense_bytes(A, P, dtype) <= memory_limit else "cg"


def plan(
    A: Grid, P: Grid | None, dtype: Any, choice: LinearSolver, memory_limit: int, narrowing: str = "never"
) -> Plan:
    m, n = A._sizes
    method = _automatic(A, P, dtype, memory_limit) if choice == "auto" else choice
    if method == "closed_form":
        method = closed_form_side(A) if P is None else None
        if method is None:
            raise ValueError(
                'linear_solver="closed_form": these operators have no closed form together. '
                'Declare a gram on operators.Function, or use linear_solver="auto".'
            )
    elif method == "dense":
        needed = _dense_bytes(A, P, dtype)
        if needed > memory_limit:
            raise ValueError(
                f'linear_solver="dense" needs a matrix of {needed / 2**30:.3g} GiB for {m} rows and {n} '
                f"variables, above the memory limit of {memory_limit / 2**30:.3g} GiB. "
                'Use linear_solver="cg" or "auto", or raise memory_limit.'
            )
        method = "spectral" if P is not None else "gram" if m * n else "rows"
    store = method == "spectral" or (method == "gram" and (A._is_dense or m * n <= _SMALL_ENTRIES))
    narrow = method == "gram" and store and m <= n and m * n >= _NARROW_ENTRIES[narrowing]
    fits = m * n <= _DENSE_ENTRIES and _dense_bytes(A, P, dtype) <= memory_limit
    dense_finish = fits and m + n <= _DENSE_FINISH[method]
    # Its multipliers move only at checks, which is another way to be slow on ill-conditioned rows.
    may_project = narrow and dense_finish and narrowing == "early"
    return Plan(method, store, jnp.dtype("float32" if narrow else dtype), dense_finish, may_project)
