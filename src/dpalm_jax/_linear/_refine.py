"""Refinement: from a regularised factor to the solution of the system itself.

Plain refinement all but stalls along a direction that is softer than the ridge. Conjugate residuals take one
long step there instead.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._reduce import statistics
from ._kkt import KKTSolver, Lanes, PerLane, Solve

Flags = Bool[Array, " lanes"]

_PASSES = 3


class Search(NamedTuple):
    direction: Lanes
    image: Lanes  # the matrix times it


def _metric(weights: Lanes) -> Lanes:
    """It discounts the rows with huge weights."""
    return 1 / (1 + jnp.abs(weights))


def conjugate_step(weights: Lanes, residual: Lanes, new: Search, last: Search, going: Flags) -> Search:
    """The step in the plane of two searches that leaves the least residual, which `last` has minimised."""
    metric = _metric(weights)
    products = [
        (new.image, residual),
        (new.image, new.image),
        (new.image, last.image),
        (last.image, last.image),
    ]
    along, square, across, last_square, size = statistics(
        [*(metric * a * b for a, b in products), new.direction**2]
    )
    share = jnp.where(last_square > 0, across / last_square, 0)
    left, eps = square - share * across, jnp.finfo(residual.dtype).eps
    moves = going & (left > eps**2 * size + 100 * eps * square)  # otherwise the image is rounding, or NaN
    length = along / left
    return jax.tree.map(lambda a, b: jnp.where(moves, length * (a - share * b), 0), new, last)


def refined_solve(
    kkt: KKTSolver, weights: Lanes, ridges: Lanes, solve: Solve, rhs: Lanes, careful: Flags
) -> tuple[Lanes, PerLane]:
    """`solve(rhs)`, refined in the lanes that are `careful`.

    For those, also the relative residual of that first solve with the matrix that was factored, ridges and all.
    """
    first = solve(rhs)

    def improve(_: Array, state: tuple[Lanes, Lanes, Search]) -> tuple[Lanes, Lanes, Search]:
        z, residual, last = state
        direction = solve(residual)
        step = conjugate_step(
            weights, residual, Search(direction, kkt.product(direction) + weights * direction), last, careful
        )
        return z + step.direction, residual - step.image, step

    def refined() -> tuple[Lanes, PerLane]:
        residual, zeros = rhs - kkt.product(first) - weights * first, jnp.zeros_like(rhs)
        left, given = statistics([_metric(weights) * v**2 for v in (residual - ridges * first, rhs)])
        z = jax.lax.fori_loop(0, _PASSES, improve, (first, residual, Search(zeros, zeros)))[0]
        return z, jnp.where(careful & (given > 0), jnp.sqrt(left / given) + jnp.finfo(rhs.dtype).tiny, 0)

    return jax.lax.cond(careful.any(), refined, lambda: (first, jnp.zeros_like(rhs[0])))
