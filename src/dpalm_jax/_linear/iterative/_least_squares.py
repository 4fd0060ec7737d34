"""Minimum-norm least squares, which gives a finite answer where a system is singular."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from .._step import Map, Scalar, Vector


class IterativeAnswer(NamedTuple):
    x: Vector
    stationary: Bool[Array, ""]  # a residual is left that no x can remove
    iterations: Int[Array, ""]


class _NormalEquationsState(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    residual_square: Scalar
    gradient_square: Scalar
    iterations: Int[Array, ""]


def least_squares(
    apply: Map, transpose: Map, b: Vector, target: ArrayLike, cutoff: float, max_iterations: ArrayLike
) -> IterativeAnswer:
    """Conjugate gradients on the normal equations, for a map of norm about 1.

    Stops when the residual is `target` or less, or lies on singular values below `cutoff`.
    """

    def stationary(state: _NormalEquationsState) -> Bool[Array, ""]:
        return state.gradient_square <= cutoff**2 * state.residual_square

    def unfinished(state: _NormalEquationsState) -> Bool[Array, ""]:
        return (state.residual_square > target**2) & ~stationary(state) & (state.iterations < max_iterations)

    def iterate(state: _NormalEquationsState) -> _NormalEquationsState:
        # The search comes last, so that the first pass can be the start and `transpose` compiles once.
        gradient = transpose(state.residual)
        gradient_square = jnp.sum(gradient**2)
        direction = gradient + gradient_square / state.gradient_square * state.direction
        image = apply(direction)
        usable = gradient_square > cutoff**2 * state.residual_square
        length = jnp.where(usable, gradient_square / jnp.sum(image**2), 0)
        residual = state.residual - length * image
        x = state.x + length * direction
        return _NormalEquationsState(
            x, residual, direction, jnp.sum(residual**2), gradient_square, state.iterations + 1
        )

    zeros = jnp.zeros_like(b)
    start = _NormalEquationsState(
        zeros, b, zeros, jnp.sum(b**2), jnp.asarray(jnp.inf, b.dtype), jnp.zeros((), jnp.int32)
    )
    end = jax.lax.while_loop(unfinished, iterate, start)
    return IterativeAnswer(end.x, stationary(end) & (end.residual_square > target**2), end.iterations)
