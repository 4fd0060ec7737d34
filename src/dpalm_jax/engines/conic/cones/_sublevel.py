"""Smooth convex inequalities g(y) ≤ 0, as an orthant of slacks t and multipliers λ.

With J the Jacobian of g and r = −g − t the slacks' residual, a step has dt = −J dy + share · r. Eliminating
dt and dλ leaves the gradient Jᵀλ and the curvature Σ λ ∇²g + Jᵀ (λ / t) J. That is not diagonal, so it
reaches the system through `SmoothTerms.matrix`. Nothing here depends on the units of g.
"""

from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from ...._jax._reduce import statistics
from ...._linear._kkt import Lanes, PerLane
from ._base import Change, Flags, Floors, Gap, NewtonCone, Pair, Reach
from ._orthant import Complementarity

Values = Float[Array, "1 values lanes"]  # one side, in the orthant's layout
Jacobian = Float[Array, "values entries lanes"]

# Of the terms of g. A step that was held within the slack alone would creep along the boundary.
_RISE = 0.1
_FAR = 30  # radii from zero


def _times(J: Jacobian, v: Lanes) -> Values:
    return jnp.sum(J * v, axis=1)[None]


class SmoothInequalities(NewtonCone):
    place: slice = eqx.field(static=True)  # of g's argument in y
    evaluate: Callable[[Lanes], tuple[Lanes, Jacobian]] = eqx.field(static=True)  # at all of y
    rounding: float = eqx.field(static=True)  # of g, which is computed in the user's float type
    radius: PerLane | float = jnp.inf  # of the boundary's curvature
    # A length that stands for the constants in g, such as r in ‖y − c‖² − r². They round even at y = 0.
    extent: PerLane | float = 0.0

    def of_size(self, radius: PerLane, extent: PerLane) -> "SmoothInequalities":
        return SmoothInequalities(self.place, self.evaluate, self.rounding, radius, extent)

    def in_units(self, unit: Lanes, shift: Lanes) -> "SmoothInequalities":
        def evaluate(y: Lanes) -> tuple[Lanes, Jacobian]:
            g, J = self.evaluate(y * unit + shift)
            return g, J * unit[self.place]

        return SmoothInequalities(self.place, evaluate, self.rounding)

    def centred(self, y: Lanes, size: PerLane) -> Pair:
        g, J = self.evaluate(y)
        nearby = _times(jnp.abs(J), size)
        slack = jnp.abs(g) + nearby
        slack = jnp.where(slack == 0, 1, slack)
        # Far outside, λ J must still hold a cost of this size, or the Lagrangian has no minimum.
        return Pair(slack, size**2 / jnp.where(g > 0, jnp.maximum(nearby, 1e-6 * slack), slack))

    def gap(self, pair: Pair, y: Lanes, floors: Floors | None) -> Gap:
        """A residual counts too, so that μ waits for it."""
        sides = self.linearised(pair, y, y, floors, jnp.array(True))
        products = ((pair.slack + jnp.abs(sides.residual)) * pair.multiplier)[0]
        total, excess = statistics([products, jnp.maximum(products - sides.floor[0], 0)])
        return Gap(total, excess, jnp.full_like(total, len(products)))

    def linearised(
        self, pair: Pair, y: Lanes, violation: Lanes, floors: Floors | None, inside: Flags
    ) -> "Tangents":
        return Tangents(self, pair, y, floors, inside)


class Tangents(Complementarity):
    def __init__(
        self, cone: SmoothInequalities, pair: Pair, y: Lanes, floors: Floors | None, inside: Flags
    ) -> None:
        self.cone, self.pair, self.y, self.has_barrier = cone, pair, y, False
        self.on = jnp.broadcast_to(inside, pair.slack.shape)
        self.g, J = cone.evaluate(y)
        self.J = jnp.where(inside, J, 0)
        self.terms = _times(jnp.abs(self.J), jnp.maximum(jnp.abs(y[cone.place]), cone.extent))
        # A slack that chased the rounding of g would never settle at its floor.
        residual, noise = -self.g - pair.slack, cone.rounding * (self.terms + jnp.abs(self.g))
        self.residual = jnp.where(~self.on | (jnp.abs(residual) <= noise), 0, residual)
        room = jnp.minimum(pair.slack + jnp.abs(self.residual), 10 * jnp.abs(self.g))
        self.most_rise = room + _RISE * self.terms
        self.floor = 0 * self.terms
        if floors is not None:  # they follow the size of y, which for a set far from zero is mostly offset
            (size,) = statistics(maxima=[jnp.abs(y[cone.place])])
            share = jnp.clip(_FAR * cone.radius / (size + jnp.finfo(y.dtype).tiny), 1e-4, 1)
            floors = floors._replace(least=share**2 * floors.least, share=share * floors.share)
            self.floor = floors.beside(pair.multiplier * self.terms)
        self.gradient, self.curvature = self._transposed(self.J, pair.multiplier), jnp.zeros_like(y)

    def _transposed(self, J: Jacobian, values: Values) -> Lanes:
        place = self.cone.place
        product = jnp.sum(J * jnp.where(self.on, values, 0)[0, :, None], axis=0)
        return jnp.pad(product, ((place.start, len(self.y) - place.stop), (0, 0)))

    @property
    def gradient_terms(self) -> Lanes:
        return self._transposed(jnp.abs(self.J), self.pair.multiplier)

    def error(self, floor: PerLane) -> PerLane:
        """The largest residual, relative to its terms with each entry of y at least `floor`.

        No entry counts beyond the radius, so an offset excuses nothing but its rounding.
        """
        lengths = jnp.minimum(jnp.abs(self.y[self.cone.place]) + floor, self.cone.radius)
        terms = _times(jnp.abs(self.J), lengths) + self.pair.slack
        return jnp.max(jnp.abs(self.residual) / terms, axis=(0, 1))

    def eliminated(self, rhs: Values, share: PerLane) -> Lanes:
        slack, multiplier = self.pair
        return self._transposed(self.J, (rhs - multiplier * share * self.residual) / slack)

    def change(self, rhs: Values, share: PerLane, dy: Lanes, solution: Lanes) -> Change:
        slack, multiplier = self.pair
        ds = share * self.residual - _times(self.J, dy[self.cone.place])
        return Change(Pair(ds, jnp.where(self.on, (rhs - multiplier * ds) / slack, 0)))

    def reach(self, change: Change, growth: PerLane) -> Reach:
        ds, dz = self._grown(change, growth)
        return Reach(*statistics([(ds * dz)[0]], [self._shrinking(ds, dz)[0]]))

    def pairing(self, change: Change) -> Lanes:
        total = jnp.sum(change.pair.multiplier * self.residual, axis=1)
        return jnp.pad(total, ((0, len(self.y) - 1), (0, 0)))

    def across(self, dy: Lanes) -> PerLane:
        """dyᵀ Jᵀ (λ / t) J dy."""
        slack, multiplier = self.pair
        return jnp.sum(multiplier / slack * _times(self.J, dy[self.cone.place]) ** 2, axis=(0, 1))

    def beyond_tangent(self, move: Lanes) -> tuple[Values, ...]:
        """g after `move`, how far that is above its tangent, and the rise of its slope along `move`.

        By convexity the third bounds the second, which for a short move is all rounding.
        """
        g, J = self.cone.evaluate(self.y + move)
        before, after = (_times(each, move[self.cone.place]) for each in (self.J, J))
        rise = jnp.maximum(jnp.minimum(g - self.g, after) - before, 0)
        return tuple(jnp.where(self.on, each, 0) for each in (g, rise, after - before))
