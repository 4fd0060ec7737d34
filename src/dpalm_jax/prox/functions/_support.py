"""The support function of a box, which takes the place of bounds in a dual problem."""

from typing import ClassVar

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._inputs import NOT_NAN, Rule
from .._builtin import Interval, Separable
from ..forms._piecewise import Piecewise
from ..numerics._arrays import Argument, Scalar, zero


class BoxSupport(Separable):
    """f(x) = Σ max(lower x, upper x), for bounds shaped like x. An infinite one rules out that sign of x."""

    lower: Float[Array, "..."]
    upper: Float[Array, "..."]

    _default_rule: ClassVar[Rule] = NOT_NAN
    _entrywise: ClassVar[tuple[str, ...]] = ("lower", "upper")

    def _interval(self) -> Interval:
        zeros = jnp.zeros_like(self.lower)
        return jnp.where(jnp.isinf(self.lower), zeros, -jnp.inf), jnp.where(
            jnp.isinf(self.upper), zeros, jnp.inf
        )

    def _slopes(self) -> Interval:
        """On each side of zero. A side that is ruled out continues the other."""
        below = jnp.where(jnp.isinf(self.lower), jnp.where(jnp.isinf(self.upper), 0, self.upper), self.lower)
        return below, jnp.where(jnp.isinf(self.upper), below, self.upper)

    def _allowed(self, x: Argument) -> Argument:
        return jnp.where(jnp.isinf(jnp.where(x > 0, self.upper, self.lower)), 0, x)

    def _cost(self, x: Argument) -> Scalar:
        below, above = self._slopes()
        return jnp.sum(jnp.where(x > 0, above, below) * x)

    def _prox(self, v: Argument, step: Array) -> Argument:
        left, right = (v - step * slope for slope in self._slopes())
        return self._allowed(jnp.where(right > 0, right, jnp.where(left < 0, left, 0))).astype(v.dtype)

    def _support(self, d: Argument) -> tuple[Argument, Scalar]:
        return d - self._allowed(d), zero(d)

    def _recession(self, d: Argument) -> tuple[Argument, Scalar]:
        return self._allowed(d), self._cost(self._allowed(d))

    def _piecewise(self) -> Piecewise:
        below, above = self._slopes()
        return Piecewise(*self._interval(), slope=below, jump=above - below)
