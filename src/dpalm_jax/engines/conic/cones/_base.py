"""What a Newton step asks of a cone: the bounds, a stack of curved cones, or smooth inequalities.

A cone has a slack s and a multiplier z, which the path holds at s ∘ z = floor + μ. Linearised, that reads

    z ∘ ds + s ∘ dz = complementarity_rhs.

With ds and dz eliminated, the gradient of each coordinate of y changes by curvature · dy + eliminated(rhs).
For one bound, the curvature is z / s.
"""

import abc
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool

from ...._linear._kkt import Lanes, PerLane

Flags = Bool[Array, " lanes"]


class Pair(NamedTuple):
    slack: Array
    multiplier: Array


class Change(NamedTuple):
    pair: Pair
    scaled: Pair | None = None  # in the coordinates of a stack's scaling


class Floors(NamedTuple):
    """Where the path ends: each product rests at its barrier's weight, or at the larger of these two."""

    least: PerLane
    share: PerLane  # of the terms that cancel in a product, so that rounding leaves the product its digits
    most: PerLane  # the limit on that share, which keeps the duality gap within the tolerance

    def beside(self, cancelling: Array) -> Array:
        """For a product in which terms of this size cancel."""
        return jnp.maximum(jnp.minimum(self.share * cancelling, self.most), self.least)


class Gap(NamedTuple):
    total: PerLane  # Σ s·z beyond the barriers: the duality gap
    excess: PerLane  # the same beyond the floors
    degree: PerLane


class Reach(NamedTuple):
    """What the choice of a step needs to know of a change."""

    second_order: PerLane  # Σ ds·dz
    inverse_length: PerLane  # of the step that reaches the boundary, if above 1

    def joined(self, other: "Reach") -> "Reach":
        inverse_length = jnp.maximum(self.inverse_length, other.inverse_length)
        return Reach(self.second_order + other.second_order, inverse_length)


class OffCentre(NamedTuple):
    """The largest distance of a product from its floor, relative to that."""

    anywhere: PerLane
    at_barriers: PerLane


class ConeAtIterate(abc.ABC):
    """A cone at one iterate. `growth` is dτ of the embedding, and `share` that of the residuals to remove."""

    gradient: Lanes  # what the multipliers add to each coordinate's
    curvature: Lanes

    @abc.abstractmethod
    def complementarity_rhs(
        self, mu: PerLane, predicted: Change | None, growth: PerLane, trust: PerLane
    ) -> Array:
        """Toward floor + mu, less `trust` times the second-order term of a change with this growth."""

    @abc.abstractmethod
    def eliminated(self, rhs: Array, share: PerLane) -> Lanes: ...

    @abc.abstractmethod
    def change(self, rhs: Array, share: PerLane, dy: Lanes, solution: Lanes) -> Change: ...

    @abc.abstractmethod
    def reach(self, change: Change, growth: PerLane) -> Reach: ...

    def pairing(self, change: Change) -> Lanes | float:
        """Terms whose sum over the coordinates is Σ dz · (the residual of the slack)."""
        return 0.0

    @abc.abstractmethod
    def off_centre(self) -> OffCentre: ...


class NewtonCone(eqx.Module):
    @abc.abstractmethod
    def centred(self, y: Lanes, size: PerLane) -> Pair:
        """A pair near y on the central path, for μ = size²."""

    @abc.abstractmethod
    def gap(self, pair: Pair, y: Lanes, floors: Floors | None) -> Gap: ...

    @abc.abstractmethod
    def linearised(
        self, pair: Pair, y: Lanes, violation: Lanes, floors: Floors | None, inside: Flags
    ) -> ConeAtIterate:
        """A lane that is not `inside` takes no interior step, and ignores the pair."""
