"""Refinement: from a regularised factor to the solution of the system itself.

Plain refinement all but stalls along a direction that is softer than the ridge. Conjugate residuals take one
long step there instead.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._jax._reduce import statistics, stored_together
from ._kkt import KKTSolver, Lanes, PerLane, Solve

Flags = Bool[Array, " lanes"]
Search = Float[Array, "2 unknowns lanes"]  # a direction, and the matrix times it

_PASSES = 3


class Misses(NamedTuple):
    """The relative residual of a solve before its refinement, by cause. Zero without refinement."""

    rounding: PerLane
    ridge: PerLane


class Refinement(NamedTuple):
    z: Lanes
    residual: Lanes
    last: Search

    def packed(self) -> Float[Array, "4 unknowns lanes"]:
        """For a loop, which then needs one kernel to advance it."""
        return jnp.concatenate([self.z[None], self.residual[None], self.last])

    @classmethod
    def of(cls, packed: Array) -> "Refinement":
        return cls(packed[0], packed[1], packed[2:])


def conjugate_weights(metric: Lanes, new: Search, at: Refinement) -> tuple[PerLane, PerLane]:
    """The a and b for which the step a · new + b · last leaves the least residual in `metric`."""
    image, last = new[1], at.last[1]
    products = (image, at.residual), (image, image), (image, last), (last, last)
    along, square, across, last_square = statistics([metric * a * b for a, b in products])
    share = jnp.where(last_square > 0, across / last_square, 0)
    left, eps = square - share * across, jnp.finfo(image.dtype).eps
    moves = left > 100 * eps * square  # otherwise the image is rounding, or NaN
    return jnp.where(moves, along / left, 0), jnp.where(moves, -share * along / left, 0)


def refined_solve(
    kkt: KKTSolver, weights: Lanes, ridges: Lanes, ratio: Lanes, solve: Solve, rhs: Lanes, wanted: Flags
) -> tuple[Lanes, Misses]:
    """`solve(rhs)`, refined where that is `wanted`. `ratio` is ‖ν‖ / ‖x‖."""
    first = solve(rhs)

    def refined() -> tuple[Lanes, Array]:
        unit = jnp.where(kkt.is_variable, ratio, (ridges != 0) / ratio)
        metric = 1 / (jnp.abs(weights) + unit)

        def improve(_: Array, packed: Array) -> Array:
            at = Refinement.of(packed)
            direction = solve(at.residual)
            new = jnp.stack([direction, kkt.product(direction) + weights * direction])
            a, b = stored_together(conjugate_weights(metric, new, at))
            step = jnp.where(wanted & (a != 0), a * new + b * at.last, 0)
            return Refinement(at.z + step[0], at.residual - step[1], step).packed()

        residual = rhs - kkt.product(first) - weights * first
        *misses, given = statistics([metric * v**2 for v in (residual - ridges * first, ridges * first, rhs)])
        start = Refinement(first, residual, jnp.zeros((2, *rhs.shape), rhs.dtype))
        z = jax.lax.fori_loop(0, _PASSES, improve, start.packed())[0]
        return z, jnp.where(wanted & (given > 0), jnp.sqrt(jnp.stack(misses) / given), 0)

    z, misses = jax.lax.cond(wanted.any(), refined, lambda: (first, jnp.zeros((2, len(wanted)), rhs.dtype)))
    return z, Misses(*misses)
