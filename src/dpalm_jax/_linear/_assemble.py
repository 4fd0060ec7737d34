"""The KKT matrix of a group of items, in the back end that the strategy chose."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._model._lifting import Lifted, with_pattern
from ..operators._matrices import Grid, join
from ._kkt import KKTSolver
from ._step import Normalised, Scalar, StepSolve, StepSolver, Vector
from .dense._kkt import DenseKKT
from .dense._transport import TransportKKT
from .sparse._elimination import Elimination
from .sparse._ldl import Layout, SparseFactor, SparseKKT


class BackEnd(NamedTuple):
    name: str  # "sparse", "transport", or what a dense one keeps: "whole", "columns" or "rows"
    cost: float  # nanoseconds an item, for one factorisation and its solves
    numbers: int  # that it stores for an item
    layout: Layout | None = None
    elimination: Elimination | None = None

    def entries(self, lifted: Lifted, dtype: Any) -> tuple[Any, Array]:
        """One item's matrices as `assemble` takes them, and P's diagonal, which joins the weights."""
        P, (m, n) = lifted.P, lifted.A._sizes
        given = jnp.zeros(0, dtype) if not isinstance(P, Grid) else P.diagonal(dtype)
        diagonal = jnp.concatenate([given, jnp.zeros(m + n - len(given), dtype)])
        if self.name == "sparse":
            return join([with_pattern(M, dtype)._values(dtype) for M in (P, lifted.A) if M], dtype), diagonal
        if self.name == "transport":
            return jnp.ones(lifted.A.operators[0].in_shape, dtype), diagonal  # type: ignore
        if P is None or self.name == "rows":
            return (None, lifted.A._to_dense(dtype)), diagonal
        off_diagonal = jnp.where(jnp.eye(len(given), dtype=bool), 0, P._to_dense(dtype))
        return (jnp.pad(off_diagonal, (0, n - len(given))), lifted.A._to_dense(dtype)), diagonal

    def assemble(self, entries: Any, n: int) -> KKTSolver:
        """`entries` has the items on its first axis."""
        if self.layout is not None and self.elimination is not None:
            return SparseKKT.of(self.layout, self.elimination, n, entries.T)
        if self.name == "transport":
            return TransportKKT(*[jnp.moveaxis(entries, 0, -1)] * 2)
        return DenseKKT(*entries, keeps=self.name)


class SparseStep(StepSolver):
    """The linear step by the sparse factor. Without P, one factor serves every β."""

    A: Normalised
    kkt: SparseKKT
    diagonal: Vector
    cached: SparseFactor | None

    def __init__(self, back_end: BackEnd, lifted: Lifted, scaled: Normalised) -> None:
        self.A, scale = scaled, jnp.concatenate([scaled.right, scaled.left])
        entries, diagonal = back_end.entries(lifted, scale.dtype)
        self.kkt = back_end.assemble(entries[None], len(scaled.right)).scaled(scale[:, None])  # type: ignore
        self.diagonal = diagonal * scale**2
        self.cached = (
            _factor(self.kkt, self.diagonal, jnp.ones((), scale.dtype)) if lifted.P is None else None
        )

    def factor(self, beta: Scalar) -> StepSolve:
        n, solve = self.kkt.n, self.cached or _factor(self.kkt, self.diagonal, beta)
        stretch = beta if self.cached else 1

        def step(a: Vector, c: Vector) -> tuple[Vector, Vector]:
            z = solve(jnp.concatenate([a / stretch, c])[:, None])[:, 0]
            return z[:n], stretch * z[n:]

        return step


def _factor(kkt: SparseKKT, diagonal: Vector, beta: Scalar) -> SparseFactor:
    return kkt.factor(jnp.where(kkt.is_variable, diagonal[:, None] + beta, -1 / beta))
