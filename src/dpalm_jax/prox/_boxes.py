"""Bounds on each entry."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._inputs import LOWER_BOUND, UPPER_BOUND, Check, Rule, known
from ._arrays import Flag, Point, Scalar, clip, fit, slack, zero
from ._base import Piecewise
from ._builtin import Interval, Set

_CROSSED = "Box: lower must not exceed upper."


class Box(Set):
    """The set lower ≤ x ≤ upper. Bounds may be infinite or equal."""

    lower: Float[Array, "..."]
    upper: Float[Array, "..."]

    _rules: ClassVar[dict[str, Rule]] = {"lower": LOWER_BOUND, "upper": UPPER_BOUND}
    _entrywise: ClassVar[tuple[str, ...]] = ("lower", "upper")
    _separable: ClassVar[bool] = True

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


class NonNegative(Set):
    """The set x ≥ 0."""

    _separable: ClassVar[bool] = True
    _homogeneous: ClassVar[bool] = True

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
