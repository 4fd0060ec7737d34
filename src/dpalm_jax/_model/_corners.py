"""A solution's neighbourhood on the graph of the subdifferential.

Near a solution, the pair (y, g) of a point and its subgradient is a function of one vector p = αy + γg. For
any function, p = y + step · g will do, with y = prox(p). But that sum rounds away the smaller of its terms.
So where a function is piecewise quadratic, p is g on the coordinates that a corner holds, and y on the
others.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..operators._matrices import join, split
from ..prox._piecewise import Piecewise
from ._form import Part, Vector
from ._lifting import flat_pieces
from ._residuals import Point

Mask = Bool[Array, " y"]


def has_corners(part: Part) -> bool:
    return (piece := part.piecewise()) is not None and piece.barrier is None


def _pieces(parts: tuple[Part, ...], like: Vector) -> Piecewise:
    pieces = [((has_corners(part) and part.piecewise()) or Piecewise(), part.shape) for part in parts]
    return flat_pieces(pieces, like.dtype)


def _by_prox(parts: tuple[Part, ...], p: Vector, steps: Vector, others: Vector) -> Vector:
    """The prox of the parts without corners, and `others` on the rest."""
    sizes = tuple(part.size for part in parts)
    pieces = zip(parts, *(split(v, sizes) for v in (p, steps, others)), strict=True)
    return join(
        [other if has_corners(part) else part.prox(v, step) for part, v, step, other in pieces], p.dtype
    )


class Corners(NamedTuple):
    """Where each coordinate rests."""

    at_lower: Mask
    at_upper: Mask
    held: Mask  # at either, or at its kink
    above: Mask  # its kink
    by_prox: np.ndarray | None  # which coordinates belong to parts without corners, if any do

    @classmethod
    def at(cls, parts: tuple[Part, ...], point: Point) -> "Corners":
        (y, gradient), pieces = jax.lax.stop_gradient(point), _pieces(parts, point.y)
        jump = 0 if pieces.jump is None else pieces.jump
        above, lower, upper = y > pieces.kink, y <= pieces.lower, y >= pieces.upper
        # Of equal bounds, the one that the multiplier presses on.
        upper &= ~lower | (gradient >= pieces.slope + pieces.curvature * y + jump * above.astype(y.dtype))
        by_prox = np.repeat([not has_corners(part) for part in parts], [part.size for part in parts]).astype(
            bool
        )
        held = lower | upper | ((y == pieces.kink) & jnp.greater(jump, 0))
        return cls(lower & ~upper, upper, held, above, by_prox if by_prox.any() else None)

    def mixture(self, steps: Vector) -> tuple[Vector, Vector]:
        """α and γ."""
        held = self.held.astype(steps.dtype)
        return 1 - held, held if self.by_prox is None else jnp.where(self.by_prox, steps, held)

    def coordinate(self, point: Point, steps: Vector) -> Vector:
        alpha, gamma = self.mixture(steps)
        return alpha * point.y + gamma * point.gradient

    def point(self, parts: tuple[Part, ...], p: Vector, steps: Vector) -> Point:
        pieces = _pieces(parts, p)
        corner = jnp.where(self.at_lower, pieces.lower, jnp.where(self.at_upper, pieces.upper, pieces.kink))
        slope = pieces.slope + (0 if pieces.jump is None else jnp.where(self.above, pieces.jump, 0))
        y = jnp.where(self.held, corner, p)
        gradient = jnp.where(self.held, p, slope + pieces.curvature * y)
        if self.by_prox is None:
            return Point(y, gradient)
        y = _by_prox(parts, p, steps, y)
        return Point(y, jnp.where(self.by_prox, (p - y) / steps, gradient))


def curvatures(parts: tuple[Part, ...], point: Point) -> Vector:
    """Of the parts with corners. It is infinite where a corner holds y."""
    return jnp.where(Corners.at(parts, point).held, jnp.inf, _pieces(parts, point.y).curvature)


def prox_jacobian(parts: tuple[Part, ...], point: Point, steps: Vector) -> Callable[[Vector], Vector]:
    """Of the prox, at the input that gives `point`."""
    if not parts:
        return lambda v: v
    gains = 1 / (1 + steps * curvatures(parts, point))
    if all(map(has_corners, parts)):
        return lambda v: gains * v
    return jax.linearize(lambda p: _by_prox(parts, p, steps, gains * p), point.y + steps * point.gradient)[1]
