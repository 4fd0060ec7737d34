"""The barrier problem, its iterate and its Newton step.

    minimise  f(x) − μ Σ log g    subject to  c_E(x) = 0,  c_I(x) + s = 0,    g = (x − lower, upper − x, s)

Each *gap* g has a multiplier z, with g z = μ at the solution. The gaps are carried beside x, so one can be
far smaller than the rounding of x.

To *restore* feasibility, f is dropped and the rows become c + s = softness · y. That is the same problem for
the objective ‖c + s‖² / (2 softness), so one step serves both.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool

from .._linear._kkt import Lanes, PerLane
from ._hessian import LocalModel

_OFF_CENTRE = 1e10  # how far g z may be from μ


class BarrierPoint(NamedTuple):
    """An iterate, or a change of one."""

    x: Lanes
    y: Lanes  # of the equalities
    gap: Lanes  # 1 for a bound that is absent
    z: Lanes  # 0 for it

    @property
    def multipliers(self) -> Lanes:
        """Of all rows."""
        return jnp.concatenate([self.y, sides(self.z, len(self.x))[2]])

    def residual(self, c: Lanes) -> Lanes:
        return c + jnp.concatenate([jnp.zeros_like(self.y), sides(self.gap, len(self.x))[2]])


def sides(vector: Lanes, n: int) -> tuple[Lanes, Lanes, Lanes]:
    """The entries for the lower bounds, the upper bounds and the inequalities."""
    return vector[:n], vector[n : 2 * n], vector[2 * n :]


class Region(NamedTuple):
    lower: Lanes
    upper: Lanes
    fixed: Bool[Array, "n lanes"]  # variables whose bounds meet
    present: Bool[Array, "gaps lanes"]

    @classmethod
    def of(cls, lower: Lanes, upper: Lanes, inequalities: int) -> "Region":
        fixed, rows = lower >= upper, jnp.ones((inequalities, lower.shape[1]), bool)
        present = jnp.concatenate([jnp.isfinite(lower) & ~fixed, jnp.isfinite(upper) & ~fixed, rows])
        return cls(lower, upper, fixed, present)

    def size(self, x: Lanes) -> Lanes:
        """What a change of each variable is measured against."""
        return jnp.minimum(jnp.maximum(1, jnp.abs(x)), jnp.where(self.fixed, 1, self.upper - self.lower))


class BarrierProblem(NamedTuple):
    """The barrier problem at one iterate."""

    region: Region
    point: BarrierPoint
    mu: PerLane
    softness: PerLane  # 0 unless it restores

    def weights(self) -> tuple[Lanes, Lanes]:
        """W and D of the system, which are left when the changes of g and z are eliminated."""
        x, y, gap, z = self.point
        below, above, rows = sides(z / gap, len(x))
        return below + above, jnp.concatenate([jnp.zeros_like(y), 1 / rows]) + self.softness

    def _barrier_multipliers(self) -> Lanes:
        return jnp.where(self.region.present, self.mu / self.point.gap, 0)

    def right_hand_side(self, model: LocalModel, residual: Lanes) -> Lanes:
        """For a step that removes `residual` from the rows."""
        (_, y, gap, z), n = self.point, len(self.point.x)
        below, above, _ = sides(self._barrier_multipliers(), n)
        centring = jnp.concatenate([jnp.zeros_like(y), gap[2 * n :] - self.mu / z[2 * n :]])
        rows = centring - residual + self.softness * self.point.multipliers
        return jnp.concatenate([below - above - model.gradient, rows])

    def direction(self, solution: Lanes) -> BarrierPoint:
        """The whole step, from the system's (Δx, Δy) and z Δg + g Δz = μ − g z."""
        (_, y, gap, z), n = self.point, len(self.point.x)
        dx, dy, dz_rows = jnp.split(solution, [n, n + len(y)])
        slack = (self.mu - gap[2 * n :] * dz_rows) / z[2 * n :] - gap[2 * n :]
        dgap = jnp.where(self.region.present, jnp.concatenate([dx, -dx, slack]), 0)
        dz = self._barrier_multipliers() - z - z * dgap / gap
        return BarrierPoint(dx, dy, dgap, jnp.concatenate([dz[: 2 * n], dz_rows]))

    def longest(self, positive: Lanes, change: Lanes) -> PerLane:
        """The longest step up to 1 that keeps a fraction of the way to the boundary."""
        fraction = 1 - jnp.clip(self.mu, 1e-6, 1e-2)
        return fraction / jnp.maximum(fraction, jnp.where(change < 0, -change / positive, 0).max(axis=0))

    def position(self, step: BarrierPoint, length: PerLane) -> Lanes:
        return jnp.clip(self.point.x + length * step.x, self.region.lower, self.region.upper)

    def moved(self, step: BarrierPoint, length: PerLane, c: Lanes) -> BarrierPoint:
        """The iterate after a step, where the rows are `c`. A slack grows to fit its row."""
        (_, y, gap, z), n = self.point, len(self.point.x)
        gap = gap + length * step.gap
        gap = jnp.concatenate([gap[: 2 * n], jnp.maximum(gap[2 * n :], -c[len(y) :])])
        z, centre = z + self.longest(z, step.z) * step.z, jnp.where(self.region.present, self.mu / gap, 0)
        z = jnp.clip(z, centre / _OFF_CENTRE, centre * _OFF_CENTRE)
        return BarrierPoint(self.position(step, length), y + length * step.y, gap, z)

    def merit(self, point: BarrierPoint, f: PerLane, c: Lanes) -> tuple[PerLane, Lanes]:
        """The barrier problem's objective, and the rows' residual."""
        residual, restores = point.residual(c), self.softness > 0
        squares = jnp.sum(residual**2, axis=0) / jnp.where(restores, 2 * self.softness, 1)
        return jnp.where(restores, squares, f) - self.mu * jnp.log(point.gap).sum(axis=0), residual

    def slope(self, model: LocalModel, step: BarrierPoint) -> tuple[PerLane, Lanes]:
        """The rates at which both results of `merit` change."""
        padded = jnp.concatenate([step.x, jnp.zeros_like(model.c)])
        dc, restores = model.matrix.product(padded)[len(step.x) :], self.softness > 0
        df = jnp.sum(model.gradient * step.x, axis=0) - jnp.sum(self.point.multipliers * dc, axis=0)
        change = step.residual(dc)
        squares = jnp.sum(self.point.residual(model.c) * change, axis=0) / jnp.where(
            restores, self.softness, 1
        )
        return jnp.where(restores, squares, df) - jnp.sum(
            self._barrier_multipliers() * step.gap, axis=0
        ), change
