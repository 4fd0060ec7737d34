"""Matrices and terms that repeat along a horizon."""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .. import AtLeast, AtMost, Between, Equal, InSet, Soft, operators, prox
from .._inputs import with_fields
from .._model._names import by_block, like, members
from .._model._terms import Term
from ..operators._base import Shape
from ..operators._matrices import as_operator

Entries = tuple[np.ndarray, np.ndarray, Array]  # rows, columns and values


class Trajectory(NamedTuple):
    """The `Solution.x` of `optimal_control`.

    Attributes:
        states: x₁ to x_T, one a row.
        inputs: u₀ to u_{T−1}.
    """

    states: Any
    inputs: Any


class StagedSparse(operators.Sparse):
    """A sparse matrix that tells the shapes on its two sides, so that any problem with it keeps them."""

    _sides: tuple[Shape, Shape] = eqx.field(static=True)

    def __init__(self, out_shape: Shape, in_shape: Shape, *entries: Entries) -> None:
        rows, columns, values = zip(*entries, strict=True)
        sizes = math.prod(out_shape), math.prod(in_shape)
        super().__init__(np.concatenate(rows), np.concatenate(columns), jnp.concatenate(values), sizes)
        self._sides = out_shape, in_shape

    @property
    def out_shape(self) -> Shape:
        return self._sides[0]

    @property
    def in_shape(self) -> Shape:
        return self._sides[1]

    def apply(self, x: Float[Array, "..."]) -> Float[Array, "..."]:
        return super().apply(jnp.ravel(x)).reshape(self.out_shape)

    def transpose_apply(self, y: Float[Array, "..."]) -> Float[Array, "..."]:
        return super().transpose_apply(jnp.ravel(y)).reshape(self.in_shape)


def band(blocks: Array, down: int = 0, right: int = 0) -> Entries:
    """Matrices, or their diagonals, along a block diagonal that starts this many blocks from the corner."""
    if blocks.ndim == 2:
        entries, size = np.arange(blocks.size), blocks.shape[1]
        return entries + down * size, entries + right * size, blocks.ravel()
    step, row, column = np.indices(blocks.shape).reshape(3, -1)
    return (step + down) * blocks.shape[1] + row, (step + right) * blocks.shape[2] + column, blocks.ravel()


def _matrix(operand: Any, label: str, columns: int) -> Array:
    if isinstance(operand, (tuple, dict)):
        raise TypeError(f"{label} has blocks where one matrix is expected. Pass the matrix alone.")
    if not eqx.is_array(operand):
        operator = as_operator(operand)
        operand = operator._to_dense(getattr(operator, "dtype", jnp.float32))
    if operand.shape[-1] != columns:
        raise ValueError(f"{label} has shape {operand.shape}, but must have {columns} columns.")
    return operand


def each_term(convert: Any, terms: Any, *arguments: Any) -> Any:
    """A pytree of terms with each converted, inside its `Soft` if it has one."""
    return like(
        terms,
        [
            Soft(convert(t.term, *arguments)) if isinstance(t, Soft) else convert(t, *arguments)
            for t in members(terms)
        ],
    )


def at_every_stage(term: Any, x0: Array, T: int, m: int) -> Term:
    """From rows on (xₜ, uₜ). Those on the state alone move to xₜ₊₁, since nothing can change x₀."""
    label, n = "optimal_control: stage", len(x0)
    if not isinstance(term, (Equal, AtLeast, AtMost, Between)):
        raise TypeError(
            f"{label} must be terms among Equal, AtLeast, AtMost and Between, such as AtMost((C, D), h); got "
            f"{type(term).__name__}."
        )
    pairs = zip(by_block(Trajectory(None, None), term.A, f"{label}'s A", "matrix"), (n, m), strict=True)
    C, D = (None if M is None else _matrix(M, f"{label}'s A", size) for M, size in pairs)
    *steps, k = next(M for M in (C, D) if M is not None).shape[:-1]
    if steps not in ([], [T]):
        raise ValueError(
            f"{label} is stacked to shape {tuple(steps)}, but the horizon is {T}. Give one a step."
        )
    C, D = (None if M is None else jnp.broadcast_to(M, (T, *M.shape[-2:])) for M in (C, D))
    known, by_states = (
        0,
        None if C is None else StagedSparse((T, k), (T, n), band(C) if D is None else band(C[1:], 1)),
    )
    if C is not None and D is not None:
        known = jnp.pad(jnp.matmul(C[0], x0, precision="highest")[None], ((0, T - 1), (0, 0)))
    sides = (term.lower, term.upper) if isinstance(term, Between) else (term.b,)
    moved = (jnp.broadcast_to(side.reshape(T if steps else 1, -1), (T, k)) - known for side in sides)
    return type(term)((by_states, None if D is None else StagedSparse((T, k), (T, m), band(D))), *moved)


def at_the_end(term: Any, T: int, n: int) -> Term:
    """From a set of x_T, or a term on it."""
    label = "optimal_control: terminal"
    if isinstance(term, prox.Prox):
        return InSet((StagedSparse((n,), (T, n), band(jnp.ones((1, n), int), right=T - 1)), None), 0.0, term)
    if not isinstance(term, Term):
        raise TypeError(
            f"{label} must be a set from prox, or terms on the last state; got {type(term).__name__}."
        )
    last = band(_matrix(term.A, f"{label}'s A", n)[None], right=T - 1)
    return with_fields(term, A=(StagedSparse(term._row_shape(), (T, n), last), None))
