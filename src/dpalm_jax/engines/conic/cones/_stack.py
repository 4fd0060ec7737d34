"""A stack of curved cones of one kind, whose slacks are rows of y and whose multipliers are −ν there.

A *scaling* is a map T for which the linearised complementarity reads T ds + T⁻ᵀ dz = rhs. The step is taken
on rows of A multiplied by T, where every curvature is 1. At the centre for a target t, z = −t ∇F(s), so
s·z = t · degree. Arrays are (cone, entry, lane).
"""

import abc
import functools
from typing import ClassVar, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ...._jax._loop import select
from ...._jax._reduce import statistics
from ...._linear._kkt import Lanes, PerLane
from ...._model._lifting import ConeStack
from ._base import Change, ConeAtIterate, Flags, Floors, Gap, NewtonCone, OffCentre, Pair, Reach

Points = Float[Array, "cones length lanes"]
Columns = Float[Array, "cones length columns lanes"]
PerCone = Float[Array, "cones 1 lanes"]

_SHORT = 4


def dot(a: Array, b: Array) -> Array:
    """A short one is written out, since XLA would not vectorise a reduction."""
    if not 0 < a.shape[1] <= _SHORT:
        return jnp.sum(a * b, axis=1, keepdims=True)
    return functools.reduce(jnp.add, (a[:, k : k + 1] * b[:, k : k + 1] for k in range(a.shape[1])))


class Scaling(eqx.Module):
    digits: ClassVar[float] = 1.0  # the share of a float's digits that may cancel in s·z

    @classmethod
    @abc.abstractmethod
    def centre(cls, length: int, alpha: PerCone | None) -> tuple[Points, float]:
        """The point that is its own z for a target of 1, and the degree."""

    @classmethod
    @abc.abstractmethod
    def at(cls, s: Points, z: Points, alpha: PerCone | None) -> Self: ...

    @abc.abstractmethod
    def apply(self, columns: Columns) -> Columns:
        """T times each column."""

    @abc.abstractmethod
    def unscaled(self, ds: Points, dz: Points) -> tuple[Points, Points]:
        """T⁻¹ ds and Tᵀ dz."""

    @abc.abstractmethod
    def complementarity_rhs(self, target: PerCone, predicted: tuple[Points, Points] | None) -> Points:
        """Toward the centre for `target`, with the second-order term of the `predicted` scaled changes."""

    @abc.abstractmethod
    def inverse_length(self, ds: Points, dz: Points) -> PerLane:
        """Of the step at which these scaled changes reach the boundary, if above 1."""

    def times(self, v: Points) -> Points:
        return self.apply(v[:, :, None])[:, :, 0]

    def on_rows(self, cones: np.ndarray | slice, columns: Columns) -> Columns:
        return jax.tree.map(lambda field: field[cones], self).apply(columns)


class Curved(NewtonCone):
    rows: ConeStack = eqx.field(static=True)
    kind: type[Scaling] = eqx.field(static=True)
    barrier: PerCone | None
    alpha: PerCone | None

    def centre(self, like: Lanes) -> Points:
        centre = self.kind.centre(self.rows.length, self.alpha)[0]
        return jnp.broadcast_to(centre.astype(like.dtype), self.rows.of(like).shape)

    def floor(self, pair: Pair, floors: Floors | None) -> PerCone:
        assert floors is not None
        share = jnp.maximum(floors.share, jnp.finfo(pair.slack.dtype).eps ** self.kind.digits)
        floor = floors._replace(share=share).beside(dot(jnp.abs(pair.slack), jnp.abs(pair.multiplier)))
        return floor if self.barrier is None else jnp.where(self.barrier > 0, self.barrier, floor)

    def centred(self, y: Lanes, size: PerLane) -> Pair:
        point = jnp.sqrt(size**2 + (0 if self.barrier is None else self.barrier)) * self.centre(y)
        return Pair(point, point)

    def gap(self, pair: Pair, y: Lanes, floors: Floors | None) -> Gap:
        products, degree = dot(*pair), self.kind.centre(self.rows.length, self.alpha)[1]
        ends = 0 if self.barrier is None else self.barrier, self.floor(pair, floors)
        total, excess = (jnp.maximum(products - degree * end, 0).sum(axis=(0, 1)) for end in ends)
        return Gap(total, excess, jnp.full_like(total, degree * self.rows.count))

    def linearised(
        self, pair: Pair, y: Lanes, violation: Lanes, floors: Floors | None, inside: Flags
    ) -> "ScaledStack":
        return ScaledStack(self, pair, violation, floors, inside)


class ScaledStack(ConeAtIterate):
    def __init__(
        self, cone: Curved, pair: Pair, violation: Lanes, floors: Floors | None, inside: Flags
    ) -> None:
        self.rows, self.floor, self.inside, self.size = (
            cone.rows,
            cone.floor(pair, floors),
            inside,
            len(violation),
        )
        self.has_barrier = cone.barrier is not None and cone.barrier > 0
        self.scaling = cone.kind.at(*select(inside, pair, Pair(*[cone.centre(violation)] * 2)), cone.alpha)
        self.point = -self.scaling.complementarity_rhs(0 * self.floor, None)  # T s, which is also T⁻ᵀ z
        self.residual = self.scaling.times(cone.rows.of(violation))
        self.gradient = self._placed(-pair.multiplier * inside)
        self.curvature = self._placed(jnp.ones_like(pair.slack) * inside)

    def _placed(self, points: Points) -> Lanes:
        after = self.size - self.rows.start - self.rows.count * self.rows.length
        return jnp.pad(points.reshape(-1, points.shape[-1]), ((self.rows.start, after), (0, 0)))

    def _grown(self, change: Change, growth: PerLane) -> tuple[Points, Points]:
        assert change.scaled is not None
        return change.scaled.slack + growth * self.point, change.scaled.multiplier + growth * self.point

    def complementarity_rhs(
        self, mu: PerLane, predicted: Change | None, growth: PerLane, trust: PerLane
    ) -> Points:
        if predicted is None:
            return self.scaling.complementarity_rhs(self.floor + mu, None)
        ds, dz = self._grown(predicted, growth)
        return self.scaling.complementarity_rhs(self.floor + mu, (trust * ds, dz))

    def eliminated(self, rhs: Points, share: PerLane) -> Lanes:
        return self._placed(share * self.residual - jnp.where(self.inside, rhs, 0))

    def change(self, rhs: Points, share: PerLane, dy: Lanes, solution: Lanes) -> Change:
        ds, dz = self.rows.of(dy), -self.rows.of(solution)
        return Change(Pair(ds, self.scaling.unscaled(dz, dz)[1]), Pair(self.scaling.times(ds), dz))

    def reach(self, change: Change, growth: PerLane) -> Reach:
        ds, dz = self._grown(change, growth)
        (second_order,) = statistics([(ds * dz).reshape(-1, ds.shape[-1])])
        return Reach(second_order, self.scaling.inverse_length(ds, dz))

    def off_centre(self) -> OffCentre:
        rhs = self.scaling.complementarity_rhs(self.floor, None)
        distance = jnp.sqrt(dot(rhs, rhs) / self.floor)
        return OffCentre(distance.max(axis=(0, 1)), jnp.where(self.has_barrier, distance, 0).max(axis=(0, 1)))
