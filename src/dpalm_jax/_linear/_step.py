"""The linear step: one symmetric system, in coordinates where every prox step is 1/β.

With `sqrt_step` the square roots of the steps at β = 1, Â = A scaled by it on its columns and by its inverse
on its rows, and P̂ likewise, the system is

    [ P̂ + β    Âᵀ  ] [ x ]   [ a ]
    [   Â     −1/β ] [ ν ] = [ c ]

Without P, eliminating x leaves (ÂÂᵀ + I)/β, which is the paper's M. β is only a scalar factor there, so
every item of a batch has its own β over one factorisation.
"""

import abc
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..operators import Operator
from ..operators._matrices import join

Vector = Float[Array, " _"]
Scalar = Float[Array, ""]
Map = Callable[[Vector], Vector]
StepSolve = Callable[[Vector, Vector], tuple[Vector, Vector]]  # from (a, c) to (x, ν)
Spans = tuple[tuple[int, int], ...]


class Normalised(Operator):
    """diag(left) A diag(right), without a scaled copy of A."""

    A: Operator
    left: Vector
    right: Vector

    @property
    def in_shape(self) -> tuple[int, ...]:
        return self.A.in_shape

    @property
    def out_shape(self) -> tuple[int, ...]:
        return self.A.out_shape

    def apply(self, x: Vector) -> Vector:
        return self.left * self.A.apply(self.right * x)

    def transpose_apply(self, y: Vector) -> Vector:
        return self.right * self.A.transpose_apply(self.left * y)

    def _to_dense(self, dtype: Any) -> Float[Array, "m n"]:
        return (self.left[:, None] * self.A._to_dense(self.left.dtype) * self.right[None]).astype(dtype)

    def _squared(self, dtype: Any) -> Operator:
        return Normalised(self.A._squared(dtype), self.left**2, self.right**2)


class Responses(NamedTuple):
    """`StepSolver.response` from one point, as functions of β and of a shift of the moving coordinates."""

    moving: Callable[[Scalar], Map]  # their own response
    waiting: Callable[[Scalar, Vector], Vector] | None = None  # a whole vector, right on the others


class StepSolver(eqx.Module):
    """A way to solve the linear step. It may be inexact: the iteration corrects it at every check."""

    A: eqx.AbstractVar[Operator]

    @abc.abstractmethod
    def factor(self, beta: Scalar) -> StepSolve:
        """A solver for the system above."""

    def penalty(self, beta: Scalar) -> Vector:
        """β for each coordinate of (x, s)."""
        return jnp.full(sum(self.A._sizes), beta)

    @property
    def spans(self) -> Spans:
        """The moving coordinates, which every step updates. The others wait for the next check."""
        return ((0, sum(self.A._sizes)),)

    def moving(self, vector: Vector) -> Vector:
        return join([vector[start:stop] for start, stop in self.spans], vector.dtype)

    def placed(self, moving: Vector) -> Vector:
        """The transpose of `moving`."""
        pieces, end, used = [], 0, 0
        for start, stop in self.spans:
            pieces += [jnp.zeros(start - end, moving.dtype), moving[used : used + stop - start]]
            end, used = stop, used + stop - start
        pieces.append(jnp.zeros(sum(self.A._sizes) - end, moving.dtype))
        return join([piece for piece in pieces if piece.size], moving.dtype)

    def choose(self, moving: Vector, waiting: Vector) -> Vector:
        """`waiting`, with `moving` in place of its moving coordinates."""
        return jnp.where(self.placed(jnp.ones_like(moving)) > 0, self.placed(moving), waiting)

    def response(self, beta: Scalar) -> Callable[[Vector, Vector], Vector]:
        """How far the linear step lands from a point with some residual, if its input moves by some shift."""
        n, penalty, solve = self.A._sizes[1], self.penalty(beta), self.factor(beta)

        def respond(residual: Vector, shift: Vector) -> Vector:
            x, nu = solve(penalty[:n] * shift[:n] - residual[:n], shift[n:] - residual[n:])
            return jnp.concatenate([x, shift[n:] + nu / penalty[n:]])

        return respond

    def step_from(self, residual: Vector, misfit: Vector) -> Responses:
        """`misfit` is how far the point's gradient is from that of the waiting parts' own functions."""
        return Responses(lambda beta: functools.partial(self.response(beta), residual))

    def precise(self) -> "StepSolver":
        """The same metric, accurate enough to sit inside a Krylov method."""
        return self


def through_rows(A: Operator, inverse: Map, beta: Scalar, a: Vector, c: Vector) -> tuple[Vector, Vector]:
    """The linear step without P, given the inverse of ÂÂᵀ + I."""
    a = a / beta
    mu = inverse(A.apply(a) - c)
    return a - A.transpose_apply(mu), beta * mu


def through_columns(A: Operator, inverse: Map, beta: Scalar, a: Vector, c: Vector) -> tuple[Vector, Vector]:
    """The linear step, given the inverse of P̂/β + ÂᵀÂ + I."""
    x = inverse(a / beta + A.transpose_apply(c))
    return x, beta * (A.apply(x) - c)
