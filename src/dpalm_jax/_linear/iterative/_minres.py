"""Minimal residuals for a symmetric map that may be indefinite."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Int

from ..._jax._reduce import statistics
from .._step import Map, Scalar, Vector
from ._least_squares import IterativeAnswer


class _MinresState(NamedTuple):
    x: Vector
    residual: Vector
    direction: Vector
    image: Vector  # S direction, orthogonal to all earlier images
    last_direction: Vector
    last_image: Vector  # of norm 1
    last_length: Scalar
    products: Int[Array, ""]
    going: Bool[Array, ""]


def minres(S: Map, b: Vector, target: ArrayLike, max_iterations: ArrayLike) -> IterativeAnswer:
    """Solve Sx = b, for S of norm about 1. Two products count as one iteration, as in `least_squares`.

    It needs at most that method's iterations, and their square root where the small eigenvalues have one
    sign. But it cannot tell a system without a solution from a hard one: it only stops where it stalls.
    """
    stall = 10 * jnp.finfo(b.dtype).eps

    def iterate(state: _MinresState) -> _MinresState:
        x, residual, direction, image, last_direction, last_image, last_length, products, _ = state
        following = S(image)
        square, along, own, left = statistics([image**2, residual * image, following * image, residual**2])
        size = jnp.sqrt(square)
        inverse = jnp.where(size > 0, 1 / size, 0)
        length, own, last = along * inverse, own * inverse**2, jnp.where(products > 0, size, 0)
        direction, image = direction * inverse, image * inverse
        # An indefinite map may leave the residual as it is for one step, but not for two.
        stalled = (length**2 + last_length**2 <= stall * left) | (size == 0)
        going = (left - length**2 > target**2 - stall * left) & ~stalled & (products + 2 < 2 * max_iterations)
        return _MinresState(
            x + length * direction,
            residual - length * image,
            image - own * direction - last * last_direction,
            following * inverse - own * image - last * last_image,
            direction,
            image,
            length,
            products + 1,
            going,
        )

    zeros, far = jnp.zeros_like(b), jnp.asarray(jnp.inf, b.dtype)
    start = _MinresState(zeros, b, b, S(b), zeros, zeros, far, jnp.zeros((), jnp.int32), jnp.array(True))
    end = jax.lax.while_loop(lambda state: state.going, iterate, start)
    return IterativeAnswer(end.x, jnp.array(False), end.products // 2 + 1)
