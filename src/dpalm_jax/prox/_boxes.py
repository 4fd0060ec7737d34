"""Bounds on each entry."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._inputs import LOWER_BOUND, UPPER_BOUND, Check, Rule, known
from ._arrays import Flag, Point, Scalar, clip, fit, slack, soft_positive, zero
from ._barrier import Smoothable, distance_to_bound
from ._builtin import Cone, Interval, Separable
from ._piecewise import Piecewise

_CROSSED = "Box: lower must not exceed upper."


class Box(Separable, Smoothable):
    """The set lower ≤ x ≤ upper. Bounds may be infinite or equal."""

    lower: Float[Array, "..."]
    upper: Float[Array, "..."]

    _rules: ClassVar[dict[str, Rule]] = {"lower": LOWER_BOUND, "upper": UPPER_BOUND}
    _entrywise: ClassVar[tuple[str, ...]] = ("lower", "upper")

    def __init__(self, lower: Any = -np.inf, upper: Any = np.inf) -> None:
        self.lower = self._array("lower", lower)
        self.upper = self._array("upper", upper)
        try:
            np.broadcast_shapes(self.lower.shape, self.upper.shape)
        except ValueError:
            raise ValueError(
                f"Box: lower has shape {self.lower.shape} and upper has shape {self.upper.shape}. "
                "Pass scalars or arrays shaped like x."
            ) from None
        low, high = known(lower), known(upper)
        if low is not None and high is not None and np.any(low > high):
            raise ValueError(_CROSSED)

    def _relations(self) -> list[Check]:
        return [Check(~jnp.any(jnp.greater(*jnp.broadcast_arrays(self.lower, self.upper))), _CROSSED)]

    def _interval(self) -> Interval:
        return self.lower, self.upper

    def _contains(self, x: Point) -> Flag:
        return jnp.all(jnp.abs(x - self._prox(x, zero(x))) <= slack(x))

    def _prox(self, v: Point, step: Array) -> Point:
        return clip(v, fit(self.lower, v), fit(self.upper, v))

    def _support(self, d: Point) -> tuple[Point, Scalar]:
        bound = jnp.where(d > 0, fit(self.upper, d), fit(self.lower, d))
        e = jnp.where(jnp.isinf(bound), 0, d)
        return e, jnp.sum(e * jnp.where(jnp.isinf(bound), 0, bound))

    def _recession(self, d: Point) -> tuple[Point, Scalar]:
        return d - self._support(d)[0], zero(d)

    def _piecewise(self) -> Piecewise:
        return Piecewise(self.lower, self.upper)

    def _walls(self, x: Point) -> tuple[Point, Point, Bool[Array, "*shape"], Bool[Array, "*shape"]]:
        """The bounds, and which of them have a barrier. Those without one are replaced by zero."""
        lower, upper = (jnp.broadcast_to(fit(bound, x), x.shape) for bound in (self.lower, self.upper))
        # The square of a more distant bound would overflow, and its barrier is flat to rounding.
        horizon = float(jnp.finfo(x.dtype).eps) * math.sqrt(jnp.finfo(x.dtype).max)
        below, above = (lower > -horizon) & (lower < upper), (upper < horizon) & (lower < upper)
        return jnp.where(below, lower, 0), jnp.where(above, upper, 0), below, above

    def _slacks(self, x: Point) -> Array:
        lower, upper, below, above = self._walls(x)
        return jnp.stack([jnp.where(below, x - lower, 1), jnp.where(above, upper - x, 1)])

    def _barrier_prox(self, v: Point, t: Array) -> Point:
        lower, upper, below, above = self._walls(v)
        both = below & above
        from_lower = jnp.where(both, v - lower <= upper - v, below)
        wall, inward = jnp.where(from_lower, lower, upper), jnp.where(from_lower, 1, -jnp.ones_like(v))
        narrowness = jnp.where(both, 1 / jnp.where(both, upper - lower, 1), 0)
        d = distance_to_bound(jnp.where(below | above, inward * (v - wall), 1), t, narrowness)
        # Measured from whichever of v and the wall is nearer, so that a distant wall costs no digits.
        far = d * d > t
        push = t / jnp.where(far, d, 1) - t * narrowness / (1 - d * narrowness)
        x = jnp.where(below | above, jnp.where(far, v + inward * push, wall + inward * d), v)
        # Rounding may land x on a bound, where it must keep the barrier's derivative.
        clipped = self._prox(x, t)
        return jnp.where((below | above) & (clipped == x), x, clipped)


class NonNegative(Separable, Smoothable, Cone):
    """The set x ≥ 0."""

    def _interval(self) -> Interval:
        return jnp.asarray(0.0), jnp.asarray(jnp.inf)

    def _contains(self, x: Point) -> Flag:
        return jnp.all(x >= -slack(x))

    def _prox(self, v: Point, step: Array) -> Point:
        return jnp.where(v < 0, 0, v)

    def _support(self, d: Point) -> tuple[Point, Scalar]:
        return jnp.minimum(d, 0), zero(d)

    def _recession(self, d: Point) -> tuple[Point, Scalar]:
        return jnp.maximum(d, 0), zero(d)

    def _piecewise(self) -> Piecewise:
        return Piecewise(lower=0.0)

    def _slacks(self, x: Point) -> Array:
        return x

    def _barrier_prox(self, v: Point, t: Array) -> Point:
        return soft_positive(v, t)
