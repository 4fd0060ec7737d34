"""Bounds on each entry."""

import math
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ..._inputs import LOWER_BOUND, UPPER_BOUND, Check, Rule, known
from ..._jax._reduce import every
from .._builtin import Cone, Interval, Separable
from ..forms._piecewise import Piecewise
from ..numerics._arrays import Argument, Flag, Scalar, clip, fit, margin, soft_positive, zero
from ._barrier import SetWithSlacks, distance_to_bound

_CROSSED = "Box: lower must not exceed upper."
_NO_BOUND = 1e20  # how other solvers' users write infinity


class Box(Separable, SetWithSlacks):
    """The set lower ≤ x ≤ upper. Bounds may be equal. At −1e20 and 1e20, and beyond, they are none."""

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
        return [Check(every(~jnp.greater(*jnp.broadcast_arrays(self.lower, self.upper))), _CROSSED)]

    def _interval(self) -> Interval:
        return _or_none(self.lower, -1), _or_none(self.upper, 1)

    def _bounds(self, x: Argument) -> Interval:
        lower, upper = self._interval()
        return fit(lower, x), fit(upper, x)

    def _contains(self, x: Argument) -> Flag:
        return jnp.all(jnp.abs(x - self._prox(x, zero(x))) <= margin(x))

    def _prox(self, v: Argument, step: Array) -> Argument:
        return clip(v, *self._bounds(v))

    def _support(self, d: Argument) -> tuple[Argument, Scalar]:
        lower, upper = self._bounds(d)
        bound = jnp.where(d > 0, upper, lower)
        e = jnp.where(jnp.isinf(bound), 0, d)
        return e, jnp.sum(e * jnp.where(jnp.isinf(bound), 0, bound))

    def _recession(self, d: Argument) -> tuple[Argument, Scalar]:
        return d - self._support(d)[0], zero(d)

    def _piecewise(self) -> Piecewise:
        return Piecewise(*self._interval())

    def _walls(self, x: Argument) -> tuple[Argument, Argument, Bool[Array, "*shape"], Bool[Array, "*shape"]]:
        """The bounds, and which of them have a barrier. Those without one are replaced by zero."""
        lower, upper = (jnp.broadcast_to(bound, x.shape) for bound in self._bounds(x))
        # The square of a more distant bound would overflow, and its barrier is flat to rounding.
        horizon = float(jnp.finfo(x.dtype).eps) * math.sqrt(jnp.finfo(x.dtype).max)
        below, above = (lower > -horizon) & (lower < upper), (upper < horizon) & (lower < upper)
        return jnp.where(below, lower, 0), jnp.where(above, upper, 0), below, above

    def _slacks(self, x: Argument) -> Array:
        lower, upper, below, above = self._walls(x)
        return jnp.stack([jnp.where(below, x - lower, 1), jnp.where(above, upper - x, 1)])

    def _barrier_prox(self, v: Argument, t: Array) -> Argument:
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


def _or_none(bound: Array, side: int) -> Array:
    if float(jnp.finfo(bound.dtype).max) < _NO_BOUND:
        return bound
    return jnp.where(bound >= _NO_BOUND if side > 0 else bound <= -_NO_BOUND, side * jnp.inf, bound)


class NonNegative(Separable, SetWithSlacks, Cone):
    """The set x ≥ 0."""

    def _interval(self) -> Interval:
        return jnp.asarray(0.0), jnp.asarray(jnp.inf)

    def _contains(self, x: Argument) -> Flag:
        return jnp.all(x >= -margin(x))

    def _prox(self, v: Argument, step: Array) -> Argument:
        return jnp.where(v < 0, 0, v)

    def _support(self, d: Argument) -> tuple[Argument, Scalar]:
        return jnp.minimum(d, 0), zero(d)

    def _recession(self, d: Argument) -> tuple[Argument, Scalar]:
        return jnp.maximum(d, 0), zero(d)

    def _piecewise(self) -> Piecewise:
        return Piecewise(lower=0.0)

    def _slacks(self, x: Argument) -> Array:
        return x

    def _barrier_prox(self, v: Argument, t: Array) -> Argument:
        return soft_positive(v, t)
