"""Which problem an item is solving, and how it passes from one to the next.

- A *first* step only estimates the equalities' multipliers, without which H lacks the rows' curvature.
- Once a barrier problem is solved, μ falls.
- An item that is stuck *restores*: it minimises its violation until that is halved, and then resumes.
  It gives up on a plateau, where `_PATIENCE` steps do not lower the violation by the share `_LEAST_GAIN`.
"""

from typing import NamedTuple

import jax.numpy as jnp

from .._jax._loop import select
from .._linear._kkt import Lanes, PerLane
from ._barrier import BarrierPoint, Region
from ._line_search import Filter
from ._optimality import Optimality
from ._system import Flags

_LARGEST_ESTIMATE = 1e3  # of a multiplier. A larger one comes from rows that are nearly dependent
# A pendulum that must swing round gains thirty times this at a horizon of 40. At 400 it never arrives.
_LEAST_GAIN, _PATIENCE = 1e-3, 30


class Course(NamedTuple):
    point: BarrierPoint
    filter: Filter
    mu: PerLane
    softness: PerLane  # positive while it restores
    estimates: Flags  # the next step is a first one
    goal: PerLane  # the ‖c + s‖ that ends a restoration. It only falls, so the two problems cannot cycle
    paused_mu: PerLane  # μ before the restoration
    record: PerLane  # ‖c + s‖ when the restoration last gained
    stalls: PerLane  # its steps since then

    @property
    def restores(self) -> Flags:
        return self.softness > 0

    @property
    def is_on_plateau(self) -> Flags:
        return self.restores & (self.stalls >= _PATIENCE)

    def with_violation(self, violation: PerLane) -> "Course":
        gains = violation < (1 - _LEAST_GAIN) * self.record
        return self._replace(
            record=jnp.where(gains, violation, self.record), stalls=jnp.where(gains, 0, self.stalls + 1)
        )

    def with_mu(self, mu: PerLane, where: Flags) -> "Course":
        """The filter holds for one μ only."""
        return select(where, self._replace(mu=mu, filter=self.filter.cleared()), self)

    def with_lower_mu(self, state: Optimality) -> "Course":
        """μ ← min(μ / 5, μ^1.5), where the barrier problem is solved."""
        lowers = state.is_centred & ~self.estimates & (~state.is_complementary | (self.mu > 1e-12))
        return self.with_mu(jnp.maximum(self.mu * jnp.clip(jnp.sqrt(self.mu), 1e-4, 0.2), 1e-30), lowers)

    def estimated(self, step: BarrierPoint) -> "Course":
        y = self.point.y + step.y
        y = jnp.where(jnp.all(jnp.abs(y) <= _LARGEST_ESTIMATE, axis=0), y, 0)
        return self._replace(point=self.point._replace(y=y), estimates=jnp.zeros_like(self.estimates))

    def restoring(self, region: Region, residual: Lanes) -> "Course":
        """The softness makes the new objective ½ here. A small violation gets a small μ, to stay near."""
        softness = jnp.maximum(jnp.sum(residual**2, axis=0), jnp.finfo(residual.dtype).tiny)
        gaps = jnp.maximum(1, region.present.sum(axis=0, dtype=residual.dtype))
        mu = 1e-2 * jnp.minimum(1, jnp.sqrt(softness)) / gaps
        y, of_inequalities = jnp.split(residual / softness, [len(self.point.y)])
        point = self._centred(region, mu)
        z = jnp.maximum(point.z, jnp.pad(of_inequalities, ((2 * len(point.x), 0), (0, 0))))
        goal = jnp.minimum(self.goal, jnp.sqrt(softness)) / 2
        point, no = point._replace(y=y, z=z), jnp.zeros_like(self.estimates)
        return Course(point, self.filter, mu, softness, no, goal, self.mu, jnp.sqrt(softness), 0 * mu)

    def resumed(self, region: Region) -> "Course":
        mu, yes = self.paused_mu, jnp.ones_like(self.estimates)
        point, filter = self._centred(region, mu), self.filter.cleared()
        return self._replace(point=point, filter=filter, mu=mu, softness=0 * mu, estimates=yes)

    def _centred(self, region: Region, mu: PerLane) -> BarrierPoint:
        z = jnp.where(region.present, jnp.minimum(mu / self.point.gap, _LARGEST_ESTIMATE), 0)
        return self.point._replace(y=jnp.zeros_like(self.point.y), z=z)
