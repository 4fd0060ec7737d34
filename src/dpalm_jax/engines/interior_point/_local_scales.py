"""The scales of a user's `Smooth` or `Sublevel`. No datum shows them, so they are read at each iterate."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._jax._reduce import statistics
from ..._linear._kkt import Lanes, PerLane
from ..conic._certificates import Tangent
from ..conic._judge import DataFloors
from ..conic._program import Program
from ..conic.cones._base import Flags
from ._state import Goal
from ._system import Iterate

# From y and the inequalities' multipliers to `Lifted.local_terms`, in the program's units.
LocalTerms = Callable[[Lanes, Array], Float[Array, "4 unknowns lanes"]]

_FIRST_MARGIN = 4
_RESOLVED = 100  # the least number of roundings that a gradient is taken to exceed
_RUNAWAY = 1e6  # times the first gradient


class LocalScales(NamedTuple):
    cancelling: Lanes  # the terms inside each entry of the gradient
    curvature: Lanes  # the diagonal of the Lagrangian's Hessian
    gradient_scale: PerLane  # the largest term of a gradient
    first_gradient: PerLane
    peak_gradient: PerLane
    radius: PerLane  # of the sets: with G = Σ λ g, the larger of ‖∇G‖ / ‖∇²G‖ and √(|G| / ‖∇²G‖)
    margin: PerLane  # how many times larger than its curvature suggests the constants in a g may be

    @classmethod
    def unknown(cls, like: Lanes) -> "LocalScales":
        zeros = jnp.zeros_like(like)
        zero = zeros[0]
        return cls(zeros, zeros, zero, zero, zero, zero + jnp.inf, zero + _FIRST_MARGIN)

    def moved(self, program: Program, at: Iterate, local_terms: LocalTerms, goal: Goal) -> "LocalScales":
        slacks, multipliers = program.inequality_pairs(at.pairs)
        by_rounding, inner, gradient, curvature = local_terms(at.y, multipliers)
        on_sets = np.zeros((len(at.y), 1), bool)
        for cone in program.sublevels:
            on_sets[cone.place] = True
        gradient_scale, slope, set_curvature = statistics(
            maxima=[inner + gradient + jnp.abs(program.slope), gradient * on_sets, curvature * on_sets]
        )
        first, peak = (
            jnp.where(self.first_gradient > 0, self.first_gradient, gradient_scale),
            jnp.maximum(gradient_scale, self.peak_gradient),
        )
        # So far out that rounding y changes the whole gradient, any point would pass for a solution.
        credible = jnp.where(on_sets, slope, peak) / (_RESOLVED * jnp.finfo(goal.data_dtype).eps)
        inside = jnp.sqrt(jnp.sum(slacks * multipliers, axis=0) / set_curvature)
        radius = jnp.where(set_curvature > 0, jnp.maximum(slope / set_curvature, inside), jnp.inf)
        cancelling = inner + jnp.minimum(by_rounding, credible)
        return LocalScales(cancelling, curvature, gradient_scale, first, peak, radius, self.margin)

    @property
    def runs_away(self) -> Flags:
        return self.gradient_scale > _RUNAWAY * self.first_gradient

    def widened(self, stalls: Flags, goal: Goal) -> "LocalScales":
        """Each stall near the end makes more rounding credible, up to the tolerance."""
        most = goal.tolerance / (2 * jnp.finfo(goal.data_dtype).eps)
        return self._replace(
            margin=jnp.where(stalls & (4 * self.margin < most), 4 * self.margin, self.margin)
        )

    def floors(self, of_data: DataFloors) -> DataFloors:
        """A light function is the smallest datum."""
        return of_data[0], jnp.fmin(
            of_data[1], jnp.where(self.peak_gradient > 0, self.peak_gradient / 100, jnp.inf)
        )

    def on_sets(self, program: Program, floor: PerLane) -> Program:
        """With what the inequalities need to know of their size, where the data suggest 100 · `floor`."""
        assert program.smooth is not None
        extent = jnp.where(jnp.isinf(self.radius), floor, jnp.minimum(self.radius, 100 * floor))
        sublevels = tuple(cone.of_size(self.radius, self.margin * extent) for cone in program.sublevels)
        return program._replace(smooth=program.smooth._replace(sublevels=sublevels))

    def active_ratio(self, size: PerLane) -> Lanes:
        """The ratio of multiplier to slack above which a bound holds its coordinate, for a y of this size."""
        return self.curvature + jnp.where(self.gradient_scale > 0, self.gradient_scale / size, 1)


def supporting_tangent(program: Program, at: Iterate, cancelling: Lanes) -> Tangent:
    pairs = zip(program.sublevels, program.of_sublevels(at.pairs), strict=True)
    cones = [cone.linearised(pair, at.y, at.y, None, jnp.array(True)) for cone, pair in pairs]
    values = jnp.concatenate([(cone.pair.multiplier * cone.g)[0] for cone in cones])
    point = zeros = jnp.zeros_like(at.y)
    terms = sum((cone.gradient_terms for cone in cones), zeros)
    for cone in program.sublevels:
        point = point.at[cone.place].set(at.y[cone.place])
        terms += zeros.at[cone.place].set(cancelling[cone.place])
    value, spread = statistics([values, jnp.abs(values)])
    return Tangent(point, value, sum((cone.gradient for cone in cones), zeros), terms, spread)


def unsettled(program: Program, before: Iterate, after: Iterate, length: PerLane, floor: PerLane) -> PerLane:
    """The largest relative change that a step asked of a smooth term's argument.

    Once residuals are as small as a user's function rounds, only this shows a soft direction moving.
    """
    assert program.smooth is not None
    change = jnp.where(program.smooth.on, jnp.abs(after.y - before.y) / (jnp.abs(after.y) + floor), 0)
    return jnp.fmin(statistics(maxima=[change])[0] / length, 1)
