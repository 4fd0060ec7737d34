"""Symmetric quasi-minimal residuals, for a map that is self-adjoint in an indefinite inner product."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from .._step import Map, Scalar, Vector
from ._least_squares import IterativeAnswer

_GAIN, _PATIENCE = 0.8, 100  # the residual must fall so far in this many products, or in as many as were made


class _QmrState(NamedTuple):
    x: Vector  # that of conjugate gradients, whose residual may jump
    residual: Vector
    direction: Vector
    reflected: Vector  # R direction
    square: Scalar  # ⟨residual, R residual⟩
    best_x: Vector  # on the line from the last one to x, the point of least residual
    best_residual: Vector
    size: Scalar  # of that residual
    record: Scalar  # `size` at the last gain
    deadline: Int[Array, ""]
    products: Int[Array, ""]


def _ratio(numerator: Scalar, denominator: Scalar) -> Scalar:
    return jnp.where(denominator == 0, 0, numerator / denominator)


def symmetric_qmr(V: Map, R: Map, b: Vector, target: ArrayLike, max_iterations: ArrayLike) -> IterativeAnswer:
    """Solve ½(I + R)x − VRx = b, for symmetric V and R. Two products count as one iteration.

    That map is self-adjoint in ⟨u, Rv⟩, so the recurrence of conjugate gradients holds, with one product a
    step. Like `minres`, it cannot tell a system without a solution from a hard one: it stops where it stalls.
    """

    def going(state: _QmrState) -> Bool[Array, ""]:
        return (state.size > target) & (state.products < jnp.minimum(state.deadline, 2 * max_iterations))

    def iterate(state: _QmrState) -> _QmrState:
        image = (state.direction + state.reflected) / 2 - V(state.reflected)
        length = _ratio(state.square, jnp.sum(state.reflected * image))
        x, residual = state.x + length * state.direction, state.residual - length * image
        reflected, change = R(residual), residual - state.best_residual
        square, along = jnp.sum(residual * reflected), jnp.sum(state.best_residual * change)
        turn, share = _ratio(square, state.square), _ratio(-along, jnp.sum(change**2))
        best_residual = state.best_residual + share * change
        size, products = jnp.linalg.norm(best_residual), state.products + 1
        gained = size < _GAIN * state.record
        return _QmrState(
            x,
            residual,
            residual + turn * state.direction,
            reflected + turn * state.reflected,
            square,
            state.best_x + share * (x - state.best_x),
            best_residual,
            size,
            jnp.where(gained, size, state.record),
            jnp.where(gained, products + jnp.maximum(products, _PATIENCE), state.deadline),
            products,
        )

    zeros, reflected, size = jnp.zeros_like(b), R(b), jnp.linalg.norm(b)
    square, none = jnp.sum(b * reflected), jnp.zeros((), jnp.int32)
    start = _QmrState(zeros, b, b, reflected, square, zeros, b, size, size, none + _PATIENCE, none)
    end = jax.lax.while_loop(going, iterate, start)
    # Without a solution x can run off along the null space, until its rounding outweighs all that was gained.
    is_lost = 10 * jnp.finfo(b.dtype).eps * jnp.linalg.norm(end.best_x) > size - end.size
    return IterativeAnswer(jnp.where(is_lost, 0, end.best_x), jnp.array(False), end.products // 2 + 1)
