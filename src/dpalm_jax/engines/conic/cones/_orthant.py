"""The bounds and the kinks of all coordinates, as one orthant.

A coordinate has two *sides*, whose slacks are y − lower and upper − y. A kink adds two more: the parts of
y − kink above and below zero, whose multipliers add up to the jump in slope.
"""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from ...._jax._reduce import statistics, stored, stored_terms
from ...._linear._kkt import Lanes, PerLane
from ._base import Change, ConeAtIterate, Flags, Floors, Gap, NewtonCone, OffCentre, Pair, Reach

Sides = Float[Array, "sides unknowns lanes"]


def _signed(v: Array) -> Float[Array, "2 unknowns lanes"]:
    """(v, −v), or the same signs on two sides."""
    return v * np.array([1, -1], v.dtype)[:, None, None]


def _total(sides: Sides) -> Lanes:
    return functools.reduce(jnp.add, sides)


class Orthant(NewtonCone):
    """Of the coordinates from `start` on that have `bounds`. An absent side has slack 1 and multiplier 0."""

    bounds: Float[Array, "2 unknowns lanes"]
    kink: Lanes | None
    jump: Lanes | None
    barrier: Lanes | None
    in_domain: Bool[Array, "unknowns 1"] | None  # where y itself must stay strictly inside the bounds
    start: int = eqx.field(static=True)
    size: int = eqx.field(static=True)  # of all coordinates

    def own(self, v: Lanes) -> Lanes:
        return v[self.start : self.start + self.bounds.shape[1]]

    def padded(self, v: Lanes, value: Any = 0) -> Lanes:
        """From its own coordinates to all."""
        widths = (self.start, self.size - self.start - len(v)), (0, 0)
        return v if len(v) == self.size else jnp.pad(v, widths, constant_values=value)

    @property
    def present(self) -> Bool[Array, "sides unknowns lanes"]:
        finite = jnp.isfinite(self.bounds) & (self.bounds[0] != self.bounds[1])
        return finite if self.jump is None else jnp.concatenate([finite, jnp.stack([self.jump > 0] * 2)])

    def barriers(self) -> Sides | float:
        if self.barrier is None:
            return 0.0
        return self.barrier * (jnp.arange(2 if self.jump is None else 4) < 2)[:, None, None]

    def floor(self, floors: Floors | None) -> Sides | float:
        return 0.0 if floors is None else jnp.where(self.barriers() > 0, self.barriers(), floors.least)

    def gradient(self, pair: Pair) -> Lanes:
        """What the multipliers add to each coordinate's."""
        z = pair.multiplier
        return self.padded(z[1] - z[0] + (0 if self.jump is None else z[3]))

    def centred(self, y: Lanes, size: PerLane) -> Pair:
        y = self.own(y)
        margin = size if self.in_domain is None else jnp.where(self.in_domain, 0, size)
        slack, product = jnp.maximum(_signed(y - self.bounds), 0) + margin, size**2 + self.barriers()
        if self.jump is not None and self.kink is not None:
            # The roots of s₊ − s₋ = y − kink and μ/s₊ + μ/s₋ = jump.
            width, half = size**2 / self.jump, _signed(y - self.kink) / 2
            beyond = width**2 / (jnp.hypot(width, half) + jnp.abs(half)) + 2 * jnp.maximum(half, 0)
            slack = jnp.concatenate([slack, width + beyond])
        return Pair(jnp.where(self.present, slack, 1), jnp.where(self.present, product / slack, 0))

    def pressed(self, y: Lanes, pair: Pair, slope: Lanes) -> tuple[Lanes, Pair]:
        """With the multipliers raised to balance `slope`, and the slacks lowered to keep the products."""
        (s, z), extra = pair, jnp.maximum(_signed(self.own(slope)), 0)
        extra = jnp.pad(extra, ((0, len(s) - 2), (0, 0), (0, 0)))
        slack = jnp.where(extra > 0, s * z / (z + extra), s)
        for side, sign in enumerate((1, -1)):
            inside = self.padded(self.bounds[side] + sign * slack[side])
            y = jnp.where(self.padded(extra[side]) > 0, inside, y)
        return y, Pair(slack, z + extra)

    def gap(self, pair: Pair, y: Lanes, floors: Floors | None) -> Gap:
        products = pair.slack * pair.multiplier
        beyond = [_total(jnp.maximum(products - end, 0)) for end in (self.barriers(), self.floor(floors))]
        terms = [*beyond, _total((pair.multiplier > 0).astype(products.dtype))]
        if floors is not None:  # too much work for a reduction, which is not vectorised
            terms = stored_terms(*terms)
        return Gap(*statistics(terms))

    def linearised(
        self, pair: Pair, y: Lanes, violation: Lanes, floors: Floors | None, inside: Flags
    ) -> "_Sides":
        return _Sides(self, pair, y, floors, inside)


class Complementarity(ConeAtIterate):
    """Slacks and multipliers that are plain numbers, in arrays of (sides, entries, lanes)."""

    pair: Pair
    floor: Any  # of each product
    on: Array  # the sides that take part in the step
    has_barrier: Any

    def complementarity_rhs(
        self, mu: PerLane, predicted: Change | None, growth: PerLane, trust: PerLane
    ) -> Sides:
        rhs = self.floor + mu - self.pair.slack * self.pair.multiplier
        if predicted is None:
            return rhs
        ds, dz = self._grown(predicted, growth)
        if isinstance(self.floor, float):
            return rhs - trust * ds * dz
        # A product that falls has ds · dz ≤ s · z / 4. One far below its floor has no such bound, and the
        # term would send it further down.
        return rhs - trust * jnp.minimum(ds * dz, self.pair.slack * self.pair.multiplier / 4)

    def _grown(self, change: Change, growth: PerLane) -> Pair:
        return Pair(*(d + growth * at for d, at in zip(change.pair, self.pair, strict=True)))

    def _shrinking(self, ds: Sides, dz: Sides) -> Sides:
        s, z = self.pair
        return jnp.where(self.on, jnp.maximum(-ds * z, -dz * s) / (s * z), 0)

    def off_centre(self) -> OffCentre:
        distance = jnp.where(self.on, jnp.abs(self.pair.slack * self.pair.multiplier / self.floor - 1), 0)
        at_barriers = jnp.where(self.has_barrier, distance, 0)
        largest = stored(jnp.stack([functools.reduce(jnp.maximum, d) for d in (distance, at_barriers)]))
        return OffCentre(*statistics(maxima=list(largest)))


class _Sides(Complementarity):
    """With r the residuals of the slacks and c the right-hand sides, a bound has ds = ±dy + share · r.

    A kink has ds₊ − ds₋ = dy + share · r and dz₋ = −dz₊ = kink_curvature · (dy + share · r − c₊/z₊ + c₋/z₋).
    """

    def __init__(self, cone: Orthant, pair: Pair, y: Lanes, floors: Floors | None, inside: Flags) -> None:
        (s, z), self.pair, self.floor = pair, pair, cone.floor(floors)
        self.cone, y = cone, cone.own(y)
        self.on, self.has_barrier = (z > 0) & inside, cone.barriers() > 0
        self.inverse = stored(jnp.where(self.on[:2], 1 / s[:2], 0))

        self.residual = jnp.where(self.on[:2], _signed(y - cone.bounds) - s[:2], 0)
        self.gradient = jnp.where(inside, cone.gradient(pair), 0)
        curvature, self.kink_curvature = _total(z[:2] * self.inverse), None
        if cone.kink is not None:
            self.kink_curvature = jnp.where(self.on[2], 1 / (s[2] / z[2] + s[3] / z[3]), 0)
            self.kink_residual = jnp.where(self.on[2], y - cone.kink - s[2] + s[3], 0)
            curvature += self.kink_curvature
        self.curvature = cone.padded(curvature)

    def _eliminated_kink(self, rhs: Sides, share: PerLane) -> Lanes:
        assert self.kink_curvature is not None
        z = self.pair.multiplier
        return jnp.where(
            self.on[2], self.kink_curvature * (share * self.kink_residual - rhs[2] / z[2] + rhs[3] / z[3]), 0
        )

    def eliminated(self, rhs: Sides, share: PerLane) -> Lanes:
        dz = (rhs[:2] - self.pair.multiplier[:2] * share * self.residual) * self.inverse
        change = dz[1] - dz[0] + (0 if self.kink_curvature is None else self._eliminated_kink(rhs, share))
        return self.cone.padded(change)

    def change(self, rhs: Sides, share: PerLane, dy: Lanes, solution: Lanes) -> Change:
        (s, z), dy = self.pair, self.cone.own(dy)
        ds = jnp.where(self.on[:2], _signed(dy) + share * self.residual, 0)
        dz = (rhs[:2] - z[:2] * ds) * self.inverse
        if self.kink_curvature is not None:
            shift = -_signed(self._eliminated_kink(rhs, share) + self.kink_curvature * dy)
            ds = jnp.concatenate([ds, jnp.where(self.on[2:], (rhs[2:] - s[2:] * shift) / z[2:], 0)])
            dz = jnp.concatenate([dz, shift])
        return Change(stored(Pair(ds, dz)))

    def reach(self, change: Change, growth: PerLane) -> Reach:
        ds, dz = self._grown(change, growth)
        terms = stored_terms(_total(ds * dz), functools.reduce(jnp.maximum, self._shrinking(ds, dz)))
        return Reach(*statistics([terms[0]], [terms[1]]))

    def pairing(self, change: Change) -> Lanes:
        terms = _total(change.pair.multiplier[:2] * self.residual)
        if self.kink_curvature is not None:
            terms -= change.pair.multiplier[3] * self.kink_residual
        return self.cone.padded(terms)
