"""From a `Problem` to its standard form."""

import math
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..operators import Identity, Operator
from ..operators._base import Shape
from ..operators._matrices import Dense, Grid, join, stored
from ..operators._sparse import symmetric_part
from ..prox import Prox
from ..prox.calculus._decompose import decompose
from ..prox.numerics._arrays import Matrix
from ._form import Part, StandardForm
from ._lifting import block_diagonal
from ._prepare import without_bcoo
from ._problem import Problem
from ._terms import AtLeast, AtMost, Term


def _symmetric(P: Matrix) -> Operator:
    operator = stored(P)
    return (
        Dense((operator.matrix + operator.matrix.T) / 2)
        if isinstance(operator, Dense)
        else symmetric_part(operator)
    )


class _Builder:
    """Collects blocks and rows. The user's come first; what a sum is split into follows."""

    def __init__(self, dtype: Any, extract: bool, barrier: Float[Array, ""] | None) -> None:
        self.dtype, self.extract, self.barrier = dtype, extract, barrier
        self.blocks: list[Part] = []
        self.quadratics: list[Operator | None] = []
        self.linears: list[Array] = []
        self.constant = jnp.zeros((), dtype)
        self.rows: list[tuple[dict[int, Operator], Array, Part]] = []
        self.deferred: list[tuple[dict[int, Operator], Array, Part]] = []

    def flat(self, vector: Array | None, shape: Shape) -> Array:
        vector = jnp.asarray(0 if vector is None else vector, self.dtype)
        return (vector if vector.size == math.prod(shape) else jnp.broadcast_to(vector, shape)).ravel()

    def smoothed(self, function: Prox) -> Prox:
        return function if self.barrier is None else function._with_barrier(self.barrier)

    def add_block(self, function: Prox, shape: Shape) -> int:
        index = len(self.blocks)
        parts = decompose(function, shape, extract=self.extract)
        self.blocks.append(Part(parts.own, shape, is_slack=False))
        self.quadratics.append(None if parts.P is None else _symmetric(parts.P))
        self.linears.append(self.flat(parts.q, shape))
        self.constant += parts.constant
        for F, offset, outer in parts.split:
            operator = Identity(shape) if F is None else stored(F)
            slack = Part(outer, operator.out_shape, is_slack=True)
            self.deferred.append(({index: operator}, self.flat(offset, slack.shape), slack))
        return index

    def add_term(self, term: Term) -> None:
        shape, function = term._row_shape(), term._function()
        cells = {i: operator for i, operator in enumerate(term._operators()) if operator is not None}
        sign = 0 if self.barrier is not None else isinstance(term, AtLeast) - isinstance(term, AtMost)
        if function is not None:
            function._check_shape(shape)
            function = self.smoothed(function)
            parts = decompose(function, shape, extract=False)
            if parts.own is None or parts.split:
                # No single prox serves, so Ax − b becomes a block, whose function can be split.
                cells[self.add_block(function, shape)] = -Identity(shape)
                function = None
            else:
                function = parts.own
                self.constant += parts.constant
        self.rows.append((cells, self.flat(term._offset(), shape), Part(function, shape, True, sign)))

    def form(self) -> StandardForm:
        rows, columns = self.rows + self.deferred, range(len(self.blocks))
        widths, heights = tuple(block.size for block in self.blocks), tuple(slack.size for *_, slack in rows)
        return StandardForm(
            P=block_diagonal(self.quadratics, widths) if any(self.quadratics) else None,
            q=join(self.linears, self.dtype),
            constant=self.constant.astype(self.dtype),
            A=Grid(tuple(tuple(cells.get(j) for j in columns) for cells, *_ in rows), heights, widths),
            b=join([b for _, b, _ in rows], self.dtype),
            blocks=tuple(self.blocks),
            slacks=tuple(slack for *_, slack in rows),
        )


def lower(
    problem: Problem, dtype: Any, *, extract: bool, barrier: Float[Array, ""] | None = None
) -> StandardForm:
    """The standard form, whose first blocks and slacks are the problem's blocks and terms.

    With `extract`, linear and quadratic terms move from the prox to the linear step. With `barrier`,
    bounds and inequalities become log barriers of that weight.
    """
    builder, problem = _Builder(dtype, extract, barrier), without_bcoo(problem)
    for function, shape in zip(problem._functions, problem._shapes, strict=True):
        builder.add_block(builder.smoothed(function), shape)
    for term in problem._terms:
        builder.add_term(term)
    return builder.form()
