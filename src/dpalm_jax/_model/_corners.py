"""A solution's neighbourhood on the graph of the subdifferential.

Near a solution, the pair (y, g) of a point and its subgradient obeys one equation a coordinate. For any
function, y = prox(y + step · g) will do. But that sum rounds away the smaller of its terms. So where a
function is piecewise quadratic, the equation is y = corner on the coordinates that a corner holds, and g =
slope + curvature · y on the others. A coupled `Smooth` or `Sublevel` has a prox that needs no search there,
in `_local_prox.py`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from ..operators._matrices import join, split
from ..prox.forms._piecewise import Piecewise
from ._form import Part, Vector, pooled
from ._lifting import flat_pieces
from ._local_prox import Known, LocalProx, local_proxes
from ._residuals import Point

Mask = Bool[Array, " y"]

# At a ratio of 1, y + step · g is 0 but for rounding wherever g opposes y, and a prox often branches at 0.
# XLA computes the sum anew in each kernel, so the pieces of one derivative could take different branches.
# An irrational ratio also keeps the sum off a branch at a round offset.
_RATIO = np.pi / 4  # of |step · g| to |y|


def _pieces(parts: tuple[Part, ...], like: Vector) -> Piecewise:
    pieces = [((part.has_corners and part.piecewise()) or Piecewise(), part.shape) for part in parts]
    return flat_pieces(pieces, like.dtype)


def _by_prox(parts: tuple[Part, ...], p: Vector, steps: Vector, others: Vector, known: Known = ()) -> Vector:
    """The prox of the parts without corners, and `others` on the rest."""

    def of_part(part: Part, local: LocalProx | None, v: Vector, step: Vector, other: Vector) -> Vector:
        return other if part.has_corners else local(part, v, step) if local else part.prox(v, step)

    pieces = (split(v, tuple(part.size for part in parts)) for v in (p, steps, others))
    return join(list(map(of_part, parts, known or [None] * len(parts), *pieces)), p.dtype)


class Corners(NamedTuple):
    """Where each coordinate rests."""

    at_lower: Mask
    at_upper: Mask
    held: Mask  # at either, or at its kink
    above: Mask  # its kink
    by_prox: np.ndarray | None  # which coordinates belong to parts without corners, if any do
    known: Known

    @classmethod
    def at(
        cls, parts: tuple[Part, ...], point: Point, among: Mask | None = None, known: Known = ()
    ) -> "Corners":
        """A coordinate that is not `among` those that may be held is free, even if it rounds to a corner."""
        (y, gradient), pieces = jax.lax.stop_gradient(point), _pieces(parts, point.y)
        jump = 0 if pieces.jump is None else pieces.jump
        above, lower, upper = y > pieces.kink, y <= pieces.lower, y >= pieces.upper
        on_kink = (y == pieces.kink) & jnp.greater(jump, 0)
        if among is not None:
            above |= on_kink & ~among & (gradient > pieces.slope + pieces.curvature * y + jump / 2)
            lower, upper, on_kink = lower & among, upper & among, on_kink & among
        # Of equal bounds, the one that the multiplier presses on.
        upper &= ~lower | (gradient >= pieces.slope + pieces.curvature * y + jump * above.astype(y.dtype))
        by_prox = np.repeat([not part.has_corners for part in parts], [part.size for part in parts]).astype(
            bool
        )
        return cls(
            lower & ~upper, upper, lower | upper | on_kink, above, by_prox if by_prox.any() else None, known
        )

    def nearest(self, parts: tuple[Part, ...], point: Point, steps: Vector) -> Point:
        """The pair on the graph near `point`. It moves with the functions' parameters."""
        (y, gradient), pieces = point, _pieces(parts, point.y)
        corner = jnp.where(self.at_lower, pieces.lower, jnp.where(self.at_upper, pieces.upper, pieces.kink))
        slope = pieces.slope + (0 if pieces.jump is None else jnp.where(self.above, pieces.jump, 0))
        near = Point(
            jnp.where(self.held, corner, y), jnp.where(self.held, gradient, slope + pieces.curvature * y)
        )
        if self.by_prox is None:
            return near
        p = y + steps * gradient
        y = _by_prox(parts, p, steps, near.y, self.known)
        return Point(y, jnp.where(self.by_prox, (p - y) / steps, near.gradient))

    def defect(self, parts: tuple[Part, ...], point: Point, steps: Vector) -> Vector:
        """The equation of each coordinate, which is zero on the graph."""
        near = self.nearest(parts, point, steps)
        return jnp.where(self._in_y, point.y - near.y, point.gradient - near.gradient)

    def unit_change(self, steps: Vector) -> Point:
        """A change of (y, g) that changes `defect` by 1, whatever the prox's Jacobian is."""
        free = (~self.held).astype(steps.dtype)
        return Point(
            self._in_y.astype(steps.dtype),
            free if self.by_prox is None else jnp.where(self.by_prox, -1 / steps, free),
        )

    @property
    def _in_y(self) -> Mask:
        return self.held if self.by_prox is None else self.held | self.by_prox


def balanced_steps(parts: tuple[Part, ...], point: Point, steps: Vector) -> Vector:
    """Nearby steps at which y and step · g are of like size in each group, so that their sum holds both."""
    primal, dual = (jnp.sqrt(pooled(parts, v**2)) for v in (point.y, steps * point.gradient))
    reach = jnp.finfo(steps.dtype).eps ** (-1 / 3)
    return steps * jnp.where((primal > 0) & (dual > 0), jnp.clip(_RATIO * primal / dual, 1 / reach, reach), 1)


def curvatures(parts: tuple[Part, ...], point: Point) -> Vector:
    """Of the parts with corners. It is infinite where a corner holds y."""
    return jnp.where(Corners.at(parts, point).held, jnp.inf, _pieces(parts, point.y).curvature)


def prox_jacobian(parts: tuple[Part, ...], point: Point, steps: Vector) -> Callable[[Vector], Vector]:
    """Of the prox, at the input that gives `point`."""
    if not parts:
        return lambda v: v
    gains = 1 / (1 + steps * curvatures(parts, point))
    if all(part.has_corners for part in parts):
        return lambda v: gains * v
    known, p = local_proxes(parts, point, steps), point.y + steps * point.gradient
    return jax.linearize(lambda p: _by_prox(parts, p, steps, gains * p, known), p)[1]
